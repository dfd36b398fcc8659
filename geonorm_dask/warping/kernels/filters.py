"""The resampling methods, and one value by any of them: at edges, beside nodata, and widened for shrinking."""

import math

import numpy as np

from geonorm_dask.core.compiling import helper

#: A window's top, left, height and width, and the steps between its rows and between its planes.
Layout = tuple[int, ...]
#: A row and a column of the window, and the two scales there.
Where = tuple[float, float, float, float]

NEAREST, BILINEAR, CUBIC, LANCZOS, AVERAGE, MODE, MINIMUM, MAXIMUM = range(8)
METHODS = {"nearest": NEAREST, "bilinear": BILINEAR, "cubic": CUBIC, "lanczos": LANCZOS, "average": AVERAGE}
METHODS |= {"mode": MODE, "min": MINIMUM, "max": MAXIMUM}

#: The methods that pick one of the values under an output pixel. Their kernels are in `statistics`.
STATISTICS = (MODE, MINIMUM, MAXIMUM)

#: Each method's radius in source pixels, before it is widened.
RADII = (0.0, 1.0, 2.0, 3.0, 0.5, 1.5, 1.5, 1.5)

# A kernel keeps its own width up to the first scale, and has the output pixel's from the second.
WIDEN_FROM, _WIDEN_TO = 1.2, 1.5

_TABLE_STEPS = 1024
_DISTANCES = np.arange(3 * _TABLE_STEPS + 2) / _TABLE_STEPS
_LANCZOS = np.where((_DISTANCES < 3) & (_DISTANCES % 1 != 0), np.sinc(_DISTANCES) * np.sinc(_DISTANCES / 3), 0.0)
_LANCZOS[0] = 1.0


@helper
def sample_at(pixels: np.ndarray, layout: Layout, where: Where, method: int, weights: np.ndarray) -> float:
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
    ramp = 1 + (scale - WIDEN_FROM) * (_WIDEN_TO - 1) / (_WIDEN_TO - WIDEN_FROM)
    return max(1.0, min(scale, ramp))


@helper
def _convolve(
    pixels: np.ndarray, layout: Layout, place: Where, method: int, weights: np.ndarray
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
