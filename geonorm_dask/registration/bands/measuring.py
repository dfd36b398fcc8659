"""From bands to their shifts against the base: coarse search, tie points, fit, and refinement."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from geonorm_dask.core.scheduling.fits import on_workers
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.matching.directions import MOVING, NO_DATA, OUT_OF_RANGE, OUTLIER
from geonorm_dask.registration import imprints
from geonorm_dask.registration.bands.alignment import FEW_CHECKS, Alignment, Band, Settings, Unmatched, nominal_scale
from geonorm_dask.registration.bands.coarse import coarse_points
from geonorm_dask.registration.bands.fallback import by_broad_structure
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
_THIN = 0.15
_LEAST_POINTS, _LEAST_SHARE, _LEAST_AGREEMENT, _MOST_SCATTER = 12, 0.02, 0.5, 1.0


@dataclass
class _Progress:
    """A band on its way. One that fails takes no further part."""

    band: Band
    shift: BandShift
    points: Points = field(default_factory=lambda: Points.joined([]))
    failure: Unmatched | None = None


def align(bands: Sequence[Band], settings: Settings) -> list[Alignment]:
    """Computes. The bands have one base, and none affects another's result, even by failing."""
    bands = [
        band._replace(pair=Pair(*imprints.without_stripes(band.pair.base, band.pair.moving), band.pair.name))
        for band in bands
    ]
    groups = (bands[first : first + _BANDS_AT_ONCE] for first in range(0, len(bands), _BANDS_AT_ONCE))
    return [found for group in groups for found in _align_together(group, settings)]


def _align_together(bands: Sequence[Band], settings: Settings) -> list[Alignment]:
    states, results = [_Progress(band, band.start) for band in bands], []
    _fit(states, settings)
    refined = iter(_refined([state for state in states if not state.failure], settings))
    for state in states:
        band, failure = state.band, state.failure
        found = Alignment.failed(band.start, band.pair.moving.shape, failure) if failure else next(refined)
        if failure or _is_thin(found):
            found = by_broad_structure(band, _steady(state), settings.search) or found
        results.append(found)
    return results


def _is_thin(found: Alignment) -> bool:
    """Too few windows to follow a wobble, and none to check it by."""
    return len(found.check_residuals) < FEW_CHECKS and found.points.accepted.sum() < _THIN * found.points.tried.sum()


def _steady(state: _Progress) -> BandShift:
    """Where the patches put the band, unless it is there that the sensor's pattern matches."""
    start = state.band.start
    return start if str(state.failure) == imprints.CAUSE else replace(start, affine=state.shift.affine)


def _refined(states: Sequence[_Progress], settings: Settings) -> list[Alignment]:
    if not states:
        return []
    pairs, shifts = [state.band.pair for state in states], [state.shift for state in states]
    vertices: Sequence[int | None] = [None] * len(states)
    if settings.model == "mesh":
        fits = [partial(with_mesh, item.shift, item.points, pairs[0].base.shape, settings.tolerance) for item in states]
        meshes = on_workers("mesh", fits)
        shifts, vertices = [shift for shift, _ in meshes], [count for _, count in meshes]
    smooth = settings.model == "smooth"
    results = refine(pairs, shifts, settings.relief) if smooth else zip(shifts, check(pairs, shifts), strict=True)
    return [
        Alignment(shift, state.band.pair.moving.shape, nominal_scale(state.band.start), state.points, checks, count)
        for state, (shift, checks), count in zip(states, results, vertices, strict=True)
    ]


def _fit(states: Sequence[_Progress], settings: Settings) -> None:
    """Gives each band its tie points and the fit to them, or its failure."""
    detailed, wide = settings.model != "affine", states[0].band.pair.base.shape[1] >= _WIDE_ENOUGH
    unsettled = _first_fits(states, settings.search, detailed)
    for turn in range(3):
        if not unsettled:
            break
        pairs, shifts = [state.band.pair for state, _ in unsettled], [state.shift for state, _ in unsettled]
        for (state, _), ties in zip(unsettled, find_tie_points(pairs, shifts, settings.relief), strict=True):
            state.points, state.failure = ties, _too_few(ties)
        unsettled = [(state, model) for state, model in unsettled if not state.failure]
        fits = [partial(fit_shift, model, state.points, state.shift) for state, model in unsettled]
        for (state, _), fit in zip(unsettled, on_workers("fit", fits), strict=True):
            state.shift, state.points = fit
        unsettled = [(state, model) for state, model in unsettled if _cramped(state.points) or not (turn or wide)]
    for state in states:
        state.failure = state.failure or _disagreement(state.points, state.shift, detailed) or _imprint(state)


def _cramped(points: Points) -> bool:
    return bool(np.sum(points.reasons == OUT_OF_RANGE) > 0.05 * points.accepted.sum())


def _first_fits(states: Sequence[_Progress], search: int, detailed: bool) -> list[tuple[_Progress, Model]]:
    """The bands in which patches were found."""
    fits, placed = [], []
    found = coarse_points([state.band.pair for state in states], [state.shift for state in states], search)
    for state, patches in zip(states, found, strict=True):
        pair, start, rates = state.band
        if patches is None:
            state.failure = Unmatched(f"no patch was found within {search} pixels")
            continue
        model = Model(start, pair.base.shape, pair.moving.shape[0], Terms())
        fits.append(partial(_first_fit, model, patches, rates, detailed))
        placed.append(state)
    results = on_workers("fit", fits)
    for state, (shift, _) in zip(placed, results, strict=True):
        state.shift = shift
    return [(state, model) for state, (_, model) in zip(placed, results, strict=True)]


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


def _too_few(points: Points) -> Unmatched | None:
    found, tried = points.accepted.sum(), np.sum(points.reasons != NO_DATA)
    few = found < max(_LEAST_POINTS, min(_LEAST_SHARE * tried, 500))
    return Unmatched(f"{found} of {tried} windows were found") if few else None


def _disagreement(points: Points, shift: BandShift, detailed: bool) -> Unmatched | None:
    agreeing, others = points.accepted.sum(), np.isin(points.reasons, (MOVING, OUTLIER)).sum()
    scatter = np.median(np.abs(points.misses(shift)[points.accepted, 1])) / shift.scales[1] if agreeing else np.inf
    if agreeing < _LEAST_AGREEMENT * (agreeing + others) or (detailed and scatter > _MOST_SCATTER):
        return Unmatched("the windows that were found disagree")
    return None


def _imprint(state: _Progress) -> Unmatched | None:
    pair, used = state.band.pair, state.points.chosen(state.points.accepted)
    return Unmatched(imprints.CAUSE) if imprints.is_imprint(pair.base, pair.moving, used.places, used.targets) else None
