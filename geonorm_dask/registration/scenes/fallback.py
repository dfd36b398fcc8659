"""When fine detail does not match: larger windows, then a coarser level, then the rough answer."""

from functools import partial
from typing import NamedTuple

import dask
import numpy as np

from geonorm_dask.core.blocks import grown
from geonorm_dask.core.scheduling.fits import on_a_worker
from geonorm_dask.geometry.correction import Correction
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes.models import Choice, Measured, choose, even_error, fit_local, fit_plane
from geonorm_dask.registration.scenes.poses import likeness
from geonorm_dask.registration.scenes.ties import broad_points
from geonorm_dask.registration.scenes.views import Views

_SIDES, _SEARCH = (48, 96), 12
# Between unrelated real images a tenth of a hundred windows may agree, and a fiftieth of four hundred.
# A first level needs more than that, since its few windows must speak for all of the ground.
_LEAST_POINTS, _FIRST_SHARE, _LEAST_SHARE = 12, 0.4, 0.25
_MANY_POINTS, _LEAST_SHARE_OF_MANY = 100, 0.12
# Shapes lie a little differently in two kinds of image. This is in the pixels that were matched.
_BIAS, _WORST_MISS = 0.25, 2.5
# Twice what the best of all poses reaches by chance.
_SURE_LIKENESS = 14.0
_ROUGH_SIDE, _ROUGH_SEARCH = 24, 6


class Level(NamedTuple):
    """Windows of `side` pixels that agreed, in images reduced `factor` times."""

    points: Points
    factor: int
    side: int
    correction: Correction


def agreeing_levels(views: Views, guess: Correction, factor: int) -> list[Level]:
    """Computes, from the overview's `factor` down, for as long as windows of some size agree. The finest is last."""
    found: list[Level] = []
    for level in [factor >> step for step in range(factor.bit_length())]:
        start, share = (found[-1].correction, _LEAST_SHARE) if found else (guess, _FIRST_SHARE)
        if finer := next(filter(None, (_matched(views, start, level, side, share) for side in _SIDES)), None):
            found.append(finer)
        elif found:
            break
    return found


def _matched(views: Views, correction: Correction, factor: int, side: int, share: float = _LEAST_SHARE) -> Level | None:
    points = broad_points(views, correction, factor, side, _SEARCH)
    count, tried = points.accepted.sum(), points.tried.sum()
    if count < max(_LEAST_POINTS, (share if count < _MANY_POINTS else _LEAST_SHARE_OF_MANY) * tried):
        return None
    return Level(
        points, factor, side, on_a_worker("fit", partial(_guide, points.chosen(points.accepted), factor, side))
    )


def _guide(used: Points, factor: int, side: int) -> Correction:
    if len(used.places) < _MANY_POINTS / 2:
        return fit_plane(used)
    return fit_local(used, factor * (side // _SIDES[0]), search=False).correction


def by_windows(views: Views, levels: list[Level], model: str) -> tuple[Measured, int] | None:
    """Computes. The surer of the two finest, and its factor: in noise a coarser level may be the more exact."""
    found = [(fit, level.factor) for level in levels[-2:] if (fit := _fitted(views, level, model))]
    return min(found, key=lambda item: _typical_variance(item[0]), default=None)


def _typical_variance(found: Measured) -> float:
    rows, columns = found.points.places[found.points.tried].T
    return float(np.median(found.choice.variance.at(rows, columns, fading=False)[0]))


def _fitted(views: Views, level: Level, model: str) -> Measured | None:
    """Computes. They are matched once more, now that the two images are bent alike. None if no model fits them."""
    points, factor, side, _ = _matched(views, level.correction, level.factor, level.side) or level
    # Windows that overlap err alike, so those that check the fit are left out in whole squares.
    fit = partial(choose, points.chosen(points.accepted), model, None, factor * side // 32, 2 * factor * side)
    choice = on_a_worker("fit", fit)
    misses = np.hypot(*choice.checks["local"].T) if len(choice.checks["local"]) else np.array([factor])
    if np.median(misses) > _WORST_MISS * factor:  # groups that agree within themselves, as on rows of terraces
        return None
    size = f"windows of {side} px" + f" in images reduced {factor} times" * (factor > 1)
    return Measured(choice.less_sure(np.hypot(np.median(misses), _BIAS * factor)), points, size)


def rough_answer(views: Views, guess: Correction, factor: int) -> Measured | None:
    """Computes. The guess itself, if the overviews as wholes agree beyond doubt. Small windows say how well."""
    window = grown(views.shared(guess), 0, factor)
    if not window.size or likeness(*dask.compute(*views.at(window, factor, guess))) < _SURE_LIKENESS:
        return None
    points = broad_points(views, guess, factor, _ROUGH_SIDE, _ROUGH_SEARCH)
    misses = np.nan_to_num(np.hypot(*points.misses(guess)[points.tried].T), nan=_ROUGH_SEARCH * factor)
    error = max(float(np.median(misses)) if misses.size else _ROUGH_SEARCH * factor, factor)
    choice = Choice("affine", guess, even_error(window, error), guess, guess, {})
    return Measured(choice, points, "the overviews as wholes")
