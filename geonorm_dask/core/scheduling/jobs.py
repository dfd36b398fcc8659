"""Jobs: a caller's own tasks, made one task together with the work upstream that is safe to repeat.

A job that reads its own source blocks takes nothing from other workers. Blocks on its edge are then made twice, so
only our own steps and NumPy's are taken in. Any other function may be slow, or wait, or draw random numbers: it stays
a task of its own, which Dask runs beside the others and shares.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task

from geonorm_dask.core.upstream.dask import tasks_of

Key = Hashable
Node: TypeAlias = Task | Alias | DataNode

_TRUSTED = ("geonorm_dask", "numpy", "dask.array", "dask.utils", "dask._task_spec", "operator", "_operator", "builtins")
# These call whatever object they are given, such as another library's file. Ours are named "open-".
_GETTERS = ("getter", "getter_nofancy", "getter_inline")
_COMMON_ROWS = 4


class Job(NamedTuple):
    """`tasks` may refer to each other and to the graph's keys. `key` is the one whose result is wanted."""

    key: Key
    tasks: Mapping[Key, Task]


class Bundle(NamedTuple):
    """The `nodes` that run as one task, and the `inputs` that they take from the rest of the graph."""

    key: Key
    nodes: dict[Key, Node]
    inputs: list[Key]


class Upstream:
    """A graph from which jobs take their inputs."""

    def __init__(self, graph: Mapping[Key, object]) -> None:
        self.given = dict(graph)
        converted = tasks_of(self.given)
        #: Whether its tasks cannot be looked into, so that only Dask can run them.
        self.opaque = bool(self.given) and not converted
        #: A key that is missing here is a future, which a cluster already holds.
        self.nodes: dict[Key, Node] = {key: node for key, node in converted.items() if _is_work(key, node)}
        #: What most jobs need, such as a sensor model or a mean of the whole image. It is made once, and kept.
        self.common = _common(self.nodes)
        self._repeatable: dict[object, bool] = {}

    @classmethod
    def of(cls, arrays: Sequence[da.Array]) -> "Upstream":
        return cls(HighLevelGraph.merge(*(array.dask for array in arrays)))

    def needs(self, key: Key) -> Iterable[Key]:
        return self.nodes[key].dependencies if key in self.nodes else ()

    def closure(self, keys: Iterable[Key], stop: Iterable[Key] = ()) -> set[Key]:
        """The keys and all that they need, short of `stop`."""
        found, waiting, stop = set(), list(keys), stop if isinstance(stop, set | dict) else set(stop)
        while waiting:
            if (key := waiting.pop()) not in found and key not in stop:
                found.add(key)
                waiting += self.needs(key)
        return found

    def repeatable(self, key: Key) -> bool:
        if key in self.common or (node := self.nodes.get(key)) is None:
            return False
        function = getattr(node, "func", None)
        if (kind := (_step(key), type(function), getattr(function, "__name__", ""))) not in self._repeatable:
            self._repeatable[kind] = _is_trusted(node, str(_step(key)).startswith("open-"))
        return self._repeatable[kind]

    def bundle(self, job: Job, whole: bool) -> Bundle:
        """Unless it is to be `whole`, it holds only the job's own tasks."""
        nodes: dict[Key, Node] = dict(job.tasks)
        inputs: dict[Key, None] = {}
        waiting = [key for task in job.tasks.values() for key in task.dependencies]
        while waiting:
            if (key := waiting.pop()) in nodes or key in inputs:
                continue
            if whole and self.repeatable(key):
                nodes[key] = self.nodes[key]
                waiting += self.needs(key)
            else:
                inputs[key] = None
        return Bundle(job.key, nodes, list(inputs))

    def reads(self, keys: Iterable[Key]) -> int:
        """How many source blocks lie under some keys."""
        found = self.closure(keys, self.common)
        return sum(isinstance(key, tuple) and not self.needs(key) for key in found)


def _is_work(key: Key, node: object) -> bool:
    return isinstance(node, Task | DataNode) or (isinstance(node, Alias) and node.target != key)


def _step(key: Key) -> Key:
    """The name that the blocks of one array share."""
    return key[0] if isinstance(key, tuple) else key


def _common(nodes: Mapping[Key, Node]) -> set[Key]:
    """The keys that serve more of a step's blocks than would lie in a few rows of them."""
    sizes = Counter(_step(key) for key, node in nodes.items() if node.dependencies)
    uses = Counter((need, _step(key)) for key, node in nodes.items() for need in node.dependencies)
    return {need for (need, step), count in uses.items() if count**2 >= _COMMON_ROWS**2 * sizes[step]}


def _is_trusted(item: object, opened: bool) -> bool:
    """Whether every function within is ours, NumPy's or Dask's."""
    if isinstance(item, Task | partial):
        keywords = item.kwargs if isinstance(item, Task) else item.keywords
        return all(_is_trusted(part, opened) for part in (item.func, *item.args, *keywords.values()))
    if isinstance(item, DataNode):
        return not callable(item.value) or _is_trusted(item.value, opened)
    if type(item) in (list, tuple, dict):
        parts = item.values() if isinstance(item, dict) else item
        return all(_is_trusted(part, opened) for part in parts)  # type: ignore[attr-defined]
    if not callable(item) or isinstance(item, np.ufunc | Alias):
        return True
    if getattr(item, "__name__", "") in _GETTERS:
        return opened
    return str(getattr(item, "__module__", "")).startswith(_TRUSTED)


def run_bundle(bundle: Bundle, *inputs: object) -> object:
    """Depth first, in the order in which the job lists its tasks. A result is dropped after its last use."""
    values = dict(zip(bundle.inputs, inputs, strict=True))
    uses = Counter(key for node in bundle.nodes.values() for key in node.dependencies)
    place = {key: number for number, key in enumerate(bundle.nodes)}
    waiting = [bundle.key]
    while waiting:
        if waiting[-1] in values:
            waiting.pop()
            continue
        node = bundle.nodes[waiting[-1]]
        if missing := [key for key in node.dependencies if key not in values]:
            waiting += sorted(missing, key=place.__getitem__, reverse=True)
            continue
        values[waiting.pop()] = node({key: values[key] for key in node.dependencies})
        for key in node.dependencies:
            uses[key] -= 1
            if not uses[key]:
                values[key] = None  # it may still be on the stack, and must not be made again
    return values[bundle.key]
