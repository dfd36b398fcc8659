"""The survey's tables made ready for fitting: bad lines bridged, repeats merged, brightness in standard units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.compiling import summing_kernel
from geonorm_dask.radiometry.stripes.survey import Tables

#: A response has an offset, a gain and a curvature.
TERMS = 3

# Below this share, repeated lines are accidents and still count as detectors.
_ENLARGED_SHARE = 0.2
_WIDEST_BRIDGE = 5


class Brightness(NamedTuple):
    """A response is a polynomial in (value - centre) / spread. Beyond `low` and `high` it goes on straight."""

    centre: float = 0.0
    spread: float = 1.0
    low: float = 0.0
    high: float = 0.0

    @classmethod
    def of(cls, levels: np.ndarray) -> "Brightness":
        values = thinned(levels)
        values = values[np.isfinite(values)].astype(np.float64)
        if not values.size:
            return cls()
        low, high = np.percentile(values, [0.1, 99.9]).tolist()
        values = values.clip(low, high)
        return cls(float(values.mean()), float(values.std()) or abs(high) or 1.0, low, high)

    @property
    def size(self) -> float:
        """What per cent refers to: the mean, unless the values swing about zero."""
        return max(abs(self.centre), self.spread)


def thinned(table: np.ndarray, most: int = 40_000) -> np.ndarray:
    """Enough values for a quantile. The step is odd, so that it visits every column."""
    step = table.size // most | 1
    while step > 1 and np.gcd(step, table.shape[-1]) > 1:
        step += 2
    return table.ravel()[::step]


def trust(weight: np.ndarray, residuals: np.ndarray, half_weight_miss: float = 2.0) -> np.ndarray:
    """The scene's slopes have long tails, so a cell that misses by so many typical misses keeps half its weight."""
    squares = weight * residuals**2
    some = thinned(squares)
    typical = np.median(some[some > 0]) if some.any() else 1.0
    return np.asarray(weight / (1 + squares * np.float32(1 / (half_weight_miss**2 * max(typical, 1e-3)))))


@dataclass(frozen=True, eq=False)
class Comparisons:
    """A row for each pair of `ends`, which number the distinct lines. `numbers` has that number for each line.

    Differences and brightness are in units of the brightness's spread, and weights are inverse variances.
    """

    ends: np.ndarray
    numbers: np.ndarray
    weight: np.ndarray
    difference: np.ndarray
    brightness: np.ndarray
    cell: int
    #: The standard brightness of a value of zero.
    zero: float
    #: Samples of a line that go to one half before the other takes its turn, if more than a sixteenth of it.
    block: float = 0

    @cached_property
    def chained(self) -> np.ndarray:
        """The pairs that the next pair continues."""
        neighbours = self.ends[:, 1] == self.ends[:, 0] + 1
        return np.flatnonzero((self.ends[:-1, 1] == self.ends[1:, 0]) & neighbours[:-1] & neighbours[1:])

    @cached_property
    def sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's normal equations for the difference of its responses, apart for two interleaved halves."""
        cells = self.weight.shape[1]
        block = max(min(max(int(max(self.block, 32) // self.cell), cells // 16), cells // 2), 1)
        halves = (np.arange(cells) // block % 2 == [[0], [1]]).astype(np.float32)
        moments = _moments(self.weight, self.difference, self.brightness, halves)
        return moments[:, :, np.add.outer(np.arange(TERMS), np.arange(TERMS))], moments[:, :, 5:]

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's mean difference, and its weight."""
        weights, totals = self.sums[0][:, :, 0, 0].sum(axis=0), self.sums[1][:, :, 0].sum(axis=0)
        return totals / np.maximum(weights, 1e-300), weights

    def sample(self, most: int) -> "Comparisons":
        """About `most` pairs, in evenly spread runs."""
        step = len(self.ends) // most
        chosen = np.arange(len(self.ends)) // 16 % max(step, 1) == 0
        names = ("ends", "weight", "difference", "brightness")
        return self if step < 2 else replace(self, **{name: getattr(self, name)[chosen] for name in names})


def comparisons(tables: Tables, bad_lines: np.ndarray, brightness: Brightness) -> Comparisons:
    ends, parts = tables.layout.links[:, :2], [tables.weight, tables.difference, tables.brightness]
    bad = np.zeros(len(tables.level), bool)
    bad[bad_lines] = True
    repeats = ~tables.difference.any(axis=1) & tables.weight.any(axis=1) & (ends[:, 1] == ends[:, 0] + 1)
    fresh = np.ones(len(bad), bool)
    fresh[ends[repeats, 1]] = repeats.sum() < _ENLARGED_SHARE * len(ends)
    if not (kept := ~repeats & ~bad[ends].any(axis=1)).all():
        bridges, more = _bridges(tables, bad)
        ends = np.vstack([ends[kept], bridges])
        parts = [np.vstack([part[kept], extra]) for part, extra in zip(parts, more, strict=True)]
    numbers, (centre, spread, low, high) = np.cumsum(fresh) - 1, map(np.float32, brightness)
    weight = _capped(parts[0], brightness.spread) * spread**2
    standard = (parts[2].clip(low, high) - centre) / spread
    return Comparisons(
        numbers[ends], numbers, weight, parts[1] / spread, standard, tables.cell, float(-centre / spread)
    )


def _capped(weight: np.ndarray, spread: float) -> np.ndarray:
    """No cell may count for very much more than the usual one."""
    some = thinned(weight)
    usual = np.quantile(some[some > 0], 0.35) if some.any() else 1.0
    least_variance = np.float32(max(0.01 / usual, 1e-10 * spread**2))
    return weight / (1 + weight * least_variance)


def _bridges(tables: Tables, bad: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Pairs of good lines on either side of bad ones, from their plain means."""
    links, good = tables.layout.links, np.flatnonzero(~bad)
    linked = np.zeros(len(bad), int)
    linked[links[(links[:, 1] == links[:, 0] + 1) & (links[:, 2] == 0), 1]] = 1
    gaps, unbroken = np.diff(good), np.diff(np.cumsum(linked)[good])
    chosen = (gaps > 1) & (gaps <= _WIDEST_BRIDGE) & (unbroken == gaps)
    first, second = good[:-1][chosen], good[1:][chosen]
    texture = (tables.texture[first] + tables.texture[second]) * gaps[chosen, None].astype(np.float32)
    weight = np.divide(tables.cell / 2, texture, out=np.zeros_like(texture), where=texture > 0)
    levels = np.nan_to_num(tables.level[first]), np.nan_to_num(tables.level[second])
    return np.stack([first, second], axis=1), [weight, levels[1] - levels[0], (levels[0] + levels[1]) / 2]


@summing_kernel
def _moments(weight: np.ndarray, difference: np.ndarray, brightness: np.ndarray, halves: np.ndarray) -> np.ndarray:
    pairs, cells = weight.shape
    out = np.empty((2, pairs, 8))
    for half in range(2):
        chosen = halves[half]
        for pair in range(pairs):
            w0 = w1 = w2 = w3 = w4 = d0 = d1 = d2 = 0.0
            for cell in range(cells):
                w, z = np.float64(weight[pair, cell] * chosen[cell]), np.float64(brightness[pair, cell])
                d, square = w * difference[pair, cell], z * z
                w0, w1, w2, w3, w4 = w0 + w, w1 + w * z, w2 + w * square, w3 + w * square * z, w4 + w * square * square
                d0, d1, d2 = d0 + d, d1 + d * z, d2 + d * square
            for k, value in enumerate((w0, w1, w2, w3, w4, d0, d1, d2)):
                out[half, pair, k] = value
    return out
