"""From bands to their shifts against the base: coarse search, tie points, fit, and refinement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.scheduling.fits import on_workers
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.matching.directions import MOVING, NO_DATA, OUT_OF_RANGE, OUTLIER
from geonorm_dask.registration import imprints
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
# Bands that share a pass, and so the reads of the base band. A job holds a few rows of blocks of each.
_BANDS_AT_ONCE = 4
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


class Band(NamedTuple):
    """A moving band, what its geometry says of it, and the angular rates for its lines."""

    pair: Pair
    start: BandShift
    rates: np.ndarray | None = None


def align(bands: Sequence[Band], settings: Settings) -> list[Alignment]:
    """Computes. The bands have one base, and none affects another's result."""
    bands = [
        band._replace(pair=Pair(*imprints.without_stripes(band.pair.base, band.pair.moving), band.pair.name))
        for band in bands
    ]
    groups = (bands[first : first + _BANDS_AT_ONCE] for first in range(0, len(bands), _BANDS_AT_ONCE))
    return [found for group in groups for found in _align_together(group, settings)]


def _align_together(bands: Sequence[Band], settings: Settings) -> list[Alignment]:
    pairs = [band.pair for band in bands]
    shifts, points = _fitted(bands, settings)
    vertices: Sequence[int | None] = [None] * len(bands)
    if settings.model == "mesh":
        shape, both = pairs[0].base.shape, zip(shifts, points, strict=True)
        meshes = on_workers("mesh", [partial(with_mesh, *known, shape, settings.tolerance) for known in both])
        shifts, vertices = [shift for shift, _ in meshes], [count for _, count in meshes]
    smooth = settings.model == "smooth"
    results = refine(pairs, shifts, settings.relief) if smooth else zip(shifts, check(pairs, shifts), strict=True)
    return [
        Alignment(shift, band.pair.moving.shape, _nominal_scale(band.start), ties, checks, count)
        for band, (shift, checks), ties, count in zip(bands, results, points, vertices, strict=True)
    ]


def _nominal_scale(start: BandShift) -> float:
    return start.scales[1] if abs(start.scales[1] - 1) > 0.02 else 1.0


def _fitted(bands: Sequence[Band], settings: Settings) -> tuple[list[BandShift], list[Points]]:
    """Each band's tie points, and the fit to them."""
    detailed, wide = settings.model != "affine", bands[0].pair.base.shape[1] >= _WIDE_ENOUGH
    shifts, models = map(list, zip(*_first_fits(bands, settings.search, detailed), strict=True))
    points, unsettled = [Points.joined([])] * len(bands), list(range(len(bands)))
    for turn in range(3):
        found = find_tie_points([bands[k].pair for k in unsettled], [shifts[k] for k in unsettled], settings.relief)
        fits = []
        for k, ties in zip(unsettled, found, strict=True):
            _check_count(bands[k].pair.name, ties)
            fits.append(partial(fit_shift, models[k], ties, shifts[k]))
        for k, fit in zip(unsettled, on_workers("fit", fits), strict=True):
            shifts[k], points[k] = fit
        if not (unsettled := [k for k in unsettled if _cramped(points[k]) or not (turn or wide)]):
            break
    for band, shift, ties in zip(bands, shifts, points, strict=True):
        _check_agreement(band.pair.name, ties, shift, detailed)
        if imprints.is_imprint(band.pair.base, band.pair.moving, *ties.chosen(ties.accepted)[:2]):
            raise refusal(band.pair.name, imprints.CAUSE)
    return shifts, points


def _cramped(points: Points) -> bool:
    return bool(np.sum(points.reasons == OUT_OF_RANGE) > 0.05 * points.accepted.sum())


def _first_fits(bands: Sequence[Band], search: int, detailed: bool) -> list[tuple[BandShift, Model]]:
    fits, found = [], coarse_points([band.pair for band in bands], [band.start for band in bands], search)
    for (pair, start, rates), patches in zip(bands, found, strict=True):
        if patches is None:
            raise refusal(pair.name, f"no patch was found within {search} pixels")
        model = Model(start, pair.base.shape, pair.moving.shape[0], Terms())
        fits.append(partial(_first_fit, model, patches, rates, detailed))
    return on_workers("fit", fits)


def _first_fit(model: Model, patches: Points, rates: np.ndarray | None, detailed: bool) -> tuple[BandShift, Model]:
    """The shift by the patches, and the model for the tie points."""
    shift = fit_shift(replace(model, terms=Terms(_COARSE_LINES * (model.lines > 4 * _COARSE_LINES))), patches)[0]
    scales = model.start.scales
    lag = float(np.median(np.subtract(patches.targets / scales, patches.places)[:, 0])) * scales[0]
    turns = None if rates is None else _turns(rates, lag)
    return shift, replace(model, terms=Terms(WOBBLE_LINES * detailed, detailed, detailed, turns))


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
