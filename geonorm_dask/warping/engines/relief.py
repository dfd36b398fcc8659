"""Orthorectification: a mapping that depends on a DEM, and so is evaluated at every pixel.

Only the map projection is interpolated. A block's source window still comes from geometry alone: it
covers every height for which the sensor holds.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from geonorm_dask.core.blocks import Window, WindowReader, grown
from geonorm_dask.core.compiling import kernel
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.types import ChunkSize
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Geometry
from geonorm_dask.geometry.mapping import Reprojection
from geonorm_dask.warping.engines.base import Engine, Job
from geonorm_dask.warping.kernels.filters import RADII, STATISTICS
from geonorm_dask.warping.kernels.sampling import resample_at
from geonorm_dask.warping.kernels.statistics import summarise_at
from geonorm_dask.warping.terrain import Terrain

_NODE_SPACING = 16
# Output pixels by which the projection may be missed between its nodes.
_NODE_TOLERANCE = 0.005
_SIDES = (slice(-1), slice(1, None))
_ROWS_AT_ONCE = 32  # so that the positions stay in the processor's cache
# A slope that faces the sensor may stretch a footprint this many times.
_STEEPEST = 2


class _Scene(NamedTuple):
    """`middle` is a longitude in it, and `smooth` says that the projection may be interpolated between nodes."""

    view: Geometry
    grid: Grid
    scales: tuple[float, float]
    limits: tuple[float, float]
    middle: float
    smooth: bool


class ReliefWarp(Engine):
    """The engine for any sensor over terrain."""

    def __init__(self, view: Geometry, grid: Grid, terrain: Terrain, chunks: ChunkSize = None) -> None:
        self._scene = _scene(view, grid)
        # Smaller blocks keep the source windows bounded when shrinking.
        chunks = chunks or max(BLOCK_SIDE // 2 ** max(int(np.log2(max(self._scene.scales))), 0), 16)
        super().__init__((view, grid), grid.shape, chunks, (terrain.on(grid, chunks),))
        self._heights = WindowReader(self._inputs[0])

    def overlaps(self, method: int) -> bool:
        return any(self._window(tile, method).size for tile in self._tiles.values())

    @cached_property
    def _cells(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The edges of some cells of the source, and the least and greatest output pixels that each may show.

        This is the way that every sensor knows, also where its inverse would stray.
        """
        view, grid = self._scene.view, self._scene.grid
        edges = [np.linspace(-0.5, size - 0.5, int(np.clip(size // 64, 16, 128)) + 1) for size in view.shape]
        ground = view.to_ground(*np.meshgrid(*edges, self._scene.limits, indexing="ij"))
        places = np.array(grid.from_crs(*ground, LONGITUDE_LATITUDE))
        corners = np.concatenate([places[:, down, across] for down in _SIDES for across in _SIDES], axis=-1)
        low, high = np.fmin.reduce(corners, axis=-1), np.fmax.reduce(corners, axis=-1)
        # A cell's outline is curved, and one that holds the horizon reaches any distance.
        margin = np.where(np.isnan(corners).any(axis=-1), np.inf, 0.02 * (high - low) + 2)
        return edges, low - margin, high + margin

    def _window(self, tile: Window, method: int) -> Window:
        (down, across), low, high = self._cells
        under = (high[0] >= tile.top) & (low[0] <= tile.bottom) & (high[1] >= tile.left) & (low[1] <= tile.right)
        rows, columns = np.nonzero(under)
        if not rows.size:
            return Window(0, 0, 0, 0)
        reach = RADII[method] * max(*self._scene.scales, 1) * (_STEEPEST if method in STATISTICS else 1) + 4
        ends = down[rows.min()], down[rows.max() + 1], across[columns.min()], across[columns.max() + 1]
        window = grown(Window(*map(int, ends)), int(reach) + 2)
        return window.intersection(Window.whole(self._scene.view.shape))

    def _task(self, job: Job) -> Task | None:
        if not (window := self._window(job.tile, job.method)).size:
            return None
        # A footprint reaches half way to the pixels around it, so their heights are needed too.
        make, tile = (_summarise, grown(job.tile, 1)) if job.method in STATISTICS else (_orthorectify, job.tile)
        shared = f"warp-model-{self._token}"  # a sensor can be large, and so goes into the graph once
        job.graph[shared] = DataNode(shared, self._scene)
        return Task(
            job.key, make, job.read(window), self._heights.node(tile), TaskRef(shared), tile, window, job.method
        )


def _scene(view: Geometry, grid: Grid) -> _Scene:
    # The middle first, and then a lattice in case that sees only sky.
    shares = np.hstack([[[0.5], [0.5]], np.reshape(np.meshgrid(*[np.linspace(0.02, 0.98, 7)] * 2), (2, -1))])
    x, y = view.to_crs(shares[0] * view.shape[0], shares[1] * view.shape[1], grid.wkt)
    rows, columns = grid.from_crs(x, y, grid.wkt)
    rows, columns = (axis[np.isfinite(rows)] if np.isfinite(rows).any() else np.zeros(1) for axis in (rows, columns))
    middle = float(np.nan_to_num(grid.to_crs(rows[:1], columns[:1], LONGITUDE_LATITUDE)[0][0]))
    smooth = _follows_nodes(grid, rows, columns, middle)
    return _Scene(view, grid, _scales(view, grid, rows[0], columns[0]), view.height_limits, middle, smooth)


def _scales(view: Geometry, grid: Grid, row: float, column: float) -> tuple[float, float]:
    """Source rows and columns per output pixel at one place. They hardly vary over a satellite's scene."""
    steps = np.array([0, 1e-3, 0])
    found = np.array(Reprojection(grid, view).locate(row + steps, column + np.roll(steps, 1)))
    down, across = np.nan_to_num(np.hypot(*(found[:, 1:] - found[:, :1]).T) * 1e3, nan=1.0).clip(1e-3, 512).tolist()
    return down, across


def _follows_nodes(grid: Grid, rows: np.ndarray, columns: np.ndarray, middle: float) -> bool:
    """Not with very large pixels, nor near a pole."""
    half = _NODE_SPACING / 2
    around = [_ground(grid, rows + down, columns + right, middle) for down in (-half, half) for right in (-half, half)]
    east, north = np.mean(around, axis=0)
    found = grid.from_crs(east, north, LONGITUDE_LATITUDE)
    return bool(np.abs(np.subtract(found, (rows, columns))).max() < _NODE_TOLERANCE)


def _ground(grid: Grid, rows: np.ndarray, columns: np.ndarray, middle: float) -> Pair:
    longitude, latitude = grid.to_crs(rows, columns, LONGITUDE_LATITUDE)
    return (longitude - middle + 180) % 360 - 180 + middle, latitude


def _orthorectify(
    pixels: np.ndarray, heights: np.ndarray, scene: _Scene, tile: Window, window: Window, method: int
) -> np.ndarray:
    pixels, output = np.ascontiguousarray(pixels), np.empty((*pixels.shape[:-2], *tile.shape), pixels.dtype)
    for start, rows, columns in _positions(heights, tile, scene):
        output[..., start : start + _ROWS_AT_ONCE, :] = resample_at(pixels, window, rows, columns, scene.scales, method)
    return output


def _summarise(
    pixels: np.ndarray, heights: np.ndarray, scene: _Scene, tile: Window, window: Window, method: int
) -> np.ndarray:
    places = np.concatenate([found[1:] for found in _positions(heights, tile, scene)], axis=1)
    return summarise_at(pixels, window, places, _STEEPEST * max(*scene.scales, 1), method)


def _positions(heights: np.ndarray, tile: Window, scene: _Scene) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For a few rows of a tile at a time: the first of them, and their source rows and columns."""
    top, left = tile.top // _NODE_SPACING, tile.left // _NODE_SPACING
    nodes = np.mgrid[top : tile.bottom // _NODE_SPACING + 2, left : tile.right // _NODE_SPACING + 2]
    at_nodes = _ground(scene.grid, nodes[0] * _NODE_SPACING, nodes[1] * _NODE_SPACING, scene.middle)
    for start in range(0, tile.shape[0], _ROWS_AT_ONCE):
        part = heights[start : start + _ROWS_AT_ONCE]
        if scene.smooth:
            first = tile.top + start - top * _NODE_SPACING, tile.left - left * _NODE_SPACING
            east, north = (_between_nodes(axis, *first, *part.shape) for axis in at_nodes)
        else:
            pixels = np.indices(part.shape, float)
            east, north = _ground(scene.grid, pixels[0] + tile.top + start, pixels[1] + tile.left, scene.middle)
        rows, columns = scene.view.from_ground(east, north, part)
        _check_heights(part, rows, columns, scene)
        yield start, rows, columns


def _check_heights(heights: np.ndarray, rows: np.ndarray, columns: np.ndarray, scene: _Scene) -> None:
    (low, high), (height, width) = scene.limits, scene.view.shape
    if (heights < low).any() or (heights > high).any():
        seen = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        if (beyond := heights[seen & ((heights < low) | (heights > high))]).size:
            raise GeonormError(
                f"The DEM has a height of {beyond[0]:.0f} m, and the sensor model holds from {low:.0f} to "
                f"{high:.0f} m. Check the DEM's units and its nodata value."
            )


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
