"""A smooth field through scattered values, which says how sure it is: kriging, on a spline's knots.

The field is an affine plus a local part. The size and the reach of that are the likeliest for the values,
and away from them it dies out, so the field falls back to the affine.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, optimize, sparse

from geonorm_dask.core.splines import knot_count, spline_matrix
from geonorm_dask.geometry.correction import Surface

_MOST_KNOTS = 6000
# Powers of the Laplacian in the prior: the first suits relief, and the second the waves of a platform or a lens.
_ORDERS = 3, 7
# The prior's spectrum may span this much before float64 loses it.
_WIDEST_RANGE = 1e12
_SAMPLES = 48
# The slopes' prior, as changes over the whole field in typical sigmas: wide enough to say nothing.
_LOOSE = 1e6


class Prior(NamedTuple):
    """The logarithms of the local part's sigma and of its reach in knots, and how smooth it is."""

    size: float = 0.0
    reach: float = 1.0
    order: int = _ORDERS[0]


@dataclass(frozen=True, eq=False)
class Lattice:
    """Knots over a box of `shape` pixels from `origin`."""

    origin: np.ndarray
    shape: tuple[int, int]
    spacing: float

    @classmethod
    def around(cls, places: np.ndarray, least_spacing: float) -> "Lattice":
        # Round sizes, so that one point more or less does not move every knot.
        needed = math.sqrt(np.prod(np.ptp(places, axis=0) + 1) / _MOST_KNOTS) / least_spacing
        spacing = least_spacing * 2 ** max(math.ceil(2 * math.log2(needed)) / 2, 0)
        first, last = np.floor(places.min(axis=0) / spacing) - 2, np.ceil(places.max(axis=0) / spacing) + 2
        return cls(first * spacing, (int((last - first)[0] * spacing), int((last - first)[1] * spacing)), spacing)

    def __getstate__(self) -> dict[str, object]:
        """Without its matrices, which are a hundred times the size of a fit's result."""
        return {"origin": self.origin, "shape": self.shape, "spacing": self.spacing}

    @cached_property
    def counts(self) -> tuple[int, int]:
        return knot_count(self.shape[0], self.spacing), knot_count(self.shape[1], self.spacing)

    @cached_property
    def order(self) -> np.ndarray:
        """Knots run along the shorter side first, which keeps the equations' band narrow."""
        numbers = np.arange(np.prod(self.counts)).reshape(self.counts)
        return (numbers if self.counts[1] <= self.counts[0] else numbers.T).ravel()

    @cached_property
    def places(self) -> np.ndarray:
        return np.asarray((np.indices(self.counts).reshape(2, -1).T - 1) * self.spacing + self.origin)

    def design(self, places: np.ndarray) -> sparse.csr_array:
        return spline_matrix(tuple((places - self.origin).T), self.shape, self.spacing)[:, self.order]

    def plane(self, places: np.ndarray) -> np.ndarray:
        return np.column_stack([(places - self.origin) / self.shape - 0.5, np.ones(len(places))])

    def surface(self, knots: np.ndarray) -> Surface:
        """From a column of values for each part, by `places`."""
        return Surface(
            np.ascontiguousarray(knots.T).reshape(-1, *self.counts),
            (float(self.origin[0]), float(self.origin[1])),
            self.spacing,
        )

    @cached_property
    def powers(self) -> list[sparse.coo_array]:
        """The lower halves of the Laplacian's powers, from the zeroth."""
        steps = [
            sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)) for size in sorted(self.counts)
        ]
        laplacian = sparse.csr_array(sparse.kronsum(*(step.T @ step for step in steps)))
        return [
            sparse.tril(sparse.linalg.matrix_power(laplacian, power), format="coo") for power in range(_ORDERS[-1] + 1)
        ]

    @cached_property
    def spectrum(self) -> np.ndarray:
        return np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(count) / count) for count in self.counts))


