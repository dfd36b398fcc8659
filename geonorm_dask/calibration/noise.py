"""What a sensor's residuals say of its errors: outliers, covariance and correlation in time."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

_OUTLYING = 4.5
# The median squared length of a standard normal vector of three parts.
_USUAL_SQUARE = 2.366


class Noise(NamedTuple):
    """A share `white` of the covariance is new at each reading, and the rest fades in `memory` seconds."""

    covariance: np.ndarray
    memory: float
    white: float

    def stretched(self) -> "Noise":
        """Twice as large and as slow, which changes as much from one reading to the next."""
        return Noise(2 * self.covariance, 2 * self.memory, self.white / 2)


def whitener(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(covariance))


def robust_covariance(errors: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """About zero, and which rows are no outliers by it. No standard deviation is below `least`."""
    covariance = np.diag((1.4826 * np.median(np.abs(errors), axis=0)) ** 2 + least**2)
    for _ in range(4):
        squares = ((errors @ whitener(covariance).T) ** 2).sum(axis=1)
        kept = squares < _OUTLYING**2 * max(np.median(squares) / _USUAL_SQUARE, 1)
        covariance = errors[kept].T @ errors[kept] / kept.sum() + least**2 * np.eye(3)
    return covariance, kept


def without_spikes(errors: np.ndarray, least: float) -> np.ndarray:
    """Which rows agree with their neighbours. Correlated errors would hide a small spike from any other test."""
    around = np.pad(errors, ((3, 3), (0, 0)), "reflect")
    neighbours = [around[shift : shift + len(errors)] for shift in (0, 1, 2, 4, 5, 6)]
    return robust_covariance(errors - np.median(neighbours, axis=0), least)[1]


def identify(seconds: np.ndarray, errors: np.ndarray, least: float) -> Noise:
    """From residuals without outliers, by how their differences grow with the time between them."""
    covariance = errors.T @ errors / len(errors) + least**2 * np.eye(3)
    units, lags = errors @ whitener(covariance).T, 2 ** np.arange(max(int(np.log2(len(errors) / 8)), 1))
    apart = np.array([np.median(seconds[lag:] - seconds[:-lag]) for lag in lags])
    grown = np.array([np.mean((units[lag:] - units[:-lag]) ** 2) / 2 for lag in lags]) / max(np.mean(units**2), 1e-9)
    memories, whites = np.meshgrid(apart[0] * np.geomspace(0.1, 3000, 120), np.geomspace(1e-3, 1, 40))
    expected = 1 - (1 - whites[..., None]) * np.exp(-apart / memories[..., None])
    best = (np.log(expected / np.maximum(grown, 1e-6)) ** 2 / np.sqrt(lags)).sum(axis=-1).argmin()
    return Noise(covariance, float(memories.flat[best]), float(whites.flat[best]))


def running_median(values: np.ndarray, width: int) -> np.ndarray:
    """Along the first axis."""
    return np.asarray(ndimage.median_filter(values, (width,) + (1,) * (values.ndim - 1), mode="mirror"))
