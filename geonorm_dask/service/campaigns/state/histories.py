"""A campaign's navigation history, indexed by time, so that a frame is sent only the part around its own."""

import json
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import xxhash

from geonorm_dask.core.times import parse_time
from geonorm_dask.navigation import Navigation
from geonorm_dask.navigation.forecast.excerpts import Page, add_to_file, ranks_around, reach_of
from geonorm_dask.navigation.forecast.history_file import HistoryFile
from geonorm_dask.service.campaigns.state.index import Index, Row
from geonorm_dask.service.campaigns.state.tracking import sortable

_PAGE_LINES = 128
# A history up to this size is sent whole, which spares finding each frame's time first.
_SMALL = 256


class IndexedHistory:
    """It is as the file was at the last `refresh`. Frames then see no others of their round, whatever their order."""

    def __init__(self, path: Path, index: Index) -> None:
        self._path, self._index, self._reach = path, index, timedelta(0)

    @property
    def lines(self) -> int:
        return int(self._index.note("history lines") or 0)

    @property
    def is_small(self) -> bool:
        return self.lines <= _SMALL

    def _read(self, start: int, stop: int | None = None) -> bytes:
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            file.seek(start)
            return file.read(-1 if stop is None else stop - start)
        return b""

    def _mark(self, end: int) -> str:
        return f"{self._path.name} {xxhash.xxh3_64_hexdigest(self._read(max(end - 4096, 0), end))}"

    def refresh(self) -> bool:
        """Whether it has grown."""
        index, self._reach = self._index, self._reach or reach_of(self._path)
        with index.changing():
            position, count = int(index.note("history end") or 0), self.lines
            if index.note("history mark") != self._mark(position):
                HistoryFile(self._path).check_start()
                index.ask("DELETE FROM history")
                index.ask("DELETE FROM pages")
                position, count = 0, 0
            elif not self._read(position, position + 1):
                return False
            for line in self._new_lines(position):
                start, position = position, position + len(line)
                page = "INSERT INTO pages VALUES (?, ?, ?) ON CONFLICT (number) DO UPDATE SET stop = excluded.stop"
                index.ask(page, count // _PAGE_LINES, start, position)
                if time := _time_in(line):
                    entry = "INSERT INTO history VALUES (?, ?, ?) ON CONFLICT (time) DO UPDATE SET line = excluded.line"
                    index.ask(entry, time, count, count)
                count += 1
            for name, value in (("end", position), ("lines", count), ("mark", self._mark(position))):
                index.set_note(f"history {name}", value)
        return True

    def _new_lines(self, position: int) -> Iterator[bytes]:
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            file.seek(position)
            yield from (line for line in file if line.endswith(b"\n"))

    def pages(self, time: str | None) -> tuple[list[Page], str | None]:
        """Those that a frame of this time needs, and the first time in them that counts."""
        ask, first = self._index.ask, None
        if self.is_small:
            numbers = {number for (number,) in ask("SELECT number FROM pages")}
        elif time is None:
            numbers = {0}  # it is only checked for being of the same instrument
        else:
            before, after = ranks_around(ask("SELECT count(*) FROM history WHERE time < ?", time)[0][0])
            near = ask("SELECT time, line FROM history WHERE time < ? ORDER BY time DESC LIMIT ?", time, before)
            near += ask("SELECT time, line FROM history WHERE time >= ? ORDER BY time LIMIT ?", time, after)
            numbers, first = {line // _PAGE_LINES for _, line in near}, min(near, default=[None])[0]
        spans = (ask("SELECT start, stop FROM pages WHERE number = ?", number)[0] for number in sorted(numbers))
        return [Page(self._path, start, stop, self._mark(stop)) for start, stop in spans], first

    def add(self, navigation: Navigation, temperatures: dict[str, float]) -> None:
        add_to_file(self._path, navigation, temperatures)

    def help_for(self, time: str | None, lines: int) -> int:
        """For a frame that was not measured: 1 if the first `lines` can predict it, and 2 if one of them is later."""
        if time is None or not lines:
            return 0
        low, high = (sortable(parse_time(time) + sign * self._reach) for sign in (-1, 1))
        query = "SELECT 1 FROM history WHERE time BETWEEN ? AND ? AND time != ? AND since < ? LIMIT 1"
        if not self._index.ask(query, low, high, time, lines):
            return 0
        return 1 + bool(self._index.ask(query, time, "9", time, lines))

    def helped(self) -> list[Row]:
        """The frames that it can now do more for than when they were made."""
        unhelped = "help < 2 AND navigation IS NOT 'measured' AND time IS NOT NULL"
        rows = self._index.rows(f"{unhelped} AND +status IN ('done', 'failed') AND +unit IS NOT NULL")
        lines = self.lines
        return [row for row in rows if self.help_for(row.time, lines) > row.help]


def _time_in(line: bytes) -> str | None:
    """The landmarks' misses are most of a line, and are not parsed."""
    head = line.removeprefix(b"\xef\xbb\xbf").partition(b',"misses":')
    with suppress(ValueError, LookupError, TypeError):
        return sortable(json.loads(head[0] + b"}" * bool(head[1]))["navigation"]["time"])
    return None
