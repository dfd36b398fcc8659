"""The kernel that interpolates positions and pixels together, one row of a cell at a time.

A row of a smooth cell that does not shrink goes through a fast loop with fixed taps. That loop leaves
NaN at edges and near nodata, and a general loop redoes those pixels and does all other cells. Which
loop a pixel takes depends on that pixel and its cell alone, so no chunking can change its value.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.lib.stride_tricks import as_strided

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import helper, kernel
from geonorm_dask.warping.lattice import EXACT_SIZE, Cells
from geonorm_dask.warping.quartics import along_row, fit_quartics, horner

NEAREST, BILINEAR, CUBIC, LANCZOS, AVERAGE = range(5)
METHODS = {"nearest": NEAREST, "bilinear": BILINEAR, "cubic": CUBIC, "lanczos": LANCZOS, "average": AVERAGE}

#: Each method's radius in source pixels, before it is widened.
RADII = (0.0, 1.0, 2.0, 3.0, 0.5)

# A kernel keeps its own width up to the first scale, and has the output pixel's from the second.
_WIDEN_FROM, _WIDEN_TO = 1.2, 1.5

# Adding and subtracting these rounds a position to 2^-16 px in float64, or 2^-12 px in float32.
# Whole and half pixels become exact, and so does subtracting a window's origin.
_SNAP, _SNAP_SINGLE = 1.5 * 2.0**36, np.float32(1.5 * 2.0**11)

# Keys' cubic with a = -1/2, as in GDAL: the four taps' weights by falling powers of the fraction.
_KEYS = ((-0.5, 1.5, -1.5, 0.5), (1.0, -2.5, 2.0, -0.5), (-0.5, 0.0, 0.5, 0.0), (0.0, 1.0, 0.0, 0.0))

_TABLE_STEPS = 1024
_DISTANCES = np.arange(3 * _TABLE_STEPS + 2) / _TABLE_STEPS
_LANCZOS = np.where((_DISTANCES < 3) & (_DISTANCES % 1 != 0), np.sinc(_DISTANCES) * np.sinc(_DISTANCES / 3), 0.0)
_LANCZOS[0] = 1.0

_LONGEST_ROW = 128
_LONGEST_RUN = 16
_MOST_TAPS = 4096


def resample(pixels: np.ndarray, window: Window, cells: Cells, tile: Window, method: int) -> np.ndarray:
    """Warp `pixels`, which hold `window` of the source, to `tile` of the output."""
    planes = pixels.reshape(-1, *window.shape)
    plane_step, row_step, column_step = (step // planes.itemsize for step in planes.strides)
    if column_step != 1 or plane_step < 0 or not 0 < row_step * window.shape[0] < 2**30:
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
    layout = tuple(int(value) for value in (window.top, window.left, *window.shape, row_step, plane_step))
    corners = cells.corners - (tile.top, tile.left)
    _warp_cells(flat, layout, corners, cells.sizes, cells.nodes, cells.extents, method, output)
    return output.reshape(*pixels.shape[:-2], *tile.shape)


def resample_at(
    pixels: np.ndarray, window: Window, rows: np.ndarray, columns: np.ndarray, scales: tuple[float, float], method: int
) -> np.ndarray:
    """Sample contiguous `pixels`, which hold `window` of the source, at a position for each output pixel."""
    flat = as_strided(pixels, (pixels.size,), (pixels.itemsize,), writeable=False)
    output = np.empty((pixels.size // window.size, *rows.shape), pixels.dtype)
    layout = (window.top, window.left, *window.shape, window.shape[1], window.size)
    _warp_points(flat, layout, rows, columns, (1.0, 1.0) if method == NEAREST else scales, method, output)
    return output.reshape(*pixels.shape[:-2], *rows.shape)


@kernel
def _warp_points(
    source: np.ndarray, layout: Any, rows: np.ndarray, columns: np.ndarray, scales: Any, method: int, output: np.ndarray
) -> None:
    # `first` is a variable, not a literal, so that the helpers are compiled once for both kernels.
    width, first = rows.shape[1], min(len(rows), 0)
    places, weights = np.empty((4, width)), np.empty((2, _MOST_TAPS))
    offsets, fractions = np.empty(width, np.uint32), np.empty((2, width), source.dtype)
    places[2], places[3] = scales[0], scales[1]
    fast = BILINEAR <= method <= CUBIC and max(scales) <= _WIDEN_FROM
    before, after = (1, 2) if method == CUBIC else (0, 1)
    for line in range(len(rows)):
        for j in range(width):
            row, column = (rows[line, j] + _SNAP) - _SNAP - layout[0], (columns[line, j] + _SNAP) - _SNAP - layout[1]
            inside = before <= row < layout[2] - after and before <= column < layout[3] - after
            places[0, j], places[1, j] = row, column
            offsets[j] = (int(row) - before) * layout[4] + int(column) - before if inside else 0
            fractions[0, j], fractions[1, j] = row - np.floor(row) if inside else np.nan, column - np.floor(column)
        for plane in range(len(output)):
            pixels, values = source[plane * layout[5] :], output[plane, line]
            if not (fast and _fast_row(pixels, layout, offsets, fractions, first, method, values)):
                _general_row(pixels, layout, places[:, first:], fast, method, weights, values)


@kernel
def _warp_cells(
    source: np.ndarray,
    layout: Any,
    corners: np.ndarray,
    sizes: np.ndarray,
    nodes: np.ndarray,
    extents: np.ndarray,
    method: int,
    output: np.ndarray,
) -> None:
    """`layout` is the window's top, left, height and width, and the steps between its rows and planes."""
    places, weights = np.empty((4, _LONGEST_ROW)), np.empty((2, _MOST_TAPS))
    offsets, fractions = np.empty(_LONGEST_ROW, np.uint32), np.empty((2, _LONGEST_ROW), source.dtype)
    polynomials = np.empty((_LONGEST_RUN, 4, 5, 5))
    start = 0
    while start < len(sizes):
        # Cells that stand side by side are done row by row together, so that memory is read in order.
        stop, size, row = _end_of_run(corners, sizes, start), sizes[start], corners[start, 0]
        for cell in range(start, stop):
            fit_quartics(nodes[cell], polynomials[cell - start])
        for line in range(max(0, -row), min(size, output.shape[1] - row)):
            for cell in range(start, stop):
                shape = nodes[cell], polynomials[cell - start], size, line
                column = corners[cell, 1]
                first, last = max(0, -column), min(size, output.shape[2] - column)
                widened = method == AVERAGE or max(extents[cell, 4], extents[cell, 5]) > _WIDEN_FROM
                fast = size > EXACT_SIZE and method <= CUBIC and not widened
                if fast:
                    _address_row(shape, layout, method, offsets, fractions)
                placed = False
                for plane in range(len(output)):
                    pixels = source[plane * layout[5] :]
                    values = output[plane, row + line, column + first : column + last]
                    if fast and _fast_row(pixels, layout, offsets, fractions, first, method, values):
                        continue
                    if not placed:
                        _place_row(shape, extents[cell], widened and method != NEAREST, layout, places)
                        placed = True
                    _general_row(pixels, layout, places[:, first:], fast, method, weights, values)
        start = stop


