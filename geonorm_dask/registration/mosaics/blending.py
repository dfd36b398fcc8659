"""Laying a placed scene into a mosaic: its tone, and the fade along the seam."""

import os
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
from scipy import ndimage

from geonorm_dask.core.blocks import Window, grown, tiles
from geonorm_dask.io.formats.mosaic_store import CHUNK, DATE, NO_DATE, SOURCE, Patch, Update
from geonorm_dask.registration.mosaics.brightness import Tone
from geonorm_dask.registration.mosaics.seams import Seam
from geonorm_dask.registration.passes import Visit, visited


class Laying(NamedTuple):
    """A scene's bands, its number and date, the width and course of its seam, and its tone."""

    bands: list[str]
    number: int
    date: int
    feather: int
    seam: Seam | None = None
    tone: Tone | None = None


def lay_in(update: Update, new: da.Array, window: Window, laying: Laying) -> int:
    """Computes. Workers blend and store the chunks that change, whose number is returned.

    `new` has the mosaic's bands over `window`, whose edges are those of chunks.
    """
    new, squares, changed = new.rechunk({0: -1}, method="tasks"), tiles(window.shape), 0
    works = [partial(_lay_tile, update.start, tile.moved(window.top, window.left), laying) for tile in squares]
    visits = [
        Visit(partial(_if_writable, update.folder, work), [(new, grown(tile, laying.feather))], tile)
        for work, tile in zip(works, squares, strict=True)
    ]
    with closing(visited("blend", visits)) as results:
        for number, result in results:
            if isinstance(result, Exception):
                raise result
            count, patch = works[number](result) if isinstance(result, np.ndarray) else result
            if count:
                update.add(patch)
                changed += count
    return changed


def _if_writable(
    folder: Path, work: Callable[[np.ndarray], tuple[int, bytes]], new: np.ndarray
) -> tuple[int, bytes] | np.ndarray | Exception:
    """A worker that may only read the mosaic hands the scene's pixels back.

    A failure is returned. Raised, it would leave other tiles being written while the update is taken back.
    """
    try:
        return work(new) if os.access(folder, os.W_OK) else new
    except Exception as error:
        return error


def _lay_tile(start: bytes, tile: Window, laying: Laying, new: np.ndarray) -> tuple[int, bytes]:
    fresh, frame = np.isfinite(new).all(axis=0), grown(tile, laying.feather)
    if not fresh[tile.within(frame)].any():
        return 0, b""
    patch, changed = Patch(start), 0
    sources, dates = patch.read(SOURCE, frame), patch.read(DATE, frame)
    if laying.seam:
        fresh &= laying.seam.keeps(frame) | (sources == 0)
    for chunk in (part.moved(tile.top, tile.left) for part in tiles(tile.shape, CHUNK)):
        own, around = chunk.within(frame), grown(chunk, laying.feather).within(frame)
        if not (share := _share(fresh[around], sources[around], dates[around], laying)).any():
            continue
        toned = laying.tone.applied(new[own], np.arange(*chunk[:2]), np.arange(*chunk[2:])) if laying.tone else new[own]
        for name, values in zip(laying.bands, toned, strict=True):
            patch.write(name, chunk, values if (share == 1).all() else _mixed(values, patch.read(name, chunk), share))
        patch.write(SOURCE, chunk, np.where(share > 0.5, laying.number, sources[own]))
        patch.write(DATE, chunk, np.where(share > 0.5, laying.date, dates[own]))
        changed += 1
    return changed, patch.finished()


def _depth(valid: np.ndarray, feather: int) -> np.ndarray:
    """From 0 outside to 1 at `feather` pixels inside."""
    if valid.all() or not valid.any():
        return valid.astype(np.float32)
    return np.asarray(np.minimum(ndimage.distance_transform_edt(valid) / feather, 1), np.float32)


def _share(fresh: np.ndarray, sources: np.ndarray, dates: np.ndarray, laying: Laying) -> np.ndarray:
    """The scene's weight in a chunk, from layers that reach a seam's width beyond it."""
    inner = np.s_[laying.feather : -laying.feather, laying.feather : -laying.feather]
    # What is later than the scene stays on top, and the rest goes under it. Each fades out towards its own edge.
    later = (sources > 0) & (dates > laying.date) & (laying.date != NO_DATE)
    ours, above, below = (_depth(valid, laying.feather)[inner] for valid in (fresh, later, sources > 0))
    mine = ours * (1 - above)
    theirs = np.where(above > 0, above, below * (1 - ours))
    return np.where(mine > 0, mine / np.maximum(mine + theirs, 1e-9), 0)


def _mixed(new: np.ndarray, old: np.ndarray, share: np.ndarray) -> np.ndarray:
    between = old + share * np.subtract(new, old, dtype=np.float64)
    return np.where(share == 0, old, np.where(share == 1, new, between)).astype(np.float32)
