"""The kernels of every scanning model: from a detector and a moment to a ray, and from a point back.

The instrument's axes here are u along the scan, v along the detector array, and w along the line of sight.
A `phase` runs from 0 to 1 along a scan. A push-broom is one long scan in which no mirror moves.

What few instruments have is None for the others, and is tested as a helper's own argument. numba then compiles it
away: left in as a branch, it makes every search three times slower.
"""

import math
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.compiling import helper, kernel

#: The widest space between two scans' outer detectors that is bridged, in pixels. It spans one lost line.
WIDEST_GAP = 2.2

_FLATTENED = (6378137.0 / 6356752.314245179) ** 2
_CLOSE_SAMPLES = 1e-3
_PROBE = 0.02
# Samples by which a staggered array may lead or trail the first.
_LINES_APART = 64

Ray = tuple[float, float, float]
#: A phase, and the metres by which a point moves off an array's plane for a whole one.
Guess = tuple[float, float]


class Tables(NamedTuple):
    """A scan's readings stand in the middles of equal parts of it. Rows repeat if there are fewer than scans."""

    platform: np.ndarray  # (ticks, 15): position, velocity over that of light, and the matrix from Earth to instrument
    first_tick: float
    tick: float
    mirror: bool
    normals: np.ndarray | None  # of `Mirror.normals`, or None for the default axes
    starts: np.ndarray
    delays: np.ndarray
    sweeps: np.ndarray
    steps: np.ndarray


class Detectors(NamedTuple):
    """One channel's arrays, in a focal plane at a distance of 1."""

    arrays: np.ndarray  # (arrays, 4): the middle's u and v, and the direction's
    pitch: float
    elements: int
    samples: int
    staggered: int
    bends: np.ndarray | None  # (arrays, 3, nodes): each `Chord.bends`, or None if the arrays are straight and even


@helper
def _reading(table: np.ndarray, scan: int, phase: float) -> float:
    row, count = scan % len(table), table.shape[1]
    if count == 1:
        return float(table[row, 0])
    place = phase * count - 0.5
    index = int(min(max(place, 0.0), count - 2.0))
    return float(table[row, index] + (place - index) * (table[row, index + 1] - table[row, index]))


@helper
def _platform_at(tables: Tables, scan: int, phase: float, state: np.ndarray) -> None:
    """A cubic through four ticks, continued as a straight line beyond the table."""
    table = tables.platform
    place = (tables.starts[scan] + _reading(tables.delays, scan, phase) - tables.first_tick) / tables.tick
    index = int(min(max(place, 1.0), len(table) - 3.0))
    t = place - index
    a, b, c, d = 0.0, 1 - t, t, 0.0
    if 0 <= t <= 1:
        a, d = -t * (t - 1) * (t - 2) / 6, (t + 1) * t * (t - 1) / 6
        b, c = (t + 1) * (t - 1) * (t - 2) / 2, -(t + 1) * t * (t - 2) / 2
    before, here, after, later = table[index - 1], table[index], table[index + 1], table[index + 2]
    for k in range(15):
        state[k] = a * before[k] + b * here[k] + c * after[k] + d * later[k]


@helper
def _bend(curves: np.ndarray | None, array: int, known: int, place: float) -> tuple[float, float]:
    """How far a detector is from its even place, along the chord and beside it, by its place in row `known`."""
    if curves is None:
        return 0.0, 0.0
    bends = curves[array]
    low, high = 0, bends.shape[1] - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if bends[known, middle] <= place else (low, middle)
    share = min(max((place - bends[known, low]) / (bends[known, high] - bends[known, low]), 0.0), 1.0)
    before, after = bends[1, low] - bends[0, low], bends[1, high] - bends[0, high]
    return before + share * (after - before), bends[2, low] + share * (bends[2, high] - bends[2, low])


@helper
def _reflected(ray: Ray, normal: Ray) -> Ray:
    twice = 2 * (ray[0] * normal[0] + ray[1] * normal[1] + ray[2] * normal[2])
    return ray[0] - twice * normal[0], ray[1] - twice * normal[1], ray[2] - twice * normal[2]


