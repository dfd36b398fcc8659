"""The kernel that interpolates positions and pixels together, one row of a cell at a time.

A row of a smooth cell that does not shrink goes through a fast loop with fixed taps. That loop leaves
NaN at edges and near nodata, and a general loop redoes those pixels and does all other cells. Which
loop a pixel takes depends on that pixel and its cell alone, so no chunking can change its value.
"""

import math
from itertools import product
from operator import mul

import numpy as np
from numpy.lib.stride_tricks import as_strided

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import helper, inlined, kernel, variable
from geonorm_dask.warping.engines.lattice import EXACT_SIZE, Cells
from geonorm_dask.warping.kernels.filters import AVERAGE, BILINEAR, CUBIC, NEAREST, WIDEN_FROM, Layout, sample_at
from geonorm_dask.warping.kernels.quartics import Quartic, along_row, fit_quartics, horner
from geonorm_dask.warping.kernels.taps import SingleQuartic, address_row, fast_row

#: The output's height, width and step between rows.
_Frame = tuple[int, int, int]
#: One row of a cell: the cell's nodes, polynomials and size, and the row's number in it.
_CellRow = tuple[np.ndarray, np.ndarray, int, int]

# Adding and subtracting this rounds a position to 2^-16 px. Whole and half pixels become exact, and so
# does subtracting a window's origin.
_SNAP = 1.5 * 2.0**36

_LONGEST_ROW = 128
_LONGEST_RUN = 16
_MOST_TAPS = 4096


