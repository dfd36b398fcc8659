"""Where a band's pixels lie in another band of the same strip."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import inlined, kernel
from geonorm_dask.geometry.earth.crs import Pair
from geonorm_dask.geometry.mapping import Mapping
from geonorm_dask.geometry.stored_table import StoredTable

#: A column, a line, a node row and a node column.
Origins = tuple[int, int, int, int]


@dataclass(frozen=True, eq=False)
class BandShift(Mapping):
    """From the base band to the moving one: affine, plus a profile by column, plus relief, plus wobble by line.

    `profile` and `wobble` hold (down, right) for each base column and each moving line. The line is the row
    that all but the wobble give. `relief` shifts down only, and its nodes are the middles of squares of
    `step` pixels. Each table is level beyond its ends. `origins` are the first column, line, node row and
    node column that the tables hold.
    """

    affine: np.ndarray
    profile: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    wobble: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    relief: np.ndarray | StoredTable = field(default_factory=lambda: np.zeros((2, 2), np.float32))
    step: int = 8
    origins: Origins = (0, 0, 0, 0)

    @property
    def spacing(self) -> int:
        return 2

    @property
    def scales(self) -> tuple[float, float]:
        """Moving rows and columns per base pixel."""
        down, across = np.hypot(*self.affine[:, :2].T).tolist()
        return down, across

    @property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float, Origins]:
        """Contiguous and writable, so that each kernel is compiled once."""
        affine, profile, wobble, relief = map(_plain, (self.affine, self.profile, self.wobble, self.relief))
        return affine, profile, wobble, relief, 1 / self.step, self.origins

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        found = self.trace(rows, columns)
        return found[0], found[1]

    def trace(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Moving rows, columns, and the lines by which the wobble is read."""
        rows, columns = np.broadcast_arrays(rows, columns)
        down, across = (np.array(part, np.float64, order="C").ravel() for part in (rows, columns))
        if isinstance(self.relief, np.ndarray):
            return _trace(down, across, *self._tables).reshape(3, *rows.shape)
        return self._trace_in_parts(down, across).reshape(3, *rows.shape)

    def _trace_in_parts(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """With a few rows of the relief in memory at a time."""
        column, line, top, left = self.origins
        nodes = np.nan_to_num((rows + 0.5) * (1 / self.step) - 0.5 - top).clip(0, self.relief.shape[0] - 2)
        firsts, found = nodes.astype(int) // _NODE_ROWS * _NODE_ROWS, np.empty((3, len(rows)))
        for first in np.unique(firsts).tolist():
            own, relief = firsts == first, self.relief[first : first + _NODE_ROWS + 1, :]
            part = replace(self, relief=relief, origins=(column, line, top + first, left))
            found[:, own] = _trace(rows[own], columns[own], *part._tables)
        return found

    def wobble_at(self, lines: np.ndarray) -> np.ndarray:
        return np.array([np.interp(lines - self.origins[1], np.arange(len(part)), part) for part in self.wobble])

    def on(self, tile: Window) -> np.ndarray:
        """`locate` for every pixel of a tile, and faster."""
        return _on_tile(tile.top, tile.bottom, np.arange(tile.left, tile.right, dtype=float), *self._tables)

    def on_edges(self, tile: Window, run: int) -> np.ndarray:
        """The same for each row, at the edges of runs of pixels."""
        return _on_tile(tile.top, tile.bottom, np.arange(tile.left, tile.right + 1, run) - 0.5, *self._tables)

    def nodes(self, tile: Window) -> Window:
        """The relief's nodes that a tile uses."""
        top, bottom, left, right = ((edge + 0.5) / self.step - 0.5 for edge in tile)
        return Window(math.floor(top), math.ceil(bottom) + 1, math.floor(left), math.ceil(right) + 1)

    def part(self, tile: Window) -> "BandShift":
        """The same mapping within a tile, with views of that part of the tables, so that a graph holds no copy."""
        column, line, top, left = self.origins
        nodes, columns = self.nodes(tile), _span(tile.left - 1, tile.right + 1, column, self.profile.shape[1])
        down, across = _span(*nodes[:2], top, self.relief.shape[0]), _span(*nodes[2:], left, self.relief.shape[1])
        smaller = replace(self, profile=self.profile[:, columns], relief=self.relief[down, across])
        low, high = smaller._steady_range(tile)[:, 0]
        lines = _span(math.floor(low) - _SPARE_LINES, math.ceil(high) + _SPARE_LINES, line, self.wobble.shape[1])
        origins = column + columns.start, line + lines.start, top + down.start, left + across.start
        return replace(smaller, wobble=self.wobble[:, lines], origins=origins)

    def compact(self) -> "BandShift":
        """With tables that need not be copied for each use, as a part's must."""
        return BandShift(*self._tables[:4], self.step, self.origins)

    def _steady_range(self, tile: Window) -> np.ndarray:
        corners = np.array([(row, column, 1) for row in tile[:2] for column in tile[2:]]) @ self.affine.T
        relief = np.asarray(self.relief)
        ends = [f(corners, axis=0) + f(self.profile, axis=1) + np.array([f(relief), 0]) for f in (np.min, np.max)]
        return np.array(ends)

    def reach(self, tile: Window, margin: float) -> Window:
        """The moving pixels within `margin` of a tile. It is tight only for the tile's `part`."""
        low, high = self._steady_range(tile)
        top, left = np.floor(low + self.wobble.min(axis=1) - margin).astype(int).tolist()
        bottom, right = np.ceil(high + self.wobble.max(axis=1) + margin + 1).astype(int).tolist()
        return Window(top, bottom, left, right)


# So that the relief of a part can still be changed.
_SPARE_LINES = 32
_NODE_ROWS = 256


def _plain(table: np.ndarray | StoredTable) -> np.ndarray:
    values = np.asarray(table)
    return values if values.flags.carray else values.copy()


def _span(start: int, stop: int, first: int, count: int) -> slice:
    """Two or more entries of a table that begins at `first`."""
    low = min(max(start - first, 0), count - 2)
    return slice(low, min(max(stop - first, low + 2), count))


@inlined
def _place(position: float, count: int) -> tuple[np.uint64, float]:
    position = min(max(position, 0.0), count - 1.0)
    index = min(int(position), count - 2)
    return np.uint64(index), position - index


@inlined
def _between(table: np.ndarray, index: np.uint64, share: float) -> float:
    return table[index] + share * (table[index + np.uint64(1)] - table[index])


@kernel
def _trace(
    rows: np.ndarray,
    columns: np.ndarray,
    affine: np.ndarray,
    profile: np.ndarray,
    wobble: np.ndarray,
    relief: np.ndarray,
    per_step: float,
    origins: Origins,
) -> np.ndarray:
    out = np.full((3, len(rows)), np.nan)
    for k in range(len(rows)):
        row, column = rows[k], columns[k]
        if abs(row) + abs(column) < np.inf:
            i, down = _place((row + 0.5) * per_step - 0.5 - origins[2], relief.shape[0])
            j, right = _place((column + 0.5) * per_step - 0.5 - origins[3], relief.shape[1])
            upper, lower = _between(relief[i], j, right), _between(relief[i + np.uint64(1)], j, right)
            j, right = _place(column - origins[0], profile.shape[1])
            line = affine[0, 0] * row + affine[0, 1] * column + affine[0, 2] + _between(profile[0], j, right)
            line += upper + down * (lower - upper)
            across = affine[1, 0] * row + affine[1, 1] * column + affine[1, 2] + _between(profile[1], j, right)
            i, down = _place(line - origins[1], wobble.shape[1])
            out[0, k], out[1, k] = line + _between(wobble[0], i, down), across + _between(wobble[1], i, down)
            out[2, k] = line
    return out


@kernel
def _on_tile(
    top: int,
    bottom: int,
    places: np.ndarray,
    affine: np.ndarray,
    profile: np.ndarray,
    wobble: np.ndarray,
    relief: np.ndarray,
    per_step: float,
    origins: Origins,
) -> np.ndarray:
    width, held = len(places), -1
    out, steady, around = np.empty((2, bottom - top, width)), np.empty((2, width)), np.empty((2, width))
    for m in range(width):
        j, share = _place(places[m] - origins[0], profile.shape[1])
        for axis in range(2):
            steady[axis, m] = affine[axis, 1] * places[m] + affine[axis, 2] + _between(profile[axis], j, share)
    downs, rights, first = wobble[0], wobble[1], origins[1]
    for row in range(top, bottom):
        i, down = _place((row + 0.5) * per_step - 0.5 - origins[2], relief.shape[0])
        if i != held:
            held = int(np.int64(i))
            for m in range(width):
                j, share = _place((places[m] + 0.5) * per_step - 0.5 - origins[3], relief.shape[1])
                around[0, m], around[1, m] = _between(relief[held], j, share), _between(relief[held + 1], j, share)
        rows, columns, along, across = out[0, row - top], out[1, row - top], affine[0, 0] * row, affine[1, 0] * row
        for m in range(width):
            rows[m] = along + steady[0, m] + (around[0, m] + down * (around[1, m] - around[0, m]))
        for m in range(width):
            j, share = _place(rows[m] - first, len(downs))
            columns[m] = across + steady[1, m] + _between(rights, j, share)
            rows[m] += _between(downs, j, share)
    return out
