"""How much each nearby row of each image counts for a fused pixel.

`apart` is how many rows each sample lies below the pixel, as (image, tap), or NaN where the image has ended.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

#: Each method's rows on either side, in each image.
REACH = {"auto": 4, "polynomial": 1, "spectral": 8, "weighted": 1}

#: Offsets that are nearer than this see the same, and add no resolution.
COINCIDING = 0.04

_FREQUENCIES = (np.arange(1200) + 0.5) / 200
_LAGS = np.arange(0, 2 * REACH["auto"] + 2, 1 / 64)
# The level is unknown, and so has this many times the variance of anything else.
_UNKNOWN = 1e4


@dataclass(frozen=True)
class Covariance:
    """Of a power-law scene softened by optics, with a variogram of 1 at one row; and the noise's variance."""

    slope: float = 2.0
    softness: float = 1.0
    noise: float = 0.01

    @cached_property
    def _variogram(self) -> np.ndarray:
        power = (_FREQUENCIES**2 + 1e-4) ** (-self.slope / 2) * np.exp(-self.softness * _FREQUENCIES**2)
        values = _RISES @ power
        return np.asarray(values / values[64])

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        # Interpolating the root keeps the parabola near no lag exact.
        return np.asarray(_UNKNOWN - np.interp(np.abs(first[:, None] - second), _LAGS, np.sqrt(self._variogram)) ** 2)

    def among(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(self.between(places, places) + self.noise * np.eye(len(places)))


_RISES = 1 - np.cos(2 * np.pi * np.outer(_LAGS, _FREQUENCIES))


def fit_covariance(samples: list[tuple[np.ndarray, np.ndarray]]) -> Covariance:
    """The likeliest for some sets of places, each with its values as (place, column)."""
    moments = [
        (places, centred @ centred.T) for places, values in samples for centred in [values - values.mean(axis=0)]
    ]
    counts = [values.shape[1] for _, values in samples]
    if not sum(np.trace(moment) for _, moment in moments) > 0:
        return Covariance()

    def model(values: np.ndarray) -> Covariance:
        return Covariance(float(values[0]), math.exp(values[1]), math.exp(values[2]))

    def misfit(values: np.ndarray) -> float:
        found = model(values)
        matrices = [found.among(places) for places, _ in moments]
        squares = sum(
            np.trace(np.linalg.solve(matrix, moment)) for matrix, (_, moment) in zip(matrices, moments, strict=True)
        )
        freedom = sum(count * (len(matrix) - 1) for count, matrix in zip(counts, matrices, strict=True))
        volume = sum(count * np.linalg.slogdet(matrix)[1] for count, matrix in zip(counts, matrices, strict=True))
        return float(np.log(max(squares, 1e-300)) + volume / freedom)

    options = {
        "initial_simplex": np.array([2.0, 0, -4]) + np.vstack([np.zeros(3), np.diag([-0.5, 1, 1.5])]),
        "xatol": 0.03,
        "fatol": 1e-4,
    }
    return model(
        optimize.minimize(
            misfit, [2.0, 0, -4], method="Nelder-Mead", bounds=[(0.5, 3.5), (-3, 5), (-8, 4)], options=options
        ).x
    )


def weights_for(method: str, apart: np.ndarray, factor: int, covariance: Covariance) -> np.ndarray:
    weights, there = np.zeros(apart.shape), np.isfinite(apart)
    places = apart[there]
    if not places.size or np.abs(places).min() > 1:
        return weights
    if method == "auto":
        found = np.linalg.solve(covariance.among(places), covariance.between(places, np.zeros(1))[:, 0])
    elif method == "polynomial":
        found = _polynomial(places)
    elif method == "spectral" and there.all():
        found = _spectral(apart, factor).ravel()
    else:
        found = np.maximum(1 - np.abs(places), 0) + 1e-9
    weights[there] = found / found.sum()
    return weights


def _polynomial(places: np.ndarray) -> np.ndarray:
    """Formula (17). Places that coincide count as one, or the polynomial would swing without bound."""
    distinct = 1 + int(np.count_nonzero(np.diff(np.sort(places)) > COINCIDING))
    return np.asarray(np.linalg.pinv(np.vander(places, distinct, increasing=True))[0])


def _spectral(apart: np.ndarray, factor: int) -> np.ndarray:
    """Formulas (19) and (20): at each frequency, the least mix of the images that cancels its aliases."""
    offsets, band = apart[:, 0], min(factor, distinct_offsets(apart[:, 0]))
    waves = (np.arange(64 * band) + 0.5) / 64 - band / 2
    aliases = np.arange(band) - np.floor(waves + band / 2)[:, None]
    mixes = np.linalg.pinv(np.exp(2j * np.pi * aliases[..., None] * offsets)) @ (aliases == 0)[..., None]
    taps = np.einsum("fk,fkt->kt", mixes[..., 0], np.exp(-2j * np.pi * waves[:, None, None] * apart)).real
    return np.asarray(taps * np.sinc(apart / REACH["spectral"]))


def distinct_offsets(offsets: np.ndarray) -> int:
    phases = np.sort(offsets % 1)
    return int(np.count_nonzero(np.diff(phases, append=phases[0] + 1) > COINCIDING))