@helper
def _off_any_mirror(normals: np.ndarray, sweep: Ray, step: Ray, ray: Ray, outward: bool) -> Ray:
    """`sweep` and `step` are 1, the angle's cosine and its sine."""
    x, y, z, rest = 0.0, 0.0, 0.0, (normals[9, 0], normals[9, 1], normals[9, 2])
    for k in range(9):
        weight = sweep[k // 3] * step[k % 3]
        x, y, z = x + weight * normals[k, 0], y + weight * normals[k, 1], z + weight * normals[k, 2]
    return _reflected(_reflected(ray, rest), (x, y, z)) if outward else _reflected(_reflected(ray, (x, y, z)), rest)


@helper
def _through_optics(
    tables: Tables, normals: np.ndarray | None, scan: int, phase: float, ray: Ray, outward: bool
) -> Ray:
    """Between the focal plane, as it looks with both angles at zero, and the instrument's axes."""
    sweep, step = _reading(tables.sweeps, scan, phase), _reading(tables.steps, scan, phase)
    sin_a, cos_a, sin_b, cos_b = math.sin(sweep), math.cos(sweep), math.sin(step), math.cos(step)
    if normals is not None:
        return _off_any_mirror(normals, (1.0, cos_a, sin_a), (1.0, cos_b, sin_b), ray, outward)
    u, v, w = ray
    if tables.mirror:
        # Gektin et al. 2011, (2), with the mirror resting at 45 degrees. The normal's length is the root of 2.
        x, y, z = cos_b * (cos_a + sin_a), sin_b * (cos_a + sin_a), cos_a - sin_a
        if outward:
            u, w = -w, -u
        along = u * x + v * y + w * z
        u, v, w = u - along * x, v - along * y, w - along * z
        return (u, v, w) if outward else (-w, v, -u)
    if outward:
        v, w = v * cos_b + w * sin_b, w * cos_b - v * sin_b
        return u * cos_a + w * sin_a, v, w * cos_a - u * sin_a
    u, w = u * cos_a - w * sin_a, w * cos_a + u * sin_a
    return u, v * cos_b - w * sin_b, w * cos_b + v * sin_b


@kernel
def trace(tables: Tables, detectors: Detectors, looks: np.ndarray, places: np.ndarray) -> np.ndarray:
    """From rows of (scan, array) and of (element, sample), the rays' Earth-fixed origins and directions."""
    rays, state = np.full((len(looks), 6), np.nan), np.empty(15)
    for k in range(len(looks)):
        scan, array, phase = looks[k, 0], detectors.arrays[looks[k, 1]], (places[k, 1] + 0.5) / detectors.samples
        if not math.isfinite(phase):
            continue
        offset = (places[k, 0] - (detectors.elements - 1) / 2) * detectors.pitch
        u, v = array[0] + offset * array[2], array[1] + offset * array[3]
        ahead, beside = _bend(detectors.bends, looks[k, 1], 0, offset)
        if ahead or beside:
            u, v = u + ahead * array[2] + beside * array[3], v + ahead * array[3] - beside * array[2]
        u, v, w = _through_optics(tables, tables.normals, scan, phase, (u, v, 1.0), True)
        _platform_at(tables, scan, phase, state)
        # The matrix is inverted, not transposed: a correction of scale leaves it not quite a rotation.
        a, b, c, d, e, f, g, h, i = state[6:15]
        x = (e * i - f * h) * u + (c * h - b * i) * v + (b * f - c * e) * w
        y = (f * g - d * i) * u + (a * i - c * g) * v + (c * d - a * f) * w
        z = (d * h - e * g) * u + (b * g - a * h) * v + (a * e - b * d) * w
        handedness = a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)
        length = math.copysign(math.sqrt(x * x + y * y + z * z), handedness)
        rays[k, 0], rays[k, 1], rays[k, 2] = state[0], state[1], state[2]
        rays[k, 3], rays[k, 4], rays[k, 5] = x / length - state[3], y / length - state[4], z / length - state[5]
    return rays


@helper
def _sight(
    tables: Tables,
    array: np.ndarray,
    bends: np.ndarray | None,
    index: int,
    scan: int,
    phase: float,
    point: np.ndarray,
    state: np.ndarray,
) -> tuple[float, float, float, bool]:
    """A point's metres off the array's plane, and along the array; its tangent there; and whether it faces us."""
    _platform_at(tables, scan, phase, state)
    x, y, z = point[0] - state[0], point[1] - state[1], point[2] - state[2]
    facing = x * point[0] + y * point[1] + z * point[2] * _FLATTENED <= 0
    distance = math.sqrt(x * x + y * y + z * z)
    x, y, z = x + distance * state[3], y + distance * state[4], z + distance * state[5]  # aberration
    seen = (
        state[6] * x + state[7] * y + state[8] * z,
        state[9] * x + state[10] * y + state[11] * z,
        state[12] * x + state[13] * y + state[14] * z,
    )
    u, v, w = _through_optics(tables, tables.normals, scan, phase, seen, False)
    u, v = u - array[0] * w, v - array[1] * w
    off, along = u * array[3] - v * array[2], u * array[2] + v * array[3]
    if bends is not None and w > 0:
        ahead, beside = _bend(bends, index, 1, along / w)
        off, along = off - beside * w, along - ahead * w
    # Half-angle tangents keep growing up to 180 degrees, so a search may start far away.
    gain = 2 * distance / (distance + w)
    return off * gain, along * gain, along / w if w > 0 else math.copysign(1e3, along), facing