@helper
def _end_of_run(corners: np.ndarray, sizes: np.ndarray, start: int) -> int:
    stop, limit = start + 1, min(start + _LONGEST_RUN, len(sizes))
    while stop < limit and sizes[stop] == sizes[start] and corners[stop, 0] == corners[start, 0]:
        stop += 1
    return stop


@helper
def _single(terms: Any) -> Any:
    single = np.float32
    return single(terms[0]), single(terms[1]), single(terms[2]), single(terms[3]), single(terms[4])


@helper
def _address_row(shape: Any, layout: Any, method: int, offsets: np.ndarray, fractions: np.ndarray) -> None:
    """Each pixel's first tap and its fractions. A NaN fraction sends it to the general loop.

    Positions are relative to the cell's own integer origin, where float32 is fine enough.
    """
    nodes, polynomials, size, line = shape
    before, after, shift = (1, 2, 0.0) if method == CUBIC else (0, 0, 0.5) if method == NEAREST else (0, 1, 0.0)
    origin_row, origin_column = math.floor(nodes[0, 0, 0]), math.floor(nodes[1, 0, 0])
    row_terms = _single(along_row(polynomials[0], nodes[0, 0, 0] - origin_row + shift, line / size))
    column_terms = _single(along_row(polynomials[1], nodes[1, 0, 0] - origin_column + shift, line / size))
    top, left = np.int32(origin_row - layout[0] - before), np.int32(origin_column - layout[1] - before)
    last_row, last_column = np.int32(layout[2] - before - after - 1), np.int32(layout[3] - before - after - 1)
    stride, step, zero = np.int32(layout[4]), np.float32(1 / size), np.int32(0)
    downs, rights = fractions[0], fractions[1]
    for j in range(size):
        t = np.float32(np.int32(j)) * step
        row = (horner(row_terms, t) + _SNAP_SINGLE) - _SNAP_SINGLE
        column = (horner(column_terms, t) + _SNAP_SINGLE) - _SNAP_SINGLE
        whole_row, whole_column = np.floor(row), np.floor(column)
        i, k = np.int32(np.int32(whole_row) + top), np.int32(np.int32(whole_column) + left)
        # Clamped instead of skipped: a conditional store becomes a masked one, which is very slow on AMD.
        safe_i, safe_k = max(min(i, last_row), zero), max(min(k, last_column), zero)
        offsets[j] = safe_i * stride + safe_k
        downs[j] = row - whole_row + (np.float32(0) if (safe_i == i) & (safe_k == k) else np.float32(np.nan))
        rights[j] = column - whole_column


