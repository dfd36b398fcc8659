"""Rectangular windows of an image, and Dask tasks that cut them out of its blocks."""

import bisect
import re
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise, product
from operator import itemgetter
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from geonorm_dask.core.cluster import stage
from geonorm_dask.core.gathering import from_tasks
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.scheduling.measuring import in_jobs
from geonorm_dask.core.upstream.dask import Graph, Key, flattened, scheduler, tasks_of, with_own_inputs

Pixels: TypeAlias = np.ndarray | da.Array
Found = TypeVar("Found")

_MOST_OWN_TASKS = 40  # for each block that a task reads
_TOKEN = re.compile(r"-[\da-f]{32}.*")


class Window(NamedTuple):
    """Rows from `top` and columns from `left`, up to but without `bottom` and `right`."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def whole(cls, shape: Sequence[int]) -> "Window":
        return cls(0, shape[-2], 0, shape[-1])

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def transposed(self) -> "Window":
        return Window(self.left, self.right, self.top, self.bottom)

    def moved(self, down: int, right: int) -> "Window":
        return Window(self.top + down, self.bottom + down, self.left + right, self.right + right)

    def intersection(self, other: "Window") -> "Window":
        return Window(
            max(self.top, other.top),
            min(self.bottom, other.bottom),
            max(self.left, other.left),
            min(self.right, other.right),
        )

    def within(self, outer: "Window | None" = None) -> tuple[EllipsisType, slice, slice]:
        """The index of this window in an array that holds `outer`, or else the whole image."""
        top, left = (outer.top, outer.left) if outer else (0, 0)
        return ..., slice(self.top - top, self.bottom - top), slice(self.left - left, self.right - left)


def grown(window: Window, margin: int, multiple: int = 1) -> Window:
    top, left = ((edge - margin) // multiple * multiple for edge in window[::2])
    bottom, right = (-((-edge - margin) // multiple) * multiple for edge in window[1::2])
    return Window(top, bottom, left, right)


def tiles(shape: Sequence[int], side: int = BLOCK_SIDE) -> list[Window]:
    """Squares from the image's first pixel, row by row. The last are cut to it."""
    height, width = shape[-2:]
    corners = product(range(0, height, side), range(0, width, side))
    return [Window(top, min(top + side, height), left, min(left + side, width)) for top, left in corners]


def spread_windows(shape: Sequence[int], side: int, count: int = 3) -> list[Window]:
    """Up to `count` squares each way, from edge to edge."""
    tops, lefts = (np.unique(np.linspace(0, max(size - side, 0), count).astype(int)).tolist() for size in shape)
    return [Window(top, top + side, left, left + side) for top in tops for left in lefts]


def edges(chunks: Sequence[int]) -> list[int]:
    """Where each chunk starts, and where the last one ends."""
    return [0, *np.cumsum(chunks).tolist()]


