"""Which output pixels lie in each quadrilateral of a swath's mesh, and where in it.

A quadrilateral is two triangles, and seldom holds more than a few pixels. So a run of neighbours is searched
together: each tries the first pixel of its box, then each its second, and so on. Those loops have no branches and
a fixed length, so they become vector code, and rough terrain costs no more than smooth. A quadrilateral that is too
large for that is crossed row by row.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from geonorm_dask.core.compiling import helper, inlined
from geonorm_dask.geometry.sensors.swath.survey import CELL, WIDEST_JOIN

#: Quadrilaterals in a run.
RUN = CELL
# One that is no taller and no wider than this, in output pixels, is small.
_SMALL = 14
#: How many pixels may be tried before they are sampled.
ROOM = RUN * (_SMALL + 1) ** 2
# A pixel centre on an edge belongs to both sides, so that rounding cannot lose it. These are fractions of a side or
# of a pixel, in the double precision of the large quadrilaterals and the single precision of the small.
_MARGIN, _SLACK = 1e-7, np.float32(1e-5)
_ZERO, _ONE, _FAR = np.float32(0), np.float32(1), 2.0**29

#: The output row or column of a quadrilateral's first corner, and from there of the right, lower and opposite ones.
Corners = tuple[float, float, float, float]
#: The fractions down and across a quadrilateral at its first corner's column, and their slopes along an output row.
_Line = tuple[float, float, float, float]
#: The numbers of hits and of tries.
Found = tuple[int, int]
_Number = TypeVar("_Number", float, np.float32, np.int32)
_Real = TypeVar("_Real", float, np.float32)


class Mesh(NamedTuple):
    """The output positions of a swath's pixels, in flat arrays. Lengths are in output pixels."""

    rows: np.ndarray
    columns: np.ndarray
    step: int  # from a pixel to the one below it
    tallest: float  # a longer side is a jump across a cut in the map
    widest: float
    turn: float  # columns around the globe, or 0


class Canvas(NamedTuple):
    """The first and last rows and columns of a tile of the output, and the step between its rows in memory."""

    top: int
    bottom: int
    left: int
    right: int
    step: int


def _fields(names: str, dtype: type, *shape: int) -> list[tuple[str, type, tuple[int, ...]]]:
    return [(name, dtype, shape) for name in names.split()]


#: The working memory. As fields of one record, the compiler can see that its arrays do not overlap.
FIELDS = (
    # For each quadrilateral: its `Corners`, and the ends of its box from the first.
    _fields("y0 x0", np.float64, RUN)
    + _fields("y1 y2 y3 x1 x2 x3 top bottom left right", np.float32, RUN)
    + _fields("wanted small large", np.int32, RUN)
    # Where the box's first pixel lies, from that corner and on the canvas, and which of the box's pixels to try.
    + _fields("start_y start_x", np.float32, RUN)
    + _fields("start first_row last_row first_column last_column", np.int32, RUN)
    # The slopes of its two triangles.
    + _fields("upper lower", np.float32, 4, RUN)
    # For each pixel that was tried: its fractions, and its place on the canvas or -1. `hits` lists those with a place.
    + _fields("down across", np.float32, ROOM)
    + _fields("place", np.int32, ROOM)
    + _fields("hits", np.uint32, ROOM)
    # Try k is that of quadrilateral k modulo this number: `RUN` for the small ones, and 1 for a large one.
    + _fields("members", np.int64)
)


@inlined
def least(a: _Number, b: _Number) -> _Number:
    """Unlike `min`, this is one instruction. It gives `b` if either is NaN."""
    return a if a < b else b


@inlined
def most(a: _Number, b: _Number) -> _Number:
    return a if a > b else b


@inlined
def _whole(value: float) -> np.int32:
    return np.int32(least(most(value, -_FAR), _FAR))


@inlined
def _apart(column: float, origin: float, turn: float) -> float:
    """The short way around."""
    return column - origin - turn * np.rint((column - origin) * (1 / turn if turn else 0.0))


@inlined
def corners_at(values: np.ndarray, at: int, right: int, down: int, turn: float) -> Corners:
    first = values[np.uint64(at)]
    beside, below, far = (
        values[np.uint64(at + right)],
        values[np.uint64(at + down)],
        values[np.uint64(at + down + right)],
    )
    return first, _apart(beside, first, turn), _apart(below, first, turn), _apart(far, first, turn)


