"""The Dask graph of a warp: one task for each output block, fed by the source blocks under it."""

import math
from itertools import pairwise, product
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from geonorm_dask.core.blocks import GatheringArray, Pixels, Window, WindowReader, edges
from geonorm_dask.core.limits import BLOCK_SIDE, PLANES_PER_TASK
from geonorm_dask.geometry.mapping import Mapping
from geonorm_dask.warping.plan import Block, Piece, plan_blocks
from geonorm_dask.warping.sampling import BILINEAR, RADII, resample


class Warp:
    """One mapping onto one output grid. The bands that go through it share its plan and its cells."""

    def __init__(
        self, mapping: Mapping, source_shape: tuple[int, int], shape: tuple[int, int], chunks: Any = None
    ) -> None:
        self._mapping, self._source_shape = mapping, source_shape
        self._chunks = normalize_chunks(chunks or BLOCK_SIDE, shape)
        self._token = tokenize(mapping, source_shape, self._chunks)
        self._plans: dict[int, dict[tuple[int, int], Block]] = {}

    def plan(self, method: int) -> dict[tuple[int, int], Block]:
        if method not in self._plans:
            self._plans[method] = plan_blocks(self._mapping, self._source_shape, self._chunks, RADII[method])
        return self._plans[method]

    def apply(self, pixels: Pixels, method: int) -> da.Array:
        """Warp the last two axes of a float array. Nothing is computed."""
        pixels, leading_chunks = _few_planes_per_block(pixels)
        name = f"warp-{tokenize(self._token, pixels, method)}"
        reader = WindowReader(pixels, wraps=self._mapping.wraps)
        graph: dict[Any, Any] = {}
        for group in product(*(enumerate(pairwise(edges(sizes))) for sizes in leading_chunks)):
            index = tuple(number for number, _ in group)
            planes = tuple(stop - start for _, (start, stop) in group)
            leading = index if isinstance(pixels, da.Array) else tuple(slice(*span) for _, span in group)
            for place, block in self.plan(method).items():
                key = (name, *index, *place)
                whole = [(piece.tile, piece.blended) for piece in block.pieces] == [(block.tile, False)]
                parts = []
                for number, piece in enumerate(block.pieces):
                    work: Any = DataNode(None, piece)
                    if piece.cells is None:
                        shared = (f"warp-lattice-{self._token}", method, *place, number)
                        graph[shared], work = Task(shared, _with_cells, work), TaskRef(shared)
                    part = key if whole else (f"warp-part-{name[5:]}", *index, *place, number)
                    window = reader.node(piece.window, leading)
                    graph[part] = Task(part, _warp_piece, window, work, method)
                    parts.append(TaskRef(part))
                if not whole:
                    tiles = [piece.tile for piece in block.pieces]
                    graph[key] = Task(key, _join, block.tile, planes, pixels.dtype, tiles, List(*parts))
        dependencies = [pixels] if isinstance(pixels, da.Array) else []
        layers = HighLevelGraph.from_collections(name, graph, dependencies=dependencies)
        meta = np.empty((0,) * pixels.ndim, pixels.dtype)
        return GatheringArray(layers, name, (*leading_chunks, *self._chunks), meta=meta)


def _few_planes_per_block(pixels: Pixels) -> tuple[Pixels, tuple[tuple[int, ...], ...]]:
    shape = pixels.shape[:-2]
    if isinstance(pixels, da.Array) and math.prod(pixels.chunksize[:-2]) <= PLANES_PER_TASK:
        return pixels, pixels.chunks[:-2]
    chunks = normalize_chunks((1,) * (len(shape) - 1) + (PLANES_PER_TASK,), shape) if shape else ()
    return pixels.rechunk(dict(enumerate(chunks))) if isinstance(pixels, da.Array) else pixels, chunks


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
