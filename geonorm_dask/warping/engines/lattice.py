"""Approximating a mapping by square cells of 5 x 5 exact nodes.

Cells are anchored to the output's first pixel and judged by their own nodes alone, so every block
that touches a cell builds the same one. A cell that is not smooth enough is split in four. At four
pixels across its nodes are its pixels, so edges and singularities end up exact.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import helper, kernel, variable
from geonorm_dask.geometry.mapping import Mapping

#: Source pixels by which an interpolated position may miss the exact one.
TOLERANCE = 0.02

EXACT_SIZE = 4
_LARGEST_SIZE = 128
# Source pixels that one cell may span, and that one output pixel may average over, along each axis.
_WIDEST_SPAN = 2048
_WIDEST_SCALE = 512.0
_EVERYWHERE = np.array([-np.inf, np.inf, -np.inf, np.inf])

NODES = np.stack(np.meshgrid(np.arange(5.0), np.arange(5.0), indexing="ij")) / 4
RING = np.array([(i, j) for i in range(-1, 6) for j in range(-1, 6) if {i, j} & {-1, 5}]).T / 4
_QUARTERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
# The parabola through nodes 0, 2 and 4, evaluated at all five.
_PARABOLA = np.array([[1, 0, 0], [0.375, 0.75, -0.125], [0, 1, 0], [-0.125, 0.75, 0.375], [0, 0, 1]])


class Cells(NamedTuple):
    """`nodes` holds source row, source column, and the source rows and columns per output pixel."""

    corners: np.ndarray  # (cells, 2) in the output
    sizes: np.ndarray  # (cells,)
    nodes: np.ndarray  # (cells, 4, 5, 5)
    extents: np.ndarray  # (cells, 6): least and greatest row, the same for columns, the two largest scales
    errors: np.ndarray  # (cells,) in source pixels

    def over(self, tile: Window) -> "Cells":
        keep = _touching(self.corners, self.sizes, tile)
        return Cells(*(part[keep] for part in self))


@dataclass(frozen=True)
class Lattice:
    """Builds the cells of one mapping. `limits` are the source pixels that it may use.

    With `overhang`, output pixels count whose centres are beyond the limits, if their footprints are not.
    """

    mapping: Mapping
    output_shape: tuple[int, int]
    limits: Window
    overhang: bool = False

    def cells(self, tile: Window, tolerance: float = TOLERANCE) -> Cells:
        """The cells that touch a tile of the output and see the source."""
        size = root_size(self.mapping.spacing, self.output_shape)
        corners, levels = root_corners(tile, size), []
        while len(corners):
            finished, rough = self._level(corners, size, tolerance)
            levels.append(finished)
            size //= 2
            corners = quarters(corners[rough], size, tile)
        return Cells(*(np.concatenate(parts) for parts in zip(*levels, strict=True)))

    def _locate(self, corners: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (np.add.outer(corners[:, axis], offsets[axis]) for axis in (0, 1))
        found = self.mapping.locate(rows.ravel(), columns.ravel())
        return found[0].reshape(rows.shape), found[1].reshape(rows.shape)

    def _level(self, corners: np.ndarray, size: int, tolerance: float) -> tuple[Cells, np.ndarray]:
        nodes = np.empty((len(corners), 4, 5, 5))
        nodes[:, 0], nodes[:, 1] = self._locate(corners, size * NODES)
        limits = np.array(self.limits) - 0.5
        errors, extents, counts = _assess(nodes, size, _EVERYWHERE if self.overhang else limits)
        # The bounding box of a cell's nodes, grown by its error, holds all its pixels.
        slack = 2 * errors + 1 + self.overhang * extents[:, 4:].max(axis=1)
        near = (extents[:, 1] + slack >= limits[0]) & (extents[:, 0] - slack <= limits[1])
        near &= (extents[:, 3] + slack >= limits[2]) & (extents[:, 2] - slack <= limits[3])
        if size == EXACT_SIZE:
            finished, rough = np.isfinite(extents[:, 0]) & near, np.zeros(len(corners), bool)
        else:
            spans = np.maximum(extents[:, 1] - extents[:, 0], extents[:, 3] - extents[:, 2])
            finished = (counts == 25) & near & (errors <= tolerance) & (spans <= _WIDEST_SPAN)
            rough = ((counts == 25) & near & ~finished) | ((counts > 0) & (counts < 25))
            if (blind := counts == 0).any():
                # The limb can bulge into a cell between two nodes; then points just outside it are valid.
                rough[blind] = np.isfinite(self._locate(corners[blind], size * RING)[0]).any(axis=1)
        sizes = np.full(int(finished.sum()), size)
        return Cells(corners[finished], sizes, nodes[finished], extents[finished], errors[finished]), rough


def root_size(spacing: float, output_shape: tuple[int, int]) -> int:
    # A small output gets small cells, so that the Earth cannot hide between two nodes.
    wanted = min(_LARGEST_SIZE, 4 * spacing, max(output_shape) / 4)
    return int(max(EXACT_SIZE, 2 ** math.floor(math.log2(wanted)) if wanted > 1 else 0))


def root_corners(tile: Window, size: int) -> np.ndarray:
    starts = (np.arange(low // size * size, high, size) for low, high in (tile[:2], tile[2:]))
    return np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 2)


def quarters(corners: np.ndarray, size: int, tile: Window) -> np.ndarray:
    """The quarters, of `size`, that touch the tile."""
    corners = (corners[:, None] + size * _QUARTERS).reshape(-1, 2)
    return np.asarray(corners[_touching(corners, size, tile)])


def _touching(corners: np.ndarray, sizes: np.ndarray | int, tile: Window) -> np.ndarray:
    rows, columns = corners.T
    return np.asarray(
        (rows < tile.bottom) & (rows + sizes > tile.top) & (columns < tile.right) & (columns + sizes > tile.left)
    )


@kernel
def _assess(nodes: np.ndarray, size: int, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fill in the scales. Return each cell's error, extent and number of valid nodes."""
    errors = np.zeros(len(nodes))
    extents = np.empty((len(nodes), 6))
    counts = np.zeros(len(nodes), np.int64)
    for cell in range(len(nodes)):
        _fill_scales(nodes[cell], size / 4)
        counts[cell] = _fill_extent(nodes[cell], size == EXACT_SIZE, limits, extents[cell])
        if counts[cell] == 25 and size > EXACT_SIZE:
            errors[cell] = parabola_error(nodes[cell])
    return errors, extents, counts