@inlined
def extent(corners: Corners) -> tuple[float, float]:
    first, a, b, c = corners
    return first + least(least(a, b), least(c, 0.0)) - _MARGIN, first + most(most(a, b), most(c, 0.0)) + _MARGIN


@helper
def keep_joins(mesh: Mesh, at: int, work: np.record) -> None:
    """Of the strip after a scan, keep what runs on in the scan's direction at either end, and not too far."""
    for j in range(RUN):
        y, y1, y2, y3 = corners_at(mesh.rows, at + j, 1, mesh.step, 0.0)
        x, x1, x2, x3 = corners_at(mesh.columns, at + j, 1, mesh.step, mesh.turn)
        before = np.uint64(at + j - mesh.step)
        usual = (y - mesh.rows[before]) * x1 - _apart(x, mesh.columns[before], mesh.turn) * y1
        onwards = most((y2 * x1 - x2 * y1) * usual, ((y3 - y1) * x1 - (x3 - x1) * y1) * usual)
        work["wanted"][j] &= (onwards > 0) & (onwards <= WIDEST_JOIN * usual * usual)


@inlined
def measure_run(mesh: Mesh, at: int, work: np.record) -> bool:
    """Sort the wanted quadrilaterals from `at` on into small and large, and return whether any is large."""
    for j in range(RUN):
        work["y0"][j], work["y1"][j], work["y2"][j], work["y3"][j] = corners_at(mesh.rows, at + j, 1, mesh.step, 0.0)
    for j in range(RUN):
        corners = corners_at(mesh.columns, at + j, 1, mesh.step, mesh.turn)
        work["x0"][j], work["x1"][j], work["x2"][j], work["x3"][j] = corners
    large = False
    for j in range(RUN):
        y1, y2, y3, x1, x2, x3 = _sides(work, j)
        top, bottom = least(least(y1, y2), least(y3, _ZERO)), most(most(y1, y2), most(y3, _ZERO))
        left, right = least(least(x1, x2), least(x3, _ZERO)), most(most(x1, x2), most(x3, _ZERO))
        work["top"][j], work["bottom"][j], work["left"][j], work["right"][j] = top, bottom, left, right
        sound = (work["wanted"][j] != 0) & (abs(y1 + y2 + y3 + x1 + x2 + x3) < np.float32(np.inf))
        sound &= (bottom - top <= np.float32(mesh.tallest)) & (right - left <= np.float32(mesh.widest))
        small = most(bottom - top, right - left) <= np.float32(_SMALL)
        work["small"][j], work["large"][j] = sound & small, sound & ~small
        large |= sound & ~small
    return large


@inlined
def _sides(work: np.record, j: int) -> tuple[np.float32, ...]:
    return work["y1"][j], work["y2"][j], work["y3"][j], work["x1"][j], work["x2"][j], work["x3"][j]


@inlined
def turns_of_small(turn: float, canvas: Canvas, work: np.record) -> tuple[int, int]:
    """The first and last turn of the globe by which a small quadrilateral may be moved onto the canvas."""
    if not turn:
        return 0, 0
    first, last, per_turn = np.int32(_FAR), np.int32(-_FAR), 1 / turn
    for j in range(RUN):
        low = _whole(np.ceil((canvas.left - _SMALL - 1 - work["x0"][j]) * per_turn))
        high = _whole(np.floor((canvas.right + _SMALL + 1 - work["x0"][j]) * per_turn))
        first = least(first, low if work["small"][j] else np.int32(_FAR))
        last = most(last, high if work["small"][j] else np.int32(-_FAR))
    return int(first), int(last)


