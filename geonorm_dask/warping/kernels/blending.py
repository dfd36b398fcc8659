"""The kernel that samples every scan that sees an output pixel, and blends them (Gektin et al. 2011, (7) and (8)).

A look's weight is its distance from its outer detectors, so it fades out with no seam. A pixel that lies
between two looks is interpolated from their outer detectors, so there is no hole.
"""

import math

import numpy as np

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import helper, kernel
from geonorm_dask.geometry.sensors.scanner.rays import WIDEST_GAP, Detectors
from geonorm_dask.warping.engines.lattice import EXACT_SIZE
from geonorm_dask.warping.engines.scan_cells import ScanCells
from geonorm_dask.warping.kernels.filters import BILINEAR, NEAREST, sample_at
from geonorm_dask.warping.kernels.quartics import along_row, fit_quartics, horner

# The rows of the sums that are kept for one row of a cell.
_TOTAL, _WEIGHT, _BEFORE, _AFTER = 0, 1, 2, 4
_LEAST_WEIGHT = 1e-6
# Rounds a position to 2^-16 px, so that subtracting a window's origin is exact.
_SNAP = 1.5 * 2.0**36

Sizes = tuple[int, int, int, int, int, int]
#: A plane's pixels, the sizes, and the look's first row in the window.
Strip = tuple[np.ndarray, Sizes, int]


def blend(
    planes: np.ndarray,
    window: Window,
    cells: ScanCells,
    detectors: Detectors,
    tile: Window,
    method: int,
    output: np.ndarray,
) -> None:
    """Draw cells on `output`. The contiguous `planes` hold `window` of the frame, as (detectors, samples)."""
    if len(cells.corners):
        sizes = detectors.elements, detectors.staggered, window.top, window.left, *window.shape
        places = cells.corners - (tile.top, tile.left), cells.size, cells.starts, cells.lines, cells.nodes
        flat = planes.reshape(len(planes), -1).view()
        flat.flags.writeable = False
        _blend_cells(flat, sizes, *places, int(np.diff(cells.starts).max()), method, output)


@kernel
def _blend_cells(
    planes: np.ndarray,
    sizes: Sizes,
    corners: np.ndarray,
    size: int,
    starts: np.ndarray,
    lines: np.ndarray,
    nodes: np.ndarray,
    most_looks: int,
    method: int,
    output: np.ndarray,
) -> None:
    """`sizes` are an array's elements, the staggered arrays, and the window's top, left, height and width."""
    elements, staggered = sizes[0], sizes[1]
    polynomials = np.empty((most_looks, 2, 5, 5))
    places, sums = np.empty((staggered, 2, size)), np.empty((len(planes), 6, size), planes.dtype)
    weights, taps = np.empty((2, 8)), np.empty((2 * staggered, 2))
    addresses, shares, values = (
        np.empty((2, size), np.uint32),
        np.empty((4, size), planes.dtype),
        np.empty(size, planes.dtype),
    )
    quick = method == BILINEAR and staggered <= 2 and min(sizes[4], sizes[5]) > 1 and sizes[4] * sizes[5] < 2**31
    for cell in range(len(corners)):
        start, row, column = starts[cell], corners[cell, 0], corners[cell, 1]
        span = max(0, -column), min(size, output.shape[2] - column)
        for look in range(start, starts[cell + 1] if size > EXACT_SIZE else start):
            fit_quartics(nodes[look], polynomials[look - start])
        for line in range(max(0, -row), min(size, output.shape[1] - row)):
            _clear(sums)
            for look in range(start, starts[cell + 1], staggered):
                if not _may_reach(nodes[look, 0], polynomials[look - start, 0], size, line, elements):
                    continue
                for k in range(staggered):
                    _place_row(nodes[look + k], polynomials[look + k - start], size, line, sizes[3], places[k])
                top = lines[look] - sizes[2]
                _address(places, sizes, top, addresses, shares)
                for plane in range(len(planes)):
                    if not _add_quickly(planes[plane], addresses, shares, quick, values, sums[plane]):
                        _add_rest((planes[plane], sizes, top), places, span, method, weights, taps, values, sums[plane])
            for plane in range(len(planes)):
                _finish(sums[plane], span, method, output[plane, row + line, column + span[0] : column + span[1]])


@helper
def _clear(sums: np.ndarray) -> None:
    for plane in range(len(sums)):
        for part, value in ((_TOTAL, 0.0), (_WEIGHT, 0.0), (_BEFORE, np.inf), (_AFTER, np.inf)):
            values = sums[plane, part]
            for j in range(len(values)):
                values[j] = value


@helper
def _may_reach(nodes: np.ndarray, polynomial: np.ndarray, size: int, line: int, elements: int) -> bool:
    if size == EXACT_SIZE:
        return True
    terms = along_row(polynomial, nodes[0, 0], line / size)
    ends = terms[0], horner(terms, 1.0)
    reach = WIDEST_GAP + 2 + abs(terms[2]) + abs(terms[3]) + abs(terms[4])
    return bool(max(ends) + reach >= 0 and min(ends) - reach <= elements - 1)


