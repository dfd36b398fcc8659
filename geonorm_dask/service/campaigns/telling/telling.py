"""All who hear of a campaign's progress: the log, the metrics, the hooks, the dashboard and the summary."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress

from geonorm_dask.core.types import Content
from geonorm_dask.service.campaigns.agenda import Due
from geonorm_dask.service.campaigns.connection import Connection
from geonorm_dask.service.campaigns.dashboard import Dashboard
from geonorm_dask.service.campaigns.state.index import Row
from geonorm_dask.service.campaigns.state.records import shown
from geonorm_dask.service.campaigns.state.tracking import State
from geonorm_dask.service.campaigns.status import summary_of, write_summary
from geonorm_dask.service.campaigns.telling.hooks import Hooks
from geonorm_dask.service.campaigns.telling.logs import Outages, log
from geonorm_dask.service.campaigns.telling.metrics import Metrics

_PAGE_SECONDS = 2.0
_LOGGED = ("frame", "status", "output", "time", "navigation", "seconds", "cause", "fault", "warnings", "traceback")


class Teller:
    def __init__(
        self,
        state: State,
        connection: Connection | None,
        outages: Outages,
        metrics: Metrics,
        progress: Callable[[str], None] | None,
    ) -> None:
        self._state, self._connection, self.outages, self._metrics = state, connection, outages, metrics
        self._progress, self.hooks = progress or (lambda _: None), Hooks(state.layout.recipe, metrics)
        self._dashboard: Dashboard | None = None
        self._next_page, self._shown = 0.0, dict[str, int]()
        self._news = True

    def waiting(self, row: Row, due: Due) -> None:
        if row.waiting:
            left = due.since + (self._state.layout.recipe.wait or 0) - time.monotonic()
            until = f" It is made as it is in {left:.0f} s." if left > 0 else ""
            log(logging.INFO, "waiting", f"{row.name}: waiting. {row.waiting}{until}")

    def ended(self, stored: Content, wait: float | None, final: bool) -> None:
        """`wait` is the time to its next try. Hooks hear only of what is `final`."""
        record, self._news = shown(stored, self._state), True
        line = f"{record['frame']}: {record['status']}" + (
            f", {record['navigation']}" if "navigation" in record else ""
        )
        level = logging.INFO if record["status"] == "done" else logging.WARNING if wait is not None else logging.ERROR
        more = [
            record.get("cause"),
            *record.get("warnings", ())[:1],
            None if wait is None else f"Next try in {wait:g} s.",
        ]
        message = ". ".join([line, " ".join(filter(None, more))]).removesuffix(". ")
        log(level, "frame", message, **{key: record.get(key) for key in _LOGGED})
        self._metrics.finished(record)
        if final:
            self.hooks.after(record)
        self._progress(line)

    def beat(self, threads: int, waited: float) -> None:
        counts = self._state.index.counts()
        self._metrics.beat(counts, threads, waited, self.outages.told)
        client = self._connection and self._connection.client
        if client and (self._dashboard is None or self._dashboard.client is not client):
            self._dashboard, self._news = Dashboard(client, self._state.ledger.folder.stem), True
            log(logging.INFO, "dashboard", line := f"Dashboard: {self._dashboard.address}")
            self._progress(line)
        if (self._news or counts != self._shown) and time.monotonic() > self._next_page:
            start, self._shown = time.monotonic(), counts
            self.summarise()
            self._next_page = time.monotonic() + max(_PAGE_SECONDS, 30 * (time.monotonic() - start))

    def summarise(self) -> None:
        write_summary(self._state)
        self._news = False
        if self._dashboard and self._dashboard.client.status == "running":
            with suppress(OSError):
                self._dashboard.show(summary_of(self._state, latest_only=True))
