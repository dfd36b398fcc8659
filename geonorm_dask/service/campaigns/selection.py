"""Choosing frames: by time, and by status, name or the version that made them."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from fnmatch import fnmatchcase

from packaging.version import InvalidVersion, Version

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.times import parse_time
from geonorm_dask.core.version import __version__
from geonorm_dask.service.campaigns.state.index import Row
from geonorm_dask.service.campaigns.state.records import printable

_STATUSES = ("done", "failed", "interrupted", "pending")
_NAVIGATIONS = ("measured", "predicted", "nominal")


@dataclass(frozen=True)
class Period:
    """From `start` up to, and without, `end`."""

    start: datetime | None = None
    end: datetime | None = None

    @classmethod
    def of(cls, start: str | datetime | None, end: str | datetime | None) -> "Period":
        found = cls(*(None if time is None else parse_time(time) for time in (start, end)))
        if found.start and found.end and found.start >= found.end:
            raise GeonormError(f"The start, {found.start}, is not before the end, {found.end}.")
        return found

    def __bool__(self) -> bool:
        return self.start is not None or self.end is not None

    def __contains__(self, time: str) -> bool:
        return (self.start or datetime.min) <= parse_time(time) < (self.end or datetime.max)


class Selector:
    """A frame is chosen if any of the words fits it."""

    def __init__(self, words: str | Iterable[str]) -> None:
        self.words = [words] if isinstance(words, str) else list(words)
        self._versions = {word: _version(word) for word in self.words if word.partition(":")[0] == "older"}

    def __bool__(self) -> bool:
        return bool(self.words)

    def choose(self, rows: Iterable[Row]) -> list[Row]:
        """A name that fits nothing is probably misspelt, and is refused."""
        rows = list(rows)
        fitting = {word: [row for row in rows if self._fits(word, row)] for word in self.words}
        for word, found in fitting.items():
            if not found and word not in (*_STATUSES, *_NAVIGATIONS, "all", *self._versions):
                raise GeonormError(
                    f"No frame is called {word!r}. Give a name or a pattern, or one of all, older, "
                    f"{', '.join(_STATUSES + _NAVIGATIONS)}."
                )
        return list({row.key: row for found in fitting.values() for row in found}.values())

    def _fits(self, word: str, row: Row) -> bool:
        if word in self._versions:
            return row.result == "done" and (row.version is None or Version(row.version) < self._versions[word])
        if word in _STATUSES:
            return word == (row.result if row.status == "gone" else row.status)
        if word in _NAVIGATIONS:
            return word == row.navigation
        name, pattern = printable(row.name), word.removeprefix("name:")
        return word == "all" or name == pattern or fnmatchcase(name, pattern)


def _version(word: str) -> Version:
    try:
        return Version(word.partition(":")[2] or __version__)
    except InvalidVersion:
        raise GeonormError(f"{word!r} does not end in a version, as older:0.2 does.") from None