@helper
def _place_row(nodes: np.ndarray, polynomials: np.ndarray, size: int, line: int, left: int, places: np.ndarray) -> None:
    for part in range(2):
        found, origin = places[part], float(left * part)
        if size == EXACT_SIZE:
            for j in range(size):
                found[j] = (nodes[part, line, j] + _SNAP) - _SNAP - origin
        else:
            terms, step = along_row(polynomials[part], nodes[part, 0, 0], line / size), 1 / size
            for j in range(size):
                found[j] = (horner(terms, np.int32(j) * step) + _SNAP) - _SNAP - origin


@helper
def _address(places: np.ndarray, sizes: Sizes, top: int, addresses: np.ndarray, shares: np.ndarray) -> None:
    """For one line or two staggered ones: the detectors before and after each pixel, and the pixel's depth in the look.

    `shares` are the fractions along those two and between them, which is NaN where the general loop is needed.
    """
    count, width, other = np.int32(sizes[0]), np.int32(sizes[5]), len(places) - 1
    first, second, first_samples, second_samples = places[0, 0], places[other, 0], places[0, 1], places[other, 1]
    befores, afters, lefts, rights, betweens, depths = (
        addresses[0],
        addresses[1],
        shares[0],
        shares[1],
        shares[2],
        shares[3],
    )
    lowest, highest = float(max(0, -top)), min(count - 1.0, sizes[4] - 1.0 - top - other * count)
    start, apart, zero = np.int32(top), np.int32(other * count), np.int32(0)
    for j in range(len(first)):
        a, b, m, n = first[j], second[j], first_samples[j], second_samples[j]
        inside = (
            (min(a, b) >= lowest)
            & (max(a, b) < highest)
            & (min(m, n) >= 0)
            & (max(m, n) < width - 1)
            & (a + b < np.inf)
        )
        depths[j] = min(max(a, b), count - 1 - min(a, b))
        row, line, column, place = np.floor(a), np.floor(b), np.floor(m), np.floor(n)
        swap = b - line < a - row
        near, far = min(a - row, b - line), 1 - max(a - row, b - line)
        one = (start + np.int32(row)) * width + np.int32(column)
        two = (start + apart + np.int32(line)) * width + np.int32(place)
        befores[j] = (two if swap else one) if inside else zero
        afters[j] = (one if swap else two) + width if inside else zero
        lefts[j], rights[j] = n - place if swap else m - column, m - column if swap else n - place
        betweens[j] = near / (near + far) if inside & ((other == 0) | (near + far <= 0.75)) else np.nan


@helper
def _add_quickly(
    pixels: np.ndarray, addresses: np.ndarray, shares: np.ndarray, quick: bool, values: np.ndarray, sums: np.ndarray
) -> bool:
    """Return whether that was all that the look sees. `values` are NaN where it was not."""
    befores, afters, lefts, rights, betweens, depths = (
        addresses[0],
        addresses[1],
        shares[0],
        shares[1],
        shares[2],
        shares[3],
    )
    totals, weights, one, zero, done = sums[_TOTAL], sums[_WEIGHT], np.uint64(1), np.float32(0), True
    for j in range(len(values)):
        values[j] = np.nan
    if not quick:
        return False
    for j in range(len(values)):
        before, after = np.uint64(befores[j]), np.uint64(afters[j])
        upper = pixels[before] + lefts[j] * (pixels[before + one] - pixels[before])
        lower = pixels[after] + rights[j] * (pixels[after + one] - pixels[after])
        values[j] = upper + betweens[j] * (lower - upper)
    for j in range(len(values)):
        found = abs(values[j]) < np.float32(np.inf)
        weight = depths[j] + np.float32(_LEAST_WEIGHT) if found else zero
        totals[j] += weight * (values[j] if found else zero)
        weights[j] += weight
        done &= found | (depths[j] < np.float32(-WIDEST_GAP))
    return done


@helper
def _add_rest(
    strip: Strip,
    places: np.ndarray,
    span: tuple[int, int],
    method: int,
    weights: np.ndarray,
    taps: np.ndarray,
    begun: np.ndarray,
    sums: np.ndarray,
) -> None:
    for j in range(span[0], span[1]):
        if math.isfinite(begun[j]):
            continue
        least = most = places[0, 0, j]
        for k in range(1, len(places)):
            least, most = min(least, places[k, 0, j]), max(most, places[k, 0, j])
        depth = min(most, strip[1][0] - 1 - least)
        if not depth >= -WIDEST_GAP:
            continue
        if len(places) > 1 and method == BILINEAR:
            value = _interleaved(strip, places, j, taps)
        else:
            value = _mean_of_lines(strip, places, j, method, weights)
        if depth < 0:
            side = _BEFORE if most < 0 else _AFTER
            if -depth < sums[side, j]:
                sums[side, j], sums[side + 1, j] = -depth, value
        elif math.isfinite(value):
            # In the outer half of a scan's end pixels the value stands still, so any other look is better.
            depth = _LEAST_WEIGHT + (depth if 0 <= places[0, 1, j] <= strip[1][5] - 1 else 0.0)
            if method != NEAREST:
                sums[_TOTAL, j] += depth * value
                sums[_WEIGHT, j] += depth
            elif depth > sums[_WEIGHT, j]:  # labels are never blended: the look that sees the point best wins
                sums[_TOTAL, j], sums[_WEIGHT, j] = value, depth


