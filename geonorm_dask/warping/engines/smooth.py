"""Warping through a mapping: each block from the lattice over it and the source window under it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.gathering import fills_output
from geonorm_dask.core.types import ChunkSize
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.mapping import Mapping, Reprojection
from geonorm_dask.warping.engines.base import Engine, Job, Key, blank
from geonorm_dask.warping.engines.lattice import Lattice
from geonorm_dask.warping.engines.rim import Rim, limb_of
from geonorm_dask.warping.engines.source_windows import Block, Piece, plan_blocks
from geonorm_dask.warping.kernels.filters import RADII, STATISTICS
from geonorm_dask.warping.kernels.sampling import resample
from geonorm_dask.warping.kernels.statistics import summarise

# The parts of a block share the source's blocks up to this many, and beyond it each makes its own.
_SHARING_PIECES = 4
# Probes to the side of a source pixel.
_PROBES = 2


class Warp(Engine):
    """The engine for any `Mapping`."""

    def __init__(
        self,
        mapping: Mapping,
        source_shape: tuple[int, int],
        shape: tuple[int, int],
        chunks: ChunkSize = None,
        extra: object = None,
    ) -> None:
        super().__init__((mapping, source_shape, extra), shape, chunks)
        self._lattice, self.wraps = Lattice(mapping, shape, Window.whole(source_shape)), mapping.wraps
        self._plans: dict[int, dict[tuple[int, int], Block]] = {}

    def plan(self, method: int) -> dict[tuple[int, int], Block]:
        if method not in self._plans:
            self._plans[method] = plan_blocks(self._lattice_for(method), self.chunks, RADII[method])
        return self._plans[method]

    def _lattice_for(self, method: int) -> Lattice:
        return replace(self._lattice, overhang=True) if method in STATISTICS else self._lattice

    def _shared_lattice(self, job: Job) -> TaskRef:
        """It can be large, and so goes into the graph once."""
        lattice = self._lattice_for(job.method)
        model = f"warp-model-{self._token}{'-overhang' * lattice.overhang}"
        job.graph[model] = DataNode(model, lattice)
        return TaskRef(model)

    @cached_property
    def _rim(self) -> Rim | None:
        limb = limb_of(self._lattice.mapping)
        return None if limb is None else Rim.through(*limb)

    def _read(self, job: Job, window: Window) -> Task:
        return job.read(window) if self._rim is None else self._rim.node(job.read, window)

    def overlaps(self, method: int) -> bool:
        return any(block.pieces for block in self.plan(method).values())

    def _task(self, job: Job) -> Task | None:
        pieces = self.plan(job.method)[job.place].pieces
        if [piece.tile for piece in pieces] == [job.tile]:
            return self._piece_task(job.key, job, 0, pieces[0])
        keys = [(f"warp-part-{job.key[0][5:]}", *job.key[1:], number) for number in range(len(pieces))]
        for number, (key, piece) in enumerate(zip(keys, pieces, strict=True)):
            task = self._piece_task(key, job, number, piece)
            job.graph[key] = job.alone(task) if len(pieces) > _SHARING_PIECES else task
        tiles, parts = [piece.tile for piece in pieces], List(*map(TaskRef, keys))
        return Task(job.key, _join, job.tile, job.planes, job.dtype, tiles, parts) if pieces else None

    def _piece_task(self, key: Key, job: Job, number: int, piece: Piece) -> Task:
        work = DataNode(None, piece)
        if piece.cells is None:
            shared = (f"warp-lattice-{self._token}", job.method, *job.place, number)
            job.graph[shared], work = Task(shared, _with_cells, self._shared_lattice(job), work), TaskRef(shared)
        return Task(key, _warp_piece, self._read(job, piece.window), work, job.method)


class Reduction(Warp):
    """From a finer grid, of which only the windows that are `drawn` hold anything, onto the grid it was cut from."""

    def __init__(self, grid: Grid, fine: Grid, chunks: ChunkSize, drawn: Callable[[Window], bool]) -> None:
        super().__init__(Reprojection(grid, fine), fine.shape, grid.shape, chunks)
        self._drawn = drawn

    def _piece_task(self, key: Key, job: Job, number: int, piece: Piece) -> Task:
        if self._drawn(piece.window):
            return super()._piece_task(key, job, number, piece)
        return Task(key, blank, (*job.planes, *piece.tile.shape), job.dtype)


def finer_grid(grid: Grid, scale: float) -> Grid | None:
    """The grid cut up to the source's resolution, if it is `scale` times as coarse and that is worth it.

    An engine that cannot widen its kernel draws on this grid, which `Warp` then reduces without aliasing.
    """
    return _divided(grid, int(scale + 0.4))


def probing_grid(grid: Grid, scale: float) -> Grid | None:
    """The grid cut up so finely that every source pixel holds a centre, however it is turned.

    An engine that knows no footprints draws the nearest pixels on this grid, and `Warp` takes a statistic of them.
    Output pixels that are far smaller than the source's need no more than their own centres.
    """
    return _divided(grid, max(math.ceil(_PROBES * scale), 3)) if scale > 1 / 4 else None


def _divided(grid: Grid, factor: int) -> Grid | None:
    first, shape = 0.5 / max(factor, 1) - 0.5, (grid.shape[0] * factor, grid.shape[1] * factor)
    return grid.part(first, first, shape, (1 / factor, 1 / factor)) if factor >= 2 else None


def _with_cells(lattice: Lattice, piece: Piece) -> Piece:
    return piece._replace(cells=lattice.cells(piece.tile))


@fills_output
def _warp_piece(pixels: np.ndarray, piece: Piece, method: int, output: np.ndarray | None = None) -> np.ndarray:
    assert piece.cells is not None
    make = summarise if method in STATISTICS else resample
    return make(pixels, piece.window, piece.cells, piece.tile, method, output)


def _join(
    tile: Window, planes: tuple[int, ...], dtype: np.dtype, tiles: list[Window], parts: list[np.ndarray]
) -> np.ndarray:
    result = np.full((*planes, *tile.shape), np.nan, dtype)
    for place, values in zip(tiles, parts, strict=True):
        result[place.within(tile)] = values
    return result
