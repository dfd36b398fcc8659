"""The mode, the least or the greatest of the source pixels under each output pixel.

An output pixel's footprint is the parallelogram that reaches half way to its neighbours, so the footprints tile the
source and no pixel is missed. These kernels stand apart from the interpolating ones, which they would slow.
"""

import math

import numpy as np

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import helper, kernel
from geonorm_dask.warping.engines.lattice import EXACT_SIZE, Cells
from geonorm_dask.warping.kernels.filters import MAXIMUM, MODE
from geonorm_dask.warping.kernels.quartics import along_row, fit_quartics, horner

# Rounds a position to 2^-16 px, so that subtracting a window's origin is exact.
_SNAP = 1.5 * 2.0**36
# An overlap of under this share of the smaller pixel's side is rounding.
_SLIVER = 1e-3
# Overlaps are counted in these parts of a side, as whole numbers, so that equal areas tie exactly.
_PARTS = 1024
# Of the steps to a pixel's two neighbours, one that is so many times the other crosses a cut in the map.
_JUMP = 8.0
_HASH = np.uint64(0x9E3779B97F4A7C15)

#: Top, bottom, left and right in the window, without the ends.
_Box = tuple[int, int, int, int]
#: The strip between two opposite sides: its normal, its middle and half its width, where a source pixel is 1.
_Slab = tuple[float, float, float, float]
#: A footprint: the row and column of the pixel that holds its centre, and two slabs.
_Shape = tuple[int, int, _Slab, _Slab]


def summarise(
    pixels: np.ndarray, window: Window, cells: Cells, tile: Window, method: int, output: np.ndarray | None = None
) -> np.ndarray:
    """As `sampling.resample`."""
    pixels = np.require(pixels, requirements=["C", "W"])
    output = np.empty((*pixels.shape[:-2], *tile.shape), pixels.dtype) if output is None else output
    output.fill(np.nan)
    for (top, left), size, nodes, scale in zip(
        cells.corners.tolist(), cells.sizes.tolist(), cells.nodes, cells.extents[:, 4:].max(axis=1), strict=True
    ):
        part = Window(top, top + size, left, left + size).intersection(tile)
        places = around_part(nodes, size, part, top, left)
        output[part.within(tile)] = summarise_at(pixels, window, places, scale, method)
    return output


def summarise_at(pixels: np.ndarray, window: Window, places: np.ndarray, scale: float, method: int) -> np.ndarray:
    """`places` are the source rows and columns of some output pixels, and of a border of one pixel around them.

    `pixels` hold `window` of the source, which allows for `scale` source pixels to an output pixel.
    """
    planes = np.require(pixels, requirements=["C", "W"]).reshape(-1, *window.shape)
    places = (np.ascontiguousarray(places) + _SNAP) - _SNAP
    places[0] -= window.top
    places[1] -= window.left
    output = _summarise(planes, places, 1.25 * max(float(scale), 1.0) + 0.5, method)
    return output.reshape(*pixels.shape[:-2], *output.shape[1:])


def around_part(nodes: np.ndarray, size: int, part: Window, top: int, left: int) -> np.ndarray:
    """The `places` for a part of the cell that begins at `top` and `left`."""
    return _around_part(nodes, size, part.top - top - 1, part.left - left - 1, part.shape[0] + 2, part.shape[1] + 2)


@kernel
def _around_part(nodes: np.ndarray, size: int, top: int, left: int, height: int, width: int) -> np.ndarray:
    polynomials, places = np.empty((2, 5, 5)), np.empty((2, height, width))
    fit_quartics(nodes, polynomials)
    for axis in range(2):
        for i in range(height):
            terms = along_row(polynomials[axis], nodes[axis, 0, 0], (top + i) / size)
            for j in range(width):
                if size > EXACT_SIZE:
                    places[axis, i, j] = horner(terms, (left + j) / size)
                else:  # its nodes are its pixels, and those after it
                    places[axis, i, j] = nodes[axis, top + i, left + j] if min(top + i, left + j) >= 0 else np.nan
    return places


@kernel
def _summarise(planes: np.ndarray, places: np.ndarray, reach: float, method: int) -> np.ndarray:
    """No footprint goes farther than `reach` from its pixel's centre."""
    output = np.empty((len(planes), places.shape[1] - 2, places.shape[2] - 2), planes.dtype)
    slots = 16
    keys, weights = np.empty(slots), np.empty(slots, np.int64)
    for i in range(output.shape[1]):
        for j in range(output.shape[2]):
            box, shape = _footprint(places, i + 1, j + 1, reach, planes.shape[1], planes.shape[2])
            bits = 2
            while method == MODE and 1 << bits < 2 * (box[1] - box[0]) * (box[3] - box[2]):
                bits += 1
            if 1 << bits > slots:
                slots = 1 << bits
                keys, weights = np.empty(slots), np.empty(slots, np.int64)
            for plane in range(len(planes)):
                if method == MODE:
                    output[plane, i, j] = _mode(planes[plane], box, shape, bits, keys, weights)
                else:
                    output[plane, i, j] = _extreme(planes[plane], box, shape, 1.0 if method == MAXIMUM else -1.0)
    return output


