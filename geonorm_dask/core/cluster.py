"""Choosing where the work runs: threads, a local cluster, or a scheduler's address."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.settings import SharedSetting
from geonorm_dask.core.version import __version__

if TYPE_CHECKING:
    from distributed import Client

    from geonorm_dask.core.types import Content

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 600
# Dask has glibc return every freed block to the system at once, and faulting it in again costs a third of the time.
_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
MUST_MATCH = ["geonorm_dask", "dask", "distributed"]
# Ctrl-C reaches every process of the terminal. The command ends its workers itself, with no traceback from each.
_WORKER_SETUP = """import signal, threading
def dask_setup(worker):
    if type(worker).__name__ == "Worker" and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
"""
_SCHEDULER = SharedSetting()


@contextmanager
def connect(scheduler: str | None = None, workers: int | None = None) -> Iterator[None]:
    """Make a running scheduler, or a new local cluster, the current one. With neither, keep threads."""
    if scheduler is None and workers is None:
        yield
        return
    import dask
    from distributed import Client, LocalCluster

    if scheduler is None:
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with dask.config.set({_ENVIRONMENT: {**dask.config.get(_ENVIRONMENT, {}), **_ALLOCATOR}}):
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                silence_logs=logging.CRITICAL,
                preload=[_WORKER_SETUP],
                **loopback,
            )
        with cluster, Client(cluster):
            yield
        return
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise GeonormError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}). "
            "Check the address, or start one with `dask scheduler` and `dask worker`."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError as error:
            raise GeonormError(f"The scheduler at {scheduler} has no workers. Start `dask worker`.") from error
        check_versions(client.get_versions(packages=MUST_MATCH))
        yield


def check_versions(versions: "Content") -> None:
    """Refuse a cluster that would unpickle our tasks with different code."""
    ours = {**versions["client"]["packages"], "geonorm_dask": __version__}
    members = {"The scheduler": versions["scheduler"]}
    members.update({f"Worker {address}": found for address, found in versions["workers"].items()})
    for member, found in members.items():
        for package in MUST_MATCH:
            theirs = found["packages"].get(package)
            if theirs != ours[package]:
                raise GeonormError(
                    f"{member} has {package} {theirs or 'not installed'}, and this machine has "
                    f"{ours[package]}. Install the same version everywhere."
                )


def current_client() -> "Client | None":
    """The `distributed` client that computations go to, or None."""
    from geonorm_dask.core.upstream.dask import scheduler

    owner = getattr(scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def stage(name: str) -> AbstractContextManager[object]:
    """Marks the tasks submitted within as one span of the dashboard."""
    if current_client() is None:
        return nullcontext()
    from distributed import span

    return span(f"geonorm {name}")


def in_thread() -> AbstractContextManager[None]:
    """Compute in the calling thread, as a task must."""
    import dask

    return _SCHEDULER.held(lambda: dask.config.set(scheduler="sync"))
