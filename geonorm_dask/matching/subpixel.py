"""Least-squares refinement of a match, and its covariance.

A parabola through a correlation peak pulls towards whole pixels. Here the template is shifted until
the residual no longer follows its slope, which has no such pull. Each cell of the template has its
own gain, offset and weight, so contrast may change or reverse within it, and a cloud costs only the
cells that it covers.
"""

import math
from typing import Any

import numpy as np

from geonorm_dask.core.compiling import helper, kernel, summing_kernel

#: Pixels of template that the interpolation needs around the part that is compared.
MARGIN = 5

_CELL = 8
_ITERATIONS = 8
_LONGEST_SHIFT = 1.5
_LEAST_COHERENCE = 0.35
# A central difference understates a sharp image's slope, so plain Gauss-Newton steps would overshoot.
_SLOPE_GAIN = 1.15
# Neighbouring residuals are alike, so this many of them count as one measurement.
_PIXELS_PER_SAMPLE = 1.5


# Vectors are pairs here, and symmetric matrices triples: numba takes seconds to compile their array forms.
@kernel
def refine(template: np.ndarray, patch: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The template's shift in the patch, its information matrix, and the share of the patch that it explains.

    `template` has `MARGIN` more pixels on each side than `patch`. The shift is NaN if none fits.
    """
    shift, information = np.zeros(2), np.zeros((2, 2))
    straight = len(patch) < 0  # not the literal False, for which `_step` would be compiled a second time
    for iteration in range(_ITERATIONS):
        slope, pull, coherence = _normal_equations(_cell_sums(_shifted(template, shift[0], shift[1]), patch))
        if not slope[0, 0] + slope[1, 1] > 0:
            break
        step, known, straight = _step(slope, pull, shift, straight)
        length = math.sqrt(step[0] ** 2 + step[1] ** 2)
        for axis in range(2):
            shift[axis] -= step[axis] / max(length / 0.7, 1.0)
        if max(abs(shift[0]), abs(shift[1])) > _LONGEST_SHIFT:
            break
        if length < 0.01 or iteration == _ITERATIONS - 1:
            for k in range(4):
                information[k // 2, k % 2] = known[k // 2 + k % 2] / _PIXELS_PER_SAMPLE
            return shift, information, coherence
    shift[0] = shift[1] = np.nan
    return shift, information, 0.0


@helper
def _step(slope: np.ndarray, pull: np.ndarray, shift: np.ndarray, straight: bool) -> tuple[Any, Any, bool]:
    """The Gauss-Newton step and its information. A match that slides along an edge is `straight`, and held there."""
    angle = 0.5 * math.atan2(2 * slope[0, 1], slope[0, 0] - slope[1, 1])
    cosine, sine = math.cos(angle), math.sin(angle)  # across the edge
    strong = cosine * cosine * slope[0, 0] + 2 * cosine * sine * slope[0, 1] + sine * sine * slope[1, 1]
    weak, slid = slope[0, 0] + slope[1, 1] - strong, cosine * shift[1] - sine * shift[0]
    across = (cosine * pull[0] + sine * pull[1]) / (_SLOPE_GAIN * strong)
    along = (cosine * pull[1] - sine * pull[0]) / (_SLOPE_GAIN * weak + 0.02 * strong)
    known = slope[0, 0], slope[0, 1], slope[1, 1]
    if straight or (weak < 0.25 * strong and abs(slid - along) > 1.0):
        along, known, straight = slid, (strong * cosine * cosine, strong * cosine * sine, strong * sine * sine), True
    return (cosine * across - sine * along, sine * across + cosine * along), known, straight


@helper
def _lagrange(fraction: float, tap: int) -> float:
    weight = 1.0
    for other in range(-2, 4):
        if other != tap:
            weight *= (fraction - other) / (tap - other)
    return weight


@kernel
def _shifted(template: np.ndarray, down: float, right: float) -> np.ndarray:
    """The template moved by a six-tap polynomial, with one pixel of its margin left."""
    height, width, channels = template.shape
    rows, line = height - 2 * MARGIN + 2, (width - 2 * MARGIN + 2) * channels
    flat = template.reshape(height, width * channels)
    top, left = math.floor(MARGIN - 1 - down), math.floor(MARGIN - 1 - right)
    lowered = np.zeros((rows, width * channels), np.float32)
    for tap in range(-2, 4):
        weight = np.float32(_lagrange(MARGIN - 1 - down - top, tap))
        for row in range(rows):
            for k in range(width * channels):
                lowered[row, k] += weight * flat[top + tap + row, k]
    result = np.zeros((rows, line), np.float32)
    for tap in range(-2, 4):
        weight = np.float32(_lagrange(MARGIN - 1 - right - left, tap))
        for row in range(rows):
            source = lowered[row, (left + tap) * channels :]
            for k in range(line):
                result[row, k] += weight * source[k]
    return result.reshape(rows, line // channels, channels)


@summing_kernel
def _cell_sums(template: np.ndarray, patch: np.ndarray) -> np.ndarray:
    """For each cell, the centred products of: template, its slopes down and right, and patch. Then the count."""
    height, width, channels = patch.shape
    down, across = max(round(height / _CELL), 1), max(round(width / _CELL), 1)
    sums = np.zeros((down * across, 5, 5))
    for cell in range(down * across):
        top, bottom = cell // across * height // down, (cell // across + 1) * height // down
        left, right = cell % across * width // across, (cell % across + 1) * width // across
        for channel in range(channels):
            n = t = y = x = p = tt = ty = tx = tp = yy = yx = yp = xx = xp = pp = 0.0
            for i in range(top, bottom):
                for j in range(left, right):
                    a, d = np.float64(template[i + 1, j + 1, channel]), np.float64(patch[i, j, channel])
                    b = 0.5 * (template[i + 2, j + 1, channel] - template[i, j + 1, channel])
                    c = 0.5 * (template[i + 1, j + 2, channel] - template[i + 1, j, channel])
                    if math.isfinite(a + b + c + d):
                        n, t, y, x, p = n + 1, t + a, y + b, x + c, p + d
                        tt, ty, tx, tp, yy = tt + a * a, ty + a * b, tx + a * c, tp + a * d, yy + b * b
                        yx, yp, xx, xp, pp = yx + b * c, yp + b * d, xx + c * c, xp + c * d, pp + d * d
            if n > 0:
                totals, products = (t, y, x, p), (tt, ty, tx, tp, ty, yy, yx, yp, tx, yx, xx, xp, tp, yp, xp, pp)
                for k in range(16):
                    sums[cell, k // 4, k % 4] += products[k] - totals[k // 4] * totals[k % 4] / n
                sums[cell, 4, 4] += n
    return sums


@kernel
def _normal_equations(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The Gauss-Newton matrix and right side, and the mean squared correlation of the cells."""
    slope, pull = np.zeros((2, 2)), np.zeros(2)
    explained, energy = 0.0, 0.0
    typical = 0.0
    for cell in sums:
        typical += cell[0, 0] / len(sums)
    for cell in sums:
        if cell[4, 4] < 12 or cell[0, 0] <= 0.05 * typical or cell[3, 3] <= 0:
            continue
        gain, coherence = cell[0, 3] / cell[0, 0], cell[0, 3] ** 2 / (cell[0, 0] * cell[3, 3])
        explained, energy = explained + coherence * cell[0, 0], energy + cell[0, 0]
        # No cell is trusted without limit, and one that hardly resembles the template is not trusted at all.
        variance = cell[3, 3] * (1.02 - coherence) / cell[4, 4]
        weight = min(coherence / _LEAST_COHERENCE, 1.0) ** 2 / variance
        for i in range(2):
            pull[i] += weight * gain * (cell[i + 1, 3] - gain * cell[i + 1, 0])
            for j in range(2):
                slope[i, j] += weight * gain**2 * (cell[i + 1, j + 1] - cell[i + 1, 0] * cell[j + 1, 0] / cell[0, 0])
    return slope, pull, explained / energy if energy > 0 else 0.0
