"""Warping through a mapping: each block from the lattice over it and the source window under it."""

from typing import Any

import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from geonorm_dask.core.blocks import Window
from geonorm_dask.geometry.mapping import Mapping
from geonorm_dask.warping.engine import Engine, Job
from geonorm_dask.warping.plan import Block, Piece, plan_blocks
from geonorm_dask.warping.sampling import BILINEAR, RADII, resample


class Warp(Engine):
    """The engine for any `Mapping`."""

    def __init__(
        self, mapping: Mapping, source_shape: tuple[int, int], shape: tuple[int, int], chunks: Any = None
    ) -> None:
        super().__init__((mapping, source_shape), shape, chunks)
        self._mapping, self._source_shape, self.wraps = mapping, source_shape, mapping.wraps
        self._plans: dict[int, dict[tuple[int, int], Block]] = {}

    def plan(self, method: int) -> dict[tuple[int, int], Block]:
        if method not in self._plans:
            self._plans[method] = plan_blocks(self._mapping, self._source_shape, self.chunks, RADII[method])
        return self._plans[method]

    def overlaps(self, method: int) -> bool:
        return any(block.pieces for block in self.plan(method).values())

    def _task(self, job: Job) -> Task | None:
        pieces = self.plan(job.method)[job.place].pieces
        if [(piece.tile, piece.blended) for piece in pieces] == [(job.tile, False)]:
            return self._piece_task(job.key, job, 0, pieces[0])
        keys = [(f"warp-part-{job.key[0][5:]}", *job.key[1:], number) for number in range(len(pieces))]
        for number, (key, piece) in enumerate(zip(keys, pieces, strict=True)):
            job.graph[key] = self._piece_task(key, job, number, piece)
        tiles, parts = [piece.tile for piece in pieces], List(*map(TaskRef, keys))
        return Task(job.key, _join, job.tile, job.planes, job.dtype, tiles, parts) if pieces else None

    def _piece_task(self, key: Any, job: Job, number: int, piece: Piece) -> Task:
        work: Any = DataNode(None, piece)
        if piece.cells is None:
            shared = (f"warp-lattice-{self._token}", job.method, *job.place, number)
            job.graph[shared], work = Task(shared, _with_cells, work), TaskRef(shared)
        return Task(key, _warp_piece, job.read(piece.window), work, job.method)


def _with_cells(piece: Piece) -> Piece:
    return piece._replace(cells=piece.lattice.cells(piece.tile))


def _warp_piece(pixels: np.ndarray, piece: Piece, method: int) -> Any:
    cells = piece.cells
    assert cells is not None
    values = resample(pixels, piece.window, cells, piece.tile, method)
    if not piece.blended:
        return values
    # A scan's weight falls linearly from its middle to its edges (Gektin et al. 2011, (7)).
    scan = piece.lattice.limits
    offsets = np.arange(piece.window.top, piece.window.bottom) - (scan.top + scan.bottom - 1) / 2
    profile = (1 - 2 * np.abs(offsets) / scan.shape[0]).astype(pixels.dtype)
    weights = np.broadcast_to(profile[:, None], piece.window.shape)
    return values, resample(weights, piece.window, cells, piece.tile, BILINEAR)


def _join(tile: Window, planes: tuple[int, ...], dtype: np.dtype, tiles: list[Window], parts: list[Any]) -> np.ndarray:
    """Put a block together from its parts: side by side, or as a weighted mean of scans."""
    result = np.full((*planes, *tile.shape), np.nan, dtype)
    if not any(isinstance(part, tuple) for part in parts):
        for place, values in zip(tiles, parts, strict=True):
            result[place.within(tile)] = values
        return result
    total, weight = np.zeros((2, *result.shape))
    for place, (values, weights) in zip(tiles, parts, strict=True):
        valid = np.isfinite(values)
        total[place.within(tile)] += np.where(valid, values * weights, 0)
        weight[place.within(tile)] += np.where(valid, weights, 0)
    return np.divide(total, weight, out=result, where=weight > 0, casting="same_kind")
