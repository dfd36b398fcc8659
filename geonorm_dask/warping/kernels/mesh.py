"""The kernel that draws a swath's mesh of pixels onto the output, as triangles.

Where a scan's columns are straight and evenly spaced, up to 32 of them make one patch of two triangles.
Elsewhere, as over rough terrain, every four pixels do. Vertices on a patch's sides are moved onto them, by less
than the tolerance, so that finer neighbours leave no cracks.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from geonorm_dask.core.compiling import helper, inlined, kernel
from geonorm_dask.core.vectors import prefetch
from geonorm_dask.geometry.sensors.swath.survey import CELL, WIDEST_JOIN
from geonorm_dask.warping.kernels.filters import BILINEAR, NEAREST, RADII, sample_at

# A pixel centre on an edge belongs to both sides, so that rounding cannot lose it.
_MARGIN = 1e-6
# So that their triangles stay in the processor's cache.
_PATCHES_AT_ONCE = 2048
_SPANS_AHEAD = 8

#: The first and last row, and the first and last column: of a patch in the swath, or of a tile in the output.
_Box = tuple[int, int, int, int]
#: Its output row and column, and its row and column in the patch.
_Vertex = tuple[float, float, float, float]
#: A patch's first tap, the step between rows, its height and length, its scan's middle line, and the weight's slope.
_Taps = tuple[int, int, float, float, float, float]
#: A row and a column in the patch, their slopes along the output's row, and the output column at which they hold.
_Span = tuple[float, float, float, float, float]


class Rules(NamedTuple):
    """Lengths are in output pixels."""

    length: int  # lines that are drawn together
    first_scan: int
    scanned: bool  # whether those are true scans, which may overlap
    tolerance: float
    tallest: float  # a longer side is a jump across a cut in the map
    widest: float
    turn: float  # columns around the globe, or 0
    method: int


def draw_mesh(
    planes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    broken: np.ndarray,
    top: int,
    own: _Box,
    rules: Rules,
    corner: tuple[int, int],
    sums: np.ndarray,
) -> None:
    """Add to `sums` the weighted values and the weights of the quadrilaterals that begin in the window `own`.

    The arrays begin at the swath's row `top`, and hold all of the scan that follows `own`. The `broken`
    quadrilaterals are left out.
    """
    tile = corner[0], corner[0] + sums.shape[1] - 1, corner[1], corner[1] + sums.shape[2] - 1
    patches = _find_patches(rows, columns, top, own, rules, tile)
    wary = broken
    if broken.any():
        patches = patches[_unbroken(patches, broken)]
        if (reach := int(RADII[rules.method]) - 1) > 0:  # a wide kernel would take values from across the gap
            wary = ndimage.maximum_filter(broken, 2 * reach + 1)
    for first in range(0, len(patches), _PATCHES_AT_ONCE):
        triangles = _to_triangles(rows, columns, patches[first : first + _PATCHES_AT_ONCE], rules, tile)
        spans, starts = _to_spans(triangles, tile)
        for pixels, plane in zip(planes, sums, strict=True):
            _fill_spans(pixels.reshape(-1), wary, triangles, spans, starts, rules, top, tile, plane)


@kernel
def _unbroken(patches: np.ndarray, broken: np.ndarray) -> np.ndarray:
    whole = np.empty(len(patches), np.bool_)
    for k in range(len(patches)):
        cut = False
        for i in range(patches[k, 0], patches[k, 1]):
            for j in range(patches[k, 2], patches[k, 3]):
                cut |= broken[np.uint64(i), np.uint64(j)]
        whole[k] = not cut
    return whole


@kernel
def _find_patches(rows: np.ndarray, columns: np.ndarray, top: int, own: _Box, rules: Rules, tile: _Box) -> np.ndarray:
    """Rows of first and last line and first and last column, for the patches that may hold a pixel of the tile."""
    patches = np.empty(((own[1] - own[0]) * (own[3] - own[2]) + 1, 4), np.int32)
    crooked, first, count = np.empty(rows.shape[1]), own[0], 0
    while first <= own[1] and first < len(rows):
        last = min(first + rules.length - (top + first - rules.first_scan) % rules.length, len(rows)) - 1
        _measure_columns(rows, columns, first, last, crooked)
        for start in range(own[2], own[3] if first < last else 0, CELL):
            block = first, last, start, min(start + CELL, own[3])
            count += _split_block(
                rows, columns, crooked, block, rules, tile, patches[count:] if first < own[1] else patches[:0]
            )
        for j in range(own[2], own[3] if first > own[0] else 0):
            join = first - 1, first, j, j + 1
            if _holds_pixels(rows, columns, join, rules.turn, tile) and (
                not rules.scanned or first < 2 or _joins(rows, columns, first - 1, j, rules.turn)
            ):
                count += _note(join, patches[count:])
        first = last + 1
    return patches[:count]


@helper
def _measure_columns(rows: np.ndarray, columns: np.ndarray, first: int, last: int, crooked: np.ndarray) -> None:
    """How far each column of a scan strays from a straight line, or NaN."""
    for j in range(len(crooked)):
        crooked[j] = 0 * (rows[first, j] + rows[last, j])
    y0, y1, x0, x1 = rows[first], rows[last], columns[first], columns[last]
    for i in range(first + 1, last):
        t, y, x = (i - first) / (last - first), rows[i], columns[i]
        for j in range(len(crooked)):
            miss = abs(y[j] - y0[j] - t * (y1[j] - y0[j])) + abs(x[j] - x0[j] - t * (x1[j] - x0[j]))
            crooked[j] = miss if miss > crooked[j] else crooked[j] + 0 * miss


@helper
def _split_block(
    rows: np.ndarray,
    columns: np.ndarray,
    crooked: np.ndarray,
    block: _Box,
    rules: Rules,
    tile: _Box,
    patches: np.ndarray,
) -> int:
    """Halve some columns of a scan until the parts are flat. Return how many patches were noted."""
    first, last, start, stop = block
    j, count = start, 0
    while j < stop:
        width = (j - start) & -(j - start) if j > start else CELL
        while width and not _is_flat(rows, columns, crooked, (first, last, j, min(j + width, stop)), rules.tolerance):
            width //= 2
        end, height = min(j + max(width, 1), stop), last - first if width else 1
        for i in range(first, last + 1, last - first):
            _straighten(rows[i, j : end + 1], columns[i, j : end + 1])
        for side in range(j, j if width else end + 1):
            if crooked[side] <= rules.tolerance:
                _straighten(rows[first : last + 1, side], columns[first : last + 1, side])
        for i in range(first, last if len(patches) else first, height):
            if _holds_pixels(rows, columns, (i, i + height, j, end), rules.turn, tile):
                count += _note((i, i + height, j, end), patches[count:])
        j = end
    return count


@inlined
def _note(patch: _Box, patches: np.ndarray) -> int:
    patches[0, 0], patches[0, 1], patches[0, 2], patches[0, 3] = patch
    return 1


@inlined
def _corners(values: np.ndarray, patch: _Box) -> tuple[float, float, float, float]:
    first, last, left, right = np.uint64(patch[0]), np.uint64(patch[1]), np.uint64(patch[2]), np.uint64(patch[3])
    return values[first, left], values[first, right], values[last, left], values[last, right]


@inlined
def _holds_pixels(rows: np.ndarray, columns: np.ndarray, patch: _Box, turn: float, tile: _Box) -> bool:
    a, b, c, d = _corners(rows, patch)
    if not max(np.ceil(min(min(a, b), min(c, d)) - _MARGIN), tile[0]) <= min(
        max(max(a, b), max(c, d)) + _MARGIN, tile[1]
    ):
        return False
    a, b, c, d = _corners(columns, patch)
    low, high = min(min(a, b), min(c, d)) - _MARGIN, max(max(a, b), max(c, d)) + _MARGIN
    return bool(
        max(np.ceil(low), tile[2]) <= min(high, tile[3]) or (turn > 0 and high - low + abs(low - tile[2]) > turn / 4)
    )


@helper
def _is_flat(rows: np.ndarray, columns: np.ndarray, crooked: np.ndarray, patch: _Box, tolerance: float) -> bool:
    first, last, left, right = patch
    (y0, y1, y2, y3), (x0, x1, x2, x3), width = _corners(rows, patch), _corners(columns, patch), right - left
    if not abs(y0 - y1 - y2 + y3) + abs(x0 - x1 - x2 + x3) <= 4 * tolerance:
        return False
    for k in range(width + 1):
        step = k + width // 2 - (width + 1 if k + width // 2 > width else 0)  # the middle is likeliest to fail
        j, t = left + step, step / width
        above = abs(rows[first, j] - y0 - t * (y1 - y0)) + abs(columns[first, j] - x0 - t * (x1 - x0))
        below = abs(rows[last, j] - y2 - t * (y3 - y2)) + abs(columns[last, j] - x2 - t * (x3 - x2))
        if not (above <= tolerance and below <= tolerance and crooked[j] <= tolerance):
            return False
    return True


@inlined
def _straighten(rows: np.ndarray, columns: np.ndarray) -> None:
    last = len(rows) - 1
    down, across = (rows[last] - rows[0]) / last, (columns[last] - columns[0]) / last
    for k in range(1, last):
        rows[k], columns[k] = rows[0] + k * down, columns[0] + k * across


@inlined
def _near(column: float, other: float, turn: float) -> float:
    return column - turn * np.floor((column - other) / turn + 0.5) if abs(column - other) > turn / 2 > 0 else column


@inlined
def _joins(rows: np.ndarray, columns: np.ndarray, i: int, j: int, turn: float) -> bool:
    """Whether the strip after a scan runs on in the scan's direction at either end, and not too far."""
    x, y = columns[i, j], rows[i, j]
    down, across = rows[i, j + 1] - y, _near(columns[i, j + 1], x, turn) - x
    usual = (y - rows[i - 1, j]) * across - (x - _near(columns[i - 1, j], x, turn)) * down
    one = (rows[i + 1, j] - y) * across - (_near(columns[i + 1, j], x, turn) - x) * down
    other = (rows[i + 1, j + 1] - y - down) * across - (_near(columns[i + 1, j + 1], x, turn) - x - across) * down
    return bool(0 < max(one * usual, other * usual) <= WIDEST_JOIN * usual**2)


