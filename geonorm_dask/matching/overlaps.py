"""Tie points between two looks, matched in the raw counts."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from geonorm_dask.core.blocks import Window, cut, measure_pairs
from geonorm_dask.geometry.earth import frames
from geonorm_dask.geometry.sensors.scanner.acquisition import Acquisition
from geonorm_dask.matching.looks import Band, per_pixel
from geonorm_dask.matching.search import choose_peak, refined
from geonorm_dask.matching.subpixel import MARGIN
from geonorm_dask.matching.surfaces import correlate

_CANDIDATES_PER_TIE, _BATCH_SAMPLES = 15, 1024
_LENGTH, _LEAST_SHARED, _LEAST_SCORE = 24, 2.0, 0.7
# Nearer the limb than this cosine, a ray that is moved a little may miss the Earth.
_GRAZING = 0.25
_FEW_SCANS, _MOST_IMPRINTED = 5, 0.3


class Ties(NamedTuple):
    """The same ground at `here` in the first band and `there` in the second. Covariances are in the second's pixels."""

    first: Band
    second: Band
    here: np.ndarray
    there: np.ndarray
    covariances: np.ndarray
    #: How many were dropped as the sensor's own pattern.
    imprinted: int = 0


def off_target(
    band: Band, places: np.ndarray, points: np.ndarray, acquisition: Acquisition | None = None
) -> np.ndarray:
    rays = band.rays(places, acquisition)
    return np.asarray(frames.unit(points - rays[:, :3]) - frames.unit(rays[:, 3:]))


def ground(band: Band, places: np.ndarray, acquisition: Acquisition | None = None) -> np.ndarray:
    rays = band.rays(places, acquisition)
    return frames.intersect(rays[:, :3], rays[:, 3:])


def _seen_in(band: Band, start: np.ndarray, points: np.ndarray, steps: int) -> np.ndarray:
    """Where the looks of `start` see the points, by Newton's steps."""
    places = start.copy()
    for _ in range(steps):
        inverse = per_pixel(lambda moved: off_target(band, moved, points), places)
        places[:, 1:] -= np.einsum("pij,pj->pi", inverse, off_target(band, places, points))
    return places