@dataclass(frozen=True, eq=False)
class Field:
    """`plane` multiplies `Lattice.plane`. `variance` is the sum over the parts, at each knot."""

    lattice: Lattice
    plane: np.ndarray
    knots: np.ndarray
    variance: np.ndarray | None = None

    def at(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(self.lattice.plane(places) @ self.plane + self.lattice.surface(self.knots).at(*places.T).T)


class Kriging:
    """The equations for `values`, a column for each part, with their inverse variances up to one factor."""

    def __init__(self, lattice: Lattice, places: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
        self.lattice, self.values, self.root = lattice, values, np.sqrt(weights)[:, None]
        self.design = sparse.csr_array(lattice.design(places).multiply(self.root))
        self.plane = lattice.plane(places) * self.root
        self.normal = sparse.tril(self.design.T @ self.design, format="coo")

    def _precisions(self, prior: Prior) -> tuple[np.ndarray, list[float]]:
        """The prior's spectrum, and its polynomial in the Laplacian."""
        level, order = math.exp(-2 * prior.reach), prior.order
        spectrum = (self.lattice.spectrum + level) ** order
        scale = np.mean(1 / spectrum) * math.exp(-2 * prior.size)
        return scale * spectrum, [scale * math.comb(order, k) * level ** (order - k) for k in range(order + 1)]

    def _solve(
        self, prior: Prior, targets: np.ndarray, pulls: np.ndarray | float = 0
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The plane, the knots in the lattice's order, and the logarithm of the determinant."""
        bands = np.zeros((prior.order * min(self.lattice.counts) + 1, self.normal.shape[0]), order="F")
        for term, matrix in [(1.0, self.normal), *zip(self._precisions(prior)[1], self.lattice.powers, strict=False)]:
            bands[matrix.row - matrix.col, matrix.col] += term * matrix.data
        factor = linalg.cholesky_banded(bands, lower=True, overwrite_ab=True, check_finite=False)
        crossed, right = self.design.T @ self.plane, self.design.T @ targets + pulls
        coupled, free = np.hsplit(
            linalg.cho_solve_banded((factor, True), np.hstack([crossed, right]), check_finite=False), [3]
        )
        small = self.plane.T @ self.plane - crossed.T @ coupled + np.eye(3) / _LOOSE
        plane = np.linalg.solve(small, self.plane.T @ targets - crossed.T @ free)
        return plane, free - coupled @ plane, float(2 * np.log(factor[0]).sum() + np.linalg.slogdet(small)[1])

    def _misfit(self, prior: Prior) -> tuple[float, float]:
        """Twice the negative log-likelihood for each part, and the factor by which the weights understate the noise."""
        targets = self.values * self.root
        plane, knots, volume = self._solve(prior, targets)
        freedom = max(len(targets) - 3, 1)
        noise = max(
            np.sum(targets * (targets - self.plane @ plane - self.design @ knots)) / targets.shape[1] / freedom, 0.05
        )
        return freedom * math.log(noise) + volume - np.log(self._precisions(prior)[0]).sum(), noise

    def likeliest(self, start: Prior | None) -> Prior:
        """With a `start`, its order is kept."""
        starts = [start] if start else [Prior(0.0, 0.3, order) for order in _ORDERS]
        return min((self._improved(first) for first in starts), key=lambda item: item[0])[1]

    def _improved(self, start: Prior) -> tuple[float, Prior]:
        longest = min(math.log(max(self.lattice.counts) / 4 + 1), math.log(_WIDEST_RANGE ** (1 / start.order) / 8) / 2)
        low, high = np.array([-5, -0.2]), np.array([7, longest])
        simplex = np.clip(start[:2], low + 0.5, high) - np.array([[0, 0], [0.5, 0], [0, 0.3]])
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 3, "maxfev": 35}
        found = optimize.minimize(
            lambda values: self._misfit(Prior(values[0], values[1], start.order))[0],
            simplex[0],
            method="Nelder-Mead",
            bounds=optimize.Bounds(low, high),
            options=options,
        )
        return float(found.fun), Prior(float(found.x[0]), float(found.x[1]), start.order)

    def field(self, prior: Prior, with_variance: bool = False) -> Field:
        plane, knots, _ = self._solve(prior, self.values * self.root)
        back = np.argsort(self.lattice.order)
        return Field(self.lattice, plane, knots[back], self._variance(prior)[back] if with_variance else None)

    def _variance(self, prior: Prior) -> np.ndarray:
        """From solutions for pure noise in the values and in the prior."""
        lattice, random = self.lattice, np.random.default_rng(0)
        spectra = random.normal(size=(_SAMPLES, *lattice.counts)) * np.sqrt(self._precisions(prior)[0])
        pulls = fft.idctn(spectra, axes=(1, 2), norm="ortho").reshape(_SAMPLES, -1).T[lattice.order]
        plane, knots, _ = self._solve(prior, random.normal(size=(len(self.root), _SAMPLES)), pulls)
        places = lattice.places[lattice.order]
        errors = lattice.plane(places) @ plane + lattice.design(places) @ knots
        return np.asarray(np.mean(errors**2, axis=1) * self._misfit(prior)[1] * self.values.shape[1])


def robust_weights(misses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    squares = weights * np.mean(misses**2, axis=1)
    return np.asarray(weights / (1 + squares / (9 * np.median(squares) + 1e-12)))
