"""The coarse search for the disk, by its mask (Katamanov and Desyatkova, (1)-(2)).

The paper thresholds the image and slides the nominal mask over the result. Here several thresholds
are tried, since space may be dark, bright or masked, and the positions to try are proposed by the
mask's own outline. That needs no search range, and also works when the scale is unknown.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from geonorm_dask.core.compiling import kernel
from geonorm_dask.core.fitting import robust_sigma
from geonorm_dask.navigation.model import NotFound
from geonorm_dask.navigation.overview import Overview

#: Degrees of the limb from which the shape of the pixels can be told.
WIDE_ARC = 150

_TRIALS = 1500
_MOST_POINTS = 1200
_LEAST_POINTS = 30
_LEAST_RADIUS = 15
_MOST_STRETCH = 2.6
_EARTH_ASPECT = 0.9967
_THRESHOLDS = (0.12, 0.03, 0.35)


class Disk(NamedTuple):
    """An upright ellipse in the image's pixels. `space` is the level outside it, or NaN if that is masked."""

    row: float
    column: float
    half_height: float
    half_width: float
    space: float
    arc: float  # degrees of the outline that the mask confirms


class _Candidate(NamedTuple):
    ellipse: np.ndarray
    score: float
    arc: float
    confirmed: float  # the share of the outline in the frame that the mask confirms
    space: float


def find_disk(overview: Overview, half_axes: tuple[float, float] | None) -> Disk:
    """`half_axes` is the disk's size in pixels, if a header gives it."""
    factors = np.array(overview.factors)
    size = None if half_axes is None else np.array(half_axes) / factors
    best = None
    for mask, space in _masks(overview):
        candidate = _best_ellipse(mask, overview.known, size, space)
        if candidate and (best is None or candidate.score > best.score):
            best = candidate
        if best and best.confirmed > 0.9:
            break
    if best is None:
        raise NotFound("no edge between the Earth and space was found")
    row, column = (best.ellipse[:2] + 0.5) * factors - 0.5
    height, width = best.ellipse[2:] * factors
    return Disk(float(row), float(column), float(height), float(width), best.space, best.arc)


def _masks(overview: Overview) -> Iterator[tuple[np.ndarray, float]]:
    """Guesses at which cells are the Earth, the likeliest first."""
    values, received = overview.values, overview.values[overview.known]
    finite = received[np.isfinite(received)]
    if finite.size < 100 or min(values.shape) < 8:
        return
    if finite.size < 0.998 * received.size:
        yield np.isfinite(values), math.nan
    lowest, low, high, highest = np.percentile(finite, [0.1, 1.5, 98.5, 99.9])
    tried: list[float] = []
    for level in (*_corner_levels(received), low, high):
        if highest == lowest or any(abs(level - earlier) < 0.02 * (highest - lowest) for earlier in tried):
            continue
        tried.append(level)
        contrast = np.percentile(np.abs(finite - level), 95)
        noise = robust_sigma(finite[np.abs(finite - level) <= 0.05 * contrast])
        for threshold in dict.fromkeys(max(share * contrast, 4 * noise) for share in _THRESHOLDS):
            yield np.abs(values - level) > threshold, float(level)