@inlined
def find_in_small(shift: float, canvas: Canvas, work: np.record) -> Found:
    """The canvas's pixels in the small quadrilaterals, moved `shift` columns, in the same order for any canvas."""
    height, width = _frame_run(shift, canvas, work)
    if not height:
        return 0, 0
    upper, lower, work["members"] = work["upper"], work["lower"], RUN
    for j in range(RUN):
        y1, y2, y3, x1, x2, x3 = _sides(work, j)
        upper[0, j], upper[1, j], upper[2, j], upper[3, j] = _slopes(y1, x1, y2, x2)
        lower[0, j], lower[1, j], lower[2, j], lower[3, j] = _slopes(y2 - y3, x2 - x3, y1 - y3, x1 - x3)
    for row in range(height):
        for column in range(width):
            _try_pixel(np.int32(row), np.int32(column), canvas.step, (row * width + column) * RUN, work)
    count = np.uint64(0)
    for k in range(np.uint64(height * width * RUN)):
        work["hits"][count] = k
        count += np.uint64(work["place"][k] >= 0)
    return int(np.int64(count)), height * width * RUN


@inlined
def _frame_run(shift: float, canvas: Canvas, work: np.record) -> tuple[int, int]:
    """Return how many rows and columns of their boxes the small quadrilaterals must try."""
    height, width, none = np.int32(-1), np.int32(-1), np.int32(-1)
    for j in range(RUN):
        y, x = work["y0"][j], work["x0"][j] + shift
        start_y, row, first_row, last_row = _frame(y, work["top"][j], work["bottom"][j], canvas.top, canvas.bottom)
        start_x, column, first, last = _frame(x, work["left"][j], work["right"][j], canvas.left, canvas.right)
        seen = (work["small"][j] != 0) & (first_row <= last_row) & (first <= last)
        last_row, last = last_row if seen else none, last if seen else none
        work["start_y"][j], work["start_x"][j], work["start"][j] = start_y, start_x, row * canvas.step + column
        work["first_row"][j], work["last_row"][j] = first_row, last_row
        work["first_column"][j], work["last_column"][j] = first, last
        height, width = most(height, last_row), most(width, last)
    return int(height) + 1, int(width) + 1


@inlined
def _frame(
    corner: float, low: np.float32, high: np.float32, first: int, last: int
) -> tuple[np.float32, np.int32, np.int32, np.int32]:
    """Along one axis: a box's first pixel, from its corner and on the canvas, and its first and last on the canvas."""
    whole = np.rint(corner)
    fraction = np.float32(corner - whole)  # most exact near a pixel, which a tiny quadrilateral needs
    start = np.ceil(most(fraction + low - _SLACK, np.float32(-_FAR)))
    length = most(least(np.floor(fraction + high + _SLACK) - start, np.float32(_SMALL)), -_ONE)
    offset = np.int32(_whole(whole - first) + np.int32(start))
    end = least(np.int32(length), np.int32(last - first - offset))
    return start - fraction, offset, most(np.int32(-offset), np.int32(0)), end


@inlined
def _slopes(right_y: _Real, right_x: _Real, down_y: _Real, down_x: _Real) -> tuple[_Real, _Real, _Real, _Real]:
    """How the fractions down and across a triangle change with the output's row, and then with its column.

    The triangle is given by its sides along the swath's two axes. If it has no area they are not finite.
    """
    gain = np.reciprocal(down_y * right_x - down_x * right_y)
    return right_x * gain, -down_x * gain, -right_y * gain, down_y * gain


@inlined
def _in_triangle(slopes: np.ndarray, j: int, y: np.float32, x: np.float32) -> tuple[np.float32, np.float32, bool]:
    down, across = y * slopes[0, j] + x * slopes[2, j], y * slopes[1, j] + x * slopes[3, j]
    return down, across, (down >= -_SLACK) & (across >= -_SLACK) & (down + across <= _ONE + _SLACK)


@inlined
def _try_pixel(row: np.int32, column: np.int32, step: int, at: int, work: np.record) -> None:
    for j in range(RUN):
        y, x = work["start_y"][j] + np.float32(row), work["start_x"][j] + np.float32(column)
        down, across, upper = _in_triangle(work["upper"], j, y, x)
        up, back, lower = _in_triangle(work["lower"], j, y - work["y3"][j], x - work["x3"][j])
        inside = (upper | lower) & (work["first_row"][j] <= row) & (row <= work["last_row"][j])
        inside &= (work["first_column"][j] <= column) & (column <= work["last_column"][j])
        k, place = np.uint64(at + j), np.int32(work["start"][j] + row * step + column)
        work["down"][k] = least(most(down if upper else _ONE - up, _ZERO), _ONE)
        work["across"][k] = least(most(across if upper else _ONE - back, _ZERO), _ONE)
        work["place"][k] = place if inside else np.int32(-1)