@helper
def _solve(
    tables: Tables, detectors: Detectors, array: int, scan: int, point: np.ndarray, guess: Guess, state: np.ndarray
) -> tuple[Guess, float, float, bool]:
    """The moment at which an array sweeps over a point, by secants from a (phase, slope), of which the slope may be 0.

    Returns the next search's guess, the element, the metres along the array, and whether the point faces us.
    """
    phase, slope = guess
    place, bends = detectors.arrays[array], detectors.bends
    off, along, tangent, facing = _sight(tables, place, bends, array, scan, phase, point, state)
    if slope == 0:
        slope = (_sight(tables, place, bends, array, scan, phase + _PROBE, point, state)[0] - off) / _PROBE
    usual = slope
    for _ in range(30):
        step = -off / slope
        if abs(step) * detectors.samples < _CLOSE_SAMPLES:
            return (phase + step, slope), tangent / detectors.pitch + (detectors.elements - 1) / 2, along, facing
        if not abs(phase + step) < 1e4:
            break
        before, phase = off, phase + step
        off, along, tangent, facing = _sight(tables, place, bends, array, scan, phase, point, state)
        secant = (off - before) / step
        slope = secant if 0.1 < secant / usual < 10 else usual  # a noisy reading must not throw the search off
    return (np.nan, 0.0), np.nan, along, False


@helper
def _first_guess(tables: Tables, point: np.ndarray) -> tuple[int, float]:
    """The scan and phase at which the satellite is about nearest. From a high orbit any would do."""
    table, best, nearest = tables.platform, 0.5, np.inf
    if table[0, 0] ** 2 + table[0, 1] ** 2 + table[0, 2] ** 2 < 1.5e7**2:
        count = 1 + int(len(table) * tables.tick / 200)
        for k in range(count):
            row = table[int((k + 0.5) / count * len(table))]
            distance = (row[0] - point[0]) ** 2 + (row[1] - point[1]) ** 2 + (row[2] - point[2]) ** 2
            if distance < nearest:
                best, nearest = (k + 0.5) / count, distance
    return int(best * len(tables.starts)), best if len(tables.starts) == 1 else 0.5


@helper
def _nearest_scan(
    tables: Tables, detectors: Detectors, array: int, point: np.ndarray, state: np.ndarray
) -> tuple[int, Guess]:
    """The scan whose middle passes nearest a point, and the guess at its phase there, or NaN if none was found."""
    scan, phase = _first_guess(tables, point)
    guess, _, along, _ = _solve(tables, detectors, array, scan, point, (phase, 0.0), state)
    last = len(tables.starts) - 1
    other, best, least = scan + 1 if scan < last else max(scan - 1, 0), (scan, guess), abs(along)
    for _ in range(24):
        if other == scan or math.isnan(guess[0]):
            break
        guess, _, there, _ = _solve(tables, detectors, array, other, point, guess, state)
        if abs(there) < least and not math.isnan(guess[0]):
            best, least = (other, guess), abs(there)
        target = other - there * (other - scan) / (there - along)
        if not math.isfinite(target):
            break
        scan, along, other = other, there, int(min(max(target + 0.5, 0.0), float(last)))
    return best


@kernel
def locate(tables: Tables, detectors: Detectors, points: np.ndarray) -> np.ndarray:
    """For each point, the look that sees it farthest from an edge: (scan, array, element, sample, facing).

    Between two scans that do not overlap, the element runs on from one's last to the other's first.
    """
    found, state, count = np.full((len(points), 5), np.nan), np.empty(15), detectors.elements
    for k in range(len(points)):
        point, deepest = points[k], -np.inf
        for array in range(0, len(detectors.arrays) if math.isfinite(point[0]) else 0, detectors.staggered):
            scan, guess = _nearest_scan(tables, detectors, array, point, state)
            if math.isnan(guess[0]):
                continue
            guess, element, _, facing = _solve(tables, detectors, array, scan, point, guess, state)
            depth, phase = min(element, count - 1 - element), guess[0]
            if depth < 0 and len(detectors.arrays) == 1:
                element, phase = _across_join(tables, detectors, scan, point, guess, element, state)
            if depth > deepest:
                deepest = depth
                found[k, 0], found[k, 1], found[k, 2] = scan, array, element
                found[k, 3], found[k, 4] = phase * detectors.samples - 0.5, facing
    return found


