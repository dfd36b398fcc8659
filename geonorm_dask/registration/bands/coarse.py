"""The top of the pyramid: offsets of up to thousands of pixels, from a few patches of reduced images."""

import math
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
from scipy import ndimage, spatial

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.matching.features import block_means
from geonorm_dask.matching.overviews import find_patch
from geonorm_dask.registration.bands.pair import Pair
from geonorm_dask.registration.passes import Visit, visited
from geonorm_dask.registration.points import Points

_PATCH, _LEAST_PATCH = 64, 16
_MOST_ACROSS, _FEW_ALONG, _LINES_APART = 5, 6, 1024
# A peak in standard deviations of its surface.
_LEAST_PEAK, _LONE_PEAK = 4.5, 9.0
_NEIGHBOURS = 8
# How much the offset may change from one place to another, per pixel between them.
_STEEPEST = 0.03
# Reduced pixels that a second try at a finer level searches.
_FINER_REACH = 160


def coarse_points(pairs: Sequence[Pair], starts: Sequence[BandShift], search: int) -> list[Points | None]:
    """Computes. For each pair, patches whose offsets agree, or None."""
    factor = int(np.clip(2 ** math.floor(math.log2(max(min(pairs[0].base.shape), 64) / 64)), 1, 8))
    found: list[Points | None] = [None] * len(pairs)
    for size in dict.fromkeys([factor, max(factor // 4, 1)]):
        visits = {
            number: _visits(pair, start, size, search, size != factor)
            for number, (pair, start) in enumerate(zip(pairs, starts, strict=True))
            if found[number] is None
        }
        results = iter(sorted(visited("coarse", [visit for own in visits.values() for visit in own])))
        for number, own in visits.items():
            peaks = np.reshape([next(results)[1] for _ in own], (-1, 3))
            found[number] = _points([visit.place for visit in own], peaks, starts[number], size)
    return found


def _reduced(pixels: da.Array, factor: int) -> da.Array:
    height, width = (size // factor * factor for size in pixels.shape)
    blocks = pixels[:height, :width].rechunk(BLOCK_SIDE, method="tasks")
    chunks = tuple(tuple(size // factor for size in sizes) for sizes in blocks.chunks)
    return blocks.map_blocks(block_means, factor, factor, chunks=chunks, meta=np.empty((0, 0), np.float32))


def _visits(pair: Pair, start: BandShift, factor: int, search: int, finer: bool) -> list[Visit[tuple[float, ...]]]:
    reach = math.ceil(min(search, max(*pair.base.shape, *np.divide(pair.moving.shape, start.scales))) / factor) + 2
    reach = min(reach, _FINER_REACH) if finer else reach
    theirs = 2 ** max(round(math.log2(factor * min(start.scales))), 0)
    base, moving = _reduced(pair.base, factor), _reduced(pair.moving, theirs)
    visits: list[Visit[tuple[float, ...]]] = []
    for patch in _patches(base.shape, factor):
        frame = Window(patch.top - reach, patch.bottom + reach, patch.left - reach, patch.right + reach)
        part = start.part(whole := Window(*(edge * factor for edge in frame)))
        source = Window(*(edge // theirs for edge in part.reach(whole, 0))).intersection(Window.whole(moving.shape))
        if min(source.shape) >= _LEAST_PATCH // 2:
            work = partial(_search, (frame, source, part, factor, theirs))
            visits.append(Visit(work, [(base, patch), (moving, source)], Window(*(edge * factor for edge in patch))))
    return visits


def _points(patches: list[Window], found: np.ndarray, start: BandShift, factor: int) -> Points | None:
    places = np.reshape([(patch.top + patch.bottom, patch.left + patch.right) for patch in patches], (-1, 2)) / 2
    kept = _agreeing(places, found[:, :2] * factor, found[:, 2], 2 * factor + 12)
    if not kept.any():
        return None
    targets = np.transpose(start.locate(*(places + found[:, :2] * factor)[kept].T))
    return Points.exact(places[kept], targets, factor / 3)


def _patches(shape: tuple[int, ...], factor: int) -> list[Window]:
    height, width = (min(max(size // 2, _LEAST_PATCH), _PATCH, size) for size in shape)
    down = max(min(math.ceil(1.5 * shape[0] / height), _FEW_ALONG), math.ceil(shape[0] * factor / _LINES_APART))
    across = min(math.ceil(1.5 * shape[1] / width), _MOST_ACROSS)
    tops, lefts = np.linspace(0, shape[0] - height, down), np.linspace(0, shape[1] - width, across)
    return [
        Window(top, top + height, left, left + width)
        for top in sorted({*map(int, tops)})
        for left in sorted({*map(int, lefts)})
    ]


def _search(
    job: tuple[Window, Window, BandShift, int, int], patch: np.ndarray, pixels: np.ndarray
) -> tuple[float, float, float]:
    """The patch's shift, in reduced pixels, and its peak's height; or no height."""
    frame, source, shift, factor, theirs = job
    places = np.array(
        shift.locate(
            *((axis + 0.5) * factor - 0.5 for axis in np.ogrid[frame.top : frame.bottom, frame.left : frame.right])
        )
    )
    places = (places + 0.5) / theirs - 0.5 - np.array([source.top, source.left])[:, None, None]
    window = ndimage.map_coordinates(pixels, places, order=1, cval=np.nan)
    return find_patch(patch, window)


def _agreeing(places: np.ndarray, shifts: np.ndarray, peaks: np.ndarray, tolerance: float) -> np.ndarray:
    """Patches that are borne out by enough of their neighbours. A lone one needs a peak beyond doubt."""
    found, kept = np.flatnonzero(peaks > _LEAST_PEAK), np.zeros(len(peaks), bool)
    if len(found) > 1:
        distances, others = spatial.KDTree(places[found]).query(
            places[found], range(2, min(_NEIGHBOURS + 1, len(found)) + 1)
        )
        close = np.linalg.norm(shifts[found][others] - shifts[found, None], axis=2) < tolerance + _STEEPEST * distances
        support = close.sum(axis=1)
        kept[found] = (support > 0) & (2 * support >= support[others].max(axis=1))
    if not kept.any() and peaks.max(initial=0) > _LONE_PEAK:
        kept[peaks.argmax()] = True
    return kept
