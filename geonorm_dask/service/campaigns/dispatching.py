"""Where frames run: each as one task, or one after another from this process, with their blocks spread."""

import contextvars
import queue
import re
import tempfile
import threading
import uuid
import zlib
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from geonorm_dask.core.cluster import in_thread, stage
from geonorm_dask.io.files import File
from geonorm_dask.io.remote.location import Remote
from geonorm_dask.navigation.forecast.excerpts import Page
from geonorm_dask.service.campaigns.connection import Connection
from geonorm_dask.service.campaigns.recipe import Recipe
from geonorm_dask.service.campaigns.work import faults
from geonorm_dask.service.campaigns.work.deadlines import Deadline
from geonorm_dask.service.campaigns.work.working import Job, Outcome, process

if TYPE_CHECKING:
    from distributed import Client, Future

#: The status of a job that is to be run again, through no fault of its own.
LOST = "lost"

_FRAMES_A_THREAD, _KEPT_PAGES, _RESTART_SECONDS = 2, 64, 60
# A frame is blamed for killing workers once it has been running on so many that died.
_DEATHS, _MOST_EXCUSES = 2, 3


@dataclass(eq=False)
class Flight:
    """`workers` are those on which it has begun. It is `alone` if nothing else may run beside it."""

    job: Job
    deadline: Deadline
    future: "Future | None" = None
    outcome: Outcome | None = None
    workers: list[str] = field(default_factory=list)
    alone: bool = False
    excuses: int = 0

    @property
    def was_cut_short(self) -> bool:
        """Whether some try of it may have left a draft."""
        fault = self.outcome and self.outcome.entry.get("fault")
        return len(self.workers) > 1 or self.excuses > 0 or fault in (faults.KILLED, faults.TIMEOUT)


