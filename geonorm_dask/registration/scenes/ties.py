"""Dense tie points at one level of the pyramid, and the paper's three filters."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from geonorm_dask.core.blocks import Window, grown, tiles
from geonorm_dask.core.scheduling.fits import on_a_worker
from geonorm_dask.geometry.correction import Correction
from geonorm_dask.matching.dense import SQUARE, bends, detail, shift_equations
from geonorm_dask.matching.directions import ISOLATED, OFF_FRAGMENT, OUTLIER, features, match_windows
from geonorm_dask.matching.structure import match_structure, structure, supported
from geonorm_dask.registration.passes import Visit, visited
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes.views import Views

WINDOW = 32

_HALO = 48
_FEW_POINTS, _MOST_POINTS, _MOST_BROAD_POINTS = 400, 120_000, 8000
_LEAST_SIGMA = 0.03
_NEIGHBOURS, _LEAST_DENSITY, _FRAGMENT_POINTS, _LIMIT = 24, 0.15, 200, 4.0


def tie_points(views: Views, correction: Correction, factor: int, search: int, precise: bool = False) -> Points:
    """Computes. The windows are anchored to the reference. If `precise`, least squares refines those that are near."""
    area = views.shared(correction).size / (factor * WINDOW) ** 2
    step = WINDOW // 2 if area < _FEW_POINTS else WINDOW * 2 ** max(math.ceil(math.log2(area / _MOST_POINTS) / 2), 0)
    found = _in_tiles(views, correction, factor, step, _HALO, partial(_in_tile, step, search, precise), precise)
    # Windows that overlap are worth less than their number.
    sigmas = np.hypot(found.sigmas, _LEAST_SIGMA) * factor * max(WINDOW / step, 1)
    return on_a_worker("filter", partial(_corrected, found._replace(sigmas=sigmas), correction))


def broad_points(views: Views, correction: Correction, factor: int, side: int, search: int) -> Points:
    """Computes. Large windows are matched by their structure, and accepted where those around them agree."""
    area = views.shared(correction).size / (factor * side) ** 2
    step = side // 2 * 2 ** max(math.ceil(math.log2(4 * max(area, 1) / _MOST_BROAD_POINTS) / 2), 0)
    halo = side + 2 * search
    found = _in_tiles(views, correction, factor, step, halo, partial(_broad_in_tile, step, side, search))
    tried, reasons = found.tried, found.reasons.copy()
    agreed = supported(found.places[tried] / factor, (found.targets - found.places)[tried] / factor, side)
    reasons[np.flatnonzero(tried)[~agreed & found.accepted[tried]]] = OUTLIER
    targets = np.transpose(correction.locate(*found.targets.T))
    return Points(found.places, targets, found.sigmas.clip(0.1, 3) * factor, found.scores, reasons)


def _in_tiles(
    views: Views,
    correction: Correction,
    factor: int,
    step: int,
    halo: int,
    work: Callable[[Window, np.ndarray, np.ndarray], Points],
    precise: bool = False,
) -> Points:
    """`work` gets a tile, and both images with a halo. Its places and targets are brought to the frame's pixels."""
    if not views.shared(correction).size:
        return Points.joined([])
    window = grown(views.shared(correction), 0, step * factor)
    # The warp's blocks begin a halo early, so that a tile takes four of them and not nine.
    early = window._replace(top=window.top - halo * factor, left=window.left - halo * factor)
    reference, corner = views.reference_around(early, factor)
    moving, visits = views.moving_at(early, factor, correction, precise), []
    for tile in tiles([size // factor for size in window.shape]):
        frame = grown(tile, halo).moved(halo, halo)
        visits.append(Visit(partial(work, tile), [(reference, frame.moved(*corner)), (moving, frame)], tile))
    found = Points.joined([points for _, points in sorted(visited("tie-points", visits))])
    places, targets = ((part + 0.5) * factor - 0.5 + (window.top, window.left) for part in found[:2])
    return Points(places, targets, *found[2:])


def _broad_in_tile(
    step: int, side: int, search: int, tile: Window, reference: np.ndarray, moving: np.ndarray
) -> Points:
    corners = np.mgrid[-tile.top % step : tile.shape[0] : step, -tile.left % step : tile.shape[1] : step]
    corners = corners.reshape(2, -1).T - side // 2
    found = match_structure(structure(reference), structure(moving), corners + side + 2 * search, side, search)
    places = corners + (tile.top, tile.left) + (side - 1) / 2
    return Points(places, places + found.shifts, found.sigmas, found.scores, found.reasons)


def _corrected(points: Points, correction: Correction) -> Points:
    return filtered(points)._replace(targets=np.transpose(correction.locate(*points.targets.T)))


def _in_tile(step: int, search: int, precise: bool, tile: Window, reference: np.ndarray, moving: np.ndarray) -> Points:
    corners = np.mgrid[0 : tile.shape[0] : step, 0 : tile.shape[1] : step].reshape(2, -1).T + _HALO
    found = match_windows(features(reference), features(moving), corners, (WINDOW, WINDOW), search)
    shifts, sigmas = found.shifts, found.sigmas
    if precise:
        known, drawn = _window_sums(reference, moving, corners)
        near = ((np.abs(shifts) < 0.6) & (known > 1)).all(axis=1, keepdims=True)
        shifts, sigmas = (
            np.where(near, drawn / np.maximum(known, 1), shifts),
            np.where(near, np.maximum(known, 1) ** -0.5, 2 * sigmas),
        )
    places = corners - _HALO + (tile.top, tile.left) + (WINDOW - 1) / 2
    return Points(places, places + shifts, sigmas, found.scores, found.reasons)


def _window_sums(reference: np.ndarray, moving: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    side = 2 * SQUARE
    ours, theirs = (np.array(part, np.float32, order="C") for part in (reference, moving))
    # Second differences along each axis err otherwise than the round filter does, the more so on other squares.
    rounded, down, across = (
        shift_equations(np.roll(pick(ours), offset, (0, 1)), np.roll(pick(theirs), offset, (0, 1)), 2)
        for pick, offset in ((detail, -1), (bends, 1), (_bends_across, 1))
    )
    cells = (rounded + np.array([down[0], across[1], down[2], across[3]])) / 2
    inside = np.arange(WINDOW // side)
    rows, columns = (axis[:, None] // side + inside for axis in corners.T)
    sums = cells[:, rows[:, :, None], columns[:, None]].sum(axis=(2, 3), dtype=np.float64)
    return sums[:2].T, sums[2:].T


def _bends_across(pixels: np.ndarray) -> np.ndarray:
    return np.pad(-np.diff(pixels, 2, axis=1), ((0, 0), (1, 1)), constant_values=np.nan)


def filtered(points: Points) -> Points:
    """Points whose targets are what is left after a correction, without the lonely and those that stand out."""
    tried, reasons = points.tried, points.reasons.copy()
    if points.accepted.sum() < 4:
        return points
    found = np.flatnonzero(points.accepted)
    around = KDTree(points.places[tried]).query(points.places[found], range(2, min(_NEIGHBOURS + 1, tried.sum()) + 1))[
        1
    ]
    places, shifts, sigmas = points.places[found], (points.targets - points.places)[found], points.sigmas[found]
    nearest = KDTree(places).query(places, range(2, min(9, len(found)) + 1))[1]
    lonely = points.accepted[tried][around].mean(axis=1) < _LEAST_DENSITY
    local = shifts[nearest] - np.median(shifts[nearest], axis=1, keepdims=True)
    odd = _stand_out(
        shifts - np.median(shifts[nearest], axis=1),
        np.hypot(sigmas, 0.5 * np.median(np.abs(local), axis=1).clip(0, 4 * sigmas)),
    )
    reasons[found] = np.select(
        [lonely, odd, _off_fragments(places, shifts, sigmas)], [ISOLATED, OUTLIER, OFF_FRAGMENT], 0
    )
    return points._replace(reasons=reasons)


def _stand_out(misses: np.ndarray, sigmas: np.ndarray, most: float = 4.0) -> np.ndarray:
    lengths = np.linalg.norm(misses / sigmas, axis=1)
    return np.asarray(lengths > _LIMIT * np.clip(np.median(lengths), 1, most))


def _off_fragments(places: np.ndarray, shifts: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """The points are halved along their longer side while each half keeps 200, and each part gets a robust affine."""
    if len(places) >= 2 * _FRAGMENT_POINTS:
        off = np.zeros(len(places), bool)
        for half in np.array_split(np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable"), 2):
            off[half] = _off_fragments(places[half], shifts[half], sigmas[half])
        return off
    design, misses = (
        np.column_stack([places - places.mean(axis=0), np.ones(len(places))]),
        shifts - np.median(shifts, axis=0),
    )
    for _ in range(4):
        lengths = np.linalg.norm(misses, axis=1, keepdims=True)
        root = 1 / np.hypot(lengths, np.median(lengths) + 1e-6)
        misses = shifts - design @ np.linalg.lstsq(design * root, shifts * root)[0]
    # Real distortion is no affine either, so the fragment's own scatter sets the limit.
    return _stand_out(misses, np.hypot(sigmas, np.median(np.linalg.norm(misses, axis=1))), 1.0)
