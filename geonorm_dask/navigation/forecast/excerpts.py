"""Parts of a long history, which give the same forecasts as the whole without reading it."""

import threading
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from geonorm_dask.core.errors import collected_warnings
from geonorm_dask.core.times import parse_time
from geonorm_dask.navigation.forecast import mountings
from geonorm_dask.navigation.forecast.history import LONGEST_GAP, REFIT_EVERY, WINDOW, History, readings_of
from geonorm_dask.navigation.forecast.history_file import HistoryFile, Record
from geonorm_dask.navigation.model import Solution
from geonorm_dask.navigation.result import Navigation, solution_of

_KEPT_PAGES = 32
_parsed: OrderedDict["Page", list[tuple[Record, Solution]]] = OrderedDict()
_lock = threading.Lock()


class Page(NamedTuple):
    """Some whole lines of a history. `mark` tells them from those of a file that has since taken its place."""

    path: Path
    start: int
    stop: int
    mark: str

    def content(self) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.start)
            return file.read(self.stop - self.start)


def ranks_around(place: int) -> tuple[int, int]:
    """How many frames are needed before and after a time that has `place` frames before it.

    The first is a multiple of `REFIT_EVERY` from the start, so that forecasts begin their windows at the same frames.
    """
    return place - max(place - WINDOW, 0) // REFIT_EVERY * REFIT_EVERY, WINDOW + 1


class Excerpt(History):
    """Read-only. `first` is the earliest time that counts."""

    def __init__(self, pages: Sequence[tuple[Page, bytes]], first: str | None) -> None:
        super().__init__()
        start = first and parse_time(first)
        for page, content in pages:
            for record, solution in _records_of(page, content):
                if (time := record.navigation.time) and not (start and time < start):
                    self._by_time[time], self._solutions[time] = record, solution

    def add(self, navigation: Navigation, temperatures: Mapping[str, float] | None = None) -> None:
        """The campaign adds it to the file."""


def _records_of(page: Page, content: bytes) -> list[tuple[Record, Solution]]:
    """Successive frames share most of their pages, so a process keeps the latest."""
    with _lock:
        if page not in _parsed:
            _parsed[page] = [(record, solution_of(record.navigation)) for record in _quietly(page.path, content)]
        _parsed.move_to_end(page)
        if len(_parsed) > _KEPT_PAGES:
            _parsed.popitem(last=False)
        return _parsed[page]


def _quietly(path: Path, content: bytes) -> list[Record]:
    with collected_warnings():  # a damaged line is no fault of the frame that comes upon it
        return HistoryFile(path).parse(content)


def _first_record(path: Path) -> list[Record]:
    return _quietly(path, HistoryFile(path).first_line())


def reach_of(path: Path) -> timedelta:
    """How far from its frames a history can predict. Nothing, while it is empty."""
    kinds = [record.navigation.kind for record in _first_record(path)]
    return timedelta(0) if not kinds else mountings.LONGEST_GAP if kinds == ["pass"] else LONGEST_GAP


def add_to_file(path: Path, navigation: Navigation, temperatures: Mapping[str, float]) -> None:
    """As `History(path).add`."""
    history = History()
    for record in _first_record(path):
        history._keep(record)
    history.add(navigation, temperatures)  # which checks it
    HistoryFile(path).append(
        Record.of(replace(navigation, time=parse_time(navigation.time)), readings_of(temperatures))
    )