@helper
def parabola_error(nodes: np.ndarray) -> float:
    """How far a biquadratic misses the nodes it was not fitted to. The quartic that we use does better."""
    worst = 0.0
    for i in range(5):
        for j in range(5):
            row, column = -nodes[0, i, j], -nodes[1, i, j]
            for k in range(9):
                weight = _PARABOLA[i, k // 3] * _PARABOLA[j, k % 3]
                row += weight * nodes[0, k // 3 * 2, k % 3 * 2]
                column += weight * nodes[1, k // 3 * 2, k % 3 * 2]
            worst = max(worst, row * row + column * column)
    return math.sqrt(worst)


@helper
def _fill_scales(nodes: np.ndarray, spacing: float) -> None:
    for i in range(5):
        for j in range(5):
            down = _shorter_step(nodes, min(max(i, 1), 3), j, variable(1), variable(0))
            across = _shorter_step(nodes, i, min(max(j, 1), 3), variable(0), variable(1))
            for axis in range(2):
                length = math.sqrt(down[axis] ** 2 + across[axis] ** 2)
                nodes[2 + axis, i, j] = min(length / spacing, _WIDEST_SCALE)


@helper
def _shorter_step(nodes: np.ndarray, i: int, j: int, down: int, right: int) -> tuple[float, float]:
    """The shorter of the steps to a node's two neighbours, so that a jump is not taken for a scale."""
    best, shortest = (0.0, 0.0), np.inf
    for side in (-1, 1):
        row = nodes[0, i + side * down, j + side * right] - nodes[0, i, j]
        column = nodes[1, i + side * down, j + side * right] - nodes[1, i, j]
        if row * row + column * column < shortest:
            best, shortest = (row, column), row * row + column * column
    return best


@helper
def _fill_extent(nodes: np.ndarray, exact: bool, limits: np.ndarray, extent: np.ndarray) -> int:
    extent[0], extent[1], extent[2], extent[3] = np.inf, -np.inf, np.inf, -np.inf
    extent[4], extent[5] = 0.0, 0.0
    count = 0
    for i in range(5):
        for j in range(5):
            row, column = nodes[0, i, j], nodes[1, i, j]
            if not (math.isfinite(row) and math.isfinite(column)):
                continue
            count += 1
            inside = limits[0] - 1 <= row <= limits[1] + 1 and limits[2] - 1 <= column <= limits[3] + 1
            if inside or not exact:
                extent[0], extent[1] = min(extent[0], row), max(extent[1], row)
                extent[2], extent[3] = min(extent[2], column), max(extent[3], column)
                extent[4], extent[5] = max(extent[4], nodes[2, i, j]), max(extent[5], nodes[3, i, j])
    return count
