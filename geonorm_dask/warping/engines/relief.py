"""Orthorectification: a mapping that depends on a DEM, and so is evaluated at every pixel.

Only the map projection is interpolated. A block's source window still comes from geometry alone: it
covers every height that the RPC was made for.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task

from geonorm_dask.core.blocks import Window, WindowReader, grown
from geonorm_dask.core.compiling import kernel
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.mapping import Reprojection
from geonorm_dask.geometry.sensors.rpc import RpcView
from geonorm_dask.warping.engines.base import Engine, Job
from geonorm_dask.warping.kernels.filters import RADII, STATISTICS
from geonorm_dask.warping.kernels.sampling import resample_at
from geonorm_dask.warping.kernels.statistics import summarise_at
from geonorm_dask.warping.terrain import Terrain

_NODE_SPACING = 16
_ROWS_AT_ONCE = 32  # so that the positions stay in the processor's cache
# A slope that faces the sensor may stretch a footprint this many times.
_STEEPEST = 2


class ReliefWarp(Engine):
    """The engine for an RPC over terrain."""

    def __init__(self, view: RpcView, grid: Grid, terrain: Terrain, chunks: Any = None) -> None:
        self._view, self._grid, self._scales = view, grid, _scales(view, grid)
        # Smaller blocks keep the source windows bounded when shrinking.
        chunks = chunks or max(BLOCK_SIDE // 2 ** max(int(np.log2(max(self._scales))), 0), 16)
        super().__init__((view, grid), grid.shape, chunks, (terrain.on(grid, chunks),))
        self._heights = WindowReader(self._inputs[0])
        self._levels = [Reprojection(grid, replace(view, height=height)) for height in view.rpc.height_range]

    def overlaps(self, method: int) -> bool:
        return any(self._window(tile, method).size for tile in self._tiles.values())

    def _window(self, tile: Window, method: int) -> Window:
        rows, columns = np.meshgrid(np.linspace(tile.top, tile.bottom, 9), np.linspace(tile.left, tile.right, 9))
        found = np.hstack([np.reshape(level.locate(rows, columns), (2, -1)) for level in self._levels])
        whole = Window.whole(self._view.shape)
        if not np.isfinite(found).all():  # the tile reaches far beyond the scene, which may still be inside it
            corners = self._grid.from_ground(
                *self._view.to_ground(np.array(whole[:2]), np.array(whole[2:]), LONGITUDE_LATITUDE), LONGITUDE_LATITUDE
            )
            near = np.isfinite(found).any() or (
                tile.top <= corners[0][0] <= tile.bottom and tile.left <= corners[1][0] <= tile.right
            )
            return whole if near else Window(0, 0, 0, 0)
        reach = RADII[method] * max(*self._scales, 1) * (_STEEPEST if method in STATISTICS else 1) + 4
        (top, left), (bottom, right) = np.floor(found.min(axis=1) - reach), np.ceil(found.max(axis=1) + reach)
        return Window(int(top), int(bottom), int(left), int(right)).intersection(whole)

    def _task(self, job: Job) -> Task | None:
        if not (window := self._window(job.tile, job.method)).size:
            return None
        # A footprint reaches half way to the pixels around it, so their heights are needed too.
        make, tile = (_summarise, grown(job.tile, 1)) if job.method in STATISTICS else (_orthorectify, job.tile)
        work = DataNode(None, (tile, window, self._view, self._grid, self._scales))
        return Task(job.key, make, job.read(window), self._heights.node(tile), work, job.method)


def _scales(view: RpcView, grid: Grid) -> tuple[float, float]:
    """Source rows and columns per output pixel, which hardly vary over one scene."""
    x, y = view.to_ground(np.array([view.shape[0] / 2]), np.array([view.shape[1] / 2]), grid.wkt)
    rows, columns = grid.from_ground(x, y, grid.wkt)
    steps = np.array([0, 1e-3, 0])
    found = np.array(Reprojection(grid, view).locate(rows + steps, columns + np.roll(steps, 1)))
    down, across = np.nan_to_num(np.hypot(*(found[:, 1:] - found[:, :1]).T) * 1e3, nan=1.0).clip(1e-3, 512).tolist()
    return down, across


def _orthorectify(pixels: np.ndarray, heights: np.ndarray, work: Any, method: int) -> np.ndarray:
    tile, window, view, grid, scales = work
    pixels, output = np.ascontiguousarray(pixels), np.empty((*pixels.shape[:-2], *tile.shape), pixels.dtype)
    for start, rows, columns in _positions(heights, tile, view, grid):
        output[..., start : start + _ROWS_AT_ONCE, :] = resample_at(pixels, window, rows, columns, scales, method)
    return output


def _summarise(pixels: np.ndarray, heights: np.ndarray, work: Any, method: int) -> np.ndarray:
    tile, window, view, grid, scales = work
    places = np.concatenate([found[1:] for found in _positions(heights, tile, view, grid)], axis=1)
    return summarise_at(pixels, window, places, _STEEPEST * max(*scales, 1), method)


def _positions(
    heights: np.ndarray, tile: Window, view: RpcView, grid: Grid
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For a few rows of a tile at a time: the first of them, and their source rows and columns."""
    low, high = view.rpc.height_range
    top, left = tile.top // _NODE_SPACING, tile.left // _NODE_SPACING
    nodes = np.mgrid[top : tile.bottom // _NODE_SPACING + 2, left : tile.right // _NODE_SPACING + 2] * float(
        _NODE_SPACING
    )
    longitude, latitude = grid.to_ground(nodes[0], nodes[1], LONGITUDE_LATITUDE)
    middle = view.rpc.offsets[2]
    longitude = (longitude - middle + 180) % 360 - 180 + middle
    for start in range(0, tile.shape[0], _ROWS_AT_ONCE):
        part = heights[start : start + _ROWS_AT_ONCE]
        first = tile.top + start - top * _NODE_SPACING, tile.left - left * _NODE_SPACING
        east, north = (_between_nodes(axis, *first, *part.shape) for axis in (longitude, latitude))
        rows, columns = view.pixels_of(east, north, part)
        if (part < low).any() or (part > high).any():
            seen = (rows >= 0) & (rows < view.shape[0]) & (columns >= 0) & (columns < view.shape[1])
            if (beyond := part[seen & ((part < low) | (part > high))]).size:
                raise GeonormError(
                    f"The DEM has a height of {beyond[0]:.0f} m, and the RPC holds from {low:.0f} to {high:.0f} m. "
                    "Check the DEM's units and its nodata value."
                )
        yield start, rows, columns


@kernel
def _between_nodes(nodes: np.ndarray, top: int, left: int, height: int, width: int) -> np.ndarray:
    values = np.empty((height, width))
    for row in range(height):
        i, down = (top + row) // _NODE_SPACING, (top + row) % _NODE_SPACING / _NODE_SPACING
        line = nodes[i] + down * (nodes[i + 1] - nodes[i])
        for column in range(width):
            j, right = np.uint64((left + column) // _NODE_SPACING), (left + column) % _NODE_SPACING / _NODE_SPACING
            values[row, column] = line[j] + right * (line[j + np.uint64(1)] - line[j])
    return values
