"""Smooth surfaces through noisy values on a grid."""

import numpy as np
from scipy import fft

from geonorm_dask.core.compiling import summing_kernel

# Beside the bends, slopes and the surface itself cost a little, so that it settles to zero across a gap.
_TENSION, _PULL = 0.02, 2e-4
_MOST_ITERATIONS = 50
_STIFFNESSES = 8 * 3.0 ** np.arange(7)


def smooth_surface(weights: np.ndarray, values: np.ndarray, stiffness: float, start: np.ndarray) -> np.ndarray:
    """The least weighted squared misses plus `stiffness` times the squared bends."""
    parts = (np.pad(np.asarray(part, np.float32), 1) for part in (weights / stiffness, values, start))
    return _solve(*parts)[1:-1, 1:-1]


def best_stiffness(weights: np.ndarray, values: np.ndarray, noise: np.ndarray) -> float:
    """The stiffness with the least expected error, given other values that are `noise` of the same kind alone."""
    if not weights.any():
        return float(_STIFFNESSES[-1])
    typical = float((weights[0] ** 2).sum() / max(weights[0].sum(), 1e-9)) / 2 + 1e-9
    shares = weights / (weights + typical / 2)
    seen, wrong = (
        fft.dctn(share * part, norm="ortho") ** 2 for share, part in zip(shares, (values, noise), strict=True)
    )
    down, across = (2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in values.shape)
    bends = down[:, None] + across
    passed = 1 / (1 + np.multiply.outer(_STIFFNESSES / typical, bends * (bends + _TENSION)))
    return float(_STIFFNESSES[((1 - passed) ** 2 * (seen - wrong) + passed**2 * wrong).sum(axis=(1, 2)).argmin()])


@summing_kernel
def _bend(values: np.ndarray, out: np.ndarray) -> None:
    """Minus the Laplacian, with free edges. Both arrays have a border, and that of `values` is overwritten."""
    values[0], values[-1], values[:, 0], values[:, -1] = values[1], values[-2], values[:, 1], values[:, -2]
    for row in range(1, len(values) - 1):
        above, here, below, result = values[row - 1, 1:], values[row], values[row + 1, 1:], out[row, 1:]
        for m in range(len(here) - 2):
            result[m] = np.float32(4) * here[m + 1] - here[m] - here[m + 2] - above[m] - below[m]


@summing_kernel
def _solve(weights: np.ndarray, values: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Conjugate gradients, scaled by the diagonal."""
    inside = np.zeros_like(surface)
    inside[1:-1, 1:-1] = 1
    once, twice, heading = np.zeros_like(surface), np.zeros_like(surface), surface.copy()
    w, x, p, a, b = weights.ravel(), surface.ravel(), heading.ravel(), once.ravel(), twice.ravel()
    keep, residual, product = inside.ravel(), (weights * values).ravel(), np.empty(surface.size, np.float32)
    scale, size = keep / (w + np.float32(20)), np.float32(0)
    for iteration in range(_MOST_ITERATIONS + 1):
        _bend(heading, once)
        _bend(once, twice)
        curve, previous, size = np.float32(0), size, np.float32(0)
        for k in range(len(w)):
            product[k] = keep[k] * ((w[k] + np.float32(_PULL)) * p[k] + b[k] + np.float32(_TENSION) * a[k])
            curve += product[k] * p[k]
        # The first turn only takes the start's share from the right side.
        step, move = (previous / curve, previous / curve) if iteration else (np.float32(1), np.float32(0))
        for k in range(len(w)):
            x[k], residual[k] = x[k] + move * p[k], residual[k] - step * product[k]
            size += residual[k] * residual[k] * scale[k]
        if not size > 1e-9 * len(w):
            break
        carry = size / previous if iteration else np.float32(0)
        for k in range(len(w)):
            p[k] = residual[k] * scale[k] + carry * p[k]
    return surface
