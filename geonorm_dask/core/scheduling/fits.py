"""Fits run on workers, so that the client stays free, and several can run side by side."""

import uuid
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

from dask.task_spec import DataNode, Task
from threadpoolctl import ThreadpoolController

from geonorm_dask.core.cluster import stage
from geonorm_dask.core.scheduling.jobs import Job, Upstream
from geonorm_dask.core.scheduling.running import run_bundles
from geonorm_dask.core.settings import SharedSetting

Found = TypeVar("Found")

_BLAS_THREADS = SharedSetting()


def on_workers(name: str, calls: Sequence[Callable[[], Found]]) -> list[Found]:
    """Computes the calls side by side. They must not compute Dask arrays themselves."""
    upstream, label = Upstream({}), f"{name}-{uuid.uuid4().hex}"
    tasks = (Task((label, number), _with_one_thread, DataNode(None, call)) for number, call in enumerate(calls))
    bundles = (upstream.bundle(Job(task.key, {task.key: task}), whole=False) for task in tasks)
    with stage(name):
        results = dict(run_bundles(upstream, bundles))
    return [results[label, number] for number in range(len(calls))]


def on_a_worker(name: str, call: Callable[[], Found]) -> Found:
    return on_workers(name, [call])[0]


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # its BLAS is not NumPy's, and only what is loaded is found

    return ThreadpoolController()


def _with_one_thread(call: Callable[[], Found]) -> Found:
    """BLAS rounds by its number of threads, which differs between workers."""
    with _BLAS_THREADS.held(lambda: _libraries().limit(limits=1, user_api="blas")):
        return call()
