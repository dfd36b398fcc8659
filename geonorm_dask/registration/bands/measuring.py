"""From two bands to the shift between them: coarse search, tie points, fit, and refinement."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.matching.directions import MOVING, NO_DATA, OUT_OF_RANGE, OUTLIER
from geonorm_dask.registration.bands.coarse import coarse_points
from geonorm_dask.registration.bands.fitting import Model, Terms, fit_shift
from geonorm_dask.registration.bands.mesh import with_mesh
from geonorm_dask.registration.bands.pair import Pair
from geonorm_dask.registration.bands.relief import check, refine
from geonorm_dask.registration.bands.ties import find_tie_points
from geonorm_dask.registration.points import Points

MODELS = ("smooth", "mesh", "affine")

WOBBLE_LINES = 8
_COARSE_LINES = 1024
# With fewer windows on a line the first wobble is too rough, and they are matched again.
_WIDE_ENOUGH = 4096
_LEAST_POINTS, _LEAST_SHARE, _LEAST_AGREEMENT, _MOST_SCATTER = 12, 0.02, 0.5, 1.0


class Settings(NamedTuple):
    model: str
    search: int
    relief: int
    tolerance: float


@dataclass(frozen=True, eq=False)
class Alignment:
    """One moving band's result. A check point's target is its place plus its miss. `scale` is the nominal one."""

    shift: BandShift
    shape: tuple[int, int]
    scale: float
    points: Points
    checks: Points
    vertices: int | None = None


def align(pair: Pair, start: BandShift, rates: np.ndarray | None, settings: Settings) -> Alignment:
    """Computes."""
    shape, lines = pair.base.shape, pair.moving.shape[0]
    if (patches := coarse_points(pair, start, settings.search)) is None:
        raise refusal(pair.name, f"no patch was found within {settings.search} pixels")
    shift = fit_shift(Model(start, shape, lines, Terms(_COARSE_LINES * (lines > 4 * _COARSE_LINES))), patches)[0]
    detailed = settings.model != "affine"
    turns = (
        None
        if rates is None
        else _turns(
            rates, float(np.median(np.subtract(patches.targets / start.scales, patches.places)[:, 0])) * start.scales[0]
        )
    )
    model = Model(start, shape, lines, Terms(WOBBLE_LINES * detailed, detailed, detailed, turns))
    for turn in range(3):
        points = find_tie_points(pair, shift, settings.relief)
        _check_count(pair.name, points)
        shift, points = fit_shift(model, points, shift)
        cramped = np.sum(points.reasons == OUT_OF_RANGE) > 0.05 * points.accepted.sum()
        if not cramped and (turn or shape[1] >= _WIDE_ENOUGH):
            break
    _check_agreement(pair.name, points, shift, detailed)
    scale = start.scales[1] if abs(start.scales[1] - 1) > 0.02 else 1.0
    if settings.model == "smooth":
        shift, checks = refine(pair, shift, settings.relief)
        return Alignment(shift, pair.moving.shape, scale, points, checks)
    shift, vertices = with_mesh(shift, points, shape, settings.tolerance) if detailed else (shift, None)
    return Alignment(shift, pair.moving.shape, scale, points, check(pair, shift), vertices)


def _turns(rates: np.ndarray, lag: float) -> np.ndarray:
    """Formula (11): how far each angle turns between the base band's look and the moving band's, in any unit."""
    angles, lines = np.cumsum(rates - rates.mean(axis=1, keepdims=True), axis=1), np.arange(rates.shape[1])
    turns = np.array([angle - np.interp(lines - lag, lines, angle) for angle in angles - rates / 2])
    return np.asarray(turns / np.maximum(turns.std(axis=1, keepdims=True), 1e-300))


def refusal(name: str, cause: str) -> GeonormError:
    return GeonormError(
        f"Band {name} has nothing to match in the base band: {cause}. Leave it out with --bands, choose "
        "another --base, or widen --search."
    )


def _check_count(name: str, points: Points) -> None:
    found, tried = points.accepted.sum(), np.sum(points.reasons != NO_DATA)
    if found < max(_LEAST_POINTS, min(_LEAST_SHARE * tried, 500)):
        raise refusal(name, f"{found} of {tried} windows were found")


def _check_agreement(name: str, points: Points, shift: BandShift, detailed: bool) -> None:
    agreeing, others = points.accepted.sum(), np.isin(points.reasons, (MOVING, OUTLIER)).sum()
    scatter = np.median(np.abs(points.misses(shift)[points.accepted, 1])) / shift.scales[1] if agreeing else np.inf
    if agreeing < _LEAST_AGREEMENT * (agreeing + others) or (detailed and scatter > _MOST_SCATTER):
        raise refusal(name, "the windows that were found disagree")
