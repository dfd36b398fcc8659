"""Many small measurements, grouped into jobs of neighbours that read their own blocks."""

from collections import defaultdict
from collections.abc import Generator, Sequence
from contextlib import closing
from itertools import product

import dask.array as da
from dask.task_spec import List, Task, TaskRef

from geonorm_dask.core.cluster import current_client
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.scheduling.jobs import Job, Upstream
from geonorm_dask.core.scheduling.running import JOBS_PER_THREAD, Result, run_bundles, thread_count

#: Rows and columns of blocks that a job may cover. Its memory grows with the shorter side.
_SHAPES = [shape for shape in product((1, 2, 4, 8, 16), (1, 2, 4, 8, 16, 64)) if 4 <= shape[0] * shape[1] <= 64]
_SHAPES.remove((8, 8))
# Tasks upstream that one job may run.
_MOST_TASKS = 2000
# How many times the work upstream may grow, as jobs repeat it at their edges. Threads share blocks for nothing,
# unless there are so many that Dask's order would hold a large part of them in memory.
_REPEATS_ON_THREADS, _REPEATS, _MANY_TASKS = 1.1, 2.0, 2000


def in_jobs(
    images: Sequence[da.Array], tasks: Sequence[Task], places: Sequence[tuple[int, int]]
) -> Generator[tuple[int, Result]] | None:
    """Each task's number and result, as they come. None if the tasks had better share their blocks.

    `places` are the rows and columns of the blocks in which they begin.
    """
    least = JOBS_PER_THREAD * thread_count()
    if len(set(places)) < 2 * least or (upstream := Upstream.of(images)).opaque:
        return None
    shared = len(upstream.closure(_needs(tasks, range(len(tasks))), upstream.common))
    costs = {}
    for shape in _SHAPES:
        if len(groups := _groups(places, shape)) >= least:
            samples = [groups[int(share * len(groups))] for share in (0.2, 0.45, 0.7)]
            work = [len(upstream.closure(_needs(tasks, group), upstream.common)) for group in samples]
            if max(work) <= _MOST_TASKS:
                costs[shape] = (sum(work) + len(work)) / sum(map(len, samples)) * len(tasks) / (shared + len(groups))
    allowed = _REPEATS if current_client() or shared > _MANY_TASKS else _REPEATS_ON_THREADS
    if min(costs.values(), default=allowed) >= allowed:
        return None
    best = min(costs, key=lambda shape: (round(costs[shape], 1), abs(shape[0] * shape[1] - 16)))
    groups = _groups(places, best)
    if all(image.chunksize[-1] <= 2 * BLOCK_SIDE for image in images):
        groups = [_along_longer_side(group, places) for group in groups]
    return _run(upstream, tasks, _tapered(groups, thread_count()))


def _groups(places: Sequence[tuple[int, int]], shape: tuple[int, int]) -> list[list[int]]:
    """Row by row within each, so that a block is soon done with."""
    groups = defaultdict(list)
    for number in sorted(range(len(places)), key=places.__getitem__):
        groups[places[number][0] // shape[0], places[number][1] // shape[1]].append(number)
    return list(groups.values())


def _along_longer_side(group: list[int], places: Sequence[tuple[int, int]]) -> list[int]:
    """A job holds the blocks of about two lines of its tasks, so those should be short."""
    rows, columns = (len({places[number][axis] for number in group}) for axis in (0, 1))
    return sorted(group, key=lambda number: places[number][::-1]) if columns > rows else group


def _tapered(groups: list[list[int]], threads: int) -> list[list[int]]:
    """With the last ones halved, twice, so that the threads end together."""
    for _ in range(2 * (threads > 1)):
        halves = [half for last in groups[-threads:] for half in (last[: len(last) // 2], last[len(last) // 2 :])]
        groups = groups[:-threads] + [half for half in halves if half]
    return groups


def _needs(tasks: Sequence[Task], group: Sequence[int]) -> set[object]:
    return {key for number in group for key in tasks[number].dependencies}


def _run(upstream: Upstream, tasks: Sequence[Task], groups: list[list[int]]) -> Generator[tuple[int, Result]]:
    def job(number: int) -> Job:
        key, own = (tasks[0].key[0], "job", number), {tasks[member].key: tasks[member] for member in groups[number]}
        return Job(key, own | {key: Task(key, list, List(*map(TaskRef, own)))})

    bundles = (upstream.bundle(job(number), whole=True) for number in range(len(groups)))
    with closing(run_bundles(upstream, bundles)) as outcomes:
        for (*_, number), results in outcomes:
            yield from zip(groups[number], results, strict=True)
