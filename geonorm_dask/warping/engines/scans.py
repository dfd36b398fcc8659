"""Warping a scanner whose scans or arrays overlap, or are uneven: each of them is a mapping of its own."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import cast

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from geonorm_dask.core.blocks import Pixels, Window, edges
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import ChunkSize
from geonorm_dask.geometry.earth import frames
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import HEIGHTS
from geonorm_dask.geometry.mapping import Reprojection
from geonorm_dask.geometry.sensors.scanner.overhead import Overhead
from geonorm_dask.geometry.sensors.scanner.view import ScanView
from geonorm_dask.warping.engines.base import Engine, Job
from geonorm_dask.warping.engines.lattice import EXACT_SIZE, root_size
from geonorm_dask.warping.engines.rim import Rim, limb_of
from geonorm_dask.warping.engines.scan_cells import ScanLattice
from geonorm_dask.warping.engines.smooth import Warp, finer_grid, probing_grid
from geonorm_dask.warping.kernels.blending import blend
from geonorm_dask.warping.kernels.filters import AVERAGE, BILINEAR, NEAREST, STATISTICS
from geonorm_dask.warping.terrain import Terrain

# Output pixels whose exact positions are held at once.
_EXACT_PIXELS = 32_768


@dataclass(frozen=True)
class _Ground:
    """The points under an output grid."""

    grid: Grid
    height: float

    def points(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return frames.surface_points(*self.grid.to_map(rows, columns), self.grid.wkt, self.height)

    def on_terrain(self, heights: np.ndarray, tile: Window, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        under = (
            (rows - tile.top).astype(int).clip(0, tile.shape[0] - 1),
            (columns - tile.left).astype(int).clip(0, tile.shape[1] - 1),
        )
        return frames.surface_points(*self.grid.to_map(rows, columns), self.grid.wkt, heights[under])


class ScanWarp(Engine):
    def __init__(
        self, view: ScanView, target: Grid | Overhead, terrain: Terrain | None = None, chunks: ChunkSize = None
    ) -> None:
        if np.abs(view.frame.step).tolist() != [1, 1] or np.any(np.mod(view.frame.first, 1)):
            raise GeonormError(
                "Raw scans cannot be thinned or averaged before they are warped. Ask for a coarser resolution."
            )
        # A drawing of the disk has no map grid, and so neither terrain nor a finer grid.
        self._grid: Grid | None = None
        if isinstance(target, Grid):
            self._grid = target
            self._ground: _Ground | Overhead = _Ground(target, view.height)
        else:
            self._ground = target
        heights = (terrain.on(self._grid, chunks),) if terrain and self._grid else ()
        super().__init__((view, target), target.shape, chunks, heights)
        self._view, self._target, self._terrain = view, target, terrain
        self._lattice = ScanLattice(view, target.shape, self._scale(), self._grid is None)
        (top, left), (down, right), (height, width) = view.frame.first, view.frame.step, view.shape
        top, left = int(min(top, top + down * (height - 1))), int(min(left, left + right * (width - 1)))
        self._held = Window(top, top + height, left, left + width)

    def _scale(self) -> float:
        """Source pixels per output pixel where the source is finest, of those that the output shows."""
        if isinstance(self._target, Overhead):
            return max(self._target.view.pixel_angles) / self._view.pixel_angle
        view, steps = self._view, np.linspace(0.02, 0.98, 25)
        rows, columns = (
            part.ravel() for part in np.meshgrid(steps * self._target.shape[0], steps * self._target.shape[1])
        )
        # A small source may fall between those samples, so its own are added.
        own = self._target.from_crs(
            *view.to_crs(steps * view.shape[0], steps * view.shape[1], self._target.wkt), self._target.wkt
        )
        shown = (np.abs(np.divide(own, np.array(self._target.shape)[:, None]) - 0.5) <= 0.5).all(axis=0)
        rows, columns = np.append(rows, own[0][shown]), np.append(columns, own[1][shown])
        here, *others = (
            self._ground.points(rows + down, columns + right) for down, right in ((0, 0), (0.01, 0), (0, 0.01))
        )
        found = np.array(view.pixels_of(here))
        inside = (np.abs((found + 0.5) / np.array(view.shape)[:, None] - 0.5) <= 0.5).all(axis=0)
        lengths = [np.hypot(*(view.pixels_of(other) - found))[inside] * 100 for other in others]
        usable = [part[np.isfinite(part)] for part in lengths]
        # Not the greatest: a step can cross from one scan to another.
        return max((float(np.quantile(part, 0.9)) for part in usable if part.size), default=1.0) or 1.0

    def overlaps(self, method: int) -> bool:
        finer = self._finer(method)
        return finer.overlaps(method) if finer else any(window.size for window in self._windows.values())

    def _finer(self, method: int) -> "ScanWarp | None":
        return None if method == NEAREST else self._probing if method in STATISTICS else self._at_native_size

    @cached_property
    def _probing(self) -> "ScanWarp | None":
        # Staggered lines put several detectors within one's pitch.
        scale = self._lattice.scale * self._view.detectors.staggered
        fine = self._grid and probing_grid(self._grid, scale)
        return None if fine is None else ScanWarp(self._view, fine, self._terrain)

    @cached_property
    def _at_native_size(self) -> "ScanWarp | None":
        fine = self._grid and finer_grid(self._grid, self._lattice.scale)
        return None if fine is None else ScanWarp(self._view, fine, self._terrain)

    def apply(self, pixels: Pixels, method: int) -> da.Array:
        if min(self._view.frame.step) < 0:
            pixels = pixels[..., :: int(self._view.frame.step[0]), :: int(self._view.frame.step[1])]
        drawing = NEAREST if method in STATISTICS else BILINEAR if method == AVERAGE else method
        if (finer := self._finer(method)) is None:
            return super().apply(pixels, drawing)
        assert self._grid and finer._grid
        reducing = Warp(Reprojection(self._grid, finer._grid), finer._target.shape, self._target.shape, self.chunks)
        return reducing.apply(Engine.apply(finer, pixels, drawing), method)

    @cached_property
    def _windows(self) -> dict[tuple[int, int], Window]:
        """Each block's part of the whole frame, from geometry alone."""
        shape, windows = self._target.shape, {}
        size = root_size(32, shape) * (2 if max(shape) > 2048 else 1)
        grounds: list[_Ground | Overhead] = (
            [_Ground(self._grid, height) for height in HEIGHTS] if self._grid and self._inputs else [self._ground]
        )
        for row, (top, bottom) in enumerate(pairwise(edges(self.chunks[0]))):
            found = [self._lattice.extents(Window(top, bottom, 0, shape[1]), ground.points, size) for ground in grounds]
            corners, boxes = (np.concatenate(parts) for parts in zip(*found, strict=True))
            for column, (left, right) in enumerate(pairwise(edges(self.chunks[1]))):
                under = boxes[(corners[:, 1] < right) & (corners[:, 1] + size > left)]
                windows[row, column] = (
                    self._around(under).intersection(self._held) if len(under) else Window(0, 0, 0, 0)
                )
        return windows

    @cached_property
    def _rim(self) -> Rim | None:
        limb = limb_of(Reprojection(self._grid, self._view)) if self._grid else None
        if limb is None:
            return None
        axes = zip(limb, self._view.shape, self._view.frame.step, strict=True)
        return Rim.through(*(size - 1 - axis if step < 0 else axis for axis, size, step in axes))  # as `apply` turns it

    def _around(self, boxes: np.ndarray) -> Window:
        low, high = boxes.min(axis=0), boxes.max(axis=0)
        window = Window(math.floor(low[0]), math.ceil(high[1]) + 1, math.floor(low[2]), math.ceil(high[3]) + 1)
        return window.transposed if self._view.transposed else window

    def _task(self, job: Job) -> Task | None:
        if not (window := self._windows[job.place]).size:
            return None
        # The telemetry can be megabytes, and so goes into the graph once.
        shared = f"warp-model-{self._token}"
        job.graph[shared] = DataNode(shared, (self._lattice, self._ground))
        _, rows, columns = window.within(self._held)
        part = Window(rows.start, rows.stop, columns.start, columns.stop)
        pixels = job.read(part) if self._rim is None else self._rim.node(job.read, part)
        heights = TaskRef((self._inputs[0].name, *job.place)) if self._inputs else None
        return Task(job.key, _blend_block, pixels, heights, TaskRef(shared), job.tile, window, job.method)