@helper
def find_in_large(mesh: Mesh, at: int, resume: int, canvas: Canvas, work: np.record) -> tuple[Found, int]:
    """The canvas's pixels in one quadrilateral, as many as there is room for, and where to `resume`, or else -1.

    That counts the canvas's pixels in the rows of each triangle, and a map of the world may show both twice.
    """
    ys, xs = corners_at(mesh.rows, at, 1, mesh.step, 0.0), corners_at(mesh.columns, at, 1, mesh.step, mesh.turn)
    (top, bottom), (left, right), turn = extent(ys), extent(xs), mesh.turn
    top, bottom = np.ceil(most(top, canvas.top)), np.floor(least(bottom, canvas.bottom))
    first, last = (
        (np.ceil((canvas.left - right) / turn), np.floor((canvas.right - left) / turn)) if turn else (0.0, 0.0)
    )
    if top > bottom or left + first * turn > canvas.right or right + last * turn < canvas.left:
        return (0, 0), -1
    height, count, work["members"] = int(bottom - top) + 1, 0, 1
    begun, skipped = divmod(resume, canvas.step)
    for half in range(begun // height, 2 * int(last - first + 1)):
        moved = xs[0] + (first + half // 2) * turn, xs[1], xs[2], xs[3]
        for i in range(max(begun - half * height, 0), height):
            start, stop, line = _cross_triangle(ys, moved, half % 2 == 1, int(top) + i, canvas)
            start, skipped = max(start, canvas.left + skipped), 0
            length = max(min(stop - start, ROOM - count), 0)
            place = (int(top) + i - canvas.top) * canvas.step + start - canvas.left
            _note_span(line, moved[0], start, length, place, count, work)
            count += length
            if start + length < stop:
                return (count, count), (half * height + i) * canvas.step + start + length - canvas.left
    return (count, count), -1


@inlined
def _narrowed(low: float, high: float, value: float, slope: float) -> tuple[float, float]:
    """The part of an interval where `value + slope * x` is not negative."""
    if slope == 0:
        return low, high if value >= 0 else -np.inf
    return (most(low, -value / slope), high) if slope > 0 else (low, least(high, -value / slope))


@inlined
def _cross_triangle(ys: Corners, xs: Corners, lower: bool, row: int, canvas: Canvas) -> tuple[int, int, _Line]:
    """The first column and the end column of a row of the canvas that lie in one half of a large quadrilateral."""
    (y0, y1, y2, y3), (x0, x1, x2, x3), (low, high) = ys, xs, extent(xs)
    y, x = (row - y0 - y3, -x3) if lower else (row - y0, 0.0)
    slopes = _slopes(y2 - y3, x2 - x3, y1 - y3, x1 - x3) if lower else _slopes(y1, x1, y2, x2)
    down, across = y * slopes[0] + x * slopes[2], y * slopes[1] + x * slopes[3]
    west, east = _narrowed(low - x0, high - x0, down + _MARGIN, slopes[2])
    west, east = _narrowed(west, east, across + _MARGIN, slopes[3])
    west, east = _narrowed(west, east, 1 + _MARGIN - down - across, -slopes[2] - slopes[3])
    first, last = np.ceil(most(x0 + west, canvas.left)), np.floor(least(x0 + east, canvas.right))
    line = (1 - down, 1 - across, -slopes[2], -slopes[3]) if lower else (down, across, slopes[2], slopes[3])
    return (int(first), int(last) + 1, line) if first <= last and math.isfinite(down + across) else (0, 0, line)


@inlined
def _note_span(line: _Line, origin: float, column: int, length: int, place: int, count: int, work: np.record) -> None:
    """Add some pixels of a row to the `count` hits. `origin` is the column at which the line's fractions hold."""
    for j in range(length):
        k, x = np.uint64(count + j), column + j - origin
        work["down"][k] = least(most(np.float32(line[0] + x * line[2]), _ZERO), _ONE)
        work["across"][k] = least(most(np.float32(line[1] + x * line[3]), _ZERO), _ONE)
        work["place"][k], work["hits"][k] = place + j, k
