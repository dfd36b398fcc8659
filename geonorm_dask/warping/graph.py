"""Warping through a mapping: each block from the lattice over it and the source window under it."""

from typing import Any

import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.gathering import fills_output
from geonorm_dask.geometry.grid import Grid
from geonorm_dask.geometry.mapping import Mapping
from geonorm_dask.warping.engine import Engine, Job
from geonorm_dask.warping.filters import RADII
from geonorm_dask.warping.lattice import Lattice
from geonorm_dask.warping.plan import Block, Piece, plan_blocks
from geonorm_dask.warping.sampling import resample

# The parts of a block share the source's blocks up to this many, and beyond it each makes its own.
_SHARING_PIECES = 4


class Warp(Engine):
    """The engine for any `Mapping`."""

    def __init__(
        self,
        mapping: Mapping,
        source_shape: tuple[int, int],
        shape: tuple[int, int],
        chunks: Any = None,
        extra: Any = None,
    ) -> None:
        super().__init__((mapping, source_shape, extra), shape, chunks)
        self._lattice, self.wraps = Lattice(mapping, shape, Window.whole(source_shape)), mapping.wraps
        self._plans: dict[int, dict[tuple[int, int], Block]] = {}

    def plan(self, method: int) -> dict[tuple[int, int], Block]:
        if method not in self._plans:
            self._plans[method] = plan_blocks(self._lattice, self.chunks, RADII[method])
        return self._plans[method]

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

    def _piece_task(self, key: Any, job: Job, number: int, piece: Piece) -> Task:
        work: Any = DataNode(None, piece)
        if piece.cells is None:
            shared = (f"warp-lattice-{self._token}", job.method, *job.place, number)
            model = f"warp-model-{self._token}"  # it can be large, and so goes into the graph once
            job.graph[model] = DataNode(model, self._lattice)
            job.graph[shared], work = Task(shared, _with_cells, TaskRef(model), work), TaskRef(shared)
        return Task(key, _warp_piece, job.read(piece.window), work, job.method)


def finer_grid(grid: Grid, scale: float) -> Grid | None:
    """The grid cut up to the source's resolution, if it is `scale` times as coarse and that is worth it.

    An engine that cannot widen its kernel draws on this grid, which `Warp` then reduces without aliasing.
    """
    factor = int(scale + 0.4)
    first, shape = 0.5 / max(factor, 1) - 0.5, (grid.shape[0] * factor, grid.shape[1] * factor)
    return grid.part(first, first, shape, (1 / factor, 1 / factor)) if factor >= 2 else None


def _with_cells(lattice: Lattice, piece: Piece) -> Piece:
    return piece._replace(cells=lattice.cells(piece.tile))


@fills_output
def _warp_piece(pixels: np.ndarray, piece: Piece, method: int, output: np.ndarray | None = None) -> np.ndarray:
    assert piece.cells is not None
    return resample(pixels, piece.window, piece.cells, piece.tile, method, output)


def _join(tile: Window, planes: tuple[int, ...], dtype: np.dtype, tiles: list[Window], parts: list[Any]) -> np.ndarray:
    result = np.full((*planes, *tile.shape), np.nan, dtype)
    for place, values in zip(tiles, parts, strict=True):
        result[place.within(tile)] = values
    return result
