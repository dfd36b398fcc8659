"""Quadratic B-splines with even knots. Knot k stands at (k - 1) * spacing."""

import numpy as np
from scipy import sparse


def knot_count(samples: int, spacing: float) -> int:
    return int((samples - 1) / spacing + 0.5) + 3


def spline_taps(samples: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's first knot, and the weights of that knot and the next two."""
    nearest = np.floor(samples / spacing + 0.5)
    share = samples / spacing - nearest
    taps = (0.5 - share) ** 2 / 2, 0.75 - share**2, (0.5 + share) ** 2 / 2
    return nearest.astype(np.int64), np.stack(taps, axis=1)


def spline_matrix(places: tuple[np.ndarray, ...], shape: tuple[int, ...], spacing: float) -> sparse.csr_array:
    """From the knots of a curve or a surface over `shape` to its values. Beyond its ends it is level."""
    count, total = len(places[0]), 1
    columns, weights = np.zeros((count, 1), np.int32), np.ones((count, 1))
    for samples, length in zip(places, shape, strict=True):
        (first, taps), knots = spline_taps(np.clip(samples, 0, length - 1), spacing), knot_count(length, spacing)
        columns = (columns[:, :, None] * knots + (first[:, None] + np.arange(3))[:, None]).reshape(count, -1)
        weights, total = (weights[:, :, None] * taps[:, None]).reshape(count, -1), total * knots
    return sparse.csr_array((weights.ravel(), columns.ravel(), np.arange(count + 1) * columns.shape[1]), (count, total))
