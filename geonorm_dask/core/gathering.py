"""Lazy images whose blocks, when all are computed on threads, are made inside the one array that is returned.

Dask would keep every block and then copy them all in one thread: twice the memory, and for a fast
kernel half of the time.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask import threaded
from dask.array.core import finalize, slices_from_chunks
from dask.base import get_scheduler
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

Function = TypeVar("Function", bound=Callable[..., np.ndarray])
Chunks = tuple[tuple[int, ...], ...]

_IN_PLACE: set[Callable[..., np.ndarray]] = set()


def fills_output(function: Function) -> Function:
    """Mark a block function that takes `output`, a view to make its block in."""
    _IN_PLACE.add(function)
    return function


def from_tasks(name: str, tasks: dict[Any, Any], chunks: Chunks, dtype: Any, inputs: Sequence[Any]) -> da.Array:
    """The Dask array whose blocks are the tasks with the keys (name, *index)."""
    lazy = [array for array in inputs if isinstance(array, da.Array)]
    graph = HighLevelGraph.from_collections(name, _Blocks(tasks, chunks, np.dtype(dtype)), dependencies=lazy)
    array = da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
    return _with_optimizer(array) if _keeps_order() else array


def _with_optimizer(array: da.Array) -> da.Array:
    # Set on the object, since xarray refuses to compute a subclass of Dask's array beside a plain one.
    array.__dask_optimize__ = _Optimizer()
    return array


class _Optimizer:
    """It equals Dask's own, because `dask.compute` groups its arguments by optimizer, and returns them so grouped."""

    def __call__(self, graph: Any, keys: Any, **options: Any) -> Any:
        return da.Array.__dask_optimize__(_gathering(graph, keys), keys, **options)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Optimizer) or other is da.Array.__dask_optimize__

    def __hash__(self) -> int:
        return hash(da.Array.__dask_optimize__)


@cache
def _keeps_order() -> bool:
    """A Dask that told the optimizers apart might swap the bands of a dataset. It then keeps its own."""
    first, second, third = (da.from_array(np.array([number])) for number in range(3))
    arrays = _with_optimizer(first), second, _with_optimizer(third)
    return bool(np.array_equal(dask.compute(*arrays, scheduler=dask.get, callbacks=[]), [[0], [1], [2]]))


class _Blocks(MaterializedLayer):
    def __init__(self, tasks: dict[Any, Any], chunks: Chunks, dtype: np.dtype) -> None:
        super().__init__(tasks)
        self.chunks, self.dtype = chunks, dtype


class _Place:
    """A view of the result. Sent to another process, it arrives empty."""

    def __init__(self, view: np.ndarray | None = None) -> None:
        self.view = view

    def __reduce__(self) -> tuple[Any, ...]:
        return _Place, ()


def _gathering(graph: Any, keys: Any) -> Any:
    """Only a graph that ends by joining the blocks is changed, so `persist` and `to_delayed` are Dask's own."""
    if isinstance(graph, HighLevelGraph) and get_scheduler(cls=da.Array) is threaded.get:
        layers = dict(graph.layers)
        for key in flatten(keys):
            join = layers.get(key, {}).get(key)
            if getattr(join, "func", None) is finalize:
                name = next(iter(join.dependencies))[0]
                if isinstance(layers.get(name), _Blocks):
                    layers[name], layers[key] = _in_place(name, layers[name], join)
        graph = HighLevelGraph(layers, graph.dependencies)
    return graph


def _in_place(name: str, layer: _Blocks, join: Task) -> tuple[MaterializedLayer, MaterializedLayer]:
    result, tasks = np.empty(tuple(map(sum, layer.chunks)), layer.dtype), dict(layer)
    for index, place in zip(np.ndindex(*map(len, layer.chunks)), slices_from_chunks(layer.chunks), strict=True):
        key, strip = (name, *index), (f"strip-{join.key}", *index[:-1])
        tasks[strip] = Task(strip, _touched, DataNode(None, _Place(result[place[:-1]])))
        task = tasks[key]
        tasks[key] = Task(key, _make_block, TaskRef(strip), place[-1], task.func, *task.args, **task.kwargs)
    whole = Task(join.key, _whole, DataNode(None, _Place(result)), *join.args)
    return MaterializedLayer(tasks), MaterializedLayer({join.key: whole})


def _touched(strip: _Place) -> _Place:
    """Have the system map a row of blocks. Threads that met on a new huge page would each clear it."""
    if strip.view is not None:
        strip.view[..., :1] = 0
    return strip


def _make_block(strip: _Place, columns: slice, function: Any, *arguments: Any, **options: Any) -> Any:
    if strip.view is None:
        return function(*arguments, **options)
    block = strip.view[..., columns]
    if function in _IN_PLACE:
        function(*arguments, **options, output=block)
    else:
        block[...] = function(*arguments, **options)
    return block


def _whole(place: _Place, blocks: list[Any]) -> Any:
    return finalize(blocks) if place.view is None else place.view
