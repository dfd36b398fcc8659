"""Least-squares matching of every few pixels, between images that are already within a pixel or so.

The finest detail that stands above the noise is compared: shading and shadows differ most between bands.
Each square of 4 pixels has a gain of its own, of either sign.
"""

import numpy as np

from geonorm_dask.core.compiling import inlined, kernel
from geonorm_dask.core.vectors import row_interpolator

SQUARE = 4
#: Pixels of a row over which `sample` takes a mapping to be straight.
RUN = 4

# The inverse of a cubic B-spline's blur, cut off where it has fallen to half a per cent.
_SHARPENING = (-2 + np.sqrt(3)) ** np.arange(4)
_SHARPENING = (_SHARPENING / (2 * _SHARPENING.sum() - 1)).astype(np.float32)
# A central difference understates the slope of fine detail.
_SLOPE_GAIN = 1.15
# No square is trusted as if its two bands were more alike than this allows.
_LEAST_MISFIT = 0.1
_INDEPENDENT_PIXELS = 4.0


@kernel
def spline_coefficients(pixels: np.ndarray) -> np.ndarray:
    """For `sample`. Cubic convolution would shift fine detail by up to a tenth of a pixel; a spline does not."""
    height, width = pixels.shape
    out, line = pixels.copy(), np.empty(width, np.float32)
    a, b, c, d = _SHARPENING[0], _SHARPENING[1], _SHARPENING[2], _SHARPENING[3]
    for row in range(3, height - 3):
        for m in range(width):
            near = a * pixels[row, m] + b * (pixels[row - 1, m] + pixels[row + 1, m])
            line[m] = (
                near + c * (pixels[row - 2, m] + pixels[row + 2, m]) + d * (pixels[row - 3, m] + pixels[row + 3, m])
            )
        result = out[row, 3:]
        for m in range(width - 6):
            value = (
                a * line[m + 3]
                + b * (line[m + 2] + line[m + 4])
                + c * (line[m + 1] + line[m + 5])
                + d * (line[m] + line[m + 6])
            )
            # Beside an edge or a hole, a little blur is better than no value.
            result[m] = value if value == value else result[m]
    return out


_B_SPLINE = np.array([[-1, 3, -3, 1], [3, -6, 0, 4], [-3, 3, 3, 1], [1, 0, 0, 0]]) / 6
_spline_row = row_interpolator(_B_SPLINE.tolist())