@kernel
def _to_triangles(rows: np.ndarray, columns: np.ndarray, patches: np.ndarray, rules: Rules, tile: _Box) -> np.ndarray:
    """A row is a patch, three vertices from the top down, and the top one's place in the patch with its slopes."""
    triangles, count, turn = np.empty((4 * len(patches), 16)), 0, rules.turn
    for k in range(len(patches)):
        patch = patches[k, 0], patches[k, 1], patches[k, 2], patches[k, 3]
        (y0, y1, y2, y3), (x0, x1, x2, x3) = _corners(rows, patch), _corners(columns, patch)
        x1, x2, x3 = _near(x1, x0, turn), _near(x2, x0, turn), _near(x3, x0, turn)
        height, width = float(patch[1] - patch[0]), float(patch[3] - patch[2])
        low, high, tall = min(x0, x1, x2, x3), max(x0, x1, x2, x3), max(y0, y1, y2, y3) - min(y0, y1, y2, y3)
        if tall > max(height, width) * rules.tallest or high - low > max(height, width) * rules.widest:
            continue
        shift = turn * np.ceil((tile[2] - _MARGIN - high) / turn) if turn else 0.0
        for _ in range(2 if math.isfinite(x0 + x1 + x2 + x3 + y0 + y1 + y2 + y3) else 0):  # both ends of a world map
            if low + shift <= tile[3] + _MARGIN:
                one, two = (y1, x1 + shift, 0.0, width), (y2, x2 + shift, height, 0.0)
                count += _set_up(patch, (y0, x0 + shift, 0.0, 0.0), one, two, triangles[count])
                count += _set_up(patch, (y3, x3 + shift, height, width), one, two, triangles[count])
            shift += turn if turn else np.inf
    return triangles[:count]