class Dispatcher:
    """Only a few frames for each thread are known to the scheduler at a time."""

    def __init__(self, recipe: Recipe, connection: Connection | None) -> None:
        self._recipe, self._connection = recipe, connection
        self.flying: dict[str, Flight] = {}
        self._finished = queue.SimpleQueue[str]()
        self._suspects: list[Flight] = []
        self._pages: OrderedDict[Page, Future] = OrderedDict()
        self._client: Client | None = None
        self._as_tasks: bool | None = None if connection and not recipe.spread else False
        self._topic = f"geonorm-frames-{uuid.uuid4().hex}"

    @property
    def threads(self) -> int:
        return self._connection.threads if self._connection else 1

    @property
    def flights(self) -> list[Flight]:
        return [*self.flying.values(), *self._suspects]

    @property
    def has_room(self) -> bool:
        if self._suspects or any(flight.alone for flight in self.flying.values()):
            return False
        return len(self.flying) < (
            _FRAMES_A_THREAD * self.threads if self._as_tasks is not False else min(self.threads, 1)
        )

    def maintain(self) -> None:
        if self._connection is None:
            return
        self._connection.maintain()
        if (client := self._connection.client) is not self._client:
            self._client = client
            self._pages.clear()
            for key, flight in self.flying.items():
                if flight.future:
                    flight.outcome = Outcome({"status": LOST})
                    self._finished.put(key)
            if client:
                client.subscribe_topic(self._topic, self._begun)
        if self._suspects and not self.flying and self.threads:
            self._launch(self._suspects.pop(0))

    def _begun(self, event: tuple[float, dict[str, str]]) -> None:
        if flight := self.flying.get(event[1]["flight"]):
            flight.workers.append(event[1]["address"])

    def submit(self, job: Job) -> None:
        if self._as_tasks is None and job.output and self._client:
            self._as_tasks = _workers_can_write(self._client, job.output)
        self._launch(Flight(job, Deadline(self._recipe.timeout)))

    def _launch(self, flight: Flight) -> None:
        self.flying[key := uuid.uuid4().hex] = flight
        try:
            if self._as_tasks is not False and self._client:
                self._as_a_task(self._client, key, flight)
            else:
                arguments = self._in_turn, key, flight, [page.content() for page in flight.job.pages]
                threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True).start()
        except BaseException:
            del self.flying[key]
            raise

    def _in_turn(self, key: str, flight: Flight, contents: list[bytes]) -> None:
        client = self._client
        try:
            with client.as_current() if client else nullcontext():
                outcome = process(flight.job, self._recipe, contents, flight.deadline)
        except BaseException as error:
            outcome = Outcome(faults.failure_by(error))
        lost = client is not None and client.status != "running" and outcome.entry["status"] == "failed"
        flight.outcome = Outcome({"status": LOST}) if lost else outcome
        self._finished.put(key)

    def _as_a_task(self, client: "Client", key: str, flight: Flight) -> None:
        name = f"frame-{key}", re.sub(r"[^\w.-]", "_", flight.job.frame.name, flags=re.ASCII)
        pages = [self._page(client, page) for page in flight.job.pages]
        with client.as_current(), stage("frames"):
            flight.future = client.submit(_task, _Whole(flight.job, self._recipe, self._topic, key), pages, key=name)
        flight.future.add_done_callback(lambda _: self._finished.put(key))

    def _page(self, client: "Client", page: Page) -> "Future":
        """Each is sent once. A task, unlike scattered data, is made again if its worker dies."""
        if page not in self._pages:
            key = f"navigation-history-{uuid.uuid4().hex}"
            self._pages[page] = client.submit(zlib.decompress, zlib.compress(page.content(), 1), key=key)
        self._pages.move_to_end(page)
        if len(self._pages) > _KEPT_PAGES:
            self._pages.popitem(last=False)
        return self._pages[page]

    def collect(self, seconds: float) -> Flight | None:
        """One that has its outcome, if any comes in that time."""
        try:
            flight = self.flying.pop(self._finished.get(timeout=seconds), None)
        except queue.Empty:
            return None
        if flight and flight.future:
            future, flight.future = flight.future, None
            flight.outcome = flight.outcome or self._outcome(flight, future)
            with suppress(Exception):
                future.release()
        return flight if flight and flight.outcome else None

    def _outcome(self, flight: Flight, future: "Future") -> Outcome | None:
        from distributed import KilledWorker

        try:
            outcome: Outcome = future.result(timeout=_RESTART_SECONDS)
        except KilledWorker:
            return self._after_deaths(flight)
        except BaseException as error:
            if not (isinstance(error, Exception) or future.cancelled()):
                raise
            if future.status != "error":
                return Outcome({"status": LOST})
            return Outcome(faults.failure_by(error))
        if outcome.entry.get("fault") == faults.TIMEOUT and flight.workers:
            threading.Thread(target=_restart, args=(future.client, flight.workers[-1]), daemon=True).start()
        return outcome

    def _after_deaths(self, flight: Flight) -> Outcome | None:
        """Dask blames every task that a worker held, even one that only waited there, or ran beside the culprit."""
        began = len(flight.workers) >= _DEATHS
        if (
            began and (flight.alone or (self._connection and self._connection.widest == 1))
        ) or flight.excuses >= _MOST_EXCUSES:
            cause = "Every worker that ran this frame died, probably for lack of memory. Give the workers more."
            return Outcome(faults.failure(cause, faults.KILLED))
        flight.excuses, flight.alone, flight.workers = flight.excuses + 1, began, []
        if began or not self.threads:
            self._suspects.append(flight)
        else:
            self._launch(flight)
        return None

    def abandon(self) -> list[Flight]:
        flights, self.flying, self._suspects = self.flights, {}, []
        for flight in flights:
            flight.deadline.cancel()
            with suppress(Exception):
                if flight.future:
                    flight.future.release()
        with suppress(Exception):
            if self._client and self._client.status == "running":
                self._client.unsubscribe_topic(self._topic)
        return flights


@dataclass(frozen=True)
class _Whole:
    """Dask would look into tuples and lists for its own keys."""

    job: Job
    recipe: Recipe
    topic: str
    key: str


def _task(given: _Whole, contents: Sequence[bytes]) -> Outcome:
    from distributed import get_worker

    (worker := get_worker()).log_event(given.topic, {"flight": given.key, "address": worker.address})
    with in_thread():
        return process(given.job, given.recipe, contents, Deadline(given.recipe.timeout))


def _restart(client: "Client", worker: str) -> None:
    """The thread that was left behind may hold memory or a lock. Dask runs the worker's other frames again."""
    with suppress(Exception):  # it has no nanny
        client.restart_workers([worker], timeout=_RESTART_SECONDS, raise_for_error=False)


def _workers_can_write(client: "Client", output: File) -> bool:
    """Whether they see the same output folder as this process."""
    if isinstance(output, Remote):
        return True
    folder = next(parent for parent in output.parents if parent.exists())
    try:
        with tempfile.NamedTemporaryFile(prefix=".geonorm-probe-", dir=folder) as probe:
            return all(client.run(Path.exists, Path(probe.name), on_error="ignore").values())
    except OSError:
        return True  # each frame then fails with the cause
