"""The kernel that interpolates positions and pixels together, one row of a cell at a time.

Each row first goes through a fast loop with fixed taps. That loop leaves NaN wherever it does not
apply (an edge, nodata, shrinking), and a general loop then redoes just those pixels. Which loop a
pixel takes depends on that pixel alone, so no chunking can change its value.
"""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import helper, kernel
from geonorm_dask.warping.lattice import EXACT_SIZE, Cells

NEAREST, BILINEAR, CUBIC, LANCZOS, AVERAGE = range(5)
METHODS = {"nearest": NEAREST, "bilinear": BILINEAR, "cubic": CUBIC, "lanczos": LANCZOS, "average": AVERAGE}

#: Each method's radius in source pixels, before it is widened.
RADII = (0.0, 1.0, 2.0, 3.0, 0.5)

# A kernel keeps its own width up to the first scale, and has the output pixel's from the second.
_WIDEN_FROM, _WIDEN_TO = 1.2, 1.5

# Adding and subtracting this rounds a position to 2^-16 px. Whole and half pixels become exact, and
# so does subtracting a window's origin.
_SNAP = 1.5 * 2.0**36

# From five equally spaced values on [0, 1] to the coefficients of the quartic through them.
_QUARTIC = np.linalg.inv(np.vander(np.arange(5) / 4, increasing=True))

_TABLE_STEPS = 1024
_DISTANCES = np.arange(3 * _TABLE_STEPS + 2) / _TABLE_STEPS
_LANCZOS = np.where((_DISTANCES < 3) & (_DISTANCES % 1 != 0), np.sinc(_DISTANCES) * np.sinc(_DISTANCES / 3), 0.0)
_LANCZOS[0] = 1.0

_HALF, _ONE, _TWO, _THREE, _FOUR, _FIVE = (np.float32(value) for value in (0.5, 1, 2, 3, 4, 5))
_LONGEST_ROW = 128


