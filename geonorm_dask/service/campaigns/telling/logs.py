"""A campaign's log. A program attaches its own handlers to the logger `geonorm_dask.campaign`."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from geonorm_dask.core.errors import explained
from geonorm_dask.core.secrets import redacted
from geonorm_dask.core.types import Content
from geonorm_dask.service.campaigns.state.records import printable

LOGGER = logging.getLogger("geonorm_dask.campaign")
LOGGER.addHandler(logging.NullHandler())

_REMINDER_SECONDS = 600


def log(level: int, event: str, message: str, **fields: object) -> None:
    """The fields are in the record's attribute `geonorm`."""
    LOGGER.log(level, "%s", printable(redacted(message)), extra={"geonorm": {"event": event, **fields}})


class Outages:
    """What is failing now. Each is told when it begins, now and then while it lasts, and when it ends."""

    def __init__(self) -> None:
        self.told: dict[str, float] = {}

    def complain(self, what: str, error: Exception | str, trace: str | None = None) -> None:
        if time.monotonic() > self.told.get(what, -_REMINDER_SECONDS) + _REMINDER_SECONDS - 1e-3:
            self.told[what] = time.monotonic()
            cause = error if isinstance(error, str) else explained(error)
            log(logging.WARNING, "outage", f"Waiting for {what}: {cause}", what=what, traceback=trace)

    def mended(self, what: str) -> None:
        if self.told.pop(what, None) is not None:
            log(logging.INFO, "recovered", f"No longer waiting for {what}", what=what)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool, tracebacks: bool) -> None:
        super().__init__()
        self._as_json, self._tracebacks = as_json, tracebacks

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        fields: Content = {key: value for key, value in getattr(record, "geonorm", {}).items() if value is not None}
        if self._as_json:
            return json.dumps(
                {"timestamp": moment, "level": record.levelname, "message": record.getMessage(), **fields}
            )
        # A file's name must not be able to forge a line.
        text = record.getMessage().replace("\n", "\\n").replace("\r", "\\r").replace("\x1b", "\\x1b")
        trace = f"\n{fields['traceback']}" if self._tracebacks and "traceback" in fields else ""
        return f"{moment} {record.levelname:7} {text}{trace}"


@contextmanager
def logging_to_stderr(as_json: bool, quiet: bool, debug: bool) -> Iterator[None]:
    """For the command, which otherwise keeps every library's log silent."""
    handler, disabled = logging.StreamHandler(), logging.root.manager.disable
    handler.setFormatter(_Formatter(as_json, debug))
    others = [] if debug else [logging.getLogger(name) for name in ("", "distributed", "tornado", "bokeh", "asyncio")]
    levels, propagating = {logger: logger.level for logger in (LOGGER, *others)}, LOGGER.propagate
    for logger in others:
        logger.setLevel(logging.CRITICAL + 1)
    LOGGER.setLevel(logging.WARNING if quiet else logging.INFO)
    LOGGER.addHandler(handler)
    LOGGER.propagate = False
    logging.disable(logging.NOTSET)
    try:
        yield
    finally:
        logging.disable(disabled)
        LOGGER.removeHandler(handler)
        LOGGER.propagate = propagating
        for logger, level in levels.items():
            logger.setLevel(level)
