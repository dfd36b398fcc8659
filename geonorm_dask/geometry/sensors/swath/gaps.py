"""Where a swath's mesh must not be drawn: across gaps in the measurements, and out to stray coordinates.

A step from one pixel to the next is judged on the sphere, by the steps before and after it. So pixels may grow
towards a scan's edge, and neither the antimeridian nor a pole is special.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import helper, inlined, kernel

# Steps on either side by which one is judged.
_REACH = 8
#: Pixels around a window that its verdicts depend on.
HALO = _REACH + 2

_EVEN, _LONG, _JUMP = range(3)
# A step is a jump if it is so many times as long as all but two of those near it, as most of them, or as the
# usual step. Relief and the last pixel before the horizon stay below these.
_BEYOND_NEARLY_ALL, _BEYOND_MOST, _BEYOND_USUAL = 4.0, 10.0, 50.0
# One lost line only doubles a step. That is a gap if it holds for nearly all of a line or a column.
_LONG_STEP, _WHOLE_LINE = 1.6, 0.9
_SAMPLED_LINES = 32


@dataclass(frozen=True, eq=False)
class Gaps:
    """The quadrilaterals that are left out, by their first pixels: sorted rows of (row, first column, end column)."""

    runs: np.ndarray

    @classmethod
    def of(cls, parts: list[np.ndarray]) -> "Gaps":
        runs = np.concatenate(parts).astype(np.int32)
        return cls(runs[np.argsort(runs[:, 0], kind="stable")])

    def part(self, window: Window) -> "Gaps":
        if not len(self.runs):
            return self
        runs = self.runs[slice(*np.searchsorted(self.runs[:, 0], np.array(window[:2], np.int32)))]
        return Gaps(runs[(runs[:, 1] < window.right) & (runs[:, 2] > window.left)])

    def mask(self, window: Window) -> np.ndarray:
        mask = np.zeros(window.shape, bool)
        for row, start, stop in self.part(window).runs.tolist():
            mask[row - window.top, max(start - window.left, 0) : stop - window.left] = True
        return mask


class Verdicts(NamedTuple):
    """On a window. A tally holds, for each line or column of steps, how many are long and how many there are."""

    placed: np.ndarray  # whether a held pixel is a corner of a quadrilateral that can be drawn
    strays: int
    runs: np.ndarray
    line_tally: np.ndarray
    column_tally: np.ndarray


def judge(x: np.ndarray, y: np.ndarray, held: Window, own: Window) -> Verdicts:
    """The longitudes and latitudes hold `held`, which is `own` and its halo.

    The last line and column of `own` begin no quadrilaterals.
    """
    steps, valid = _steps(x, y)
    sample = steps[:, :: max(len(x) // _SAMPLED_LINES, 1) | 1, ::3]
    usual = max((float(np.median(part[part > 0])) for part in sample if (part > 0).any()), default=np.inf)
    grades = _grades(steps, _BEYOND_USUAL**2 * usual)
    broken, placed = _quadrilaterals(x, y, valid, grades)
    inner = own._replace(bottom=own.bottom - 1, right=own.right - 1).within(held)
    # A line that two windows share is counted by the later one.
    counted = own._replace(
        bottom=own.bottom - (held.bottom > own.bottom), right=own.right - (held.right > own.right)
    ).within(held)
    strays = 0
    if not placed[counted].all():
        lost = (~placed & ~np.isnan(x) & ~np.isnan(y))[counted]
        # A pixel that merely has no neighbours is no stray.
        corners = broken | np.roll(broken, 1, axis=0)
        suspects = corners | np.roll(corners, 1, axis=1) | ~valid
        strays = int(lost.sum()) if (lost & suspects[counted]).any() else 0
    *tallies, runs = _sum_up(steps, grades, broken, (inner[1].start, inner[1].stop, inner[2].start, inner[2].stop))
    origin = np.array([held.top, held.left, held.left])
    return Verdicts(placed, strays, runs + origin, *tallies)


def lost_lines(tally: np.ndarray) -> np.ndarray:
    """The lines, or columns, after which some are missing."""
    return np.flatnonzero(tally[0] > _WHOLE_LINE * tally[1])


def runs_along(lines: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The runs that leave out whole lines and columns of quadrilaterals."""
    rows, starts = (part.ravel() for part in np.meshgrid(np.arange(shape[0] - 1), columns))
    across = np.stack([lines, 0 * lines, 0 * lines + shape[1] - 1], axis=1)
    return np.concatenate([across, np.stack([rows, starts, starts + 1], axis=1)])


