"""From tie points to a correction: shift, affine, local, or the paper's averaging; and which of them to take."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from geonorm_dask.core.blocks import Window
from geonorm_dask.geometry.correction import Correction, Surface
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes.smoothing import Field, Kriging, Lattice, Prior, robust_weights

MODELS = ("auto", "shift", "affine", "local", "average")

_LEAST_SPACING = 48
_AVERAGED = 16
# A simpler model is kept unless it is worse by this many pixels, and by more than chance.
_NEGLIGIBLE, _SIGNIFICANT = 0.03, 5.0
# Twice the miss needs no proof, however few points there are to check it.
_PLAINLY_WORSE = np.log(4)
# What shadows and interpolation leave, whatever the number of points.
_FLOOR = 0.035
# Neighbouring windows err alike, as over one changed field, so the fit knows less than it supposes.
_CORRELATED = 1.6


def _weights(points: Points) -> np.ndarray:
    return np.asarray(1 / np.mean(points.sigmas**2, axis=1))


def fit_plane(points: Points, slopes: bool = True) -> Correction:
    middle, shifts, weights = points.places.mean(axis=0), points.targets - points.places, _weights(points)
    design = np.column_stack([(points.places - middle) * slopes, np.ones(len(shifts))])
    trusted = weights
    for _ in range(8):
        root = np.sqrt(trusted)[:, None]
        terms = np.linalg.lstsq(design * root, shifts * root, rcond=1e-8)[0].T
        trusted = robust_weights(shifts - design @ terms.T, weights)
    return Correction(np.eye(2, 3) + np.column_stack([terms[:, :2], terms[:, 2] - terms[:, :2] @ middle]))


@dataclass(frozen=True, eq=False)
class LocalFit:
    """`field` is what the points show beyond `affine`. `prior` can start the next fit."""

    affine: Correction
    field: Field
    prior: Prior

    @property
    def correction(self) -> Correction:
        lattice, plane = self.field.lattice, self.field.plane
        slopes = plane[:2].T / lattice.shape
        level = plane[2] - slopes @ (lattice.origin + np.array(lattice.shape) / 2)
        return Correction(self.affine.affine + np.column_stack([slopes, level]), lattice.surface(self.field.knots))


def fit_local(points: Points, factor: int, start: Prior | None = None, search: bool = True) -> LocalFit:
    affine, lattice = (
        fit_plane(points),
        Lattice.around(points.places, _LEAST_SPACING * factor * (1 if len(points.places) > 400 else 2 / 3)),
    )
    values, weights = points.misses(affine), _weights(points)
    prior, trusted = start or Prior(1.0), weights
    for _ in range(2):
        trusted = robust_weights(
            values - Kriging(lattice, points.places, values, trusted).field(prior).at(points.places), weights
        )
    kriging = Kriging(lattice, points.places, values, trusted)
    prior = kriging.likeliest(start) if search else prior
    return LocalFit(affine, kriging.field(prior, with_variance=search), prior)


def fit_average(points: Points, lattice: Lattice) -> tuple[Correction, np.ndarray]:
    """The paper's way: the mean of the nearest vectors, and its variance at each knot, sigma squared over N."""
    affine = fit_plane(points)
    distances, nearest = KDTree(points.places).query(lattice.places, range(1, min(_AVERAGED, len(points.places)) + 1))
    vectors = points.misses(affine)[nearest]
    trust = np.exp(-((distances[:, :1] / (4 * lattice.spacing)) ** 2))
    variance = (
        vectors.var(axis=1).sum(axis=1) / vectors.shape[1] + (1 - trust[:, 0]) * points.misses(affine).var(axis=0).sum()
    )
    return Correction(affine.affine, lattice.surface(vectors.mean(axis=1) * trust)), variance


