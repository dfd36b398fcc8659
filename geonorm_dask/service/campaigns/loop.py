"""A campaign at work: look, begin what is due, record what ends, and go on whatever fails."""

import logging
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.secrets import redacted
from geonorm_dask.core.types import Content
from geonorm_dask.io.remote.location import Remote
from geonorm_dask.service.campaigns.admitting import Gatekeeper, Wait
from geonorm_dask.service.campaigns.agenda import Agenda, Due
from geonorm_dask.service.campaigns.cleaning import clean_after
from geonorm_dask.service.campaigns.dispatching import LOST, Dispatcher
from geonorm_dask.service.campaigns.inputs.frames import Frame
from geonorm_dask.service.campaigns.state.forgetting import retain
from geonorm_dask.service.campaigns.state.index import Row
from geonorm_dask.service.campaigns.state.requests import requested
from geonorm_dask.service.campaigns.state.tracking import sortable
from geonorm_dask.service.campaigns.telling.logs import log
from geonorm_dask.service.campaigns.telling.telling import Teller
from geonorm_dask.service.campaigns.work import faults
from geonorm_dask.service.campaigns.work.working import TIMED, Job, Outcome

_TICK_SECONDS, _OUTPUT_SECONDS = 0.25, 30.0
# Listing a large archive may take this share of the time.
_LISTING_SHARE = 0.25


class _Ended(NamedTuple):
    """A try whose end is still to be recorded."""

    job: Job
    due: Due
    outcome: Outcome
    cut_short: bool = False