@inlined
def _spread(edges: np.ndarray, origin: int, out: np.ndarray) -> None:
    for k in range(np.uint64(len(out) // RUN)):
        first, change = np.float32(edges[k] - origin), np.float32(edges[k + np.uint64(1)] - edges[k])
        for m in range(RUN):
            out[np.uint64(RUN) * k + np.uint64(m)] = first + change * np.float32((m + 0.5) / RUN)


@kernel
def sample(coefficients: np.ndarray, top: int, left: int, edges: np.ndarray, out: np.ndarray) -> None:
    """The spline whose first coefficient is at (top, left), on runs between `edges` of (row, column). NaN outside."""
    (height, width), count, flat = coefficients.shape, out.shape[1], coefficients.ravel()
    starts, downs, rights = np.empty(count, np.uint32), np.empty(count, np.float32), np.empty(count, np.float32)
    one, bottom, end = np.float32(1), np.float32(height - 2), np.float32(width - 2)
    for line in range(len(out)):
        _spread(edges[0, line], top, downs)
        _spread(edges[1, line], left, rights)
        for m in range(count):
            row, column = downs[m], rights[m]
            inside = (row >= one) & (row < bottom) & (column >= one) & (column < end)
            i, j = np.floor(row if inside else one), np.floor(column if inside else one)
            starts[m] = (np.int32(i) - 1) * width + np.int32(j) - 1
            downs[m], rights[m] = row - i if inside else np.float32(np.nan), column - j
        _spline_row(flat, width, starts, downs, rights, out[line], count)


@kernel
def detail(pixels: np.ndarray) -> np.ndarray:
    """Each pixel less the mean of its 3 x 3."""
    height, width = pixels.shape
    out, line = np.empty((height, width), np.float32), np.empty(width, np.float32)
    out[0], out[-1], out[:, 0], out[:, -1] = np.nan, np.nan, np.nan, np.nan
    for row in range(1, height - 1):
        above, here, below, result = pixels[row - 1], pixels[row], pixels[row + 1], out[row, 1:]
        for m in range(width):
            line[m] = above[m] + here[m] + below[m]
        for m in range(width - 2):
            result[m] = here[m + 1] - (line[m] + line[m + 1] + line[m + 2]) * np.float32(1 / 9)
    return out


@kernel
def bends(pixels: np.ndarray) -> np.ndarray:
    """Second differences down the columns."""
    out = np.empty(pixels.shape, np.float32)
    out[0], out[-1] = np.nan, np.nan
    for row in range(1, len(pixels) - 1):
        above, here, below, result = pixels[row - 1], pixels[row], pixels[row + 1], out[row]
        for m in range(len(here)):
            result[m] = here[m] + here[m] - above[m] - below[m]
    return out


@kernel
def halved(pixels: np.ndarray) -> np.ndarray:
    out = np.empty((pixels.shape[0] // 2, pixels.shape[1] // 2), np.float32)
    for row in range(len(out)):
        upper, lower, result = pixels[2 * row], pixels[2 * row + 1], out[row]
        for m in range(len(result)):
            result[m] = (upper[2 * m] + upper[2 * m + 1] + lower[2 * m] + lower[2 * m + 1]) * np.float32(0.25)
    return out


#: Filters from broad to fine, each with the factor by which it reduces the image.
SCALES = (
    (lambda pixels: detail(halved(pixels)), 2),
    (lambda pixels: detail(pixels), 1),
    (lambda pixels: bends(detail(pixels)), 1),
)


@kernel
def shift_equations(base: np.ndarray, moving: np.ndarray, group: int) -> np.ndarray:
    """For each `group` x `group` squares of filtered images: the weights down and right, then weight times shift."""
    height, width = base.shape
    count = width // SQUARE
    out, line = np.zeros((4, height // SQUARE // group, count // group), np.float32), np.empty((4, count), np.float32)
    columns, sums = np.zeros((9, width), np.float32), np.empty((9, count), np.float32)
    for square in range(1, height // SQUARE - 1):
        _column_sums(base, moving, square * SQUARE, columns)
        for k in range(9):
            values, result = columns[k], sums[k]
            for m in range(count):
                result[m] = values[4 * m] + values[4 * m + 1] + values[4 * m + 2] + values[4 * m + 3]
        for axis in range(2):
            _weigh(
                sums[0], sums[1], sums[2], sums[3 + axis], sums[5 + axis], sums[7 + axis], line[axis], line[2 + axis]
            )
        for k in range(4):
            result, values = out[k, square // group], line[k]
            for m in range(len(result)):
                result[m] += values[m] if group == 1 else values[2 * m] + values[2 * m + 1]
    return out


@inlined
def _column_sums(base: np.ndarray, moving: np.ndarray, top: int, out: np.ndarray) -> None:
    """Products of base (b), moving (m) and the base's slopes (y, x), summed down a row of squares."""
    count = np.uint64(base.shape[1] - 2)
    one, half = np.uint64(1), np.float32(0.5)
    for k in range(9):
        result = out[k]
        result[:] = 0
        for row in range(top, top + SQUARE):
            here, theirs, above, below = base[row], moving[row], base[row - 1], base[row + 1]
            factor = theirs if k in (1, 2, 5, 6) else here
            if k < 3:
                other = theirs if k == 2 else here
                for m in range(count):
                    result[m + one] += factor[m + one] * other[m + one]
                continue
            ahead, behind = (below[1:], above[1:]) if k % 2 else (here[2:], here[0:])
            if k < 7:
                for m in range(count):
                    result[m + one] += factor[m + one] * (ahead[m] - behind[m]) * half
            else:
                for m in range(count):
                    result[m + one] += (ahead[m] - behind[m]) ** 2 * half * half


@inlined
def _weigh(
    bb: np.ndarray,
    bm: np.ndarray,
    mm: np.ndarray,
    bs: np.ndarray,
    ms: np.ndarray,
    ss: np.ndarray,
    weight: np.ndarray,
    pull: np.ndarray,
) -> None:
    for m in range(len(bb)):
        gain = bm[m] / bb[m]
        coherence = gain * bm[m] / mm[m]
        trust = (
            np.float32(_INDEPENDENT_PIXELS) * coherence * gain / (mm[m] * (np.float32(1 + _LEAST_MISFIT) - coherence))
        )
        known, drawn = (
            np.float32(_SLOPE_GAIN) * trust * gain * (ss[m] - bs[m] * bs[m] / bb[m]),
            trust * (gain * bs[m] - ms[m]),
        )
        valid = (known > 0) & (abs(drawn) < np.inf)
        # A square that is nearly level but for its slope would weigh without limit.
        share = np.float32(1) / (np.float32(1) + known * np.float32(0.005))
        weight[m], pull[m] = (known * share if valid else np.float32(0)), (drawn * share if valid else np.float32(0))
