"""A window of jobs in flight on the current scheduler. One that ends makes room for the next, so nothing waits.

The window follows the number of threads, so a larger cluster has more in flight and each worker as much as ever.
"""

import pickle
import queue
import socket
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeAlias
from urllib.parse import urlsplit

import cloudpickle
import dask
from dask import threaded
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef
from isal import isal_zlib

from geonorm_dask.core.cluster import current_client
from geonorm_dask.core.scheduling.jobs import Bundle, Key, Node, Upstream, run_bundle
from geonorm_dask.core.upstream.dask import CPU_COUNT, pool_size, scheduler

if TYPE_CHECKING:
    import distributed

#: Only the caller knows its type.
Result: TypeAlias = Any
#: A job's key, which ends in its number, and its result.
Outcome: TypeAlias = tuple[Any, Result]

JOBS_PER_THREAD = 2
_RECOUNT_SECONDS, _PROBE_SECONDS = 2.0, 2.0


def thread_count() -> int:
    """Of the current scheduler, now."""
    if (client := current_client()) is not None:
        return max(sum(client.nthreads().values()), 1)
    if scheduler() is dask.get:
        return 1
    return int(dask.config.get("num_workers", None) or pool_size() or CPU_COUNT)


def run_bundles(upstream: Upstream, bundles: Iterable[Bundle]) -> Generator[Outcome]:
    """Yield each one's result as it ends. If one fails, or the caller stops, none is still running afterwards."""
    if upstream.opaque:
        return _in_batches(upstream, iter(bundles))
    if (client := current_client()) is not None:
        return _on_cluster(client, upstream, iter(bundles))
    if scheduler() in (threaded.get, dask.get):
        return _Threads(upstream, thread_count()).run(iter(bundles))
    return _in_batches(upstream, iter(bundles))


def _task(bundle: Bundle, function: Callable[..., object], content: object) -> Task:
    return Task(bundle.key, function, DataNode(None, content), *map(TaskRef, bundle.inputs))


def _in_batches(upstream: Upstream, bundles: Iterator[Bundle]) -> Generator[Outcome]:
    """For a scheduler that can only be given a graph and waited for."""
    while batch := list(islice(bundles, JOBS_PER_THREAD * thread_count())):
        graph, _ = cull(upstream.given, [key for item in batch for key in item.inputs])
        graph |= {item.key: _task(item, run_bundle, item) for item in batch}
        keys = [item.key for item in batch]
        yield from zip(keys, scheduler()(graph, keys), strict=True)


class _Threads:
    """An input is made once for all the jobs in the window that need it, and is dropped when the last has started."""

    def __init__(self, upstream: Upstream, threads: int) -> None:
        self._upstream, self._threads = upstream, threads
        self._nodes: dict[Key, Node] = {}  # not yet ended
        self._values: dict[Key, object] = {}
        self._uses: Counter[Key] = Counter()
        self._lacking: dict[Key, int] = {}
        self._waiting: defaultdict[Key, list[Key]] = defaultdict(list)
        self._ready: list[Key] = []

    def run(self, bundles: Iterator[Bundle]) -> Generator[Outcome]:
        ended: queue.SimpleQueue[tuple[Key, Future[object]]] = queue.SimpleQueue()
        jobs: set[Key] = set()
        finished: list[Outcome] = []
        running = 0
        with ThreadPoolExecutor(self._threads, "geonorm") as pool:
            while True:
                if not self._ready or running < self._threads:
                    self._admit(bundles, jobs, self._threads - running)
                while self._ready and running < self._threads:
                    key, running = self._ready.pop(), running + 1
                    future = pool.submit(copy_context().run, self._nodes[key], self._taken(key))
                    future.add_done_callback(lambda done, key=key: ended.put((key, done)))  # type: ignore[misc]
                # Only now, so that the threads work while the caller does.
                while finished:
                    yield finished.pop()
                if not running:
                    return
                (key, future), running = ended.get(), running - 1
                del self._nodes[key]
                if key in jobs:
                    jobs.remove(key)
                    finished.append((key, future.result()))
                else:
                    self._made(key, future.result())

    def _admit(self, bundles: Iterator[Bundle], jobs: set[Key], idle: int) -> None:
        """Only as many as keep the threads busy."""
        while len(self._ready) < idle and len(jobs) < JOBS_PER_THREAD * self._threads:
            if (bundle := next(bundles, None)) is None:
                return
            jobs.add(bundle.key)
            earlier, self._ready = self._ready, []
            self._add(bundle.key, _task(bundle, run_bundle, bundle))
            self._uses.update(key for key in bundle.inputs if key in self._upstream.common)  # and so they stay
            self._ready += earlier

    def _add(self, key: Key, node: Node) -> None:
        adding = [(key, node)]
        self._nodes[key] = node
        while adding:
            key, node = adding.pop()
            self._uses.update(node.dependencies)
            lacking = [need for need in node.dependencies if need not in self._values]
            self._lacking[key] = len(lacking)
            for need in lacking:
                self._waiting[need].append(key)
                if need not in self._nodes:
                    self._nodes[need] = self._upstream.nodes[need]
                    adding.append((need, self._nodes[need]))
                if need in self._upstream.common and key not in self._upstream.common:
                    self._uses[need] += 1
            if not lacking:
                self._ready.append(key)

    def _taken(self, key: Key) -> dict[Key, object]:
        del self._lacking[key]
        inputs = {need: self._values[need] for need in self._nodes[key].dependencies}
        for need in inputs:
            self._uses[need] -= 1
            if not self._uses[need]:
                del self._values[need], self._uses[need]
        return inputs

    def _made(self, key: Key, value: object) -> None:
        self._values[key] = value
        for other in self._waiting.pop(key):
            self._lacking[other] -= 1
            if not self._lacking[other]:
                self._ready.append(other)


