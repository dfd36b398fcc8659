"""Laying a placed scene into a mosaic: its brightness, and the seam."""

import math
from collections.abc import Iterator

import dask.array as da
import numpy as np
from scipy import ndimage

from geonorm_dask.core.blocks import Window, grown, measure_pairs, tiles
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.io.formats.mosaic_store import CHUNK, DATE, NO_DATE, SOURCE, Mosaic
from geonorm_dask.matching.features import block_means

_MOST_SAMPLES, _LEAST_SAMPLES, _LEAST_LIKENESS = 200_000, 50, 0.5
_CHUNKS_AT_ONCE = 64


def match_brightness(new: da.Array, old: da.Array) -> tuple[float, float] | None:
    """Computes. The gain and offset that give the scene the mosaic's mean and contrast where the two agree."""
    factor = 2 ** max(math.ceil(math.log2(new.size / _MOST_SAMPLES) / 2), 2)
    jobs = [(tile, tile, min(factor, BLOCK_SIDE)) for tile in tiles(new.shape)]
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


def blended(
    mosaic: Mosaic, new: da.Array, window: Window, stamp: tuple[int, int], feather: int
) -> Iterator[tuple[str, Window, np.ndarray]]:
    """Computes, a few chunks at a time: each layer of each chunk that changes. `stamp` is the source and the date.

    `new` has the mosaic's bands over `window`, whose edges are those of chunks.
    """
    names, around = [*mosaic.content["bands"], SOURCE, DATE], grown(window, BLOCK_SIDE)
    # The marks are whole numbers that float64 holds exactly, and so ride with the bands.
    old = da.stack([mosaic.pixels(name, around).astype(np.float64) for name in names]).rechunk({0: -1}, method="tasks")
    new, chunks = new.rechunk({0: -1}, method="tasks"), tiles(window.shape, CHUNK)
    for first in range(0, len(chunks), _CHUNKS_AT_ONCE):
        batch = chunks[first : first + _CHUNKS_AT_ONCE]
        frames = [grown(tile, feather) for tile in batch]
        jobs = [(frame, Window(*(edge + BLOCK_SIDE for edge in frame)), (stamp, feather)) for frame in frames]
        for tile, layers in zip(batch, measure_pairs("blend", new, old, _blend, jobs), strict=True):
            place = Window(
                tile.top + window.top, tile.bottom + window.top, tile.left + window.left, tile.right + window.left
            )
            yield from ((name, place, values) for name, values in zip(names, layers, strict=False))


def _depth(valid: np.ndarray, feather: int) -> np.ndarray:
    """From 0 outside to 1 at `feather` pixels inside."""
    if valid.all() or not valid.any():
        return valid.astype(np.float32)
    return np.asarray(np.minimum(ndimage.distance_transform_edt(valid) / feather, 1), np.float32)


def _blend(new: np.ndarray, old: np.ndarray, job: tuple[tuple[int, float], int]) -> list[np.ndarray]:
    (number, date), feather = job
    inner, fresh = np.s_[..., feather:-feather, feather:-feather], np.isfinite(new).all(axis=0)
    if not fresh[inner].any():
        return []
    bands, (sources, dates) = old[:-2][inner], old[-2:][inner]
    ours = _depth(fresh, feather)[inner]
    # What is later than the scene stays on top, and the rest goes under it. Each fades out towards its own edge.
    later = (old[-2] > 0) & (old[-1] > date) & (date != NO_DATE)
    above, below = _depth(later, feather)[inner], _depth((old[-2] > 0), feather)[inner]
    mine = ours * (1 - above)
    theirs = np.where(above > 0, above, below * (1 - ours))
    share = np.where(mine > 0, mine / np.maximum(mine + theirs, 1e-9), 0)
    if not share.any():
        return []
    mixed = np.where(share == 0, bands, np.where(share == 1, new[inner], bands + share * (new[inner] - bands)))
    taken = share > 0.5
    return [
        *mixed.astype(np.float32),
        np.where(taken, number, sources).astype(np.uint32),
        np.where(taken, date, dates).astype(np.int32),
    ]
