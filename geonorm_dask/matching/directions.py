"""Fast matching of many windows by the directions of their edges.

Doubling an edge's angle makes its two senses one, so reversed contrast matches. Features are
(rows, 2 * columns) with the two components side by side, and 0 where masked or missing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from geonorm_dask.core.compiling import helper, kernel, summing_kernel
from geonorm_dask.matching.search import Reason

#: A tie point's `reason` is an index into this.
REASONS = (
    Reason.ACCEPTED,
    Reason.NO_DATA,
    Reason.FLAT,
    Reason.WEAK,
    Reason.OUT_OF_RANGE,
    Reason.AMBIGUOUS,
    Reason.BROAD,
    Reason.ONE_WAY,
    Reason.MOVING,
    Reason.OUTLIER,
    Reason.ISOLATED,
    Reason.OFF_FRAGMENT,
)
ACCEPTED, NO_DATA, FLAT, WEAK, OUT_OF_RANGE, AMBIGUOUS, BROAD, ONE_WAY, MOVING, OUTLIER = range(10)
ISOLATED, OFF_FRAGMENT = range(10, len(REASONS))

_LEAST_VALID, _LEAST_ENERGY = 0.5, 0.01
# In standard deviations of the correlation between unrelated windows.
_LEAST_PEAK = 5.0
_RIVAL_SHARE, _LEAST_BEND = 0.9, 0.04
_REVERSE_REACH = 3
# Unsigned indices spare numba its test for negative ones, which would stop a loop from vectorising.
_ONE, _TWO = np.uint64(1), np.uint64(2)


class Features(NamedTuple):
    """At full and at half size."""

    fine: np.ndarray
    coarse: np.ndarray


def features(pixels: np.ndarray, masked: np.ndarray | None = None) -> Features:
    fine = directions(np.ascontiguousarray(pixels, np.float32))
    if masked is not None:
        fine.view(np.complex64)[masked] = 0
    return Features(fine, _halved(fine))


def directions(pixels: np.ndarray) -> np.ndarray:
    """Their length levels off above the typical gradient's, so that a few strong edges cannot outvote the rest."""
    some = pixels[:: max(len(pixels) // 40, 1)]
    with np.errstate(invalid="ignore"):
        steps = np.abs(some[:, 2::5] - some[:, :-2:5])
    steps = steps[(steps > 0) & (steps < np.inf)]
    return _directions(pixels, np.float32(0.5 / np.median(steps) if steps.size else 1))


@kernel
def _directions(pixels: np.ndarray, gain: np.float32) -> np.ndarray:
    height, width = pixels.shape
    out, first, second = (
        np.empty((height, 2 * width), np.float32),
        np.empty(width, np.float32),
        np.empty(width, np.float32),
    )
    out[0], out[-1], out[:, :2], out[:, -2:] = 0, 0, 0, 0
    zero, one = np.float32(0), np.float32(1)
    for row in range(1, height - 1):
        above, below, left, right = pixels[row - 1, 1:], pixels[row + 1, 1:], pixels[row], pixels[row, 2:]
        for m in range(width - 2):
            down, across = (below[m] - above[m]) * gain, (right[m] - left[m]) * gain
            share = one / (down * down + across * across + one)
            # A valid pixel is never exactly 0, which marks the missing ones.
            a, b = (down * down - across * across) * share + np.float32(1e-12), (down + down) * across * share
            first[m], second[m] = a if a == a else zero, b if b == b else zero
        result = out[row, 2:]
        for m in range(np.uint64(width - 2)):
            result[_TWO * m], result[_TWO * m + _ONE] = first[m], second[m]
    return out


@kernel
def _halved(fine: np.ndarray) -> np.ndarray:
    out = np.empty((fine.shape[0] // 2, fine.shape[1] // 4 * 2), np.float32)
    both = np.empty(fine.shape[1], np.float32)
    for row in range(len(out)):
        upper, lower, result = fine[2 * row], fine[2 * row + 1], out[row]
        for m in range(len(both)):
            both[m] = upper[m] + lower[m]
        for m in range(np.uint64(len(result) // 2)):
            at = _TWO * _TWO * m
            result[_TWO * m] = both[at] + both[at + _TWO]
            result[_TWO * m + _ONE] = both[at + _ONE] + both[at + _ONE + _TWO]
    return out


class Matches(NamedTuple):
    """`shifts` and `sigmas` are (down, right). `reasons` index `REASONS`."""

    shifts: np.ndarray
    sigmas: np.ndarray
    scores: np.ndarray
    reasons: np.ndarray


def match_windows(
    base: Features, moving: Features, corners: np.ndarray, shape: tuple[int, int], search: int
) -> Matches:
    """Both images have one frame, in which each window has even corners and `search` + 6 pixels around it."""
    corners, room = np.ascontiguousarray(corners, np.int64).reshape(-1, 2), search + search % 2 + 6
    size = np.minimum(base.fine.shape, moving.fine.shape) // (1, 2)
    if (corners < room).any() or (corners + shape + room > size).any():
        raise IndexError("A window is too near the edge of the features.")
    found = _match(base.fine, base.coarse, moving.fine, moving.coarse, corners, *shape, max((search + 1) // 2, 1))
    return Matches(found[:, :2], found[:, 2:4], found[:, 4], found[:, 5].astype(np.uint8))


@summing_kernel
def energies(coarse: np.ndarray, corners: np.ndarray, height: int, width: int) -> np.ndarray:
    """How much edge each window holds."""
    out = np.zeros(len(corners), np.float32)
    for k in range(len(corners)):
        for row in range(corners[k, 0] // 2, (corners[k, 0] + height) // 2):
            values, total = coarse[row, corners[k, 1] : corners[k, 1] + width], np.float32(0)
            for m in range(len(values)):
                total += values[m] * values[m]
            out[k] += total
    return out


@summing_kernel
def _template(source: np.ndarray, top: int, left: int, height: int, line: int, out: np.ndarray) -> tuple[Any, Any]:
    """A window made flat, without its mean direction. Returns its energy and its share of valid pixels."""
    first = second = count = energy = np.float32(0)
    for row in range(height):
        values, result = source[top + row, 2 * left :], out[row * line :]
        for m in range(line):
            result[m] = values[m]
    for m in range(np.uint64(height * line // 2)):
        first, second, count = (
            first + out[_TWO * m],
            second + out[_TWO * m + _ONE],
            count + np.float32(out[_TWO * m] != 0),
        )
    first, second = first / max(count, np.float32(1)), second / max(count, np.float32(1))
    for m in range(np.uint64(height * line // 2)):
        valid = np.float32(out[_TWO * m] != 0)
        a, b = out[_TWO * m] - first * valid, out[_TWO * m + _ONE] - second * valid
        out[_TWO * m], out[_TWO * m + _ONE], energy = a, b, energy + a * a + b * b
    return energy, count / (height * line // 2)


@summing_kernel
def _surface(
    template: np.ndarray,
    energy: float,
    source: np.ndarray,
    top: int,
    left: int,
    height: int,
    band: np.ndarray,
    out: np.ndarray,
) -> None:
    """Correlations around (top, left). A band as wide as the template makes each position one contiguous run.

    A step to the right starts the band one pixel later, so that only the last pixel of each row is new.
    """
    size, line, length = len(out), len(template) // height, len(template)
    rows, top, left = height + size - 1, top - size // 2, 2 * (left - size // 2)
    running = np.zeros(rows + 1)
    for row in range(rows):
        values, result, total = source[top + row, left:], band[row * line :], np.float32(0)
        for m in range(line):
            result[m] = values[m]
            total += values[m] * values[m]
        running[row + 1] = running[row] + total
    for right in range(size):
        if right:
            change, at, old = 0.0, np.uint64(2 * right - 2), np.uint64(left + 2 * right - 2)
            new = old + np.uint64(line)
            for row in range(rows):
                here = np.uint64(top + row)
                a, b, c, d = source[here, new], source[here, new + _ONE], source[here, old], source[here, old + _ONE]
                change += a * a + b * b - c * c - d * d
                at += np.uint64(line)
                band[at], band[at + _ONE] = a, b
                running[row + 1] += change
        # Three at a time share the template's loads. The last three may overlap those before.
        for third in range(0, size, 3):
            down = min(third, size - 3)
            upper = band[down * line + 2 * right :]
            middle, lower = upper[line:], upper[2 * line :]
            a = b = c = np.float32(0)
            for m in range(length):
                a, b, c = a + template[m] * upper[m], b + template[m] * middle[m], c + template[m] * lower[m]
            out[down, right], out[down + 1, right], out[down + 2, right] = a, b, c
        for down in range(size):
            # The floor keeps a window that is mostly missing from winning by chance.
            out[down, right] /= math.sqrt(energy * max(running[down + height] - running[down], 0.05 * energy))


@helper
def _top(surface: np.ndarray) -> tuple[int, int]:
    row = column = len(surface) // 2
    for i in range(len(surface)):
        for j in range(len(surface)):
            if surface[i, j] > surface[row, column]:
                row, column = i, j
    return row, column


@helper
def _rival(surface: np.ndarray, row: int, column: int) -> float:
    best = 0.0
    for i in range(len(surface)):
        for j in range(len(surface)):
            if max(abs(i - row), abs(j - column)) > 2:
                best = max(best, surface[i, j])
    return best


@helper
def _vertex(before: float, peak: float, after: float) -> tuple[float, float]:
    """A Gaussian's top through three values, and the relative bend there."""
    low, high = math.log(max(before / peak, 0.05)), math.log(max(after / peak, 0.05))
    return (high - low) / max(-2 * (low + high), 1e-9), -(low + high)


@kernel
def _match(
    base: np.ndarray,
    base_half: np.ndarray,
    moving: np.ndarray,
    moving_half: np.ndarray,
    corners: np.ndarray,
    height: int,
    width: int,
    reach: int,
) -> np.ndarray:
    out = np.full((len(corners), 6), np.nan)
    small, large = np.empty(height * width // 2, np.float32), np.empty(height * width * 2, np.float32)
    band = np.empty((height + 2 * reach + 8) * (width + 1) * 2, np.float32)
    wide, near = np.empty((2 * reach + 1, 2 * reach + 1), np.float32), np.empty((3, 3), np.float32)
    back = np.empty((2 * _REVERSE_REACH + 1, 2 * _REVERSE_REACH + 1), np.float32)
    for k in range(len(corners)):
        top, left, result = corners[k, 0], corners[k, 1], out[k]
        full, valid = _template(base, top, left, height, 2 * width, large)
        result[5] = NO_DATA if valid < _LEAST_VALID else FLAT
        if valid < _LEAST_VALID or full < _LEAST_ENERGY * height * width:
            continue
        energy = _template(base_half, top // 2, left // 2, height // 2, width, small)[0] + 1e-9
        _surface(small, energy, moving_half, top // 2, left // 2, height // 2, band, wide)
        i, j = _top(wide)
        down, right, moves = 2 * (i - reach), 2 * (j - reach), 0
        # The half-size surface already says on which side the peak lies, which saves a move or two.
        if 0 < i < 2 * reach and 0 < j < 2 * reach and wide[i, j] > 0:
            down += round(2 * _vertex(wide[i - 1, j], wide[i, j], wide[i + 1, j])[0])
            right += round(2 * _vertex(wide[i, j - 1], wide[i, j], wide[i, j + 1])[0])
        while True:
            _surface(large, full, moving, top + down, left + right, height, band, near)
            row, column = _top(near)
            if (row == 1 and column == 1) or moves == 3:
                break
            down, right, moves = down + row - 1, right + column - 1, moves + 1
        peak, chance = near[1, 1], 1 / math.sqrt(height * width * valid)
        energy, there = _template(moving_half, top // 2 + i - reach, left // 2 + j - reach, height // 2, width, small)
        result[4], result[5] = peak, NO_DATA if there < _LEAST_VALID else WEAK
        if there < _LEAST_VALID or not peak > _LEAST_PEAK * chance:
            continue
        (y, bend_y), (x, bend_x) = _vertex(near[0, 1], peak, near[2, 1]), _vertex(near[1, 0], peak, near[1, 2])
        _surface(small, energy + 1e-9, base_half, top // 2, left // 2, height // 2, band, back)
        row, column = _top(back)
        if _rival(wide, i, j) > _RIVAL_SHARE * wide[i, j]:
            result[5] = AMBIGUOUS
        elif max(abs(i - reach), abs(j - reach)) == reach:
            result[5] = OUT_OF_RANGE
        elif min(bend_y, bend_x) < _LEAST_BEND or moves == 3:
            result[5] = BROAD
        elif max(abs(row - _REVERSE_REACH), abs(column - _REVERSE_REACH)) > 1:
            result[5] = ONE_WAY
        else:
            noise = chance * math.sqrt(1.02 - min(peak, 1.0) ** 2) / peak
            result[0], result[1], result[5] = down + y, right + x, ACCEPTED
            result[2], result[3] = noise / math.sqrt(bend_y), noise / math.sqrt(bend_x)
    return out