def _candidates(first: Band, second: Band, most: int, between_scans: bool) -> tuple[np.ndarray, np.ndarray]:
    """Random pixels of the first band, and where a look of the same scan or a neighbouring one also has them."""
    random, arrays = np.random.default_rng(0), len(second.view.group.arrays)
    here = (
        random.integers(
            0, (first.looks, first.view.group.elements, first.pixels.shape[1]), (_CANDIDATES_PER_TIE * most, 3)
        )
        * 1.0
    )
    scans = here[:, 0] // len(first.view.group.arrays) + random.integers(-1, 2, len(here)) * (second.looks > arrays)
    ratio, count = second.pixels.shape[1] / first.pixels.shape[1], second.view.group.elements
    start = np.column_stack(
        [scans * arrays + random.integers(0, arrays, len(here)), 0 * scans + count / 2, here[:, 2] * ratio]
    )
    points = ground(first, here)
    facing = -(frames.unit(points) * first.rays(here)[:, 3:]).sum(axis=1)
    usable = (facing > _GRAZING) & (start[:, 0] >= 0) & (start[:, 0] < second.looks)
    usable &= (first is not second) | (start[:, 0] != here[:, 0])
    usable &= (scans != here[:, 0] // len(first.view.group.arrays)) | (not between_scans)
    here, there = here[usable], _seen_in(second, start[usable], points[usable], 4)
    inside = _depth(first, here) >= _LEAST_SHARED
    inside &= _depth(second, there) >= _LEAST_SHARED * max(ratio, 1)
    return here[inside][:most], there[inside][:most]


def _depth(band: Band, places: np.ndarray) -> np.ndarray:
    ends = np.array([band.view.group.elements, band.pixels.shape[1]]) - 1
    return np.asarray(np.minimum(places[:, 1:], ends - places[:, 1:]).min(axis=1))


def tie(
    first: Band, second: Band, search: int, most: int = 400, between_scans: bool = False, verified: bool = False
) -> Ties:
    """Computes. The first band is the coarser. If `verified`, a match that other ground gives too is dropped."""
    here, there = _candidates(first, second, most, between_scans)
    moved = [_seen_in(second, there, ground(first, here + step), 2) for step in np.eye(3)[1:] * 4]
    slopes = np.stack([(places - there)[:, 1:] / 4 for places in moved], axis=2)
    usable = np.isfinite(slopes).all(axis=(1, 2)) & (np.abs(slopes).max(axis=(1, 2), initial=0) < 64)
    here, there, slopes = here[usable], there[usable], slopes[usable]
    found = _matches(first, second, here, there, slopes, search)
    imprinted = np.zeros(len(here), bool)
    if verified and (good := np.isfinite(found).all(axis=(1, 2))).any():
        decoys = _matches(first, second, here[good], _elsewhere(second, there[good]), slopes[good], search)
        imprinted[good] = _alike(found[good], decoys)
        # Where the pattern decides many matches, it pulls at the others too.
        imprinted |= good & (imprinted.sum() > _MOST_IMPRINTED * good.sum())
    there[:, 1:] += np.einsum("pij,pj->pi", slopes, found[:, 0])
    kept = np.isfinite(found).all(axis=(1, 2)) & ~imprinted
    covariances = slopes @ found[:, 1:] @ slopes.swapaxes(1, 2)
    return Ties(first, second, here[kept], there[kept], covariances[kept], int(imprinted.sum()))


def _matches(
    first: Band, second: Band, here: np.ndarray, there: np.ndarray, slopes: np.ndarray, search: int
) -> np.ndarray:
    keys = np.column_stack([here[:, 0], there[:, 0], here[:, 2] // _BATCH_SAMPLES, here[:, 1] // _BATCH_SAMPLES])
    batches = [np.flatnonzero((keys == key).all(axis=1)) for key in np.unique(keys, axis=0)]
    jobs = [_job(first, second, here[batch], there[batch], slopes[batch], search) for batch in batches]
    found = np.full((len(here), 3, 2), np.nan)
    for batch, matches in zip(batches, measure_pairs("ties", first.pixels, second.pixels, _match, jobs), strict=True):
        found[batch] = matches
    return found


def _elsewhere(band: Band, places: np.ndarray) -> np.ndarray:
    """The same detectors over other ground: in a far scan, or for a push-broom on far lines."""
    arrays, samples = len(band.view.group.arrays), band.pixels.shape[1]
    moved = places.copy()
    if (scans := band.looks // arrays) >= _FEW_SCANS:
        moved[:, 0] += np.where(places[:, 0] < band.looks / 2, 1, -1) * max(scans // 4, 2) * arrays
    else:
        moved[:, 2] += np.where(places[:, 2] < samples / 2, 1, -1) * (samples // 4)
    return moved


def _alike(found: np.ndarray, decoys: np.ndarray) -> np.ndarray:
    """Whether two matches agree in every direction that both fix."""
    apart, spread = found[:, 0] - decoys[:, 0], np.nan_to_num(found[:, 1:] + decoys[:, 1:]) + 0.1 * np.eye(2)
    return np.asarray(np.einsum("pi,pij,pj->p", apart, np.linalg.inv(spread), apart) < 4)


class _Matching(NamedTuple):
    """Places in two windows, and how the second's move with the first's."""

    here: np.ndarray
    there: np.ndarray
    slopes: np.ndarray
    search: int


def _job(
    first: Band, second: Band, here: np.ndarray, there: np.ndarray, slopes: np.ndarray, search: int
) -> tuple[Window, Window, _Matching]:
    reach = _LENGTH // 2 + max(search, MARGIN) + 4
    ours, theirs = (
        _around(first, here, reach),
        _around(second, there, int(reach * np.abs(slopes).sum(axis=2).max()) + 1),
    )
    return ours[0], theirs[0], _Matching(ours[1], theirs[1], slopes, search)


def _around(band: Band, places: np.ndarray, reach: int) -> tuple[Window, np.ndarray]:
    """A window that stays within the places' one look, and the places in it."""
    count = band.view.group.elements
    top, left = np.maximum(places[:, 1:].min(axis=0).astype(int) - reach, 0).tolist()
    bottom, right = np.minimum(
        places[:, 1:].max(axis=0).astype(int) + reach + 1, (count, band.pixels.shape[1])
    ).tolist()
    first = int(places[0, 0]) * count
    return Window(first + top, first + bottom, left, right), places[:, 1:] - (top, left)


def _match(ours: np.ndarray, theirs: np.ndarray, job: _Matching) -> np.ndarray:
    """For each place its shift and the two rows of its covariance, or NaN."""
    places, search = job[:3], job.search
    found, half = [], _LENGTH // 2
    if (ratio := np.abs(job.slopes[0]).max()) > 1.5:
        theirs = ndimage.gaussian_filter(theirs, 0.35 * ratio, mode="nearest", truncate=2)
    known = np.isfinite(theirs)
    terms = ndimage.spline_filter(np.where(known, theirs, np.mean(theirs[known]) if known.any() else 0), mode="nearest")
    for here, there, slope in zip(*places, strict=True):
        row, column = here.astype(int).tolist()
        reach = half + MARGIN
        template = np.array(
            cut(ours, Window(row - reach, row + reach, column - reach, column + reach))[..., None], "f4", order="C"
        )
        spots = there[:, None, None] + np.tensordot(slope, np.mgrid[(slice(-half - search, half + search),) * 2], 1)
        values = ndimage.map_coordinates(terms, spots, prefilter=False, mode="nearest")
        valid = ndimage.map_coordinates(known.view(np.uint8), spots, np.float32, order=1) > 0.999
        window = np.array(np.where(valid, values, np.nan)[..., None], "f4", order="C")
        found.append(_shift(template, window, valid[search:-search, search:-search].any(axis=1)))
    return np.array(found)


def _shift(template: np.ndarray, window: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Only the rows that both looks have take part, or a narrow overlap would count as no data."""
    shared = np.flatnonzero(rows & np.isfinite(template[MARGIN:-MARGIN]).any(axis=(1, 2)))
    if not shared.size:
        return np.full((3, 2), np.nan)
    height = min(-(-len(shared) // 8) * 8, len(rows))
    top = min(shared[0], len(rows) - height)
    template, window = template[top : top + height + 2 * MARGIN], window[top : top + height + len(window) - len(rows)]
    surface = correlate(np.ascontiguousarray(template[MARGIN:-MARGIN, MARGIN:-MARGIN]), window)
    match = refined(choose_peak(surface, _LEAST_SCORE, True), template, window)
    return np.vstack([match.shift, match.covariance])
