"""Single pixels that stand far above or below all that is around them.

Optics spread even a point over its neighbours, so a true impulse is steeper than anything in a scene.
"""

import numpy as np

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import helper, kernel, variable

#: Rows that an impulse may span in a picture that was enlarged by repeating them.
TALLEST = 4

_SAMPLED_ROWS = 4
# Heights in spreads of the neighbours: strict to decide that there are impulses, and lenient to find them all.
_SURE, _LIKELY = 8.0, 2.0
# Shares of the image's range.
_SURE_HEIGHT, _LIKELY_HEIGHT = 0.12, 0.04
_LEAST_RATE, _LEAST_COUNT, _SURE_RATE = 1e-5, 6, 5e-4
_MOST_KEPT = 2000


def sample_impulses(pixels: np.ndarray, tile: Window) -> tuple[np.ndarray, int]:
    """Row, column and signed height of the tallest impulses on some of a tile's rows, and the pixels searched."""
    rows = np.arange(tile.top + 1, tile.bottom - 1, _SAMPLED_ROWS)
    found = _heights(pixels, rows, tile.left + 1, tile.right - 1)
    return found[np.argsort(np.abs(found[:, 2]))[-_MOST_KEPT:]], rows.size * tile.shape[1]


def impulse_threshold(heights: np.ndarray, sampled: int, span: float, noise: float) -> float | None:
    """The height above which impulses are to be removed, or None if the image does not suffer from them."""
    tall = heights[np.abs(heights) > max(_SURE_HEIGHT * span, 10 * noise)]
    if len(tall) < max(_LEAST_COUNT, _LEAST_RATE * sampled):
        return None
    # Boats, fires and roofs are few, bright, and mostly faint.
    unnatural = len(tall) > _SURE_RATE * sampled or 0.2 < np.mean(tall > 0) < 0.8 or np.median(np.abs(tall)) > span / 2
    return max(_LIKELY_HEIGHT * span, 6 * noise) if unnatural else None


@helper
def _next_row(pixels: np.ndarray, row: int, column: int, step: int) -> int:
    """The nearest row that is no repeat of this one."""
    other = row + step
    while abs(other - row) < TALLEST and 0 < other < len(pixels) - 1:
        for m in range(column - 1, column + 2):
            if pixels[other, m] != pixels[row, m]:
                return other
        other += step
    return other


@helper
def _stands_out(pixels: np.ndarray, row: int, column: int, spreads: float) -> tuple[float, float]:
    """The pixel's height, or 0, and its neighbours' mean. Their extremes are left out: one may be an impulse too."""
    lowest = low = np.inf
    highest = high = -np.inf
    total, count = 0.0, 0
    down = variable(1)
    for other in (_next_row(pixels, row, column, -down), row, _next_row(pixels, row, column, down)):
        for m in range(column - 1, column + 2):
            value = pixels[other, m]
            if (other != row or m != column) and value == value:
                lowest, low = min(lowest, value), min(low, max(lowest, value))
                highest, high = max(highest, value), max(high, min(highest, value))
                total, count = total + value, count + 1
    height = pixels[row, column] - min(max(pixels[row, column], low), high)
    if count >= 5 and abs(height) > spreads * (high - low):
        return height, (total - lowest - highest) / (count - 2)
    return 0.0, 0.0


@kernel
def _heights(pixels: np.ndarray, rows: np.ndarray, left: int, right: int) -> np.ndarray:
    found, count = np.empty((len(rows) * max(right - left, 0), 3)), 0
    for row in rows:
        values = pixels[row]
        for m in range(left, right):
            if abs(2 * values[m] - values[m - 1] - values[m + 1]) > 2 * _SURE * abs(values[m + 1] - values[m - 1]):
                found[count, 0], found[count, 1], found[count, 2] = row, m, _stands_out(pixels, row, m, _SURE)[0]
                count += found[count, 2] != 0
    return found[:count]


@kernel
def remove_impulses(pixels: np.ndarray, threshold: float) -> np.ndarray:
    """A copy in which all but the outermost pixels are cleaned."""
    out = pixels.copy()
    for row in range(1, pixels.shape[0] - 1):
        values = pixels[row]
        for m in range(1, len(values) - 1):
            if abs(values[m] - values[m - 1]) > threshold or abs(values[m] - values[m + 1]) > threshold:
                height, mean = _stands_out(pixels, row, m, _LIKELY)
                if abs(height) > threshold:
                    out[row, m] = mean
    return out
