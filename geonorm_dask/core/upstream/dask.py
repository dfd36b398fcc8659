"""Dask's scheduler, the insides of its tasks and graphs, and a hook before its optimiser."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask import threaded
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, Task

from geonorm_dask.core.upstream import find

#: A name, or a name and the indexes of a block.
Key = str | tuple[str | int, ...]
Graph = Mapping[Any, Task]

CPU_COUNT: int = find("CPU_COUNT", "dask.system") or os.cpu_count() or 1
#: The scheduler that arrays have by default.
THREADS = threaded.get
_get_scheduler = find("get_scheduler", "dask.base")
_convert_legacy_graph = find("convert_legacy_graph", "dask._task_spec")
_finalize = find("finalize", "dask.array.core")
_CHANGED = (AttributeError, LookupError, TypeError, ValueError)


def scheduler() -> Callable[[Graph, Sequence[object]], Sequence[object]]:
    """The function that would compute an array now."""
    if _get_scheduler:
        with suppress(TypeError):
            return _get_scheduler(cls=da.Array)
    chosen = dask.config.get("scheduler", None)
    if callable(chosen) or hasattr(chosen, "scheduler_info"):
        return getattr(chosen, "get", chosen)
    if chosen in (None, "distributed", "dask.distributed"):
        from distributed import get_client

        with suppress(ValueError):
            return get_client().get
    return dask.get if chosen in ("sync", "synchronous", "single-threaded") else threaded.get


def shared_by_copies(array: da.Array) -> object:
    """Something that lives as long as the array or a copy of it does. Failing that, the array."""
    with suppress(*_CHANGED):
        return array.dask.layers[array.name]
    return array


def pool_size() -> int | None:
    """Of the pool of threads that Dask is set to use."""
    return getattr(dask.config.get("pool", None), "_max_workers", None)


def tasks_of(graph: Mapping[Any, object]) -> Graph:
    """With each task as an object that names what it needs. Empty, if this Dask will not say."""
    with suppress(*_CHANGED):
        return dict(_convert_legacy_graph(dict(graph)))
    return {}


def with_own_inputs(task: Task, graph: Graph, most: int) -> Task:
    """The task fused with what it needs of the graph, if that is at most `most` tasks for each of its inputs."""
    with suppress(*_CHANGED):
        own, waiting = {}, list(task.dependencies)
        while waiting:
            if isinstance(node := graph.get(key := waiting.pop()), Task | Alias) and key not in own:
                own[key] = node
                waiting += node.dependencies
            if len(own) > most * len(task.dependencies):
                return task
        return Task.fuse(*own.values(), task, key=task.key) if own else task
    return task


class Call(NamedTuple):
    """A task, taken apart."""

    key: Key
    function: Callable[..., np.ndarray]
    arguments: tuple[object, ...]
    keywords: dict[str, object]


#: From the tasks of an array's blocks and the call that joins them, the tasks to take the place of each.
Rewrite = Callable[[Graph, Call], tuple[Graph, Task]]


class RewritableLayer(MaterializedLayer):
    """The blocks of an array. They are rewritten when threads are about to compute and join them all."""

    def __init__(self, tasks: Graph, rewrite: Rewrite) -> None:
        super().__init__(tasks)
        self.rewrite = rewrite


def rewriting(array: da.Array) -> da.Array:
    """Have the array's `RewritableLayer` heeded, if this Dask allows it."""
    return _with_optimizer(array) if _keeps_order() else array


def _with_optimizer(array: da.Array) -> da.Array:
    # Set on the object, since xarray refuses to compute a subclass of Dask's array beside a plain one.
    array.__dask_optimize__ = _Optimizer()
    return array


class _Optimizer:
    """It equals Dask's own, because `dask.compute` groups its arguments by optimizer, and returns them so grouped."""

    def __call__(self, graph: HighLevelGraph, keys: list[object], **settings: object) -> Graph:
        with suppress(*_CHANGED):
            graph = _rewritten(graph, keys)
        return da.Array.__dask_optimize__(graph, keys, **settings)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Optimizer) or other is da.Array.__dask_optimize__

    def __hash__(self) -> int:
        return hash(da.Array.__dask_optimize__)


@cache
def _keeps_order() -> bool:
    """A Dask that told the optimizers apart might swap the bands of a dataset. It then keeps its own."""
    with suppress(Exception):  # however the hook fails, it is not used
        first, second, third = (da.from_array(np.array([number])) for number in range(3))
        arrays = _with_optimizer(first), second, _with_optimizer(third)
        return bool(np.array_equal(dask.compute(*arrays, scheduler=dask.get, callbacks=[]), [[0], [1], [2]]))
    return False


def _rewritten(graph: HighLevelGraph, keys: list[object]) -> HighLevelGraph:
    """Only a graph that ends by joining the blocks is changed, so `persist` and `to_delayed` are Dask's own."""
    if not (_finalize and isinstance(graph, HighLevelGraph) and scheduler() is threaded.get):
        return graph
    layers = dict(graph.layers)
    for key in flattened(keys):
        join = layers.get(key, {}).get(key)
        if getattr(join, "func", None) is _finalize:
            name = next(iter(join.dependencies))[0]
            if isinstance(layer := layers.get(name), RewritableLayer):
                blocks, whole = layer.rewrite(layer, call_of(join))
                layers[name], layers[key] = MaterializedLayer(blocks), MaterializedLayer({key: whole})
    return HighLevelGraph(layers, graph.dependencies)


def call_of(task: Task) -> Call:
    """For a `Rewrite` only, which is given up if this fails."""
    return Call(task.key, task.func, task.args, task.kwargs)


def flattened(keys: object) -> Iterator[object]:
    if isinstance(keys, list):
        for part in keys:
            yield from flattened(part)
    else:
        yield keys
