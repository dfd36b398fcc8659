"""The default forecast of one quantity: a Kalman filter and smoother, identified from the series.

The state is a level and three daily harmonics, which all wander; steady growth of the level and of the
first harmonic; and a coefficient for each temperature. So it holds the growing sinusoid of Katamanov and
Desyatkova and the carry-over as special cases, and its smoother is the Wiener smoother for a series
with gaps. Time is in days, and values are in units of a typical measurement's error.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.compiling import kernel

_HARMONICS = 3
_GROWING = 3  # the first states, whose rates follow the harmonics
_RATES = 1 + 2 * _HARMONICS
#: A frame this many standard deviations from its forecast restarts the filter.
BREAK_SIGMAS = 6.0


class Noise(NamedTuple):
    """Variances: the level's and the harmonics' wander in a day, and a frame's own scatter beyond its measurement's."""

    level: float
    cycle: float
    frame: float


_CHOICES = [Noise(*choice) for choice in product((1e-2, 1.0, 10.0, 1e2, 1e4), (1e-3, 0.1, 10.0), (0.0, 2.0, 20.0))]


class Track(NamedTuple):
    """For each frame: the estimate, its variance, and how surprising the frame was, in standard deviations."""

    means: np.ndarray
    variances: np.ndarray
    surprises: np.ndarray


def _design(days: np.ndarray, temperatures: np.ndarray) -> np.ndarray:
    waves = [wave(2 * np.pi * order * days) for order in range(1, _HARMONICS + 1) for wave in (np.cos, np.sin)]
    return np.ascontiguousarray(
        np.column_stack([np.ones_like(days), *waves, np.zeros((len(days), _GROWING)), temperatures])
    )


def _run(
    days: np.ndarray, values: np.ndarray, variances: np.ndarray, design: np.ndarray, noise: Noise
) -> tuple[np.ndarray, ...]:
    known = values[np.isfinite(values)]
    spread = max(float(known.var()), 25.0)
    sizes = np.ones(design.shape[1])
    sizes[0], sizes[3:_RATES], sizes[_RATES : _RATES + _GROWING] = 100, 0.1, 0.01
    wander = np.zeros(design.shape[1])
    wander[0], wander[1:3], wander[3:_RATES] = noise.level, noise.cycle, noise.cycle / 4
    wander[_RATES : _RATES + _GROWING] = noise.cycle / 30
    return _filter(days, values - known[0], variances + noise.frame, design, spread * sizes, wander)


def identify(days: np.ndarray, values: np.ndarray, variances: np.ndarray, temperatures: np.ndarray) -> Noise:
    """The noise under which the series is likeliest. A break costs the same under each."""
    design = _design(days, temperatures)

    def cost(noise: Noise) -> float:
        *_, spreads, surprises, _ = _run(days, values, variances, design, noise)
        return float((np.minimum(surprises, BREAK_SIGMAS) ** 2 + np.log(spreads[:, 0]))[1:].sum())

    return min(_CHOICES, key=cost)


def follow(
    days: np.ndarray, values: np.ndarray, variances: np.ndarray, temperatures: np.ndarray, noise: Noise
) -> Track:
    """The best estimate at each time from all the frames. A value of NaN asks for a forecast there."""
    design = _design(days, temperatures)
    predictions, gains, spreads, surprises, kept = _run(days, values, variances, design, noise)
    start = values[np.isfinite(values)][0]
    means, errors = _smooth(days, values - start - predictions, design, gains, spreads, kept)
    # A frame's own scatter is real: its measurement sees some of it, and a forecast none.
    share = np.where(np.isfinite(values), noise.frame / (noise.frame + variances), 0.0)
    means = start + predictions + means
    means += share * np.nan_to_num(values - means)
    return Track(means, (1 - share) ** 2 * errors + (1 - share) * noise.frame, surprises)


@kernel
def _filter(
    days: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
    design: np.ndarray,
    prior: np.ndarray,
    wander: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Predictions, covariance times design, innovation variances before and after a break, surprises, and variances."""
    count, size = design.shape
    state, covariance = np.zeros(size), np.diag(prior)
    predictions, gains, spreads, surprises = (
        np.zeros(count),
        np.zeros((count, size)),
        np.ones((count, 2)),
        np.zeros(count),
    )
    own = np.zeros(count)
    for k in range(count):
        step = days[k] - days[max(k - 1, 0)]
        for i in range(_GROWING):
            state[i] += step * state[_RATES + i]
            for j in range(size):
                covariance[i, j] += step * covariance[_RATES + i, j]
        for i in range(_GROWING):
            for j in range(size):
                covariance[j, i] += step * covariance[j, _RATES + i]
        for i in range(size):
            covariance[i, i] += step * wander[i]
            predictions[k] += design[k, i] * state[i]
        miss = values[k] - predictions[k]
        for attempt in range(2):
            own[k] = 0.0
            for i in range(size):
                gains[k, i] = 0.0
                for j in range(size):
                    gains[k, i] += covariance[i, j] * design[k, j]
                own[k] += design[k, i] * gains[k, i]
            spreads[k, attempt:] = own[k] + variances[k]
            if attempt == 0 and np.isfinite(miss):
                surprises[k] = abs(miss) / np.sqrt(spreads[k, 0])
            if attempt == 1 or surprises[k] <= BREAK_SIGMAS:
                break
            # After a manoeuvre the level is anywhere, and the daily cycle may have changed as much.
            covariance[0, 0] += 10 * miss**2
            for i in range(1, _RATES + _GROWING):
                covariance[i, i] += miss**2 * (1.0 if i < 3 else 0.003)
        if np.isfinite(miss):
            for i in range(size):
                state[i] += gains[k, i] * miss / spreads[k, 1]
                for j in range(size):
                    covariance[i, j] -= gains[k, i] * gains[k, j] / spreads[k, 1]
    return predictions, gains, spreads, surprises, own


@kernel
def _smooth(
    days: np.ndarray, misses: np.ndarray, design: np.ndarray, gains: np.ndarray, spreads: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What this and later frames add to each prediction, and the variance left (Bryson and Frazier's recursion)."""
    count, size = design.shape
    pull, weight, product = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    changes, variances = np.zeros(count), own.copy()
    for k in range(count - 1, -1, -1):
        if np.isfinite(misses[k]):
            along, twice = misses[k], spreads[k, 1]
            for i in range(size):
                product[i] = 0.0
                for j in range(size):
                    product[i] += weight[i, j] * gains[k, j]
                along, twice = along - gains[k, i] * pull[i], twice + gains[k, i] * product[i]
            for i in range(size):
                pull[i] += design[k, i] * along / spreads[k, 1]
                for j in range(size):
                    cross = design[k, i] * product[j] + product[i] * design[k, j]
                    weight[i, j] += (design[k, i] * design[k, j] * twice / spreads[k, 1] - cross) / spreads[k, 1]
        for i in range(size):
            changes[k] += gains[k, i] * pull[i]
            for j in range(size):
                variances[k] -= gains[k, i] * weight[i, j] * gains[k, j]
        step = days[k] - days[max(k - 1, 0)]
        for i in range(_GROWING):
            pull[_RATES + i] += step * pull[i]
            for j in range(size):
                weight[_RATES + i, j] += step * weight[i, j]
        for i in range(_GROWING):
            for j in range(size):
                weight[j, _RATES + i] += step * weight[j, i]
    return changes, np.maximum(variances, 1e-6)
