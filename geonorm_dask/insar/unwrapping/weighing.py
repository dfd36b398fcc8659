"""The relief that a DEM lacks, by weighing each pixel's cycles against what its neighbours predict.

Choosing the nearest cycle outright would freeze every wrong clump in place. This passes odds instead (expectation
propagation), between the pixels and a Gaussian field whose spectrum and local strength are learnt on the way.
"""

import math

import cv2
import numpy as np
from scipy import fft

from geonorm_dask.core.compiling import kernel
from geonorm_dask.insar.unwrapping.cells import Cells

_RINGS, _ROUNDS, _DAMPING = 40, 28, 0.6
# The doubt is overstated at first, so that wrong clumps can melt; and the DEM's pull is taken up slowly, up to a limit.
_WARMTH, _UPTAKE, _HARDEST_PULL = (2.0, 1.1), 0.2, 4.0
# Ratios of the field's variance to the messages' at which a filter is made. Each place mixes the nearest two.
_RATIOS = 0.4, 2.0, 10.0, 50.0
_NEAR, _AROUND, _MOST_SHARE = 4.0, 3.0, 0.6
# The precision with which the start is believed at first.
_TRUST = 1.0


def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
    side = int(2.45 * sigma) | 1
    return np.asarray(cv2.blur(cv2.blur(values, (side, side)), (side, side)))


def weigh(residual: np.ndarray, weights: np.ndarray, start: np.ndarray, cells: Cells | None) -> np.ndarray:
    """All are about a mean of zero. `start` is a first solution, which is trusted only a little."""
    size = start.shape
    padding = [(0, fft.next_fast_len(side, real=True) - side) for side in size]
    residual, weights, found = (np.pad(part, padding, "symmetric") for part in (residual, weights, start))
    down, across = np.ix_(*(np.arange(side) / side for side in found.shape))
    ring = (np.sqrt(np.hypot(down, across)) * _RINGS).astype(np.intp)
    rings = 4 * ring + (ring > 10) * (2.5 * np.arctan2(down, across)).astype(np.intp)
    counts = np.bincount(rings.ravel()).clip(1)
    strength = blurred(found**2, _AROUND) + np.float32(0.02)
    spectrum = (
        np.bincount(rings.ravel(), fft.dctn(found / np.sqrt(strength), norm="ortho").ravel() ** 2) / counts + 1e-3
    )
    message, precision = found, np.minimum(weights, np.float32(_TRUST)) + np.float32(0.01)
    guess, doubt, _ = _predict(message, precision, strength, spectrum, rings, counts)
    pull = np.zeros_like(found)
    for warmth in np.geomspace(*_WARMTH, _ROUNDS, dtype=np.float32):
        found, variance = _choose(residual, weights, guess, doubt * warmth, pull)
        if cells:
            pull += np.float32(_UPTAKE) * (cells.pull(found) - pull)
        share = np.clip(blurred(variance / doubt, _NEAR), 0.02, _MOST_SHARE)
        new, sharp = (found - share * guess) / (1 - share), (1 / share - 1) / doubt
        message = message + np.float32(_DAMPING) * (new - message)
        precision = precision + np.float32(_DAMPING) * (sharp - precision)
        strength = blurred(found**2 + variance, _AROUND) + np.float32(0.02)
        guess, doubt, spectrum = _predict(message, precision, strength, spectrum, rings, counts)
    return _choose(residual, weights, guess, doubt, pull)[0][: size[0], : size[1]]


def _predict(
    message: np.ndarray,
    precision: np.ndarray,
    strength: np.ndarray,
    spectrum: np.ndarray,
    rings: np.ndarray,
    counts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What all others say of each pixel, its variance, and a better spectrum."""
    spectrum, scale = spectrum / np.average(spectrum, weights=counts), np.sqrt(strength)
    terms, gains = fft.dctn(message / scale, norm="ortho"), [spectrum / (spectrum + 1 / ratio) for ratio in _RATIOS]
    place = np.clip(np.log(strength * precision / np.float32(_RATIOS[0])) / np.float32(math.log(5)), 0, len(gains) - 1)
    guess, doubt = np.zeros_like(message), np.zeros_like(message)
    for number, (gain, ratio) in enumerate(zip(gains, _RATIOS, strict=True)):
        own, part = np.average(gain, weights=counts), np.maximum(1 - np.abs(place - number), 0)
        guess += part * fft.idctn(
            terms * ((gain - own) / (1 - own)).astype(np.float32)[rings], norm="ortho", overwrite_x=True
        )
        doubt += part * np.float32(own / (1 - own) / ratio)
    power = np.bincount(rings.ravel(), (terms**2).ravel()) / counts
    noise = float(np.mean(1 / (strength * precision)))
    return guess * scale, doubt * strength, np.maximum(power - noise, 0.15 * power) + 1e-4


@kernel
def _choose(
    residual: np.ndarray, weights: np.ndarray, guess: np.ndarray, doubt: np.ndarray, pull: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's mean and variance over its three nearest cycles."""
    means, variances, turn = guess.copy(), doubt.copy(), 2 * math.pi
    for row in range(len(guess)):
        for column in range(guess.shape[1]):
            if weights[row, column] > 0.15:
                total = doubt[row, column] + 1 / weights[row, column]
                miss = residual[row, column] - guess[row, column]
                miss -= turn * np.floor(miss / turn + 0.5)
                odds = min(max(pull[row, column], -_HARDEST_PULL), _HARDEST_PULL) * min(4 / doubt[row, column], 1)
                up = math.exp(odds - turn * (math.pi + miss) / total)
                down = math.exp(-odds - turn * (math.pi - miss) / total)
                lean, gain = (up - down) / (1 + up + down), doubt[row, column] / total
                means[row, column] += gain * (miss + turn * lean)
                spread = turn**2 * ((up + down) / (1 + up + down) - lean**2)
                variances[row, column] = doubt[row, column] * (1 - gain) + gain**2 * spread
    return means, variances
