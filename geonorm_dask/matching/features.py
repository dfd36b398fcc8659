"""What is correlated in place of brightness."""

import math

import numpy as np

from geonorm_dask.core.compiling import kernel


@kernel
def gradients(values: np.ndarray) -> np.ndarray:
    """Scharr's gradient, down and right, as two channels. It is one pixel smaller on each side."""
    result = np.empty((values.shape[0] - 2, values.shape[1] - 2, 2), np.float32)
    for row in range(result.shape[0]):
        above, here, below = values[row], values[row + 1], values[row + 2]
        for k in range(result.shape[1]):
            falling, rising = below[k + 2] - above[k], below[k] - above[k + 2]
            missing = 0 * here[k + 1] + 0 * (below[k + 1] + above[k + 1] + here[k] + here[k + 2])
            result[row, k, 0] = (3 * (falling + rising) + 10 * (below[k + 1] - above[k + 1])) / 32 + missing
            result[row, k, 1] = (3 * (falling - rising) + 10 * (here[k + 2] - here[k])) / 32 + missing
    return result


@kernel
def saturated(gradient: np.ndarray) -> np.ndarray:
    """Gradients with their lengths levelled off above the typical one, so that a cloud cannot outvote a coast."""
    height, width, _ = gradient.shape
    total, count = 0.0, 0
    for row in range(height):
        for column in range(width):
            square = gradient[row, column, 0] ** 2 + gradient[row, column, 1] ** 2
            if math.isfinite(square):
                total, count = total + math.sqrt(math.sqrt(square)), count + 1
    knee = (1.5 * (total / max(count, 1)) ** 2) ** 2 + 1e-30
    result = np.empty_like(gradient)
    for row in range(height):
        for column in range(width):
            down, right = gradient[row, column, 0], gradient[row, column, 1]
            gain = 1 / math.sqrt(down * down + right * right + knee)
            result[row, column, 0], result[row, column, 1] = down * gain, right * gain
    return result


@kernel
def block_means(values: np.ndarray, down: int, across: int) -> np.ndarray:
    """Means over whole blocks of pixels, in float32, or NaN where most of a block is missing."""
    means = np.empty((values.shape[0] // down, values.shape[1] // across), np.float32)
    for row in range(means.shape[0]):
        for column in range(means.shape[1]):
            total, count = 0.0, 0
            for i in range(row * down, (row + 1) * down):
                for j in range(column * across, (column + 1) * across):
                    if math.isfinite(values[i, j]):
                        total, count = total + values[i, j], count + 1
            means[row, column] = total / count if 2 * count >= down * across else np.nan
    return means