@helper
def _mean_of_lines(strip: Strip, places: np.ndarray, j: int, method: int, weights: np.ndarray) -> float:
    pixels, sizes, top = strip
    total, count, closest = 0.0, 0, np.inf
    for k in range(len(places)):
        start = top + k * sizes[0]
        first, stop = max(start, 0), min(start + sizes[0], sizes[4])
        if first >= stop or math.isnan(places[k, 0, j]):
            continue
        element = min(max(places[k, 0, j], 0.0), sizes[0] - 1.0)
        layout, place = (
            (0, 0, stop - first, sizes[5], sizes[5], 0),
            (element + start - first, places[k, 1, j], 1.0, 1.0),
        )
        value, away = (
            sample_at(pixels[first * sizes[5] :], layout, place, method, weights),
            abs(places[k, 0, j] - round(element)),
        )
        if math.isfinite(value) and method != NEAREST:
            total, count = total + value, count + 1
        elif math.isfinite(value) and away < closest:
            total, count, closest = value, 1, away
    return total / count


@helper
def _interleaved(strip: Strip, places: np.ndarray, j: int, taps: np.ndarray) -> float:
    """Between the nearest detectors on either side, of whichever staggered line.

    For evenly staggered lines these are the weights of (8). They stay true when the mirror turns the image and
    the stagger changes, detectors that coincide are averaged, and a dead one is bridged.
    """
    pixels, sizes, top = strip
    lines, width, before, after = len(places), sizes[5], np.inf, np.inf
    for k in range(lines):
        element, sample = places[k, 0, j], places[k, 1, j]
        inside = -0.5 <= sample < width - 0.5 and math.isfinite(element)
        sample = min(max(sample, 0.0), width - 1.0) if inside else 0.0
        column, below = int(sample), int(np.floor(element)) if inside else 0
        for side in range(2):
            index = min(below, sizes[0] - 1) if side == 0 else max(below + 1, 0)
            row, value = top + k * sizes[0] + index, np.nan
            if inside and 0 <= index < sizes[0] and 0 <= row < sizes[4]:
                at = np.uint64(row * width + column)
                left, right = pixels[at], pixels[at + np.uint64(column < width - 1)]
                value = left + (sample - column) * (right - left)
                value = value if math.isfinite(value) else left if sample - column < 0.5 else right
            taps[2 * k + side, 0], taps[2 * k + side, 1] = (
                abs(element - index) if math.isfinite(value) else np.inf,
                value,
            )
        before, after = min(before, taps[2 * k, 0]), min(after, taps[2 * k + 1, 0])
    outside = places[0, 0, j] < 0 or places[0, 0, j] > sizes[0] - 1
    if min(before, after) > (WIDEST_GAP if outside else 0.5):
        return np.nan
    near, one = _side_mean(taps, 0, before)
    far, other = _side_mean(taps, 1, after)
    return other if before == np.inf else one if after == np.inf else one + (other - one) * near / (near + far)


@helper
def _side_mean(taps: np.ndarray, side: int, nearest: float) -> tuple[float, float]:
    total, distance, value = 0.0, 0.0, 0.0
    for k in range(side, len(taps), 2):
        weight = 1 - (taps[k, 0] - nearest) * len(taps)
        if weight > 0:
            total, distance, value = total + weight, distance + weight * taps[k, 0], value + weight * taps[k, 1]
    return (distance, value) if total == 1 else (distance / total, value / total)


@helper
def _finish(sums: np.ndarray, span: tuple[int, int], method: int, values: np.ndarray) -> None:
    totals, weights, seen = sums[_TOTAL, span[0] :], sums[_WEIGHT, span[0] :], True
    for j in range(len(values)):
        values[j] = totals[j] if method == NEAREST else totals[j] / weights[j]
        seen &= weights[j] > 0
    for j in range(span[0], span[0] if seen else span[1]):
        if sums[_WEIGHT, j] > 0:
            continue
        near, far = (_BEFORE, _AFTER) if sums[_BEFORE, j] <= sums[_AFTER, j] else (_AFTER, _BEFORE)
        gap, value = sums[near, j] + sums[far, j], sums[near + 1, j]
        if gap <= WIDEST_GAP and method != NEAREST and math.isfinite(sums[far + 1, j]):
            value += (sums[far + 1, j] - value) * sums[near, j] / gap
        values[j - span[0]] = value if gap <= WIDEST_GAP or sums[near, j] <= 0.5 else np.nan
