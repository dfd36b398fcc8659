"""Robust non-linear least squares with Gaussian priors, for tables of a few thousand points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

Values = dict[str, float]

# The median length of a standard normal vector, and the length at which Tukey's weight reaches
# zero, for residuals with one and with two components.
_MEDIAN_LENGTH = {1: 0.6745, 2: 1.1774}
_CUTOFF = {1: 4.685, 2: 5.123}


@dataclass(frozen=True)
class Unknown:
    """A parameter to fit. `step` is a change that moves the residuals a little, for derivatives."""

    step: float
    prior_mean: float = 0.0
    prior_sigma: float = np.inf


@dataclass(frozen=True)
class Fit:
    """`values` holds every parameter; `names`, `covariance` and `jacobian` cover the free ones."""

    values: Values
    names: tuple[str, ...]
    covariance: np.ndarray
    jacobian: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    scatter: float

    @property
    def inliers(self) -> np.ndarray:
        return self.weights > 0.05

    @property
    def sigmas(self) -> Values:
        return dict(zip(self.names, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation, from the median absolute deviation of the finite values."""
    finite = values[np.isfinite(values)]
    return float(np.median(np.abs(finite - np.median(finite))) / _MEDIAN_LENGTH[1]) if finite.size else 0.0


def derivatives(
    function: Callable[[Values], np.ndarray], values: Values, unknowns: Mapping[str, Unknown]
) -> np.ndarray:
    """Forward differences of `function`, with one last axis for the unknowns."""
    here = function(values)
    columns = [
        (function({**values, name: values[name] + unknown.step}) - here) / unknown.step
        for name, unknown in unknowns.items()
    ]
    return np.nan_to_num(np.stack(columns, axis=-1))


def fit_robustly(
    residuals_of: Callable[[Values], np.ndarray],
    start: Values,
    unknowns: Mapping[str, Unknown],
    *,
    least_scatter: float,
    most_scatter: float = np.inf,
    first_scatter: float | None = None,
) -> Fit:
    """Minimise Tukey's biweight of residuals with the shape (points, components).

    A point is kept or dropped whole, and one with a NaN is dropped. The scatter is estimated from
    the median residual, but held above `least_scatter`. Give `first_scatter` when the start is known
    to be that close, or `most_scatter` when good points are: then even a minority of them holds the fit.
    """
    names, values = tuple(unknowns), dict(start)
    steps = np.array([unknown.step for unknown in unknowns.values()])
    means = np.array([unknown.prior_mean for unknown in unknowns.values()])
    precision = np.array([unknown.prior_sigma for unknown in unknowns.values()]) ** -2.0
    scatter = np.inf if first_scatter is None else first_scatter
    for iteration in range(30):
        raw = residuals_of(values)
        if iteration in (0, 2, 6):  # the models are nearly linear, and derivatives are the cost
            jacobian = derivatives(residuals_of, values, unknowns)
        previous = scatter
        weights, scatter = _reweigh(raw, scatter, least_scatter, most_scatter)
        root = np.sqrt(weights)[:, None] / scatter
        design = (jacobian * root[..., None]).reshape(-1, len(names)) * steps
        normal = design.T @ design + np.diag(precision * steps**2)
        # The tiny ridge gives what nothing determines a huge variance, where a pseudo-inverse gives none.
        inverse = np.linalg.inv(normal + np.eye(len(names)) * (1e-13 * np.trace(normal) + 1e-30))
        current = np.array([values[name] for name in names])
        gradient = design.T @ (np.nan_to_num(raw) * root).ravel() + precision * (current - means) * steps
        change = -inverse @ gradient
        values.update(zip(names, (current + change * steps).tolist(), strict=True))
        if iteration > 2 and scatter > 0.97 * previous and change @ normal @ change < 1e-2:
            break
    covariance = inverse * np.outer(steps, steps)
    return Fit(values, names, covariance, jacobian, residuals_of(values), weights, scatter)


def _reweigh(
    residuals: np.ndarray, scatter: float, least_scatter: float, most_scatter: float
) -> tuple[np.ndarray, float]:
    components = residuals.shape[1]
    lengths = np.nan_to_num(np.linalg.norm(residuals, axis=1), nan=np.inf)
    near = lengths[lengths < _CUTOFF[components] * scatter]
    estimate = float(np.median(near)) / _MEDIAN_LENGTH[components] if near.size else least_scatter
    estimate = min(estimate, most_scatter) if np.isfinite(scatter) else estimate
    # Shrinking by steps keeps the points that the next iteration is about to bring in.
    scatter = max(estimate, least_scatter, 0.5 * scatter if np.isfinite(scatter) else 0.0)
    share = np.minimum(lengths / (_CUTOFF[components] * scatter), 1.0)
    return (1 - share**2) ** 2, scatter