def resample(
    pixels: np.ndarray, window: Window, cells: Cells, tile: Window, method: int, output: np.ndarray | None = None
) -> np.ndarray:
    """Warp `pixels`, which hold `window` of the source, to `tile` of the output. `output` may be a view."""
    planes = pixels.reshape(-1, *window.shape)
    plane_step, row_step, column_step = (step // planes.itemsize for step in planes.strides)
    if column_step != 1 or plane_step < 0 or not 0 < row_step * window.shape[0] < 2**30:
        planes = np.ascontiguousarray(planes)
        plane_step, row_step = window.size, window.shape[1]
    output = np.empty((*pixels.shape[:-2], *tile.shape), pixels.dtype) if output is None else output
    layout = tuple(int(value) for value in (window.top, window.left, *window.shape, row_step, plane_step))
    corners = cells.corners - (tile.top, tile.left)
    *leading, row_step, _ = (step // output.itemsize for step in output.strides)
    firsts = np.array([sum(map(mul, index, leading)) for index in product(*map(range, output.shape[:-2]))], np.int64)
    frame = int(tile.shape[0]), int(tile.shape[1]), row_step
    source, target = _flat(planes, writeable=False), _flat(output, writeable=True)
    _warp_cells(source, layout, corners, cells.sizes, cells.nodes, cells.extents, method, target, firsts, frame)
    return output


def _flat(array: np.ndarray, writeable: bool) -> np.ndarray:
    """One line over an array's memory, so that a window of a larger array needs neither a copy nor its own kernel."""
    length = (sum(map(mul, array.shape, array.strides)) - sum(array.strides)) // array.itemsize + 1
    return as_strided(array, (length,), (array.itemsize,), writeable=writeable)


def resample_at(
    pixels: np.ndarray, window: Window, rows: np.ndarray, columns: np.ndarray, scales: tuple[float, float], method: int
) -> np.ndarray:
    """Sample contiguous `pixels`, which hold `window` of the source, at a position for each output pixel."""
    flat = _flat(pixels, writeable=False)
    output = np.empty((pixels.size // window.size, *rows.shape), pixels.dtype)
    layout = (window.top, window.left, *window.shape, window.shape[1], window.size)
    _warp_points(flat, layout, rows, columns, (1.0, 1.0) if method == NEAREST else scales, method, output)
    return output.reshape(*pixels.shape[:-2], *rows.shape)


@kernel
def _warp_points(
    source: np.ndarray,
    layout: Layout,
    rows: np.ndarray,
    columns: np.ndarray,
    scales: tuple[float, float],
    method: int,
    output: np.ndarray,
) -> None:
    width, first = rows.shape[1], variable(0)
    places, weights = np.empty((4, width)), np.empty((2, _MOST_TAPS))
    offsets, fractions = np.empty(width, np.uint32), np.empty((2, width), source.dtype)
    places[2], places[3] = scales[0], scales[1]
    fast = BILINEAR <= method <= CUBIC and max(scales) <= WIDEN_FROM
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
            if not (fast and fast_row(pixels, layout, offsets, fractions, first, method, values, width)):
                _general_row(pixels, layout, places[:, first:], fast, method, weights, values)


@kernel
def _warp_cells(
    source: np.ndarray,
    layout: Layout,
    corners: np.ndarray,
    sizes: np.ndarray,
    nodes: np.ndarray,
    extents: np.ndarray,
    method: int,
    output: np.ndarray,
    firsts: np.ndarray,
    frame: _Frame,
) -> None:
    """`firsts` says where the output's planes begin."""
    places, weights = np.empty((4, _LONGEST_ROW)), np.empty((2, _MOST_TAPS))
    offsets, fractions = np.empty(_LONGEST_ROW, np.uint32), np.empty((2, _LONGEST_ROW), source.dtype)
    polynomials = np.empty((_LONGEST_RUN, 4, 5, 5))
    _blank_unless_covered(corners, sizes, output, firsts, frame)
    start = variable(0)
    while start < len(sizes):
        # Cells that stand side by side are done row by row together, so that memory is read in order.
        stop, size, row = _end_of_run(corners, sizes, start), sizes[start], corners[start, 0]
        for cell in range(start, stop):
            fit_quartics(nodes[cell], polynomials[cell - start])
        for line in range(max(0, -row), min(size, frame[0] - row)):
            for cell in range(start, stop):
                shape = nodes[cell], polynomials[cell - start], size, line
                column = corners[cell, 1]
                first, last = max(0, -column), min(size, frame[1] - column)
                widened = method == AVERAGE or max(extents[cell, 4], extents[cell, 5]) > WIDEN_FROM
                fast = size > EXACT_SIZE and method <= CUBIC and not widened
                if fast:
                    _address_row(shape, layout, method, offsets, fractions)
                placed = False
                for plane in range(len(firsts)):
                    pixels, at = source[plane * layout[5] :], firsts[plane] + (row + line) * frame[2] + column
                    values = output[at + first : at + last]
                    if fast and fast_row(pixels, layout, offsets, fractions, first, method, values, frame[2]):
                        continue
                    if not placed:
                        _place_row(shape, extents[cell], widened and method != NEAREST, layout, places)
                        placed = True
                    _general_row(pixels, layout, places[:, first:], fast, method, weights, values)
        start = stop


@helper
def _blank_unless_covered(
    corners: np.ndarray, sizes: np.ndarray, output: np.ndarray, firsts: np.ndarray, frame: _Frame
) -> None:
    covered = 0
    for cell in range(len(sizes)):
        top, left, size = corners[cell, 0], corners[cell, 1], sizes[cell]
        covered += (min(top + size, frame[0]) - max(top, 0)) * (min(left + size, frame[1]) - max(left, 0))
    for plane in range(len(firsts) if covered < frame[0] * frame[1] else 0):
        for row in range(frame[0]):
            values = output[firsts[plane] + row * frame[2] :]
            for j in range(frame[1]):
                values[j] = np.nan


@helper
def _end_of_run(corners: np.ndarray, sizes: np.ndarray, start: int) -> int:
    stop, limit = start + 1, min(start + _LONGEST_RUN, len(sizes))
    while stop < limit and sizes[stop] == sizes[start] and corners[stop, 0] == corners[start, 0]:
        stop += 1
    return stop


@helper
def _single(terms: Quartic) -> SingleQuartic:
    single = np.float32
    return single(terms[0]), single(terms[1]), single(terms[2]), single(terms[3]), single(terms[4])


@inlined
def _address_row(shape: _CellRow, layout: Layout, method: int, offsets: np.ndarray, fractions: np.ndarray) -> None:
    """Each pixel's first tap and its fractions. A NaN fraction sends it to the general loop.

    Positions are relative to the cell's own integer origin, where float32 is fine enough.
    """
    nodes, polynomials, size, line = shape
    before, after, shift = (1, 2, 0.0) if method == CUBIC else (0, 0, 0.5) if method == NEAREST else (0, 1, 0.0)
    origin_row, origin_column = math.floor(nodes[0, 0, 0]), math.floor(nodes[1, 0, 0])
    row_terms = _single(along_row(polynomials[0], nodes[0, 0, 0] - origin_row + shift, line / size))
    column_terms = _single(along_row(polynomials[1], nodes[1, 0, 0] - origin_column + shift, line / size))
    corner = origin_row - layout[0] - before, origin_column - layout[1] - before
    room = max(layout[2] - before - after, 0), max(layout[3] - before - after, 0)
    address_row((row_terms, column_terms), corner, room, layout[4], size, offsets, fractions)


@helper
def _place_row(shape: _CellRow, extent: np.ndarray, widened: bool, layout: Layout, places: np.ndarray) -> None:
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
    layout: Layout,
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