@helper
def _across_join(
    tables: Tables, detectors: Detectors, scan: int, point: np.ndarray, guess: Guess, element: float, state: np.ndarray
) -> tuple[float, float]:
    last, side = detectors.elements - 1, 1 if element > 0 else -1
    outermost = not 0 <= scan + side < len(tables.starts)
    if outermost and (last > 0 or len(tables.starts) == 1):
        return element, guess[0]
    side = -side if outermost else side  # a single detector's spacing goes on beyond the image
    other, there, _, _ = _solve(tables, detectors, 0, scan + side, point, guess, state)
    here, there = (element - last, -there) if side > 0 else (-element, there - last)
    if not 0 < here + there <= WIDEST_GAP:
        return (element if abs(here) <= 0.5 or outermost else np.nan), guess[0]
    share = here / (here + there)
    return (last + share if side > 0 else -share), guess[0] + share * (other[0] - guess[0])


@kernel
def cover(tables: Tables, detectors: Detectors, points: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """Every look that may see some of each group of nearby `points`, which have the shape (groups, nodes, 3).

    A look counts if it comes within `slack` times the nodes' spread of them. Returns rows of (group, scan, array),
    with a staggered set's arrays together, and for each of them (element, sample, facing) at every node.
    """
    state, lines, count = np.empty(15), detectors.staggered, 0
    reach, last = WIDEST_GAP + (2 if lines > 1 else 0), detectors.elements - 1
    looks, nodes = np.empty((64 + 4 * len(points), 3), np.int64), np.empty((64 + 4 * len(points), 3, points.shape[1]))
    for group in range(len(points)):
        anchor = _anchor(points[group])
        for first in range(0, len(detectors.arrays) if anchor >= 0 else 0, lines):
            middle, start = _nearest_scan(tables, detectors, first, points[group, anchor], state)
            spread = np.inf
            for side in range(-1, 0 if math.isnan(start[0]) else 2, 2):
                for scan in range(middle if side < 0 else middle + 1, -1 if side < 0 else len(tables.starts), side):
                    guess, element, _, _ = _solve(tables, detectors, first, scan, points[group, anchor], start, state)
                    if not max(-element, element - last) <= 1.5 * spread + reach:
                        break
                    if count + lines > len(looks):
                        looks, nodes = np.concatenate((looks, looks)), np.concatenate((nodes, nodes))
                    for k in range(lines):
                        looks[count + k, 0], looks[count + k, 1], looks[count + k, 2] = group, scan, first + k
                        _solve_all(tables, detectors, first + k, scan, points[group], guess, state, nodes[count + k])
                    low, high = _extent(nodes[count, 0], slack)
                    left, right = _extent(nodes[count, 1], slack)
                    spread, near = max(high - element, element - low), high >= -reach and low <= last + reach
                    count += (
                        lines if near and right >= -_LINES_APART and left <= detectors.samples + _LINES_APART else 0
                    )
                    if not near and scan != middle:
                        break
    return looks[:count], nodes[:count]


@helper
def _anchor(points: np.ndarray) -> int:
    for offset in range(len(points)):
        if math.isfinite(points[(len(points) // 2 + offset) % len(points), 0]):
            return (len(points) // 2 + offset) % len(points)
    return -1


@helper
def _solve_all(
    tables: Tables,
    detectors: Detectors,
    array: int,
    scan: int,
    points: np.ndarray,
    guess: Guess,
    state: np.ndarray,
    nodes: np.ndarray,
) -> None:
    stride = 0.0
    for k in range(len(points)):
        nodes[0, k], nodes[1, k], nodes[2, k] = np.nan, np.nan, 0.0
        if math.isfinite(points[k, 0]):
            found, element, _, facing = _solve(
                tables, detectors, array, scan, points[k], (guess[0] + stride, guess[1]), state
            )
            if not math.isnan(element):
                stride, guess = found[0] - guess[0] if k % 5 else 0.0, found
                nodes[0, k], nodes[1, k], nodes[2, k] = element, found[0] * detectors.samples - 0.5, facing


@helper
def _extent(values: np.ndarray, slack: float) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for value in values:
        if math.isfinite(value):
            low, high = min(low, value), max(high, value)
    return low - slack * (high - low), high + slack * (high - low)
