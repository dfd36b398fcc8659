"""The Dask graph that every kind of warp shares: one task for each output block and group of bands."""

import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple, cast

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.task_spec import DataNode, Task

from geonorm_dask.core.blocks import Pixels, Window, WindowReader, edges
from geonorm_dask.core.gathering import Chunks, fills_output, from_tasks
from geonorm_dask.core.limits import BLOCK_SIDE, HASHED_BYTES, PLANES_PER_TASK
from geonorm_dask.core.types import ChunkSize

#: A task's name and its indices.
Key = tuple[str, *tuple[int, ...]]
Graph = dict[Key | str, Task | DataNode]


class Job(NamedTuple):
    """One output block. `read` makes the node for a window of its bands, and `graph` takes any helper tasks."""

    key: Key
    place: tuple[int, int]
    tile: Window
    planes: tuple[int, ...]
    dtype: np.dtype
    method: int
    read: Callable[[Window], Task]
    graph: Graph
    alone: Callable[[Task], Task]


class Engine(ABC):
    """One geometry onto one output grid. The bands that go through it share its planning."""

    wraps = False

    def __init__(
        self, identity: object, shape: tuple[int, int], chunks: ChunkSize | Chunks, inputs: tuple[da.Array, ...] = ()
    ) -> None:
        self.chunks = normalize_chunks(chunks or BLOCK_SIDE, shape)
        self._token, self._inputs = tokenize(identity, self.chunks, inputs), inputs
        spans = (enumerate(pairwise(edges(sizes))) for sizes in self.chunks)
        self._tiles = {(row, column): Window(*rows, *columns) for (row, rows), (column, columns) in product(*spans)}

    @abstractmethod
    def overlaps(self, method: int) -> bool:
        """Whether any of the output sees the source."""

    @abstractmethod
    def _task(self, job: Job) -> Task | None:
        """The task that makes a block, or None if the block sees nothing."""

    def apply(self, pixels: Pixels, method: int) -> da.Array:
        """Warp the last two axes of a float array. Nothing is computed."""
        pixels, leading_chunks = _few_planes_per_block(pixels)
        unhashed = isinstance(pixels, np.ndarray) and pixels.nbytes > HASHED_BYTES
        name = f"warp-{tokenize(self._token, uuid.uuid4().hex if unhashed else pixels, method)}"
        reader = WindowReader(pixels, wraps=self.wraps)
        graph: Graph = {}
        for group in product(*(enumerate(pairwise(edges(sizes))) for sizes in leading_chunks)):
            index = tuple(number for number, _ in group)
            planes = tuple(stop - start for _, (start, stop) in group)
            leading = index if isinstance(pixels, da.Array) else tuple(slice(*span) for _, span in group)
            for place, tile in self._tiles.items():
                key = cast(Key, (name, *index, *place))
                read = partial(reader.node, leading=leading)
                task = self._task(Job(key, place, tile, planes, pixels.dtype, method, read, graph, reader.alone))
                graph[key] = Task(key, blank, (*planes, *tile.shape), pixels.dtype) if task is None else task
        return from_tasks(name, graph, (*leading_chunks, *self.chunks), pixels.dtype, (pixels, *self._inputs))


@fills_output
def blank(shape: tuple[int, ...], dtype: np.dtype, output: np.ndarray | None = None) -> np.ndarray:
    output = np.empty(shape, dtype) if output is None else output
    output.fill(np.nan)
    return output


def _few_planes_per_block(pixels: Pixels) -> tuple[Pixels, tuple[tuple[int, ...], ...]]:
    shape = pixels.shape[:-2]
    if isinstance(pixels, da.Array) and math.prod(pixels.chunksize[:-2]) <= PLANES_PER_TASK:
        return pixels, pixels.chunks[:-2]
    chunks = normalize_chunks((1,) * (len(shape) - 1) + (PLANES_PER_TASK,), shape) if shape else ()
    return pixels.rechunk(dict(enumerate(chunks))) if isinstance(pixels, da.Array) else pixels, chunks