@dataclass(frozen=True, eq=False)
class Choice:
    """`checks` has each model's misses at points that it was not fitted to.

    `variance` is the chosen one's, and then what is to be added to that far from all points. `affine` and `local`
    are what those two models give, whichever was chosen.
    """

    name: str
    correction: Correction
    variance: Surface
    affine: Correction
    local: Correction
    checks: dict[str, np.ndarray]

    def less_sure(self, pixels: float) -> "Choice":
        """With a further, independent error everywhere."""
        return self._plus(pixels**2)

    def with_variance(self, other: Surface) -> "Choice":
        """With a further, independent error, of another `Choice`'s kind."""
        return self._plus(other.at(self._knots[0], self._knots[1], fading=False)[0])

    def unapplied(self) -> "Choice":
        """What is left if its correction is not made."""
        return self._plus(np.sum((self.correction.locate(*self._knots) - self._knots) ** 2, axis=0))

    @property
    def _knots(self) -> np.ndarray:
        surface = self.variance
        return (np.indices(surface.knots.shape[1:]) - 1) * surface.spacing + np.reshape(surface.origin, (2, 1, 1))

    def _plus(self, variance: np.ndarray | float) -> "Choice":
        near, far = self.variance.knots
        return replace(self, variance=replace(self.variance, knots=np.array([near + variance, far])))


def even_error(window: Window, pixels: float) -> Surface:
    """A `Choice`'s variance that is the same all over a window."""
    knots = np.multiply.outer([pixels**2, 0], np.ones((4, 4)))
    return Surface(knots, (window.top, window.left), max(*window.shape, 1))


def choose(points: Points, wanted: str, start: Prior | None, factor: int = 1, square: int = 16) -> Choice:
    """`factor` is how much the images were reduced. Points are left out for checking in squares of `square` pixels."""
    local, lattice = (found := fit_local(points, factor, start)), found.field.lattice
    # Every fifth, in a pattern that belongs to the reference.
    left_out = (points.places // square @ (1, 2)).astype(int) % 5 == 0
    left_out &= len(left_out) - left_out.sum() >= 6
    rest, held = points.chosen(~left_out), points.chosen(left_out)
    trials = {
        "shift": fit_plane(rest, False),
        "affine": fit_plane(rest),
        "local": fit_local(rest, factor, local.prior, False).correction,
    }
    trials |= {"average": fit_average(rest, lattice)[0]} if wanted == "average" else {}
    checks = {name: held.misses(trial) for name, trial in trials.items()}
    name = wanted if wanted != "auto" else _simplest(checks, _weights(held))
    if name == "average":
        correction, variance = fit_average(points, lattice)
    else:
        correction = local.correction if name == "local" else fit_plane(points, name == "affine")
        apart = np.subtract(correction.locate(*lattice.places.T), local.correction.locate(*lattice.places.T))
        variance = _CORRELATED * np.asarray(local.field.variance) + np.sum(apart**2, axis=0)
    unseen = np.full_like(variance, 2 * np.mean(np.sum(local.field.at(points.places) ** 2, axis=1)))
    surface = lattice.surface(np.column_stack([variance + _FLOOR**2, unseen]))
    return Choice(name, correction, surface, local.affine, local.correction, checks)


class Measured(NamedTuple):
    """A model and its tie points. If fine detail did not match, `fallback` says what did."""

    choice: Choice
    points: Points
    fallback: str | None = None


def _simplest(checks: dict[str, np.ndarray], weights: np.ndarray) -> str:
    if len(weights) < 4:
        return "affine"
    squares = {name: np.sum(misses**2, axis=1) for name, misses in checks.items()}
    best = min(checks, key=lambda name: np.mean(np.log(squares[name] + 1 / weights)))
    weights = robust_weights(checks[best], weights)
    for name in checks:
        excess = (squares[name] - squares[best]) * weights / weights.mean()
        # The logarithms keep a few large misses from hiding how many there are.
        worse = np.log((squares[name] + 1 / weights) / (squares[best] + 1 / weights))
        chance = min(_SIGNIFICANT * worse.std() / np.sqrt(len(worse)), _PLAINLY_WORSE)
        if excess.mean() <= _NEGLIGIBLE**2 or worse.mean() <= chance:
            return name
    return best