class WindowReader:
    """Makes the graph nodes that deliver windows of one array.

    Whatever lies outside the image is NaN, except that columns repeat if the image `wraps`.
    """

    def __init__(self, pixels: Pixels, *, wraps: bool = False) -> None:
        self.pixels = pixels
        self.wraps = wraps
        chunks = pixels.chunks if isinstance(pixels, da.Array) else [(size,) for size in pixels.shape]
        self._row_edges, self._column_edges = edges(chunks[-2]), edges(chunks[-1])

    def node(self, window: Window, leading: tuple[int | slice, ...] = ()) -> Task:
        """A node for `window`. `leading` indexes a Dask array's blocks, or a NumPy array's planes."""
        width = self._column_edges[-1]
        turns = range(window.left // width, (window.right - 1) // width + 1) if self.wraps else [0]
        places, parts = [], []
        for row, top, bottom in _overlapping(self._row_edges, window.top, window.bottom):
            for shift in (turn * width for turn in turns):
                found = _overlapping(self._column_edges, window.left - shift, window.right - shift)
                for column, left, right in found:
                    place = Window(top, bottom, left + shift, right + shift)
                    if isinstance(self.pixels, da.Array):
                        parts.append(TaskRef((self.pixels.name, *leading, row, column)))
                    else:
                        # Only this view, not the whole array, is sent to a worker.
                        wanted = place.intersection(window)
                        parts.append(DataNode(None, self.pixels[leading][wanted.within(place)]))
                        place = wanted
                    places.append(place)
        return Task(None, _assemble, window, places, List(*parts))

    @cached_property
    def _graph(self) -> Graph:
        return tasks_of(self.pixels.dask) if isinstance(self.pixels, da.Array) else {}

    def alone(self, task: Task) -> Task:
        """The task with its own copy of the work that makes its blocks, unless that reaches far beyond them.

        Where thousands of tasks share blocks and lead to one result, Dask takes them in a scattered order and
        holds a third of the image. Making the shared blocks again costs less.
        """
        return with_own_inputs(task, self._graph, _MOST_OWN_TASKS)


def _overlapping(boundaries: list[int], start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    first = max(bisect.bisect_right(boundaries, start) - 1, 0)
    last = bisect.bisect_left(boundaries, stop)
    for index, (low, high) in enumerate(pairwise(boundaries[first : last + 1]), first):
        if high > low:
            yield index, low, high


def _assemble(window: Window, places: list[Window], parts: list[np.ndarray]) -> np.ndarray:
    if not parts:
        return np.full(window.shape, np.nan, np.float32)
    overlaps = [window.intersection(place) for place in places]
    if overlaps == [window]:
        return parts[0][window.within(places[0])]
    result = np.empty(parts[0].shape[:-2] + window.shape, parts[0].dtype)
    if sum(overlap.size for overlap in overlaps) < window.size:
        result.fill(np.nan)
    for overlap, place, part in zip(overlaps, places, parts, strict=True):
        result[overlap.within(window)] = part[overlap.within(place)]
    return result


def map_tiles(
    label: str,
    images: Sequence[da.Array],
    function: Callable[..., np.ndarray],
    job: Callable[[Window], tuple[list[Window], object]],
    shape: Sequence[int],
    side: int = BLOCK_SIDE,
    dtype: DTypeLike | None = None,
    identity: object = None,
) -> da.Array:
    """A lazy image whose tiles are `function(*pixels, argument)`. `job(tile)` gives the windows and the argument.

    The tiles are anchored to the result, so the inputs' chunks change nothing. Any leading dimension must be one block.
    `identity` is whatever else sets the result apart from another with the same label and jobs.
    """
    jobs = {(tile.top // side, tile.left // side): job(tile) for tile in tiles(shape, side)}
    name, readers = (
        f"{label}-{tokenize([image.name for image in images], jobs, identity)}",
        list(map(WindowReader, images)),
    )
    tasks = {
        (name, *place): _task((name, *place), function, readers, windows, [argument])
        for place, (windows, argument) in jobs.items()
    }
    return from_tasks(name, tasks, normalize_chunks(side, tuple(shape)), dtype or images[0].dtype, images)


def measure_windows(
    name: str, image: da.Array, measure: Callable[..., Found], jobs: Sequence[tuple[Window, object]]
) -> list[Found]:
    """Compute `measure(pixels, window, argument)` for each job on the current scheduler.

    Only the blocks under the windows are read.
    """
    return _measure(name, [image], measure, [([window], (window, argument)) for window, argument in jobs])


def measure_pairs(
    name: str,
    first: da.Array,
    second: da.Array,
    measure: Callable[..., Found],
    jobs: Sequence[tuple[Window, Window, object]],
) -> list[Found]:
    """Compute `measure(pixels, other_pixels, argument)` for each job's windows of two images.

    Any leading dimension must be one block.
    """
    return _measure(name, [first, second], measure, [(windows, (argument,)) for *windows, argument in jobs])


def _measure(
    name: str,
    images: list[da.Array],
    measure: Callable[..., Found],
    jobs: Sequence[tuple[list[Window], Sequence[object]]],
) -> list[Found]:
    readers, label = list(map(WindowReader, images)), f"{name}-{uuid.uuid4().hex}"  # hashing would buy nothing
    tasks = {(label, index): _task((label, index), measure, readers, *job) for index, job in enumerate(jobs)}
    places = [(windows[0].top // BLOCK_SIDE, windows[0].left // BLOCK_SIDE) for windows, _ in jobs]
    if (results := in_jobs(images, list(tasks.values()), places)) is not None:
        with stage(name):
            return [found for _, found in sorted(results, key=itemgetter(0))]
    graphs = (image.__dask_graph__() for image in images)
    return list(compute_keys({**HighLevelGraph.merge(*graphs), **tasks}, list(tasks))) if jobs else []


def _task(
    key: Key,
    function: Callable[..., object],
    readers: list[WindowReader],
    windows: list[Window],
    arguments: Sequence[object],
) -> Task:
    """`function` of a window of each image, and then of the arguments."""
    nodes = (
        reader.node(window, (0,) * (reader.pixels.ndim - 2)) for reader, window in zip(readers, windows, strict=True)
    )
    return Task(key, function, *nodes, *(DataNode(None, argument) for argument in arguments))


def measure_patches(
    name: str, image: da.Array, measure: Callable[..., Found], jobs: Sequence[tuple[Window, object]]
) -> list[Found]:
    """Compute `measure(pixels, argument)` for many small windows, with one task for each group of neighbours."""
    groups = defaultdict(list)
    for index, (window, _) in enumerate(jobs):
        groups[window.top // BLOCK_SIDE, window.left // BLOCK_SIDE].append(index)
    batches = []
    for members in groups.values():
        tops, bottoms, lefts, rights = zip(*(jobs[index][0] for index in members), strict=True)
        around = Window(min(tops), max(bottoms), min(lefts), max(rights))
        batches.append((around, (measure, [jobs[index] for index in members])))
    results: dict[int, Found] = {}
    for members, found in zip(groups.values(), measure_windows(name, image, _each_patch, batches), strict=True):
        results.update(zip(members, found, strict=True))
    return [results[index] for index in range(len(jobs))]


def _each_patch(
    pixels: np.ndarray, around: Window, batch: tuple[Callable[..., Found], list[tuple[Window, object]]]
) -> list[Found]:
    measure, jobs = batch
    return [measure(pixels[window.within(around)], argument) for window, argument in jobs]


def cut(pixels: np.ndarray, window: Window) -> np.ndarray:
    """A window of an array in memory, with NaN outside the array."""
    whole = Window.whole(pixels.shape)
    return _assemble(window, [whole], [pixels] if window.intersection(whole).size else [])


def compute_keys(graph: Graph, keys: Sequence[object]) -> Any:
    """Run the part of a graph that the keys need, on the current scheduler."""
    needed, _ = cull(graph, keys)
    first = next(flattened(keys))
    with stage(_TOKEN.sub("", str(first[0] if isinstance(first, tuple) else first))):
        return scheduler()(needed, keys)