def _blend_block(
    pixels: np.ndarray,
    heights: np.ndarray | None,
    model: tuple[ScanLattice, _Ground | Overhead],
    tile: Window,
    window: Window,
    method: int,
) -> np.ndarray:
    lattice, ground = model
    leading, points, size = pixels.shape[:-2], ground.points, lattice.size
    if lattice.view.transposed:
        pixels, window = pixels.swapaxes(-1, -2), window.transposed
    planes = np.ascontiguousarray(pixels).reshape(-1, *window.shape)
    if heights is not None:
        if (beyond := heights[(heights < HEIGHTS[0]) | (heights > HEIGHTS[1])]).size:
            raise GeonormError(f"The DEM has a height of {beyond[0]:.0f} m. Check its units and its nodata value.")
        points, size = partial(cast(_Ground, ground).on_terrain, heights, tile), EXACT_SIZE
    output = np.full((len(planes), *tile.shape), np.nan, planes.dtype)
    step = size * max(_EXACT_PIXELS * size // EXACT_SIZE**2 // tile.shape[1], 1)
    for top in range(tile.top // size * size, tile.bottom, step):
        part = tile.intersection(tile._replace(top=top, bottom=top + step))
        for cells in lattice.levels(part, points, size):
            blend(planes, window, cells, lattice.view.detectors, tile, method, output)
    return output.reshape(*leading, *tile.shape)
