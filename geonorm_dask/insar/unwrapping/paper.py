"""The method of Egoshkin (2019), chapter 4, on one tile."""

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from geonorm_dask.insar.unwrapping.default import phasors
from geonorm_dask.insar.unwrapping.flows import TURN, cycles_of_steps, steps_of, wrapped

# The flows' limit in pixels, the strength of the filter (12), and the radians of unlike steps and of a peak.
_LONGEST_FLOW, _SMOOTHING, _UNLIKE, _PEAK = 8, 1.0, 2.0, 2.0
_PRICE, _FAINT = 20, 0.02


def by_least_squares(residual: np.ndarray, weights: np.ndarray, reference: np.ndarray | None) -> np.ndarray:
    """`reference` is the DEM's phase, which has been taken out of `residual`."""
    usable, waves = weights > 0, phasors(residual) * (weights > 0)
    phase = np.angle(fft.idctn(fft.dctn(waves) / (1 + _SMOOTHING * _bends(waves.shape))))
    slopes = ndimage.median_filter(wrapped(steps_of(phase)), (1, 3, 3))
    prices = np.full(slopes.shape, _PRICE, np.float32)
    steps = steps_of(phase) + TURN * cycles_of_steps(phase, slopes, prices, _PRICE * _LONGEST_FLOW)
    usable &= ~_break_lines(steps)
    if reference is not None:
        usable &= np.abs(steps_of(reference)).max(axis=0) < np.pi
    shares = np.minimum(weights / np.median(weights[weights > 0]), 1)
    found = _least_squares(steps, np.where(usable, shares, 0))
    usable &= np.abs(steps_of(found) - steps).max(axis=0) < _PEAK
    found = _least_squares(steps, np.where(usable, shares, 0))
    return _levelled(found, phase, usable, reference is not None)


def _bends(shape: tuple[int, ...]) -> np.ndarray:
    down, across = (2 - 2 * np.cos(np.pi * np.arange(size, dtype=np.float32) / size) for size in shape)
    return np.asarray(down[:, None] + across)


def _break_lines(steps: np.ndarray) -> np.ndarray:
    """(11): where a slope is unlike those beside it along its fringe."""
    rows, columns = np.indices(steps.shape[1:])
    down, across = np.rint(steps[::-1] / np.maximum(np.hypot(*steps), 1e-6)).astype(int)
    beside = [
        steps[:, (rows + sign * down).clip(0, rows.max()), (columns - sign * across).clip(0, columns.max())]
        for sign in (1, -1)
    ]
    return np.asarray(np.min([np.hypot(*(steps - other)) for other in beside], axis=0) > _UNLIKE)


def _least_squares(steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Where the weight is zero, a faint pull towards no slope interpolates."""
    shape, bends = weights.shape, _bends(weights.shape) + np.float32(1e-6)
    pairs = np.array([np.minimum(weights, np.roll(weights, -1, axis)) for axis in (0, 1)], np.float32)

    def gathered(flows: np.ndarray) -> np.ndarray:
        return np.asarray(-np.diff(flows[0], axis=0, prepend=0) - np.diff(flows[1], axis=1, prepend=0), "f4").ravel()

    def operator(function: object) -> LinearOperator:
        return LinearOperator((weights.size,) * 2, function, dtype=np.float32)

    normal = operator(lambda values: gathered((pairs + np.float32(_FAINT)) * steps_of(values.reshape(shape))))
    unweighted = operator(lambda values: fft.idctn(fft.dctn(values.reshape(shape)) / bends).ravel())
    pulls = gathered((pairs + np.float32(_FAINT) * (pairs > 0)) * steps)
    return np.asarray(cg(normal, pulls, rtol=1e-3, maxiter=30, M=unweighted)[0].reshape(shape))


def _levelled(found: np.ndarray, phase: np.ndarray, usable: np.ndarray, by_dem: bool) -> np.ndarray:
    """Each island is brought onto its wrapped phase, in the cycle nearest to the DEM or else to its shores."""
    islands, count = ndimage.label(usable)
    misses = phasors(phase - found).ravel()
    shifts = np.arctan2(*(np.bincount(islands.ravel(), part, count + 1) for part in (misses.imag, misses.real)))
    sizes = np.bincount(islands.ravel()).clip(1)
    usual = shifts[sizes[1:].argmax() + 1] if count else 0
    shifts = usual + wrapped(shifts - usual)
    if by_dem:
        means = np.bincount(islands.ravel(), found.ravel()) / sizes + shifts
        shifts[1:] -= TURN * np.rint((means[1:] - np.average(means, weights=sizes)) / TURN)
    shifts[0] = usual
    return np.asarray(found + shifts[islands], np.float32)
