"""Computing an array a batch of blocks at a time, so that one writer can take it in bounded memory."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, Task, TaskRef
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from geonorm_dask.core.blocks import compute_keys, edges
from geonorm_dask.core.limits import BATCH_BYTES, BLOCK_SIDE

Place = tuple[slice, ...]
Advance = Callable[[int], None]


@contextmanager
def progress_bar(label: str, pixels: int, show: bool | None) -> Iterator[Advance]:
    """`show=None` draws the bar only on a terminal or in a notebook."""
    console = Console(file=sys.stderr)
    visible = console.is_terminal or console.is_jupyter if show is None else show
    with Progress(console=console, disable=not visible) as bar:
        task = bar.add_task(escape(label), total=pixels)
        yield lambda done: bar.advance(task, done)


def bounded_chunks(array: da.Array) -> da.Array:
    """The array, with its blocks cut up if they are too large for a batch."""
    if math.prod(array.chunksize) * array.dtype.itemsize <= BATCH_BYTES // 2:
        return array
    return aligned_chunks(array)


def aligned_chunks(array: da.Array) -> da.Array:
    # Not "p2p": its barrier would tie every batch to all the others.
    return array.rechunk((1,) * (array.ndim - 2) + (BLOCK_SIDE, BLOCK_SIDE), method="tasks")


def stream(
    array: da.Array, advance: Advance, on_worker: Callable[[np.ndarray, Place], Any] | None = None
) -> Iterator[tuple[Place, Any]]:
    """Yield each block, or what `on_worker` makes of it, with its place in the array."""
    graph = dict(array.__dask_graph__())
    boundaries = [edges(sizes) for sizes in array.chunks]
    name = f"save-{tokenize(array.name, on_worker)}"
    for batch in _batches(array):
        keys: list[Any] = [(array.name, *index) for index in batch]
        places = [
            tuple(slice(axis[i], axis[i + 1]) for axis, i in zip(boundaries, index, strict=True)) for index in batch
        ]
        if on_worker is not None:
            work = partial(_attempt, on_worker)
            for number, place in enumerate(places):
                key = (name, *batch[number])
                graph[key], keys[number] = (Task(key, work, TaskRef(keys[number]), DataNode(None, place)), key)
        results = list(compute_keys(graph, keys))
        if failures := [result for result in results if isinstance(result, OSError)]:
            raise failures[0]
        for place in places:
            yield place, results.pop(0)
            advance(math.prod(part.stop - part.start for part in place))


def _attempt(write: Callable[[np.ndarray, Place], object], block: np.ndarray, place: Place) -> object:
    """A failed write is returned. Raised, it would leave the batch's other writers running while we clean up."""
    try:
        return write(block, place)
    except OSError as error:
        return error


def _batches(array: da.Array) -> Iterator[list[tuple[int, ...]]]:
    """Squarish groups of blocks. Blocks on a group's edge share inputs with the next, which are read twice."""
    count = max(BATCH_BYTES // (math.prod(array.chunksize) * array.dtype.itemsize), 1)
    # Planes that came out of one task are best computed together.
    leading = list(np.ndindex(array.numblocks[:-2]))
    planes = min(len(leading), 4, count)
    count //= planes
    height, width = array.chunksize[-2:]
    across = min(array.numblocks[-1], count, max(round(math.sqrt(count * height / width)), 1))
    down = count // across
    rows, columns = (range(size) for size in array.numblocks[-2:])
    for first, top, left in product(range(0, len(leading), planes), rows[::down], columns[::across]):
        group = product(leading[first : first + planes], rows[top : top + down], columns[left : left + across])
        yield [(*plane, row, column) for plane, row, column in group]


class Spool:
    """Blocks kept on the local disk between the pass that surveys them and the pass that writes them."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "spool"
        self._blocks: list[tuple[Place, tuple[int, ...], np.dtype]] = []

    def fill(self, blocks: Iterator[tuple[Place, np.ndarray]]) -> Iterator[tuple[Place, np.ndarray]]:
        with self._path.open("wb") as file:
            for place, block in blocks:
                file.write(np.ascontiguousarray(block).data)  # NumPy's own writer loses an error at the end
                self._blocks.append((place, block.shape, block.dtype))
                yield place, block

    def drain(self) -> Iterator[tuple[Place, np.ndarray]]:
        with self._path.open("rb") as file:
            for place, shape, dtype in self._blocks:
                yield place, np.fromfile(file, dtype, math.prod(shape)).reshape(shape)
        self._path.unlink()
