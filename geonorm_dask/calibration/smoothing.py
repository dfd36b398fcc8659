"""A linear Gaussian chain, solved in time linear in its length by a Kalman filter and Rauch's backward pass."""

from typing import NamedTuple

import numpy as np

from geonorm_dask.core.compiling import kernel

#: Each epoch holds a covariance of about 5 kB.
MOST_EPOCHS = 500_000


class Chain(NamedTuple):
    """From each epoch to the next. The leading states mix by `transitions`, and the others only decay."""

    transitions: np.ndarray
    decays: np.ndarray
    defects: np.ndarray  # added to the first states
    variances: np.ndarray  # of what each state gains by chance
    prior: np.ndarray  # variances at the first epoch, about zero


class Readings(NamedTuple):
    """Independent numbers of unit variance, in the order of their epochs."""

    epochs: np.ndarray
    rows: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> "Readings":
        """From whitened vectors: epochs (n), rows (n, 3, states) and values (n, 3)."""
        epochs, rows, values = (np.concatenate(items) for items in zip(*parts, strict=True))
        order = np.argsort(epochs, kind="stable")
        return cls(np.repeat(epochs[order], 3), rows[order].reshape(-1, rows.shape[2]), values[order].ravel())


class Smoothed(NamedTuple):
    """`cost` is minus the logarithm of the whitened readings' likelihood."""

    means: np.ndarray
    covariances: np.ndarray
    cost: float


def smooth(chain: Chain, readings: Readings, backwards: bool = True) -> Smoothed:
    chain = Chain(*(np.ascontiguousarray(part, np.float64) for part in chain))
    means, covariances, cost = _forward(chain, readings)
    if backwards:
        _backward(chain, means, covariances)
    return Smoothed(means, covariances, cost)


@kernel
def _predict(
    chain: Chain, k: int, mean: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The next mean and covariance, and the covariance of the next state with this one."""
    size, mixed = len(mean), chain.transitions.shape[1]
    step = np.zeros((size, size))
    for i in range(size):
        for j in range(mixed if i < mixed else 0):
            step[i, j] = chain.transitions[k, i, j]
        if i >= mixed:
            step[i, i] = chain.decays[k, i - mixed]
    crossed, ahead = step @ covariance, step @ mean
    spread = crossed @ step.T
    for i in range(size):
        ahead[i] += chain.defects[k, i] if i < chain.defects.shape[1] else 0.0
        spread[i, i] += chain.variances[k, i]
        for j in range(i):
            spread[i, j] = spread[j, i]
    return ahead, spread, crossed


@kernel
def _forward(chain: Chain, readings: Readings) -> tuple[np.ndarray, np.ndarray, float]:
    count, size = len(chain.transitions) + 1, len(chain.prior)
    means, covariances = np.empty((count, size)), np.empty((count, size, size))
    mean, covariance, cost, reading = np.zeros(size), np.diag(chain.prior), 0.0, 0
    for k in range(count):
        if k:
            mean, covariance, _ = _predict(chain, k - 1, mean, covariance)
        while reading < len(readings.epochs) and readings.epochs[reading] == k:
            row = readings.rows[reading]
            shared = covariance @ row
            variance, miss = row @ shared + 1, readings.values[reading] - row @ mean
            for i in range(size):
                mean[i] += shared[i] * miss / variance
                for j in range(size):
                    covariance[i, j] -= shared[i] * shared[j] / variance
            cost, reading = cost + (miss * miss / variance + np.log(variance)) / 2, reading + 1
        _store(means[k], covariances[k], mean, covariance)
    return means, covariances, cost


@kernel
def _backward(chain: Chain, means: np.ndarray, covariances: np.ndarray) -> None:
    for k in range(len(means) - 2, -1, -1):
        ahead, spread, crossed = _predict(chain, k, means[k], covariances[k])
        gain = np.ascontiguousarray(np.linalg.solve(spread, crossed))
        mean = means[k] + (means[k + 1] - ahead) @ gain
        _store(means[k], covariances[k], mean, covariances[k] + gain.T @ (covariances[k + 1] - spread) @ gain)


@kernel
def _store(mean_here: np.ndarray, covariance_here: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> None:
    """By loops, which compile far sooner than slices."""
    for i in range(len(mean)):
        mean_here[i] = mean[i]
        for j in range(len(mean)):
            covariance_here[i, j] = covariance[i, j]