def _corner_levels(values: np.ndarray) -> list[float]:
    """The brightness of the corners, the flattest first."""
    side = max(min(values.shape) // 16, 2)
    ends = slice(None, side), slice(-side, None)
    corners = [values[rows, columns] for rows in ends for columns in ends]
    corners = [corner[np.isfinite(corner)] for corner in corners if np.isfinite(corner).any()]
    return [float(np.median(corner)) for corner in sorted(corners, key=robust_sigma)[:2]]


def _best_ellipse(mask: np.ndarray, known: np.ndarray, size: np.ndarray | None, space: float) -> _Candidate | None:
    mask = _cleaned(mask, known)
    points = _outline(mask, known)
    if len(points) < _LEAST_POINTS:
        return None
    random = np.random.default_rng(0)
    sample = points[random.permutation(len(points))[:_MOST_POINTS]]
    trials = _proposals(sample[random.integers(len(sample), size=(_TRIALS, 4)), :2], size, max(mask.shape))
    if not len(trials):
        return None
    tolerance = 1.0 if size is None else 1.0 + 0.002 * min(float(size.max()), max(mask.shape))
    support = _agreement(trials, sample, tolerance).sum(axis=1)
    candidates = []
    for index in np.argsort(-support, kind="stable")[:3]:
        ellipse, agreeing = _refined(trials[index], points, size, tolerance)
        candidates.append(_judged(ellipse, points[agreeing], mask, known, size is not None, space))
    return max(filter(None, candidates), key=lambda candidate: candidate.score, default=None)


def _cleaned(mask: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Without specks and stray lines, and with each unknown row like the nearest known one."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)[0]
    mask = ndimage.minimum_filter(mask[nearest], 3)
    return np.asarray(ndimage.maximum_filter(mask, 3))


def _outline(mask: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Points on the mask's edge, each with its outward normal: (row, column, down, right)."""
    regions, count = ndimage.label(~mask)
    # Cloud as cold as space makes holes. Space itself always reaches the frame.
    is_space = np.zeros(count + 1, bool)
    is_space[np.concatenate([regions[0], regions[-1], regions[:, 0], regions[:, -1]])] = True
    is_space[0] = False
    space = is_space[regions]
    edge = ~space & ndimage.binary_dilation(space) & known[:, None]
    smooth = ndimage.uniform_filter(space.astype(np.float32), 5, mode="nearest")
    rows, columns = np.nonzero(edge[1:-1, 1:-1])
    rows, columns = rows + 1, columns + 1
    normals = np.stack(
        [smooth[rows + 1, columns] - smooth[rows - 1, columns], smooth[rows, columns + 1] - smooth[rows, columns - 1]],
        1,
    )
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-6)
    return np.column_stack([np.column_stack([rows, columns]) + 0.45 * normals, normals])


def _proposals(groups: np.ndarray, size: np.ndarray | None, frame: int) -> np.ndarray:
    """Plausible ellipses (row, column, half height, half width) through groups of four points."""
    with np.errstate(all="ignore"):
        if size is not None:
            # The limb may stand a little off the ellipsoid: an atmosphere outside it, a mask inside.
            size = size * np.linspace(0.99, 1.01, len(groups))[:, None]
            first, second = groups[:, 0] / size, groups[:, 1] / size
            chord = second - first
            reach = np.sqrt(1 / (chord**2).sum(axis=1, keepdims=True) - 0.25)
            centres = ((first + second) / 2 + reach * chord[:, ::-1] * (1, -1)) * size
            trials = np.column_stack([centres, size])
        else:
            half = len(groups) // 2
            trials = np.concatenate([_conics(groups[:half], round_=True), _conics(groups[half:], round_=False)])
        return np.asarray(trials[_plausible(trials, np.inf if size is not None else 4 * frame)])


def _plausible(ellipses: np.ndarray, largest: float) -> np.ndarray:
    short, long = ellipses[:, 2:].min(axis=1), ellipses[:, 2:].max(axis=1)
    sized = (short >= _LEAST_RADIUS) & (long <= largest) & (long <= _MOST_STRETCH * short)
    return np.asarray(np.isfinite(ellipses).all(axis=1) & sized)


def _conics(groups: np.ndarray, round_: bool) -> np.ndarray:
    """The least-squares upright ellipse through each group; if `round_`, one with the Earth's own shape."""
    middle = groups.mean(axis=1, keepdims=True)
    y, x = np.moveaxis((groups - middle) / (_EARTH_ASPECT, 1), -1, 0)
    design = np.stack([y, x, np.ones_like(x), (y**2 - x**2) * (not round_)], axis=-1)
    normal = design.swapaxes(1, 2) @ design + 1e-9 * np.eye(4)
    d, e, f, k = np.linalg.solve(normal, design.swapaxes(1, 2) @ -(x**2 + y**2)[..., None])[..., 0].T
    with np.errstate(all="ignore"):
        row, column = -d / (2 * (1 + k)), -e / (2 * (1 - k))
        level = (1 + k) * row**2 + (1 - k) * column**2 - f
        half_axes = np.sqrt(level / (1 + k)) * _EARTH_ASPECT, np.sqrt(level / (1 - k))
    return np.column_stack([row * _EARTH_ASPECT + middle[:, 0, 0], column + middle[:, 0, 1], *half_axes])


@kernel
def _agreement(ellipses: np.ndarray, points: np.ndarray, tolerance: float) -> np.ndarray:
    """Which points lie on each ellipse and face out of it."""
    agree = np.empty((len(ellipses), len(points)), np.bool_)
    for index in range(len(ellipses)):
        row, column = ellipses[index, 0], ellipses[index, 1]
        along, across = ellipses[index, 2] ** -2, ellipses[index, 3] ** -2
        for point in range(len(points)):
            y, x = points[point, 0] - row, points[point, 1] - column
            down, right = y * along, x * across
            slope = down * down + right * right
            facing = down * points[point, 2] + right * points[point, 3]
            close = (y * down + x * right - 1) ** 2 < 4 * tolerance**2 * slope
            agree[index, point] = close & (facing > 0) & (facing * facing > 0.75 * slope)
    return agree


def _refined(
    ellipse: np.ndarray, points: np.ndarray, size: np.ndarray | None, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    for _ in range(5):
        agreeing = _agreement(ellipse[None], points, tolerance)[0]
        if agreeing.sum() < _LEAST_POINTS:
            break
        on_it = points[agreeing, :2]
        if size is None:
            better = _conics(on_it[None], round_=_arc(ellipse, on_it) < WIDE_ARC)[0]
            ellipse = better if _plausible(better[None], np.inf)[0] else ellipse
        else:
            # The header's shape, a little larger or smaller if enough is seen to tell.
            unit = (on_it - ellipse[:2]) / ellipse[2:]
            radius = np.linalg.norm(unit, axis=1)
            directions = unit / radius[:, None]
            wide = np.linalg.norm(directions.mean(axis=0)) < 0.9
            design = np.column_stack([directions, np.full(len(unit), float(wide))])
            change = np.linalg.lstsq(design, radius - 1, rcond=1e-6)[0]
            half_axes = np.clip(ellipse[2:] * (1 + change[2]), 0.98 * size, 1.02 * size)
            ellipse = np.concatenate([ellipse[:2] + change[:2] * ellipse[2:], half_axes])
    return ellipse, _agreement(ellipse[None], points, tolerance)[0]


def _steps_of(ellipse: np.ndarray, points: np.ndarray, steps: int) -> np.ndarray:
    unit = (points[:, :2] - ellipse[:2]) / ellipse[2:]
    return np.unique(np.floor(np.arctan2(unit[:, 0], unit[:, 1]) / (2 * np.pi) * steps) % steps)


def _arc(ellipse: np.ndarray, points: np.ndarray) -> float:
    return 5.0 * len(_steps_of(ellipse, points, 72))


def _judged(
    ellipse: np.ndarray, points: np.ndarray, mask: np.ndarray, known: np.ndarray, has_header: bool, space: float
) -> _Candidate | None:
    """Score an ellipse by how well the mask agrees with it, or reject it."""
    if len(points) < _LEAST_POINTS:
        return None
    radius = float(ellipse[2:].mean())
    steps = round(2 * np.pi * radius / 4)
    angles = (np.arange(steps) + 0.5) / steps * 2 * np.pi

    def ring(distances: np.ndarray) -> np.ndarray:
        """The mask on outlines that many cells farther out, where it is known."""
        rows = np.rint(ellipse[0] + np.outer(ellipse[2] + distances, np.sin(angles))).astype(int)
        columns = np.rint(ellipse[1] + np.outer(ellipse[3] + distances, np.cos(angles))).astype(int)
        inside = (rows >= 0) & (rows < mask.shape[0]) & (columns >= 0) & (columns < mask.shape[1])
        return np.asarray(mask[rows[inside], columns[inside]][known[rows[inside]]])

    outside = ring(np.linspace(3, min(0.15 * radius, 40) + 3, 8))
    clean = 1 - float(outside.mean()) if outside.size > _LEAST_POINTS else 0.0
    confirmed = len(_steps_of(ellipse, points, steps)) / max(ring(np.array([2.0])).size, 1)
    arc = _arc(ellipse, points)
    # A short arc could be a coast or a cloud's edge, so it must be all there and have a header behind it.
    convincing = (arc >= 75 and clean > 0.8) or (confirmed > 0.7 and clean > 0.97 and (has_header or arc >= 40))
    return _Candidate(ellipse, len(points) * clean**2, arc, confirmed, space) if convincing else None
