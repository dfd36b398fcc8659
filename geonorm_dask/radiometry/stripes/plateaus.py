"""Values that are no measurement: saturation, and space or a collar that was filled with one number.

Stripes differ from line to line, so only such a value can cover a patch that spans several lines.
"""

from collections import Counter

import numpy as np

from geonorm_dask.core.compiling import kernel

_PATCH, _PATCH_STEP = 8, 32
# Rounding flattens a few patches of calm water too.
_FILL_SHARE = 0.01
_LEAST_CORNERS = 4


#: How often a value was "flat" over a patch, or the "low" or "high" end; and the number of "patches".
Tallies = Counter[tuple[str, float]]


def tile_plateaus(pixels: np.ndarray) -> tuple[Tallies, np.ndarray]:
    """A tile's tallies for `held_values`, and its lowest and highest value if they are clipped, or else NaN."""
    rows, columns = (np.arange(0, size - _PATCH + 1, _PATCH_STEP) for size in pixels.shape)
    inside = np.arange(_PATCH)
    patches = pixels[(rows[:, None] + inside)[:, None, :, None], (columns[:, None] + inside)[None, :, None, :]]
    flat = patches[(patches == patches[:, :, :1, :1]).all(axis=(2, 3)), 0, 0]
    tallies: Tallies = Counter(("flat", value) for value in flat.tolist())
    tallies["patches", 0.0] = rows.size * columns.size
    ends = np.array([np.fmin.reduce(pixels, axis=None), np.fmax.reduce(pixels, axis=None)])
    corners = np.array(_count_corners(np.ascontiguousarray(pixels), ends))
    for name, value, count in zip(("low", "high"), ends.tolist(), corners.tolist(), strict=True):
        if np.isfinite(value):
            tallies[name, value] = count
    return tallies, np.where(corners >= _LEAST_CORNERS, ends, np.nan).astype(np.float32)


def held_values(tallies: Tallies) -> tuple[float, ...]:
    """The image's extremes if they are clipped, and its fill."""
    held: set[float] = set()
    for name, extreme in (("low", min), ("high", max)):
        value = extreme((value for kind, value in tallies if kind == name), default=None)
        if value is not None and tallies[name, value] >= _LEAST_CORNERS:
            held.add(value)
    count, value = max(((count, value) for (kind, value), count in tallies.items() if kind == "flat"), default=(0, 0))
    if count > max(_FILL_SHARE * tallies["patches", 0.0], 2):
        held.add(value)
    return tuple(sorted(held))


@kernel
def _count_corners(pixels: np.ndarray, ends: np.ndarray) -> tuple[int, int]:
    """How often each value is repeated both to the right and below."""
    low, high, lows, highs = ends[0], ends[1], 0, 0
    for row in range(pixels.shape[0] - 1):
        here, below = pixels[row], pixels[row + 1]
        for m in range(len(here) - 1):
            same = (here[m] == here[m + 1]) & (here[m] == below[m])
            lows += same & (here[m] == low)
            highs += same & (here[m] == high)
    return lows, highs