@helper
def _fast_row(
    pixels: np.ndarray,
    layout: Any,
    offsets: np.ndarray,
    fractions: np.ndarray,
    first: int,
    method: int,
    values: np.ndarray,
) -> bool:
    """Return whether every pixel is done."""
    # Unsigned indices spare numba's test for negative ones.
    down, one = np.uint64(layout[4]), np.uint64(1)
    starts, downs, rights = offsets[first:], fractions[0, first:], fractions[1, first:]
    if min(layout[2], layout[3]) < 2 * method:
        for j in range(len(values)):
            values[j] = np.nan
    elif method == NEAREST:
        for j in range(len(values)):
            values[j] = pixels[starts[j]] - (downs[j] - downs[j])
    elif method == BILINEAR:
        for j in range(len(values)):
            at = np.uint64(starts[j])
            upper = pixels[at] + rights[j] * (pixels[at + one] - pixels[at])
            lower = pixels[at + down] + rights[j] * (pixels[at + down + one] - pixels[at + down])
            values[j] = upper + downs[j] * (lower - upper)
    else:
        for j in range(len(values)):
            values[j] = _cubic_patch(pixels, np.uint64(starts[j]), down, downs[j], rights[j])
    done = True
    for j in range(len(values)):
        done &= abs(values[j]) < np.float32(np.inf)
    return done


