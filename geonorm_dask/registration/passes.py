"""Passes that measure several images at once."""

import uuid
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Generic, NamedTuple, TypeVar

import dask.array as da
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task

from geonorm_dask.core.blocks import Window, WindowReader, compute_keys
from geonorm_dask.core.cluster import stage
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.scheduling.measuring import in_jobs

Found = TypeVar("Found")

# Where tasks share their blocks, Dask would hold a part of a graph's, so a graph has no more than this.
_TASKS_AT_ONCE = 256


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


def _call(function: Callable[..., Found], *arguments: object) -> Found:
    return function(*arguments)
