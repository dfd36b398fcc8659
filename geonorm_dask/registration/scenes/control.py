"""A correction from a few surveyed points: which are blunders, which model they support, and how sure it is."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.geometry.correction import Correction, Surface
from geonorm_dask.matching.directions import OUTLIER
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes.models import Choice, Measured, choose, fit_local
from geonorm_dask.registration.scenes.smoothing import Lattice

#: How well a person points at a feature, on each axis, in the image's pixels.
POINTING = 0.3

_TERMS = {"shift": 1, "affine": 3, "local": 10, "average": 10}
_FOLDS, _TRIALS = 10, 200
# A blunder misses by so many times the others' typical miss. It takes seven points to see one against an affine.
_BLUNDER, _AFFINE_WITNESSES = 4.0, 7
# A simpler model is kept unless its unseen points miss by this much more.
_WORSE = 1.2
_LEAST_SPREAD, _KNOTS_ACROSS = 0.01, 12


def plane_through(points: Points, name: str) -> Correction:
    """By least squares."""
    middle, root = points.places.mean(axis=0), 1 / points.sigmas[:, :1]
    design = _design(points.places, middle, name)
    terms = np.linalg.lstsq(design * root, (points.targets - points.places) * root, rcond=1e-9)[0].T
    return Correction(np.eye(2, 3) + np.column_stack([terms[:, :2], terms[:, 2] - terms[:, :2] @ middle]))


def _design(places: np.ndarray, middle: np.ndarray, name: str) -> np.ndarray:
    return np.column_stack([(places - middle) * (name != "shift"), np.ones(len(places))])


def spread_out(places: np.ndarray) -> bool:
    """Whether they fix an affine."""
    sizes = np.linalg.svd(places - places.mean(axis=0), compute_uv=False)
    return bool(len(places) >= 3 and sizes[-1] > _LEAST_SPREAD * sizes[0])


def without_blunders(points: Points, slopes: bool = False) -> Points:
    """Marked by the least median of squares, which a few wild points cannot drag. `slopes` are known to be needed."""
    count = len(points.places)
    name = "affine" if count >= _AFFINE_WITNESSES and spread_out(points.places) else "shift"
    if count < 3 or (slopes and name == "shift"):
        return points
    random, terms = np.random.default_rng(0), _TERMS[name]
    trials = (plane_through(points.chosen(random.choice(count, terms, replace=False)), name) for _ in range(_TRIALS))
    half = (count + terms + 1) // 2
    lengths = min((np.hypot(*points.misses(trial).T) for trial in trials), key=lambda item: np.sort(item)[half - 1])
    # The best half fits better than it should, the more so the fewer there are.
    typical = np.sort(lengths)[half - 1] * (1 + 3 / (count - terms))
    wild = lengths > _BLUNDER * np.maximum(typical, np.hypot(*points.sigmas.T))
    return points._replace(reasons=np.where(wild, OUTLIER, points.reasons).astype(np.uint8))


def fit_control(points: Points, wanted: str, names: list[str], window: Window) -> Measured:
    """`auto` chooses among `names` by the points' misses when each is left out. The error is given over `window`."""
    used = points.chosen(points.accepted)
    if wanted != "auto" and not _possible(used, wanted, 0):
        raise GeonormError(
            f"The model {wanted} needs {_TERMS[wanted]} control points that are not in a line, and there are "
            f"{len(used.places)}. Add some, or choose a simpler --model."
        )
    factor = max(round(np.ptp(used.places, axis=0).max() / _KNOTS_ACROSS / 32), 1)
    checks = {name: _unseen(used, _fitter(used, name, factor)) for name in names if _possible(used, name, 1)}
    errors = {name: math.sqrt(np.mean(misses**2)) for name, misses in checks.items()}
    best = min(errors.values(), default=0)
    name = next((name for name in errors if errors[name] <= _WORSE * best + 0.02), names[0])
    name = name if wanted == "auto" else wanted
    if _TERMS[name] > _TERMS["affine"]:
        return Measured(replace(choose(used, name, None, factor), checks=checks), points)
    plane = plane_through(used, name)
    variance = plane_variance(used, used.misses(plane), name, window)
    return Measured(Choice(name, plane, variance, plane, plane, checks), points)


def _possible(points: Points, name: str, spare: int) -> bool:
    return len(points.places) >= _TERMS[name] + spare and (name == "shift" or spread_out(points.places))


def _fitter(points: Points, name: str, factor: int) -> Callable[[Points], Correction]:
    if name != "local":
        return lambda some: plane_through(some, name)
    prior = fit_local(points, factor).prior
    return lambda some: fit_local(some, factor, prior, False).correction


def _unseen(points: Points, fit: Callable[[Points], Correction]) -> np.ndarray:
    folds, misses = np.arange(len(points.places)) % _FOLDS, np.empty_like(points.places)
    for fold in np.unique(folds):
        misses[folds == fold] = points.chosen(folds == fold).misses(fit(points.chosen(folds != fold)))
    return misses


def plane_variance(points: Points, misses: np.ndarray, name: str, window: Window) -> Surface:
    """The fit's own uncertainty, plus whatever of the misses the points' sigmas do not explain."""
    stated, freedom = float(np.mean(np.sum(points.sigmas**2, axis=1))), max(len(misses) - _TERMS[name], 0)
    # What was stated counts as one more measurement, so that a few lucky points claim no more than it.
    scatter = (np.sum(misses**2) + stated) / (freedom + 1)
    middle, corners = points.places.mean(axis=0), np.reshape(window, (2, 2)).T
    lattice = Lattice.around(corners.astype(float), max(*window.shape, 16) / 16)
    design, asked = (_design(places, middle, name) for places in (points.places, lattice.places))
    leverage = np.einsum("ij,jk,ik->i", asked, np.linalg.pinv(design.T @ design), asked)
    return lattice.surface(np.column_stack([scatter * leverage + max(scatter - stated, 0), 0 * leverage]))


def after(first: Measured, control: Measured) -> Measured:
    """A match with a reference, moved as a whole by a plane that control points found in its result."""
    plane, choice, points = control.choice.correction, first.choice, first.points
    places = np.transpose(plane.invert(*points.places.T))
    shift = np.mean(places - points.places, axis=0)

    def moved(surface: Surface) -> Surface:
        return replace(surface, origin=(surface.origin[0] + shift[0], surface.origin[1] + shift[1]))

    def composed(correction: Correction) -> Correction:
        affine = correction.affine @ np.vstack([plane.affine, (0, 0, 1)])
        return Correction(affine, correction.local and moved(correction.local))

    corrections = {key: composed(getattr(choice, key)) for key in ("correction", "affine", "local")}
    choice = replace(choice, variance=moved(choice.variance), **corrections)  # type: ignore[arg-type]
    return first._replace(choice=choice.with_variance(control.choice.variance), points=points._replace(places=places))
