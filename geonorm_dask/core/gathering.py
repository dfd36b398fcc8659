"""Lazy images whose blocks, when all are computed on threads, are made inside the one array that is returned.

Dask would keep every block and then copy them all in one thread: twice the memory, and for a fast
kernel half of the time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise, product
from typing import TypeVar

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import DTypeLike

from geonorm_dask.core.upstream.dask import Call, Graph, RewritableLayer, call_of, rewriting

Maker = Callable[..., np.ndarray]
Function = TypeVar("Function", bound=Maker)
Chunks = tuple[tuple[int, ...], ...]

_IN_PLACE: set[Maker] = set()


def fills_output(function: Function) -> Function:
    """Mark a block function that takes `output`, a view to make its block in."""
    _IN_PLACE.add(function)
    return function


def from_tasks(name: str, tasks: Graph, chunks: Chunks, dtype: DTypeLike, inputs: Sequence[object]) -> da.Array:
    """The Dask array whose blocks are the tasks with the keys (name, *index)."""
    lazy = [array for array in inputs if isinstance(array, da.Array)]
    layer = RewritableLayer(tasks, partial(_in_place, name, chunks, np.dtype(dtype)))
    graph = HighLevelGraph.from_collections(name, layer, dependencies=lazy)
    return rewriting(da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype)))


class _Place:
    """A view of the result. Sent to another process, it arrives empty."""

    def __init__(self, view: np.ndarray | None = None) -> None:
        self.view = view

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Place, ()


def _in_place(name: str, chunks: Chunks, dtype: np.dtype, blocks: Graph, join: Call) -> tuple[Graph, Task]:
    result, tasks = np.empty(tuple(map(sum, chunks)), dtype), dict(blocks)
    places = product(*([slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))] for sizes in chunks))
    for index, place in zip(np.ndindex(*map(len, chunks)), places, strict=True):
        key, strip = (name, *index), (f"strip-{join.key}", *index[:-1])
        tasks[strip] = Task(strip, _touched, DataNode(None, _Place(result[place[:-1]])))
        call = call_of(blocks[key])
        tasks[key] = Task(key, _make_block, TaskRef(strip), place[-1], call.function, *call.arguments, **call.keywords)
    return tasks, Task(join.key, _whole, DataNode(None, _Place(result)), join.function, *join.arguments)


def _touched(strip: _Place) -> _Place:
    """Have the system map a row of blocks. Threads that met on a new huge page would each clear it."""
    if strip.view is not None:
        strip.view[..., :1] = 0
    return strip


def _make_block(strip: _Place, columns: slice, function: Maker, *arguments: object, **keywords: object) -> np.ndarray:
    if strip.view is None:
        return function(*arguments, **keywords)
    block = strip.view[..., columns]
    if function in _IN_PLACE:
        function(*arguments, **keywords, output=block)
    else:
        block[...] = function(*arguments, **keywords)
    return block


def _whole(place: _Place, join: Maker, blocks: list[object]) -> np.ndarray:
    return join(blocks) if place.view is None else place.view
