"""From two views to the tie points and the model between them, coarse to fine."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

import dask
import numpy as np

from geonorm_dask.core.blocks import Window, grown
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.scheduling.fits import on_a_worker
from geonorm_dask.geometry.correction import Correction
from geonorm_dask.registration import imprints
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes import fallback, rough
from geonorm_dask.registration.scenes.models import Measured, choose, fit_local, fit_plane
from geonorm_dask.registration.scenes.poses import by_structure
from geonorm_dask.registration.scenes.smoothing import Prior
from geonorm_dask.registration.scenes.ties import tie_points
from geonorm_dask.registration.scenes.views import IDENTITY, Views

_OVERVIEW_SIDE, _LONGEST_OVERVIEW = 160, 1200
_LEAST_SIDE, _LEAST_POINTS, _LEAST_SHARE, _MOST = 48, 8, 0.08, 0.5
_WIDE_SEARCH, _NARROW_SEARCH = 12, 6
_MOST_PRECISE_PASSES, _SETTLED = 3, 0.1

Search = Callable[[np.ndarray, np.ndarray], Iterator[np.ndarray]]


class NoOverlap(GeonormError):
    """By their georeferencing, the two images share too little ground."""


class NoMatch(GeonormError):
    """They overlap, but nothing in them matches."""


def measure(
    views: Views, model: str, search: int | None, start: Correction | None = None, near: bool = False
) -> Measured:
    """Computes. `search` is in the frame's pixels. With a `start`, no other guess is tried.

    If the two are likely to be `near` their places, that is tried first, and taken if most windows agree.
    """
    nominal = views.shared(IDENTITY)
    margin = search or max(min(nominal.shape) // 2, 256)
    around = views.shared(IDENTITY, margin)
    if min((around if search else nominal).shape) < _LEAST_SIDE:
        raise NoOverlap(
            "By their georeferencing, the image and the reference hardly overlap. Check it, or give --search."
        )
    views, imprinted = views.kept(around).destriped(), False
    searched = _candidates(views, model, start, around, max(min(nominal.shape), margin))
    for found, tolerance in chain(_where_it_is(views, model) if near else (), searched):
        if not _is_imprint(views, found.points, tolerance):
            return found
        imprinted = True
    if imprinted:
        raise NoMatch(f"The image and the reference have too little in common: {imprints.CAUSE}.")
    raise NoMatch(
        "The image and the reference have too little in common: no alignment was borne out by tie points. "
        "Check that they show the same ground, free of cloud, or choose other bands."
    )


def _where_it_is(views: Views, model: str) -> Iterator[tuple[Measured, int]]:
    points = tie_points(views, IDENTITY, 1, _WIDE_SEARCH)
    if _enough(points) and points.accepted.sum() > _MOST * points.tried.sum():
        correction = on_a_worker("fit", partial(_rough_fit, points.chosen(points.accepted), 1))
        if found := _finish(views, correction, model):
            yield found, 1


def _candidates(
    views: Views, model: str, start: Correction | None, around: Window, side: int
) -> Iterator[tuple[Measured, int]]:
    """From the finest kind of match to the coarsest, each with the size of the pixels that were compared."""
    least = 2 * _power_of_two(max(around.shape) / _LONGEST_OVERVIEW) if max(around.shape) > _LONGEST_OVERVIEW else 1
    factor = max(_power_of_two(side / _OVERVIEW_SIDE), least)
    searches = (rough.by_rotation, factor), (rough.by_descriptors, least)
    # Under much cloud an overview says nothing, and the georeferencing may still be nearly right.
    first = [(start, 1)] if start else chain(_guesses(views, around, searches), [(IDENTITY, min(factor, 2))])
    guesses = []
    for guess, size in first:
        guesses.append(guess)
        if (correction := _descend(views, guess, size)) and (found := _finish(views, correction, model)):
            yield found, 1
    if not start:
        guesses[:0] = [guess for guess, _ in _guesses(views, around, [(by_structure, factor)])]
    for guess in guesses:
        if levels := fallback.agreeing_levels(views, guess, max(factor, 2)):
            # A better start may be all that the fine detail lacked.
            if levels[-1].factor == 1 and (found := _finish(views, levels[-1].correction, model)):
                yield found, 1
            if broad := fallback.by_windows(views, levels, model):
                yield broad[0], 2 * broad[1]
    for guess in guesses:
        if found := fallback.rough_answer(views, guess, factor):
            yield found, 2 * factor


def _is_imprint(views: Views, points: Points, tolerance: int) -> bool:
    used, wkt = points.chosen(points.accepted), views.frame.wkt
    places, targets = (
        np.transpose(geometry.from_crs(*views.frame.to_crs(pixels[:, 0], pixels[:, 1], wkt), wkt))
        for geometry, pixels in ((views.grid, used.places), (views.model, used.targets))
    )
    return imprints.is_imprint(views.reference, views.moving, places, targets, tolerance)


def _power_of_two(value: float) -> int:
    return 2 ** max(math.floor(math.log2(max(value, 1))), 0)


def _guesses(views: Views, around: Window, searches: Sequence[tuple[Search, int]]) -> Iterator[tuple[Correction, int]]:
    """Each search and each guess comes with the factor by which its overviews are reduced."""
    for search, size in searches:
        window = grown(around, 0, size)
        first = np.array([window.top, window.left]) + (size - 1) / 2
        for affine in search(*dask.compute(*views.at(window, size, IDENTITY))):
            yield (
                Correction(np.column_stack([affine[:, :2], first - affine[:, :2] @ first + size * affine[:, 2]])),
                size,
            )


def _enough(points: Points) -> bool:
    return bool(points.accepted.sum() >= max(_LEAST_POINTS, _LEAST_SHARE * points.tried.sum()))


def _descend(views: Views, correction: Correction, factor: int) -> Correction | None:
    levels = sorted({max(factor // 4**step, 1) for step in range(8)}, reverse=True)
    for level in [factor] * (factor > 1) + levels:
        points = tie_points(views, correction, level, _WIDE_SEARCH)
        if _enough(points):
            correction = on_a_worker("fit", partial(_rough_fit, points.chosen(points.accepted), level))
        elif level == 1:
            return None
    return correction


def _rough_fit(used: Points, level: int) -> Correction:
    return fit_plane(used) if level > 4 or len(used.places) < 100 else fit_local(used, level, search=False).correction


def _finish(views: Views, correction: Correction, model: str) -> Measured | None:
    """Least squares is exact only at no shift, so it is repeated until the correction settles."""
    prior = None
    for turn in range(_MOST_PRECISE_PASSES):
        if not _enough(points := tie_points(views, correction, 1, _NARROW_SEARCH, precise=True)):
            return None
        used = points.chosen(points.accepted)
        if turn == _MOST_PRECISE_PASSES - 1:
            break
        correction, prior, change = on_a_worker("fit", partial(_next_fit, used, correction, prior))
        if change < _SETTLED:
            break
    return Measured(on_a_worker("fit", partial(choose, used, model, prior)), points)


def _next_fit(used: Points, correction: Correction, prior: Prior | None) -> tuple[Correction, Prior, float]:
    """Also how far it moves all but a twentieth of the points."""
    fit = fit_local(used, 1, prior)
    change = np.abs(used.misses(correction) - used.misses(fit.correction))
    return fit.correction, fit.prior, float(np.quantile(change, 0.95))