class _Parcel:
    """A bundle as one string of bytes, which the scheduler passes on without importing what is in it."""

    def __init__(self, bundle: Bundle) -> None:
        self._key, self._content = bundle.key, isal_zlib.compress(_pickled(bundle), 1)

    def __dask_tokenize__(self) -> Key:
        """Hashing the content would be a third of the client's work."""
        return self._key

    def bundle(self) -> Bundle:
        found: Bundle = pickle.loads(isal_zlib.decompress(self._content))
        return found


def _pickled(bundle: Bundle) -> bytes:
    """Python's own is several times as fast, but only names what a script or a notebook has defined."""
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        content = pickle.dumps(bundle, pickle.HIGHEST_PROTOCOL)
        if b"__main__" not in content and not cloudpickle.list_registry_pickle_by_value():
            return content
    return bytes(cloudpickle.dumps(bundle))


def _run_parcel(parcel: _Parcel, *inputs: object) -> object:
    return run_bundle(parcel.bundle(), *inputs)


def _on_cluster(client: "distributed.Client", upstream: Upstream, bundles: Iterator[Bundle]) -> Generator[Outcome]:
    ended: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
    flying: dict[Key, distributed.Future] = {}
    kept: dict[Key, distributed.Future] = {}
    direct, counted, threads, submitted = _reaches_workers(client), -_RECOUNT_SECONDS, 1, 0
    try:
        while True:
            if time.monotonic() > counted + _RECOUNT_SECONDS:  # workers come and go
                counted, threads = time.monotonic(), max(sum(client.nthreads().values()), 1)
            if batch := list(islice(bundles, max(JOBS_PER_THREAD * threads - len(flying), 0))):
                for future in _submit(client, upstream, batch, kept, priority=-submitted):
                    flying[future.key] = future
                    future.add_done_callback(ended.put)
                submitted += 1
            if not flying:
                return
            with suppress(queue.Empty):
                done = [ended.get(timeout=_RECOUNT_SECONDS)]
                done += [ended.get() for _ in range(min(ended.qsize(), 7))]
                results = client.gather(done, direct=direct)
                keys = [flying.pop(future.key).key for future in done]
                del done
                yield from zip(keys, results, strict=True)
                del results
    finally:
        _stop(client, list(flying.values()))


def _submit(
    client: "distributed.Client",
    upstream: Upstream,
    batch: list[Bundle],
    kept: "dict[Key, distributed.Future]",
    priority: int,
) -> "list[distributed.Future]":
    inputs = {key for bundle in batch for key in bundle.inputs}
    needed = upstream.closure(inputs, kept)
    used = inputs.union(*(upstream.needs(key) for key in needed if key not in upstream.common))
    graph = {key: upstream.given[key] for key in needed}
    graph |= {key: kept[key] for key in inputs.union(*map(upstream.needs, needed)) & kept.keys()}
    graph |= {bundle.key: _task(bundle, _run_parcel, _Parcel(bundle)) for bundle in batch}
    keeping = [key for key in used & needed & upstream.common if key in upstream.nodes]
    # Jobs with nothing upstream carry what the client has gathered, so Dask's advice on large graphs does not apply.
    with dask.config.set({} if upstream.given else {"distributed.admin.large-graph-warning-threshold": "1GB"}):
        futures = client.get(graph, [*keeping, *(bundle.key for bundle in batch)], sync=False, priority=priority)
    kept.update(zip(keeping, futures, strict=False))
    return list(futures[len(keeping) :])


def _stop(client: "distributed.Client", futures: "list[distributed.Future]") -> None:
    """Cancelling does not end a running task, which might go on writing into a draft that is being removed."""
    if futures:
        from distributed import wait

        with suppress(Exception):
            wait(futures, timeout=10)
        with suppress(Exception):
            client.cancel(futures)


def _reaches_workers(client: "distributed.Client") -> bool:
    """If it does, results need not pass through the scheduler. A firewall often lets a client reach only that."""
    address = urlsplit(next(iter(client.nthreads()), ""))
    if address.scheme not in ("tcp", "tls"):
        return False
    with suppress(OSError), socket.create_connection((address.hostname, address.port or 0), _PROBE_SECONDS):
        return True
    return False