@intrinsic
def _cubic_patch(_context: Any, pixels: Any, at: Any, stride: Any, down: Any, right: Any) -> Any:
    """A 4 x 4 cubic in vectors of four. numba does not find these itself, and is three times slower."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index, step, down, right = arguments
        vector, fused = ir.VectorType(down.type, 4), ("contract",)

        def pick(value: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), 4), lanes))

        def weights(fraction: Any) -> Any:
            t = pick(builder.insert_element(vector(None), fraction, ir.IntType(32)(0)), [0] * 4)
            result = vector(list(_KEYS[0]))
            for terms in _KEYS[1:]:
                result = builder.fadd(builder.fmul(result, t, flags=fused), vector(list(terms)), flags=fused)
            return result

        data, along, total = (context.make_array(signature.args[0])(context, builder, array).data, weights(down), None)
        for line in range(4):
            taps = builder.load(builder.bitcast(builder.gep(data, [index]), vector.as_pointer()), align=1)
            term = builder.fmul(taps, pick(along, [line] * 4), flags=fused)
            total = term if total is None else builder.fadd(total, term, flags=fused)
            index = builder.add(index, step)
        total = builder.fmul(total, weights(right))
        total = builder.fadd(total, pick(total, [2, 3, 2, 3]))
        return builder.extract_element(builder.fadd(total, pick(total, [1, 1, 3, 3])), ir.IntType(32)(0))

    return down(pixels, at, stride, down, right), generate


@helper
def _place_row(shape: Any, extent: np.ndarray, widened: bool, layout: Any, places: np.ndarray) -> None:
    """Positions in the window along one row of a cell, and the scales there."""
    nodes, polynomials, size, line = shape
    for part in range(4):
        found = places[part]
        # The window was sized for the largest scale at the nodes.
        origin, ceiling = (float(layout[part]), np.inf) if part < 2 else (0.0, extent[2 + part])
        if part >= 2 and not widened:
            for j in range(size):
                found[j] = 1.0
        elif size == EXACT_SIZE:
            for j in range(size):
                found[j] = (nodes[part, line, j] + _SNAP) - _SNAP - origin
        else:
            terms, step = along_row(polynomials[part], nodes[part, 0, 0], line / size), 1 / size
            for j in range(size):
                found[j] = (min(horner(terms, np.int32(j) * step), ceiling) + _SNAP) - _SNAP - origin


@helper
def _general_row(
    pixels: np.ndarray,
    layout: Any,
    places: np.ndarray,
    begun: bool,
    method: int,
    weights: np.ndarray,
    values: np.ndarray,
) -> None:
    for j in range(len(values)):
        if not (begun and math.isfinite(values[j])):
            values[j] = sample_at(
                pixels, layout, (places[0, j], places[1, j], places[2, j], places[3, j]), method, weights
            )


@helper
def sample_at(pixels: np.ndarray, layout: Any, where: Any, method: int, weights: np.ndarray) -> float:
    """The value at a row and column of the window, with the two scales there."""
    row, column = where[0], where[1]
    if not (-0.5 <= row < layout[2] - 0.5 and -0.5 <= column < layout[3] - 0.5):
        return np.nan
    # Nodata neither grows nor shrinks: a pixel is valid if the one under its centre is. One that
    # stands for several source pixels is also valid if most of them are.
    nearest = pixels[int(row + 0.5) * layout[4] + int(column + 0.5)]
    if method == NEAREST:
        return nearest if math.isfinite(nearest) else np.nan
    place = row, column, _width(where[2], method), _width(where[3], method)
    if not math.isfinite(nearest) and max(place[2], place[3]) < 2:
        return np.nan
    value, share, whole = _convolve(pixels, layout, place, method, weights)
    if not whole and method in (CUBIC, LANCZOS):
        # Negative lobes cannot be renormalised safely.
        value, share, whole = _convolve(pixels, layout, place, min(method, BILINEAR), weights)
    return value if math.isfinite(nearest) or share > 0.5 else np.nan


@helper
def _width(scale: float, method: int) -> float:
    if method == AVERAGE:
        return max(scale, 1e-3)
    ramp = 1 + (scale - _WIDEN_FROM) * (_WIDEN_TO - 1) / (_WIDEN_TO - _WIDEN_FROM)
    return max(1.0, min(scale, ramp))


@helper
def _convolve(
    pixels: np.ndarray, layout: Any, place: Any, method: int, weights: np.ndarray
) -> tuple[float, float, bool]:
    """The weighted mean of the valid taps, their share of the weight, and whether none was missing."""
    along, across = weights[0], weights[1]
    top, rows = _fill_weights(place[0], place[2], method, along)
    left, columns = _fill_weights(place[1], place[3], method, across)
    if top >= 0 and left >= 0 and top + rows <= layout[2] and left + columns <= layout[3]:
        total = 0.0
        for i in range(rows):
            start, line = np.uint64((top + i) * layout[4] + left), 0.0
            for j in range(columns):
                line += across[j] * pixels[start + np.uint64(j)]
            total += along[i] * line
        if math.isfinite(total):
            return total, 1.0, True
    total, share, whole = 0.0, 0.0, True
    for i in range(rows):
        for j in range(columns):
            weight = along[i] * across[j]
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
    total, moment, spread, inverse = 0.0, 0.0, 0.0, 1 / width
    for k in range(count):
        distance = first + k - fraction
        if method == AVERAGE:
            weight = min(distance + 0.5, 0.5 * width) - max(distance - 0.5, -0.5 * width)
        else:
            weight = _profile(abs(distance) * inverse, method)
        weights[k] = weight
        total, moment, spread = total + weight, moment + weight * distance, spread + weight * distance**2
    # A widened kernel's centre of mass is up to 0.09 px off. A tilt puts the tent's back. The others
    # have no spread to tilt by, and are off by less: weight moves between their two nearest taps.
    inverse = 1 / total
    centre = moment * inverse if width > 1 and method != AVERAGE else 0.0
    tilt = centre / max(spread * inverse - centre**2, 1e-12) if method == BILINEAR else 0.0
    for k in range(count):
        weights[k] *= inverse * (1 - tilt * (first + k - fraction - centre))
    if method != BILINEAR and centre != 0:
        weights[-first] += centre
        weights[1 - first] -= centre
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