def resample(pixels: np.ndarray, window: Window, cells: Cells, tile: Window, method: int) -> np.ndarray:
    """Warp `pixels`, which hold `window` of the source, to `tile` of the output."""
    planes = pixels.reshape(-1, *window.shape)
    plane_step, row_step, column_step = (step // planes.itemsize for step in planes.strides)
    if column_step != 1 or plane_step < 0 or not 0 < row_step * window.shape[0] < 2**31:
        planes = np.ascontiguousarray(planes)
        plane_step, row_step = window.size, window.shape[1]
    # One flat view over the window's memory lets a window of a larger array be used without a copy.
    length = (len(planes) - 1) * plane_step + (window.shape[0] - 1) * row_step + window.shape[1]
    flat = as_strided(planes, (length,), (planes.itemsize,), writeable=False)

    output = np.empty((len(planes), *tile.shape), pixels.dtype)
    starts = np.maximum(cells.corners, (tile.top, tile.left))
    stops = np.minimum(cells.corners + cells.sizes[:, None], (tile.bottom, tile.right))
    if (stops - starts).prod(axis=1).sum() < tile.size:
        output.fill(np.nan)
    layout = (window.top, window.left, *window.shape, row_step, plane_step)
    _warp_cells(flat, layout, *cells, output, tile.top, tile.left, method)
    return output.reshape(*pixels.shape[:-2], *tile.shape)


@kernel
def _warp_cells(
    source: np.ndarray,
    layout: Any,
    corners: np.ndarray,
    sizes: np.ndarray,
    nodes: np.ndarray,
    extents: np.ndarray,
    output: np.ndarray,
    top: int,
    left: int,
    method: int,
) -> None:
    places = np.empty((4, _LONGEST_ROW))
    offsets = np.empty(_LONGEST_ROW, np.uint32)
    fractions = np.empty((2, _LONGEST_ROW), source.dtype)
    polynomials = np.empty((4, 5, 5))
    weights = np.empty((2, 4096))
    for cell in range(len(sizes)):
        size, row, column = sizes[cell], corners[cell, 0] - top, corners[cell, 1] - left
        first, last = max(0, -column), min(size, output.shape[2] - column)
        widened = method == AVERAGE or (method != NEAREST and max(extents[cell, 4], extents[cell, 5]) > _WIDEN_FROM)
        _fit_quartics(nodes[cell], polynomials)
        for line in range(max(0, -row), min(size, output.shape[1] - row)):
            _place_row(nodes[cell], polynomials, extents[cell], size, line, widened, layout, places)
            _address_row(places, size, widened, layout, method, offsets, fractions)
            for plane in range(len(output)):
                pixels = source[plane * layout[5] :]
                values = output[plane, row + line, column + first : column + last]
                if _fast_row(pixels, layout, offsets[first:], fractions, first, method, values):
                    _general_row(pixels, layout, places, first, widened, method, weights, values)


@helper
def _fit_quartics(nodes: np.ndarray, polynomials: np.ndarray) -> None:
    """For each of the five rows of nodes, the polynomial along it."""
    for part in range(4):
        for i in range(5):
            for power in range(5):
                total = 0.0
                for j in range(5):
                    total += _QUARTIC[power, j] * (nodes[part, i, j] - nodes[part, 0, 0])
                polynomials[part, i, power] = total


@helper
def _lagrange(i: int, t: float) -> float:
    return float(_QUARTIC[0, i] + t * (_QUARTIC[1, i] + t * (_QUARTIC[2, i] + t * (_QUARTIC[3, i] + t * _QUARTIC[4, i]))))


@helper
def _place_row(
    nodes: np.ndarray,
    polynomials: np.ndarray,
    extent: np.ndarray,
    size: int,
    line: int,
    widened: bool,
    layout: Any,
    places: np.ndarray,
) -> None:
    """Positions in the window along one row of a cell, and the scales there if they matter."""
    step = 1.0 / size
    for part in range(4 if widened else 2):
        origin = float(layout[part]) if part < 2 else 0.0
        found = places[part]
        if size == EXACT_SIZE:
            for j in range(size):
                found[j] = (nodes[part, line, j] + _SNAP) - _SNAP - origin
            continue
        a, b, c, d, e = nodes[part, 0, 0], 0.0, 0.0, 0.0, 0.0
        for i in range(5):
            weight, terms = _lagrange(i, line * step), polynomials[part, i]
            a, b, c = a + weight * terms[0], b + weight * terms[1], c + weight * terms[2]
            d, e = d + weight * terms[3], e + weight * terms[4]
        for j in range(size):
            t = np.int32(j) * step
            found[j] = ((a + t * (b + t * (c + t * (d + t * e)))) + _SNAP) - _SNAP - origin
        if part >= 2:  # the window was sized for the largest scale at the nodes
            for j in range(size):
                found[j] = min(found[j], extent[2 + part])


@helper
def _address_row(
    places: np.ndarray, size: int, widened: bool, layout: Any, method: int, offsets: np.ndarray, fractions: np.ndarray
) -> None:
    """Each pixel's first tap and its fractions. A NaN fraction sends it to the general loop."""
    before, after = (1.0, 2.0) if method == CUBIC else (0.0, 0.0 if method == NEAREST else 1.0)
    shift = 0.5 if method == NEAREST else 0.0
    last_row, last_column, stride = layout[2] - after, layout[3] - after, float(layout[4])
    rows, columns, downs, rights = places[0], places[1], fractions[0], fractions[1]
    for j in range(size):
        row, column = np.floor(rows[j] + shift), np.floor(columns[j] + shift)
        inside = (row >= before) & (row < last_row) & (column >= before) & (column < last_column)
        offsets[j] = np.int32((row - before) * stride + (column - before) if inside else 0.0)
        downs[j] = rows[j] - row if inside else np.nan
        rights[j] = columns[j] - column
    if widened:
        for j in range(size):
            if max(places[2, j], places[3, j]) > _WIDEN_FROM:
                downs[j] = np.nan


@helper
def _fast_row(
    pixels: np.ndarray, layout: Any, offsets: np.ndarray, fractions: np.ndarray, first: int, method: int, values: np.ndarray
) -> bool:
    """Return whether any pixel is left for the general loop."""
    # Unsigned indices spare numba's test for negative ones.
    down, one = np.uint64(layout[4]), np.uint64(1)
    downs, rights = fractions[0, first:], fractions[1, first:]
    if method == NEAREST:
        for j in range(len(values)):
            values[j] = pixels[offsets[j]] if downs[j] == downs[j] else np.nan
    elif method == BILINEAR and min(layout[2], layout[3]) >= 2:
        for j in range(len(values)):
            at = np.uint64(offsets[j])
            upper = pixels[at] + rights[j] * (pixels[at + one] - pixels[at])
            lower = pixels[at + down] + rights[j] * (pixels[at + down + one] - pixels[at + down])
            values[j] = upper + downs[j] * (lower - upper)
    elif method == CUBIC and min(layout[2], layout[3]) >= 4:
        for j in range(len(values)):
            at = np.uint64(offsets[j])
            across, along = _cubic_weights(rights[j]), _cubic_weights(downs[j])
            values[j] = (
                along[0] * _four_taps(pixels, at, across) + along[1] * _four_taps(pixels, at + down, across)
            ) + (
                along[2] * _four_taps(pixels, at + down + down, across)
                + along[3] * _four_taps(pixels, at + down + down + down, across)
            )
    else:
        for j in range(len(values)):
            values[j] = np.nan
    left_over = False
    for j in range(len(values)):
        left_over |= not abs(values[j]) < np.float32(np.inf)
    return left_over


@helper
def _cubic_weights(t: Any) -> tuple[Any, Any, Any, Any]:
    """Keys' cubic with a = -1/2, as in GDAL."""
    half = _HALF * t
    return (
        half * ((_TWO - t) * t - _ONE),
        half * t * (_THREE * t - _FIVE) + _ONE,
        half * ((_FOUR - _THREE * t) * t + _ONE),
        half * t * (t - _ONE),
    )


@helper
def _four_taps(pixels: np.ndarray, at: Any, weights: Any) -> Any:
    near = weights[0] * pixels[at] + weights[1] * pixels[at + np.uint64(1)]
    return near + weights[2] * pixels[at + np.uint64(2)] + weights[3] * pixels[at + np.uint64(3)]


@helper
def _general_row(
    pixels: np.ndarray,
    layout: Any,
    places: np.ndarray,
    first: int,
    widened: bool,
    method: int,
    weights: np.ndarray,
    values: np.ndarray,
) -> None:
    for j in range(len(values)):
        if math.isfinite(values[j]):
            continue
        values[j] = np.nan
        row, column = places[0, first + j], places[1, first + j]
        if method == NEAREST or not (-0.5 <= row < layout[2] - 0.5 and -0.5 <= column < layout[3] - 0.5):
            continue
        height = _width(places[2, first + j], method) if widened else 1.0
        width = _width(places[3, first + j], method) if widened else 1.0
        # Nodata neither grows nor shrinks: a pixel is valid if the one under its centre is. One that
        # stands for several source pixels is also valid if most of them are.
        centred = math.isfinite(pixels[int(row + 0.5) * layout[4] + int(column + 0.5)])
        if not centred and max(height, width) < 2:
            continue
        value, share, whole = _convolve(pixels, layout, row, column, height, width, method, weights)
        if not whole and method in (CUBIC, LANCZOS):
            # Negative lobes cannot be renormalised safely.
            value, share, whole = _convolve(pixels, layout, row, column, height, width, np.int64(BILINEAR), weights)
        if centred or share > 0.5:
            values[j] = value


@helper
def _width(scale: float, method: int) -> float:
    if method == AVERAGE:
        return max(scale, 1e-3)
    ramp = 1 + (scale - _WIDEN_FROM) * (_WIDEN_TO - 1) / (_WIDEN_TO - _WIDEN_FROM)
    return max(1.0, min(scale, ramp))


@helper
def _convolve(
    pixels: np.ndarray, layout: Any, row: float, column: float, height: float, width: float, method: int, weights: np.ndarray
) -> tuple[float, float, bool]:
    """The weighted mean of the valid taps, their share of the weight, and whether none was missing."""
    top, rows = _fill_weights(row, height, method, weights[0])
    left, columns = _fill_weights(column, width, method, weights[1])
    if top >= 0 and left >= 0 and top + rows <= layout[2] and left + columns <= layout[3]:
        total = 0.0
        for i in range(rows):
            start, line = np.uint64((top + i) * layout[4] + left), 0.0
            for j in range(columns):
                line += weights[1, j] * pixels[start + np.uint64(j)]
            total += weights[0, i] * line
        if math.isfinite(total):
            return total, 1.0, True
    total, share, whole = 0.0, 0.0, True
    for i in range(rows):
        for j in range(columns):
            weight = weights[0, i] * weights[1, j]
            inside = 0 <= top + i < layout[2] and 0 <= left + j < layout[3]
            value = pixels[(top + i) * layout[4] + left + j] if inside else np.nan
            if math.isfinite(value):
                total, share = total + weight * value, share + weight
            elif weight != 0:
                whole = False
    return total / share, share, whole


@helper
def _fill_weights(position: float, width: float, method: int, weights: np.ndarray) -> tuple[int, int]:
    """Normalised weights along one axis. Return the first tap and their number."""
    base = math.floor(position)
    fraction = position - base  # all that follows is then the same in any window
    radius = 0.5 * width + 0.5 if method == AVERAGE else RADII[method] * width
    first = math.floor(fraction - radius) + 1
    count = math.ceil(fraction + radius) - first
    total, moment, inverse = 0.0, 0.0, 1 / width
    for k in range(count):
        distance = first + k - fraction
        if method == AVERAGE:
            weight = min(distance + 0.5, 0.5 * width) - max(distance - 0.5, -0.5 * width)
        else:
            weight = _profile(abs(distance) * inverse, method)
        weights[k] = weight
        total, moment = total + weight, moment + weight * distance
    inverse = 1 / total
    for k in range(count):
        weights[k] *= inverse
    if width > 1 and method != AVERAGE:
        # A widened kernel's centre of mass is up to 0.09 px off. Moving that much weight between the
        # two nearest taps puts it back.
        weights[-first] += moment * inverse
        weights[1 - first] -= moment * inverse
    return base + first, count


@helper
def _profile(distance: float, method: int) -> float:
    if method == BILINEAR:
        return 1 - distance
    if method == CUBIC:
        if distance < 1:
            return (1.5 * distance - 2.5) * distance * distance + 1
        return ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
    index = int(distance * _TABLE_STEPS)
    return float(_LANCZOS[index] + (distance * _TABLE_STEPS - index) * (_LANCZOS[index + 1] - _LANCZOS[index]))