@helper
def _side(places: np.ndarray, i: int, j: int, down: int, right: int) -> tuple[float, float, float, float]:
    """Along one axis of the output: the footprint's side, and how far its middle is from the pixel's centre."""
    row, column = places[0, i, j], places[1, i, j]
    back = row - places[0, i - down, j - right], column - places[1, i - down, j - right]
    ahead = places[0, i + down, j + right] - row, places[1, i + down, j + right] - column
    one, other = abs(back[0]) + abs(back[1]), abs(ahead[0]) + abs(ahead[1])
    if math.isnan(one) and math.isnan(other):
        return 0.0, 0.0, 0.0, 0.0
    if math.isnan(one) or one > _JUMP * other + 1:
        back = ahead
    elif math.isnan(other) or other > _JUMP * one + 1:
        ahead = back
    return (ahead[0] + back[0]) / 2, (ahead[1] + back[1]) / 2, (ahead[0] - back[0]) / 4, (ahead[1] - back[1]) / 4


@helper
def _footprint(places: np.ndarray, i: int, j: int, reach: float, height: int, width: int) -> tuple[_Box, _Shape]:
    """The source pixels around it, and its shape."""
    row, column = places[0, i, j], places[1, i, j]
    if not abs(row) + abs(column) < 2.0**30:
        row, column = -2.0 - reach, -2.0 - reach
    a, b, up, aside = _side(places, i, j, 1, 0)
    c, d, more_up, more_aside = _side(places, i, j, 0, 1)
    # Measured from a whole pixel, all that follows is the same in any window.
    base_row, base_column = math.floor(row + 0.5), math.floor(column + 0.5)
    row, column = row - base_row, column - base_column
    y, x = row + up + more_up, column + aside + more_aside
    tall, wide, area = (abs(a) + abs(c)) / 2, (abs(b) + abs(d)) / 2, abs(a * d - b * c)
    if not 1e-9 < area < np.inf:  # as good as a point
        a, b, c, d, y, x, tall, wide, area = 1e-3, 0.0, 0.0, 1e-3, row, column, 5e-4, 5e-4, 1e-6
    tall, wide = tall - _SLIVER * min(tall, 1.0), wide - _SLIVER * min(wide, 1.0)
    top = max(base_row + math.floor(max(y - tall, row - reach) + 0.5), 0)
    bottom = min(base_row + math.floor(min(y + tall, row + reach) + 0.5) + 1, height)
    left = max(base_column + math.floor(max(x - wide, column - reach) + 0.5), 0)
    right = min(base_column + math.floor(min(x + wide, column + reach) + 0.5) + 1, width)
    box = top, max(bottom, top), left, max(right, left)
    return box, (base_row, base_column, _slab(d, -c, area, y, x), _slab(-b, a, area, y, x))


@helper
def _slab(down: float, right: float, area: float, y: float, x: float) -> _Slab:
    length = abs(down) + abs(right)
    return down / length, right / length, (down * y + right * x) / length, area / length / 2


@helper
def _overlap(shape: _Shape, row: int, column: int) -> int:
    """How much of a source pixel is in a footprint. It is exact if their sides are parallel, and 0 if they miss."""
    total = 1
    for down, right, middle, half in (shape[2], shape[3]):
        away, most = abs(down * (row - shape[0]) + right * (column - shape[1]) - middle), min(2 * half, 1.0)
        share = min((half + 0.5 - away) / most, 1.0)
        total *= int(share * _PARTS + 0.5) if share > _SLIVER else 0
    return total


@helper
def _extreme(pixels: np.ndarray, box: _Box, shape: _Shape, sign: float) -> float:
    best = -np.inf
    for row in range(box[0], box[1]):
        for column in range(box[2], box[3]):
            value = sign * pixels[np.uint64(row), np.uint64(column)]
            if best < value < np.inf and _overlap(shape, row, column):
                best = value
    return sign * best if best > -np.inf else np.nan


@helper
def _mode(pixels: np.ndarray, box: _Box, shape: _Shape, bits: int, keys: np.ndarray, weights: np.ndarray) -> float:
    """The value that covers most, and of equals the least. The sums are kept in a hash table of 2^`bits` slots."""
    best, most, last = np.nan, 0, (1 << bits) - 1
    for slot in range(last + 1):
        weights[slot] = 0
    for row in range(box[0], box[1]):
        for column in range(box[2], box[3]):
            value = np.float64(pixels[np.uint64(row), np.uint64(column)] + 0.0)  # the two zeros are one value
            weight = _overlap(shape, row, column) if math.isfinite(value) else 0
            if not weight:
                continue
            pattern = np.float64(value).view(np.uint64)
            slot = int(np.int64(((pattern ^ (pattern >> np.uint64(32))) * _HASH) >> np.uint64(64 - bits)))
            while weights[slot] and keys[slot] != value:
                slot = (slot + 1) & last
            keys[slot] = value
            weights[slot] += weight
            if weights[slot] > most or (weights[slot] == most and value < best):
                best, most = value, weights[slot]
    return best