class Loop:
    def __init__(self, gate: Gatekeeper, dispatcher: Dispatcher, teller: Teller, stop: threading.Event) -> None:
        self._gate, self._dispatcher, self._teller, self._stop = gate, dispatcher, teller, stop
        self._state, self._history, self._recipe = gate.state, gate.history, gate.state.layout.recipe
        self._agenda, self._begun, self._ended = Agenda(), dict[str, Due](), list[_Ended]()
        self._next_poll = self._next_outputs = 0.0
        # The record that each was last made again for. One that then cannot be begun is not asked for ever.
        self._may_help, self._helped = True, dict[str, int | None]()
        #: How many frames it has worked on.
        self.processed, self._seen = 0, set[str]()

    def run(self, forced: list[Row]) -> None:
        self._plan(self._state.index.rows("status IN ('pending', 'failed', 'interrupted')"))
        self.take_requests()
        for row in forced:
            self._force(row)
        if self._history:
            self._guarded("the history", self._history.refresh)
        while self._turn():
            pass

    def _turn(self) -> bool:
        """Whether to go on."""
        watching, stopping = self._gate.watching, self._stop.is_set()
        if watching and not stopping and time.monotonic() >= self._next_poll:
            self.poll()
        if watching or self._agenda.due or self._begun:
            self._guarded("the cluster", self._dispatcher.maintain)
        if self._guarded("the state", self._record_ended) and not stopping:
            self._guarded("the next frame", self._begin_due)
        moment = self._agenda.next_moment()
        waited = 0.0 if moment is None else time.monotonic() - moment
        self._guarded("the status", lambda: self._teller.beat(self._dispatcher.threads, max(waited, 0)))
        if not self._dispatcher.flights or (stopping and not self._dispatcher.threads):
            if stopping:
                return False
            if not (watching or self._agenda.due or self._ended):
                self._may_help = True
                self._ask_history()
                return bool(self._agenda.due)
        self._collect(min(-waited, _TICK_SECONDS) if waited < 0 else _TICK_SECONDS)
        return True

    def _guarded(self, what: str, work: Callable[[], object]) -> bool:
        """A watcher outlives any failure, and tries again on its next turn."""
        try:
            work()
        except Exception as error:
            if not self._gate.watching:
                raise
            self._teller.outages.complain(what, error, redacted(traceback.format_exc()))
            return False
        self._teller.outages.mended(what)
        return True

    # Looking

    def poll(self) -> None:
        start, outputs = time.monotonic(), time.monotonic() >= self._next_outputs
        self._guarded("the inputs", lambda: self._survey(outputs))
        cost = time.monotonic() - start
        self._next_poll = time.monotonic() + max(self._recipe.poll, min(cost / _LISTING_SHARE, 60))
        if outputs:
            self._next_outputs = time.monotonic() + max(_OUTPUT_SECONDS, 10 * cost / _LISTING_SHARE)
        self._guarded("the history", self._ask_history)
        self._guarded("requests", self.take_requests)
        self._guarded("upkeep", self.keep_up)

    def _survey(self, outputs: bool) -> None:
        with self._complaints(outputs) as complain:
            self._plan(self._state.survey(outputs, complain))

    @contextmanager
    def _complaints(self, outputs: bool) -> Iterator[Callable[[str, Exception], None]]:
        failed: dict[str, Exception] = {}
        yield failed.__setitem__
        for what in [f"inputs {number + 1}" for number in range(len(self._state.layout.sources))] + [
            "outputs"
        ] * outputs:
            self._teller.outages.complain(what, failed[what]) if what in failed else self._teller.outages.mended(what)

    def take_requests(self) -> None:
        for key in requested(self._state.ledger.folder, take=True):
            if (row := self._state.index.row(key)) and row.unit and key not in self._begun:
                self._force(row)

    def keep_up(self) -> None:
        if self._recipe.keep_days and not self._ended and (counts := retain(self._state, self._recipe.keep_days)):
            log(logging.INFO, "forgotten", f"Dropped {counts['dropped']} old frames, and trimmed {counts['trimmed']}")

    def _plan(self, rows: list[Row]) -> None:
        now = time.monotonic()
        for row in rows:
            known = self._agenda.due.get(row.key)
            if row.unit is None:
                self._agenda.due.pop(row.key, None)
            elif row.status in ("done", "running") or row.key in self._begun:
                continue
            elif not (known and known.signature == row.signature):
                self._agenda.put(
                    row.key, Due(row.name, row.signature, now, now + self._recipe.settle * self._gate.watching)
                )

    def _force(self, row: Row) -> None:
        now = time.monotonic()
        self._agenda.put(row.key, Due(row.name, row.signature, -1e9, now, forced=True))

    def _ask_history(self) -> None:
        """Frames that were not measured are made again once the history can do more for them."""
        if self._history and (self._history.refresh() or self._may_help):
            self._may_help = False
            for row in self._history.helped():
                inside = not self._gate.period or str(row.time) in self._gate.period
                busy = row.key in self._begun or row.key in self._agenda.due
                if inside and not busy and self._helped.get(row.key) != row.offset:
                    self._helped[row.key] = row.offset
                    self._force(row)

    # Beginning

    def _begin_due(self) -> None:
        while self._dispatcher.has_room and not self._ended and (taken := self._agenda.pop()):
            key, due = taken
            try:
                self._begin(key, due)
            except Exception:
                # It goes to the back, so that a frame which cannot even be looked at holds up no other.
                self._begun.pop(key, None)
                self._agenda.later(key, due, max(self._recipe.backoff, _TICK_SECONDS))
                raise

    def _begin(self, key: str, due: Due) -> None:
        if (row := self._state.index.row(key)) is None or (frame := self._state.frame(row)) is None:
            return
        if not frame.absent and frame.signature != row.signature and self._gate.watching:
            self._agenda.later(key, due, max(self._recipe.settle, self._recipe.poll))  # it is changing again
            return
        with self._state.index.changing():
            row = self._state.placed(row, row.unit, frame)
        if frame.absent and row.status == "done":
            return
        verdict = self._gate.admit(row, frame, due)
        if isinstance(verdict, Wait):
            self._teller.waiting(row, due)
            self._agenda.later(key, due, verdict.seconds)
        elif isinstance(verdict, dict):
            self._begun[key] = due
            self._ended.append(_Ended(Job(frame, None), due, Outcome(verdict)))
            self._record_ended()
        elif verdict:
            self._launch(row, frame, verdict, due)

    def _launch(self, row: Row, frame: Frame, job: Job, due: Due) -> None:
        if job.output:
            if row.result in ("running", "interrupted"):
                clean_after([job.output], self._recipe)
            self._state.record(row, frame, {"status": "running"})
            self._state.catch_up()
        self._begun[row.key] = due
        self._dispatcher.submit(job)

    # Ending

    def _collect(self, seconds: float) -> None:
        def collect() -> None:
            if (flight := self._dispatcher.collect(seconds)) and flight.outcome:
                due = self._begun[flight.job.frame.key]
                self._ended.append(_Ended(flight.job, due, flight.outcome, flight.was_cut_short))

        self._guarded("the results", collect)

    def _record_ended(self) -> None:
        """If the disk is full, outcomes wait here, and nothing is begun."""
        self._state.catch_up()
        while self._ended:
            ended = self._ended[0]
            row = self._state.index.row(key := ended.job.frame.key) or Row(key, ended.job.frame.name)
            if ended.outcome.entry["status"] in (LOST, TIMED):
                self._again(row, ended)
            else:
                self._finish(row, ended)
            del self._ended[0], self._begun[key]
            self._state.catch_up()
            if (
                (now := self._state.index.row(key))
                and now.signature != ended.job.frame.signature
                and not ended.job.frame.absent
            ):
                self._plan([now])

    def _again(self, row: Row, ended: _Ended) -> None:
        if ended.outcome.entry["status"] == TIMED:
            with self._state.index.changing():
                row.time, row.timed = sortable(ended.outcome.entry["time"]), ended.job.frame.signature
                self._state.save(row)
        self._agenda.put(row.key, ended.due)

    def _finish(self, row: Row, ended: _Ended) -> None:
        job, due, (entry, navigation, picture), cut_short = ended
        if self._history:
            if (
                navigation
                and navigation.status == "measured"
                and navigation.method != "history"
                and not entry.get("kept")
            ):
                self._add_to_history(ended)
            entry["help"] = self._history.help_for(
                sortable(entry.get("time")) or row.time, job.lines if job.output else self._history.lines
            )
            self._may_help |= entry.get("navigation") != "measured"
        fault = entry.get("fault")
        lasting = fault == faults.OUTAGE and self._gate.watching
        again = lasting or (fault in self._passing and due.tries < self._recipe.retries)
        content = {key: value for key, value in entry.items() if key != "kept"}
        record = self._state.record(row, job.frame, content, picture)
        self._helped.pop(row.key, None)
        self.processed += row.key not in self._seen
        # A watcher would remember every frame of a year, so it counts tries.
        self._seen |= set() if self._gate.watching else {row.key}
        final = due.tries == self._recipe.retries if lasting else not again
        wait = self._agenda.retry(row.key, due, self._recipe.backoff) if again else None
        if job.output and (cut_short or (fault == faults.OUTAGE and isinstance(job.output, Remote))):
            clean_after([job.output], self._recipe)
        self._teller.ended(record, wait, final)

    @property
    def _passing(self) -> tuple[str, ...]:
        """Dask has tried a frame that kills workers four times already."""
        return faults.OUTAGE, faults.TIMEOUT, faults.REMOTE, *[faults.KILLED] * self._gate.watching

    def _add_to_history(self, ended: _Ended) -> None:
        entry: Content = ended.outcome.entry
        assert self._history and ended.outcome.navigation
        try:
            self._history.add(ended.outcome.navigation, self._recipe.temperature)
        except GeonormError as error:
            if isinstance(error.__cause__, OSError):
                raise
            entry["warnings"] = [*entry["warnings"], str(error)]  # another instrument's frame, in the same round
        entry["kept"] = True

    def interrupt(self) -> list[Job]:
        """Give up what is still running. Returns those jobs."""
        jobs = [flight.job for flight in self._dispatcher.abandon() if flight.job.output]
        try:
            self._record_ended()
            for job in jobs:
                if row := self._state.index.row(job.frame.key):
                    self._state.record(row, job.frame, {"status": "interrupted"})
            self._state.catch_up()
        except GeonormError as error:  # the next run will know that they were not finished
            self._teller.outages.complain("the state", error)
        return jobs