@inlined
def _set_up(patch: _Box, a: _Vertex, b: _Vertex, c: _Vertex, triangle: np.ndarray) -> int:
    """Return whether there is an area."""
    a, b = (a, b) if a[0] <= b[0] else (b, a)
    b, c = (b, c) if b[0] <= c[0] else (c, b)
    a, b = (a, b) if a[0] <= b[0] else (b, a)
    gain = 1 / ((b[0] - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (b[1] - a[1]))
    by, bx, cy, cx = (b[0] - a[0]) * gain, (b[1] - a[1]) * gain, (c[0] - a[0]) * gain, (c[1] - a[1]) * gain
    triangle[0], triangle[1], triangle[2], triangle[3] = patch
    triangle[4], triangle[5], triangle[6], triangle[7], triangle[8], triangle[9] = a[0], a[1], b[0], b[1], c[0], c[1]
    triangle[10], triangle[11] = a[2], a[3]
    triangle[12], triangle[13] = (b[2] - a[2]) * cx - (c[2] - a[2]) * bx, (b[3] - a[3]) * cx - (c[3] - a[3]) * bx
    triangle[14], triangle[15] = (c[2] - a[2]) * by - (b[2] - a[2]) * cy, (c[3] - a[3]) * by - (b[3] - a[3]) * cy
    return int(math.isfinite(gain))


@kernel
def _to_spans(triangles: np.ndarray, tile: _Box) -> tuple[np.ndarray, np.ndarray]:
    """Rows of (output row, first column, last column), and where each triangle's begin."""
    most = 1
    for k in range(len(triangles)):
        most += int(min(triangles[k, 8] - triangles[k, 4], tile[1] - tile[0])) + 2
    spans, starts, count = np.empty((most, 3), np.int32), np.zeros(len(triangles) + 1, np.int64), 0
    for k in range(len(triangles)):
        ay, ax, by, bx, cy, cx = (
            triangles[k, 4],
            triangles[k, 5],
            triangles[k, 6],
            triangles[k, 7],
            triangles[k, 8],
            triangles[k, 9],
        )
        whole, upper, lower = (cx - ax) / (cy - ay), (bx - ax) / (by - ay), (cx - bx) / (cy - by) if cy > by else 0.0
        for row in range(int(max(np.ceil(ay - _MARGIN), tile[0])), int(min(np.floor(cy + _MARGIN), tile[1])) + 1):
            y = min(max(float(row), ay), cy)
            one, other = ax + (y - ay) * whole, bx + (y - by) * (upper if y < by else lower)
            first = max(np.ceil(min(one, other) - _MARGIN), float(tile[2]))
            last = min(np.floor(max(one, other) + _MARGIN), float(tile[3]))
            spans[count, 0], spans[count, 1], spans[count, 2] = row, first, last
            count += first <= last
        starts[k + 1] = count
    return spans, starts


@kernel
def _fill_spans(
    pixels: np.ndarray,
    wary: np.ndarray,
    triangles: np.ndarray,
    spans: np.ndarray,
    starts: np.ndarray,
    rules: Rules,
    top: int,
    tile: _Box,
    sums: np.ndarray,
) -> None:
    flat, weights, bilinear = sums.reshape(-1), np.empty((2, 8)), rules.method == BILINEAR
    slope, width = 2 / rules.length if rules.scanned else 0.0, wary.shape[1]
    for k in range(len(triangles)):
        t = triangles[k]
        first = int(t[0])
        line = (top + first - rules.first_scan) % rules.length if starts[k] < starts[k + 1] else 0
        patch = (
            first * width + int(t[2]),
            width,
            t[1] - t[0] - 1e-9,
            t[3] - t[2] - 1e-9,
            (rules.length - 1) / 2 - line,
            slope,
        )
        for index in range(starts[k], starts[k + 1]):
            row, start, stop = spans[index, 0], spans[index, 1], spans[index, 2] + 1
            _fetch_span(spans, min(index + _SPANS_AHEAD, starts[-1] - 1), tile, sums.shape[1], flat)
            span = t[10] + (row - t[4]) * t[12], t[11] + (row - t[4]) * t[13], t[14], t[15], t[5]
            origin, done = 2 * ((row - tile[0]) * sums.shape[1] - tile[2]), bilinear
            for column in range(start, stop if bilinear else start):
                at, down, across, weight = _place(patch, span, column)
                value, place = _between(pixels, width, at, down, across), np.uint64(origin + 2 * column)
                if abs(value) < np.inf:
                    flat[place] += weight * value
                    flat[place + np.uint64(1)] += weight
                else:
                    done = False
            for column in range(start, start if done else stop):
                at, down, across, weight = _place(patch, span, column)
                if not (bilinear and abs(_between(pixels, width, at, down, across)) < np.inf):
                    value = _sample(pixels, wary, (first - line, first, int(t[1])), at, down, across, rules, weights)
                    _add(value, weight, rules.method, flat[origin + 2 * column :])


@inlined
def _fetch_span(spans: np.ndarray, index: int, tile: _Box, width: int, flat: np.ndarray) -> None:
    """Each span lies in another row of the sums, and would wait for memory."""
    origin = (spans[index, 0] - tile[0]) * width - tile[2]
    first, last = origin + spans[index, 1], origin + spans[index, 2]
    prefetch(flat, 2 * first)
    prefetch(flat, first + last)
    prefetch(flat, 2 * last)


@inlined
def _place(patch: _Taps, span: _Span, column: int) -> tuple[np.uint64, float, float, float]:
    """A pixel's first tap, its fractions, and its weight.

    That falls from a scan's middle to its edges (Gektin et al. 2011, (7)), and is least in a join.
    """
    corner, width, height, length, middle, slope = patch
    down = min(max(span[0] + (column - span[4]) * span[2], 0.0), height)
    across = min(max(span[1] + (column - span[4]) * span[3], 0.0), length)
    i, j = np.floor(down), np.floor(across)
    return (
        np.uint64(corner + np.int64(i * width + j)),
        down - i,
        across - j,
        max(1 - slope * abs(down - middle), slope / 2),
    )


@inlined
def _between(pixels: np.ndarray, width: int, at: np.uint64, down: float, across: float) -> float:
    below, one, u, v = at + np.uint64(width), np.uint64(1), pixels.dtype.type(down), pixels.dtype.type(across)
    upper = pixels[at] + v * (pixels[at + one] - pixels[at])
    return upper + u * (pixels[below] + v * (pixels[below + one] - pixels[below]) - upper)


@helper
def _add(value: float, weight: float, method: int, sums: np.ndarray) -> None:
    if math.isnan(value):
        return
    if method != NEAREST:
        sums[0], sums[1] = sums[0] + weight * value, sums[1] + weight
    elif weight > sums[1]:  # labels are never blended: the scan that sees the point best wins
        sums[0], sums[1] = value, weight


@helper
def _sample(
    pixels: np.ndarray,
    wary: np.ndarray,
    lines: tuple[int, int, int],
    tap: np.uint64,
    down: float,
    across: float,
    rules: Rules,
    weights: np.ndarray,
) -> float:
    """`lines` are the scan's first, and the patch's first and last. A wide kernel stays in its scan, or its join.

    In the `wary` quadrilaterals it gives way to the tent.
    """
    at, width = np.int64(tap), wary.shape[1]
    method = min(rules.method, BILINEAR) if wary[at // width, at % width] else rules.method
    first, last, snap = 0, len(pixels) // width - 1, 2.0**20  # snapped, so that adding the window's origin is exact
    if rules.scanned:
        joined = lines[2] >= lines[0] + rules.length
        first, last = (lines[1], lines[2]) if joined else (max(lines[0], 0), min(lines[0] + rules.length - 1, last))
    where = (
        at // width - first + np.floor(down * snap + 0.5) / snap,
        at % width + np.floor(across * snap + 0.5) / snap,
        1.0,
        1.0,
    )
    return sample_at(pixels[first * width :], (0, 0, last + 1 - first, width, width, 0), where, method, weights)
