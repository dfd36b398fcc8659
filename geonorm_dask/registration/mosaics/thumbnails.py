"""Reduced copies of scenes and of the mosaic, on one lattice. Overlaps, brightness and seams are worked out on them."""

import math
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from geonorm_dask.core.blocks import Window, tiles
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.io.formats.mosaic_store import DATE, SOURCE, Mosaic
from geonorm_dask.registration.passes import Visit, visited
from geonorm_dask.registration.scenes.views import coarser

_LONGEST_SIDE, _LEAST_FACTOR = 256, 4
_WHOLE = 0.9


class Thumbnail(NamedTuple):
    """`means` are (band, row, column) over squares of `factor` pixels, of which the share `cover` is valid.

    `window` counts those squares from the corner of the mosaic's grid.
    """

    window: Window
    factor: int
    means: np.ndarray
    cover: np.ndarray

    @property
    def whole(self) -> np.ndarray:
        return np.asarray(self.cover >= _WHOLE)

    @property
    def axes(self) -> list[np.ndarray]:
        """The mosaic's rows and columns through the middles of the squares."""
        return [(np.arange(*ends) + 0.5) * self.factor - 0.5 for ends in (self.window[:2], self.window[2:])]

    def over(self, window: Window) -> "Thumbnail":
        """A part of it."""
        index = window.within(self.window)
        return Thumbnail(window, self.factor, self.means[index], self.cover[index])

    def places(self, chosen: np.ndarray) -> np.ndarray:
        """The middles of some squares, in the mosaic's pixels."""
        return np.asarray((np.argwhere(chosen) + self.window[::2] + 0.5) * self.factor - 0.5)


def factor_for(windows: list[Window]) -> int:
    needed = max(max(window.shape) for window in windows) / _LONGEST_SIDE
    return min(max(2 ** math.ceil(math.log2(max(needed, 1))), _LEAST_FACTOR), BLOCK_SIDE)


def squares_of(window: Window, factor: int) -> Window:
    return Window(*(edge // factor for edge in window))


def grid_of_squares(grid: Grid, window: Window, factor: int) -> Grid:
    return coarser(grid.part(window.top, window.left, window.shape), factor)


def reduced(planes: list[da.Array], window: Window, factor: int) -> Thumbnail:
    """Computes. The planes cover `window`, whose edges are multiples of `factor`."""
    found, squares = np.empty((len(planes) + 1, *squares_of(window, factor).shape), np.float32), tiles(window.shape)
    visits = [Visit(partial(_means, factor), [(plane, tile) for plane in planes], tile) for tile in squares]
    for number, means in visited("thumbnail", visits):
        found[squares_of(squares[number], factor).within()] = means
    return Thumbnail(squares_of(window, factor), factor, found[:-1], found[-1])


def _means(factor: int, *planes: np.ndarray) -> np.ndarray:
    valid = np.isfinite(planes).all(axis=0)
    shape = (valid.shape[0] // factor, factor, valid.shape[1] // factor, factor)
    counts = valid.reshape(shape).sum(axis=1).sum(axis=-1)
    sums = [np.where(valid, plane, 0).reshape(shape).sum(axis=1, dtype=np.float64).sum(axis=-1) for plane in planes]
    return np.array([*(np.where(counts, total / np.maximum(counts, 1), np.nan) for total in sums), counts / factor**2])


def of_mosaic(mosaic: Mosaic, window: Window, factor: int) -> Thumbnail | None:
    """Computes. None if it holds nothing there."""
    if not (mosaic.extent and window.intersection(mosaic.extent).size):
        return None
    found = reduced([mosaic.pixels(name, window) for name in mosaic.content["bands"]], window, factor)
    return found if found.cover.any() else None


def marks_of(mosaic: Mosaic, window: Window, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """Computes. The source and the date in the middle of each square."""
    middles = np.s_[factor // 2 :: factor, factor // 2 :: factor]
    sources, dates = da.compute(*(mosaic.pixels(name, window)[middles] for name in (SOURCE, DATE)))
    return sources, dates


def overlapping(windows: list[Window]) -> list[tuple[int, int]]:
    """Pairs (later, earlier) whose windows meet."""
    tops, bottoms, lefts, rights = np.reshape(windows, (-1, 4)).T
    meet = (tops[:, None] < bottoms) & (lefts[:, None] < rights)
    return [(later, earlier) for later, earlier in np.argwhere(np.tril(meet & meet.T, -1)).tolist()]


def strongest(overlaps: dict[tuple[int, int], int], each: int) -> list[tuple[int, int]]:
    """The largest overlaps of each scene, and any that join groups. A deep stack would else have too many pairs."""
    counts: dict[int, int] = {}
    groups, kept = DisjointSet({index for pair in overlaps for index in pair}), []
    for pair in sorted(overlaps, key=lambda pair: (-overlaps[pair], pair)):
        if groups.merge(*pair) or min(counts.get(index, 0) for index in pair) < each:
            kept.append(pair)
            counts |= {index: counts.get(index, 0) + 1 for index in pair}
    return sorted(kept)
