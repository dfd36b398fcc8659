"""Laying a placed scene into a mosaic: its brightness, and the seam."""

import math
import os
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
from scipy import ndimage

from geonorm_dask.core.blocks import Window, grown, measure_pairs, tiles
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.io.formats.mosaic_store import CHUNK, DATE, NO_DATE, SOURCE, Patch, Update
from geonorm_dask.matching.features import block_means
from geonorm_dask.registration.passes import Visit, visited

_MOST_SAMPLES, _LEAST_SAMPLES, _LEAST_LIKENESS = 200_000, 50, 0.5


def match_brightness(new: da.Array, old: da.Array, filled: Window) -> tuple[float, float] | None:
    """Computes. The gain and offset that give the scene the mosaic's mean and contrast where the two agree.

    The mosaic has nothing outside `filled`.
    """
    factor = 2 ** max(math.ceil(math.log2(new.size / _MOST_SAMPLES) / 2), 2)
    jobs = [(tile, tile, min(factor, BLOCK_SIDE)) for tile in tiles(new.shape) if tile.intersection(filled).size]
    if not jobs:
        return None
    ours, theirs = samples = np.hstack(measure_pairs("brightness", new, old, _paired_means, jobs)).astype(np.float64)
    if len(ours) < _LEAST_SAMPLES or not samples.std(axis=1).all():
        return None
    # Cloud and changed fields are far off the line that the rest follows.
    (low, middle, high), (their_low, their_middle, their_high) = np.quantile(samples, [0.2, 0.5, 0.8], axis=1).T
    gain = (their_high - their_low) / (high - low) if high > low else 1.0
    offset = their_middle - gain * middle
    for _ in range(15):
        misses = np.abs(theirs - gain * ours - offset)
        weights = np.maximum(1 - (misses / (5 * np.median(misses) + 1e-30)) ** 2, 0) ** 2
        means, covariance = np.average(samples, axis=1, weights=weights), np.cov(samples, aweights=weights)
        if not covariance[0, 0] * covariance[1, 1] > 0:
            return 1.0, float(means[1] - means[0])
        alike = covariance[0, 1] > _LEAST_LIKENESS * np.sqrt(covariance[0, 0] * covariance[1, 1])
        gain = np.sqrt(covariance[1, 1] / covariance[0, 0]) if alike else 1.0
        offset = means[1] - gain * means[0]
    return float(gain), float(offset)


def _paired_means(new: np.ndarray, old: np.ndarray, factor: int) -> np.ndarray:
    both = np.isfinite(new) & np.isfinite(old)
    means = np.array(
        [block_means(np.where(both, part, np.float32(np.nan)), factor, factor).ravel() for part in (new, old)]
    )
    return means[:, np.isfinite(means).all(axis=0)]


class Laying(NamedTuple):
    """A scene's bands, its number and date, and the width of its seam."""

    bands: list[str]
    number: int
    date: int
    feather: int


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
    for chunk in (part.moved(tile.top, tile.left) for part in tiles(tile.shape, CHUNK)):
        own, around = chunk.within(frame), grown(chunk, laying.feather).within(frame)
        if not (share := _share(fresh[around], sources[around], dates[around], laying)).any():
            continue
        for name, values in zip(laying.bands, new[own], strict=True):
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
