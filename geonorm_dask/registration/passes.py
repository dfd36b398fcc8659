"""Giving work to the workers: passes over several images at once, and fits."""

import threading
import uuid
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from functools import cache
from typing import Generic, NamedTuple, TypeVar

import dask
import dask.array as da
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task
from threadpoolctl import ThreadpoolController

from geonorm_dask.core.blocks import Window, WindowReader, compute_keys
from geonorm_dask.core.cluster import stage
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.scheduling.jobs import Job, Upstream
from geonorm_dask.core.scheduling.measuring import in_jobs
from geonorm_dask.core.scheduling.running import run_bundles

Found = TypeVar("Found")

# Where tasks share their blocks, Dask would hold a part of a graph's, so a graph has no more than this.
_TASKS_AT_ONCE = 256
_lock, _fits, _limit = threading.Lock(), [0], ExitStack()


class Visit(NamedTuple, Generic[Found]):
    """`work` takes the pixels of each window. Visits whose `places`, in pixels, are near share their reads."""

    work: Callable[..., Found]
    windows: Sequence[tuple[da.Array, Window]]
    place: Window


def visited(name: str, visits: Sequence[Visit[Found]]) -> Generator[tuple[int, Found]]:
    """Computes. Each one's number and result, in no fixed order. An image's leading dimensions must be one block."""
    images = {image.name: image for visit in visits for image, _ in visit.windows}
    readers, label = {key: WindowReader(image) for key, image in images.items()}, f"{name}-{uuid.uuid4().hex}"

    def task(number: int, visit: Visit[Found]) -> Task:
        nodes = (readers[image.name].node(window, (0,) * (image.ndim - 2)) for image, window in visit.windows)
        return Task((label, number), _call, DataNode(None, visit.work), *nodes)

    tasks = [task(*item) for item in enumerate(visits)]
    places = [(visit.place.top // BLOCK_SIDE, visit.place.left // BLOCK_SIDE) for visit in visits]
    if (results := in_jobs(list(images.values()), tasks, places)) is not None:
        with stage(name), closing(results):
            yield from results
        return
    graph = dict(HighLevelGraph.merge(*(image.__dask_graph__() for image in images.values())))
    order = sorted(range(len(tasks)), key=places.__getitem__)
    for first in range(0, len(order), _TASKS_AT_ONCE):
        numbers = order[first : first + _TASKS_AT_ONCE]
        own = {tasks[number].key: tasks[number] for number in numbers}
        yield from zip(numbers, compute_keys(graph | own, list(own)), strict=True)


def on_workers(name: str, calls: Sequence[Callable[[], Found]]) -> list[Found]:
    """Computes the calls side by side. They must not compute Dask arrays themselves."""
    upstream, label = Upstream({}), f"{name}-{uuid.uuid4().hex}"
    tasks = (Task((label, number), _with_one_thread, DataNode(None, call)) for number, call in enumerate(calls))
    bundles = (upstream.bundle(Job(task.key, {task.key: task}), whole=False) for task in tasks)
    # A fit needs all its points, and each is sent once, so Dask's advice on large graphs does not apply.
    with stage(name), dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
        results = dict(run_bundles(upstream, bundles))
    return [results[label, number] for number in range(len(calls))]


def on_a_worker(name: str, call: Callable[[], Found]) -> Found:
    return on_workers(name, [call])[0]


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # its BLAS is not NumPy's, and only what is loaded is found

    return ThreadpoolController()


def _with_one_thread(call: Callable[[], Found]) -> Found:
    """BLAS rounds by its number of threads, which differs between workers. The last call to end restores that."""
    with _lock:
        _fits[0] += 1
        if _fits[0] == 1:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
    try:
        return call()
    finally:
        with _lock:
            _fits[0] -= 1
            if not _fits[0]:
                _limit.close()


def _call(function: Callable[..., Found], *arguments: object) -> Found:
    return function(*arguments)
