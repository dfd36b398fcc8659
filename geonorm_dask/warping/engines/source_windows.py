"""Which source pixels each output block needs, from geometry alone."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.blocks import Window, edges
from geonorm_dask.core.gathering import Chunks
from geonorm_dask.core.limits import WINDOW_PIXELS
from geonorm_dask.warping.engines.lattice import EXACT_SIZE, TOLERANCE, Cells, Lattice

# Planning needs positions only roughly, and pays for that with a margin around each window.
_PLANNING_TOLERANCE = 1.0
_PLANNING_MARGIN = 6.0

# Cells that turn out exact enough go into the graph instead of being built again, up to 3 MB of them.
_KEPT_CELLS = 3500


class Piece(NamedTuple):
    """One task's work: a tile of the output from a window of the source."""

    tile: Window
    window: Window
    cells: Cells | None


class Block(NamedTuple):
    tile: Window
    pieces: list[Piece]


def plan_blocks(lattice: Lattice, chunks: Chunks, radius: float) -> dict[tuple[int, int], Block]:
    """The pieces of every output block. A block that sees nothing of the source has none."""
    row_edges, column_edges = edges(chunks[0]), edges(chunks[1])
    blocks, allowance = {}, _KEPT_CELLS
    for row, (top, bottom) in enumerate(pairwise(row_edges)):
        strip_cells = lattice.cells(Window(top, bottom, 0, column_edges[-1]), _PLANNING_TOLERANCE)
        for column, (left, right) in enumerate(pairwise(column_edges)):
            tile = Window(top, bottom, left, right)
            pieces = []
            for part, window, cells in _bounded_parts(lattice, strip_cells, tile, radius):
                kept = len(cells.sizes) <= allowance and cells.errors.max() <= TOLERANCE
                allowance -= len(cells.sizes) if kept else 0
                pieces.append(Piece(part, window, cells if kept else None))
            blocks[row, column] = Block(tile, pieces)
    return blocks


def _bounded_parts(
    lattice: Lattice, cells: Cells, tile: Window, radius: float
) -> Iterator[tuple[Window, Window, Cells]]:
    cells = cells.over(tile)
    window = source_window(lattice, cells, radius)
    if window.size == 0:
        return
    # The window of part of a cell would be that of the whole.
    if window.size <= WINDOW_PIXELS or len(cells.sizes) == 1 or max(tile.shape) <= EXACT_SIZE:
        yield tile, window, cells
        return
    (row, down), (column, across) = _coarsest_edge(tile.top, tile.bottom), _coarsest_edge(tile.left, tile.right)
    if down >= across:
        halves = tile._replace(bottom=row), tile._replace(top=row)
    else:
        halves = tile._replace(right=column), tile._replace(left=column)
    for half in halves:
        yield from _bounded_parts(lattice, cells, half, radius)


def _coarsest_edge(start: int, stop: int) -> tuple[int, int]:
    """The place between two others that is a multiple of the highest power of two, and so cuts the fewest cells."""
    power = (start ^ (stop - 1)).bit_length() - 1
    return (stop - 1) >> max(power, 0) << max(power, 0), power


def source_window(lattice: Lattice, cells: Cells, radius: float) -> Window:
    """The source pixels under the cells and their kernels."""
    if not len(cells.sizes):
        return Window(0, 0, 0, 0)
    spans = []
    for axis in (0, 1):
        low, high, scale = (cells.extents[:, index] for index in (2 * axis, 2 * axis + 1, 4 + axis))
        # Between its nodes a curved cell reaches a little past them, and its scale differs a little.
        reach = radius * (1.25 * np.maximum(scale, 1) + 1) + 0.03 * (high - low) + _PLANNING_MARGIN
        spans += [math.floor((low - reach).min()), math.ceil((high + reach).max()) + 1]
    window = Window(*spans)
    if lattice.mapping.wraps:
        return window.intersection(lattice.limits._replace(left=window.left, right=window.right))
    return window.intersection(lattice.limits)