@inlined
def _sine(angle: np.float32) -> np.float32:
    """Within 0.5% up to a right angle, and unlike the library's it is vectorised."""
    square = angle * angle
    return angle * (np.float32(1) - square * (np.float32(1 / 6) - square * np.float32(1 / 120)))


@helper
def _fill_steps(one: tuple[np.ndarray, ...], other: tuple[np.ndarray, ...], steps: np.ndarray) -> None:
    """The haversine formula, between two rows of longitudes, latitudes and their cosines."""
    (x, y, cosine), (next_x, next_y, next_cosine) = one, other
    radian, turn = np.float32(np.pi / 180), np.float32(360)
    for j in range(len(next_x)):
        east = np.float32(abs(next_x[j] - x[j]))
        east = np.float32(abs(east - turn * np.rint(east / turn)))
        across, up = np.float32(2) * _sine(east * radian / np.float32(2)), np.float32(next_y[j] - y[j]) * radian
        steps[j] = up * up + cosine[j] * next_cosine[j] * across * across


@kernel
def _steps(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared steps down and to the right, or NaN; and which coordinates are no fill values."""
    height, width = x.shape
    steps, valid = np.empty((2, height, width), np.float32), np.empty((height, width), np.bool_)
    cosines = np.empty((2, width), np.float32)
    for i in range(height):
        east, north, cosine, sound = x[i], y[i], cosines[i % 2], valid[i]
        for j in range(width):
            sound[j] = (abs(east[j]) <= 360) & (abs(north[j]) <= 90)
            value = _sine(np.float32(90 - abs(north[j])) * np.float32(np.pi / 180))
            cosine[j] = value if sound[j] else np.float32(np.nan)
            steps[0, i, j] = np.nan
        _fill_steps((east, north, cosine), (east[1:], north[1:], cosine[1:]), steps[1, i])
        steps[1, i, width - 1] = np.nan
        if i:
            _fill_steps((x[i - 1], y[i - 1], cosines[(i - 1) % 2]), (east, north, cosine), steps[0, i - 1])
    return steps, valid


@kernel
def _grades(steps: np.ndarray, longest: float) -> np.ndarray:
    width = steps.shape[2]
    grades, counts = np.zeros(steps.shape, np.uint8), np.empty((4, width), np.int32)
    padded, nothing = np.full(width + 2 * _REACH, np.nan, np.float32), np.full(width, np.nan, np.float32)
    _grade_down(steps[0], nothing, np.float32(longest), counts, grades[0])
    _grade_across(steps[1], padded, np.float32(longest), counts, grades[1])
    return grades


@helper
def _grade_down(
    steps: np.ndarray, nothing: np.ndarray, longest: np.float32, counts: np.ndarray, grades: np.ndarray
) -> None:
    for i in range(len(steps) - 1):
        above = steps[i - 1] if i else nothing
        if _suspect(above, steps[i], steps[i + 1], longest, counts):
            for k in range(max(i - _REACH, 0), min(i + _REACH + 1, len(steps))):
                if k != i:
                    _compare(steps[i], steps[k], counts)
            _grade(above, steps[i], steps[i + 1], longest, counts, grades[i])


@helper
def _grade_across(
    steps: np.ndarray, padded: np.ndarray, longest: np.float32, counts: np.ndarray, grades: np.ndarray
) -> None:
    before, middle, after = padded[_REACH - 1 :], padded[_REACH:], padded[_REACH + 1 :]
    for i in range(len(steps)):
        for j in range(steps.shape[1]):
            middle[j] = steps[i, j]
        if _suspect(before, steps[i], after, longest, counts):
            for k in range(2 * _REACH + 1):
                if k != _REACH:
                    _compare(steps[i], padded[k:], counts)
            _grade(before, steps[i], after, longest, counts, grades[i])


@inlined
def _stands_out(before: np.float32, step: np.float32, after: np.float32) -> tuple[np.bool_, np.bool_]:
    """Whether a step is far longer than either neighbour, and whether it is longer than both."""
    far, long = np.float32(_BEYOND_NEARLY_ALL**2), np.float32(_LONG_STEP**2)
    return (step > far * before) | (step > far * after), (step > long * before) & (step > long * after)


@helper
def _suspect(before: np.ndarray, steps: np.ndarray, after: np.ndarray, longest: np.float32, counts: np.ndarray) -> bool:
    """Whether a row of steps deserves a closer look, for which the `counts` are then cleared."""
    found = False
    for j in range(len(steps)):
        sudden, long = _stands_out(before[j], steps[j], after[j])
        found |= bool(sudden | long | (steps[j] > longest))
    for k in range(len(counts) if found else 0):
        for j in range(len(steps)):
            counts[k, j] = 0
    return found


@helper
def _compare(steps: np.ndarray, others: np.ndarray, counts: np.ndarray) -> None:
    """Count the other steps, and those that each of the three factors would make as long."""
    for j in range(len(steps)):
        step, other = steps[j], others[j]
        counts[0, j] += other > 0  # repeated coordinates say nothing about a pixel's size
        counts[1, j] += other * np.float32(_LONG_STEP**2) >= step
        counts[2, j] += other * np.float32(_BEYOND_NEARLY_ALL**2) >= step
        counts[3, j] += other * np.float32(_BEYOND_MOST**2) >= step


@helper
def _grade(
    before: np.ndarray,
    steps: np.ndarray,
    after: np.ndarray,
    longest: np.float32,
    counts: np.ndarray,
    grades: np.ndarray,
) -> None:
    for j in range(len(steps)):
        count, near_long, near_jump, near_far = counts[0, j], counts[1, j], counts[2, j], counts[3, j]
        (sudden, long), spared = _stands_out(before[j], steps[j], after[j]), (count >= 3) + (count >= 6)
        jump = (steps[j] > longest) | ((count > 0) & sudden & ((near_jump <= spared) | (2 * near_far < count)))
        grades[j] = _JUMP if jump else _LONG if (count > 0) & long & (near_long <= spared) else _EVEN


@kernel
def _quadrilaterals(x: np.ndarray, y: np.ndarray, valid: np.ndarray, grades: np.ndarray) -> tuple[np.ndarray, ...]:
    """Which are broken, and which pixels are corners of a whole one that has an area."""
    broken, placed = np.zeros(x.shape, np.bool_), np.zeros(x.shape, np.bool_)
    _mark(x, y, valid, grades, np.zeros(x.shape[1] + 1, np.bool_), broken, placed)
    return broken, placed


@helper
def _mark(
    x: np.ndarray,
    y: np.ndarray,
    valid: np.ndarray,
    grades: np.ndarray,
    whole: np.ndarray,
    broken: np.ndarray,
    placed: np.ndarray,
) -> None:
    for i in range(len(x) - 1):
        x0, x1, y0, y1, above, below = x[i], x[i + 1], y[i], y[i + 1], valid[i], valid[i + 1]
        down, top, bottom, cut = grades[0, i], grades[1, i], grades[1, i + 1], broken[i]
        for j in range(len(x0) - 1):
            jumps = ((down[j] | down[j + 1] | top[j] | bottom[j]) & _JUMP) != 0
            meridian = (x0[j] == x0[j + 1]) & (x0[j] == x1[j]) & (x0[j] == x1[j + 1])
            parallel = (y0[j] == y0[j + 1]) & (y0[j] == y1[j]) & (y0[j] == y1[j + 1])
            parallel &= abs(x0[j] - x1[j + 1]) < 90  # or else it lies around a pole
            sound = above[j] & above[j + 1] & below[j] & below[j + 1]
            # Eight equal numbers are a fill value.
            cut[j] = jumps | (sound & meridian & parallel & (x0[j] == y0[j]))
            whole[j + 1] = sound & ~(jumps | meridian | parallel)
        for row in (placed[i], placed[i + 1]):
            for j in range(len(row)):
                row[j] |= whole[j] | whole[j + 1]


@kernel
def _sum_up(
    steps: np.ndarray, grades: np.ndarray, broken: np.ndarray, inner: tuple[int, int, int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tallies of the lines and of the columns, and the runs of broken quadrilaterals."""
    top, bottom, left, right = inner
    lines, columns = np.zeros((2, bottom - top), np.int32), np.zeros((2, right - left), np.int32)
    counts = np.zeros(bottom - top, np.int64)
    for i in range(top, bottom):
        down, across, cut = steps[0, i, left:right], steps[1, i, left:right], broken[i, left:right]
        odd_down, odd_across, longs, totals = grades[0, i, left:right], grades[1, i, left:right], columns[0], columns[1]
        long, total, count = 0, 0, 0
        for j in range(len(cut)):
            long, total, count = long + (odd_down[j] != 0), total + (down[j] > 0), count + cut[j]
        for j in range(len(cut)):
            longs[j] += odd_across[j] != 0
            totals[j] += across[j] > 0
        lines[0, i - top], lines[1, i - top], counts[i - top] = long, total, count
    runs, count = np.empty((counts.sum(), 3), np.int32), 0
    for i in range(top, bottom):
        for j in range(left, right if counts[i - top] else left):
            if broken[i, j]:
                if j == left or not broken[i, j - 1]:
                    runs[count, 0], runs[count, 1] = i, j
                    count += 1
                runs[count - 1, 2] = j + 1
    return lines, columns, runs[:count]
