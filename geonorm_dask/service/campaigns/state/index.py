"""`index.sqlite`: the ledger's latest word on each frame, and the inputs as last seen. It can always be made again."""

import sqlite3
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path

from geonorm_dask.core.errors import GeonormError

#: An index of another version is thrown away.
_VERSION = 1
_NAME, _BUSY_SECONDS = "index.sqlite", 30

Value = str | bytes | int | float | None


@dataclass
class Row:
    """A frame. Up to `status` it is what the inputs say, and from `offset` on what the ledger does.

    `unit` is None once its inputs are gone. `time` is known for the signature `timed`. `planned` is the output that
    the recipe gives it, `output` the one that was written with `size` bytes, and `found` the size that this has now.
    """

    key: str
    name: str
    unit: str | None = None
    signature: str | None = None
    planned: str | None = None
    time: str | None = None
    timed: str | None = None
    waiting: str | None = None
    found: int | None = None
    status: str = "gone"
    offset: int | None = None
    result: str | None = None
    made_for: str | None = None
    output: str | None = None
    size: int | None = None
    at: str | None = None
    version: str | None = None
    navigation: str | None = None
    help: int = 0


_COLUMNS = [field.name for field in fields(Row)]
_LISTED = ", ".join(f'"{name}"' for name in _COLUMNS)
_SCHEMA = f"""
CREATE TABLE frames ({_LISTED}, PRIMARY KEY (key));
CREATE INDEX by_unit ON frames (unit);
CREATE INDEX by_status ON frames (status, name);
CREATE INDEX by_age ON frames (at);
CREATE INDEX unhelped ON frames (time) WHERE help < 2 AND navigation IS NOT 'measured' AND time IS NOT NULL;
CREATE TABLE inputs (key PRIMARY KEY, version, size, unit, source) WITHOUT ROWID;
CREATE INDEX by_frame ON inputs (unit);
CREATE TABLE owners (output PRIMARY KEY, key) WITHOUT ROWID;
CREATE TABLE history (time PRIMARY KEY, line, since) WITHOUT ROWID;
CREATE TABLE pages (number INTEGER PRIMARY KEY, start, stop);
CREATE TABLE notes (name PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE counts (status PRIMARY KEY, count) WITHOUT ROWID;
CREATE TRIGGER added AFTER INSERT ON frames BEGIN
    INSERT INTO counts VALUES (new.status, 1) ON CONFLICT (status) DO UPDATE SET count = count + 1; END;
CREATE TRIGGER removed AFTER DELETE ON frames BEGIN UPDATE counts SET count = count - 1 WHERE status = old.status; END;
PRAGMA user_version = {_VERSION};
"""


def _stored(value: Value) -> Value:
    """A file's name need not be Unicode, and SQLite's text must be."""
    if isinstance(value, str) and not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:
            return value.encode(errors="surrogateescape")
    return value


def _restored(row: tuple[Value, ...]) -> tuple[Value, ...]:
    return tuple(item.decode(errors="surrogateescape") if isinstance(item, bytes) else item for item in row)


class Index:
    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._connection, self._path = connection, path
        weakref.finalize(self, connection.close)

    @classmethod
    def for_writing(cls, folder: Path) -> "Index":
        """Only the holder of the campaign's lock may call it."""
        path = folder / _NAME
        with _explaining(path):
            with suppress(sqlite3.DatabaseError):
                if connection := _opened(path, "rw"):
                    return cls(connection, path)
            for stale in (path, path.with_name(f"{_NAME}-journal")):
                stale.unlink(missing_ok=True)
            return cls(_made(path), path)

    @classmethod
    def copy_of(cls, folder: Path) -> "Index":
        """In memory, so that it may be brought up to date while a campaign runs, or in a folder that is read-only."""
        with suppress(sqlite3.DatabaseError):
            if source := _opened(folder / _NAME, "ro"):
                with closing(source):
                    return cls(source, folder / _NAME).copy()
        return cls(_made(":memory:"), folder / _NAME)

    def copy(self) -> "Index":
        self._connection.backup(target := sqlite3.connect(":memory:", check_same_thread=False))
        return Index(target, self._path)

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def changing(self) -> Iterator[None]:
        """All that is within, or none of it."""
        with _explaining(self._path), self._connection:
            yield

    def ask(self, query: str, *values: Value) -> list[tuple]:
        found = self._connection.execute(query, [_stored(value) for value in values]).fetchall()
        return [_restored(row) if bytes in map(type, row) else row for row in found]

    def each(self, query: str, rows: Iterable[Sequence[Value]]) -> None:
        self._connection.executemany(query, ([_stored(value) for value in row] for row in rows))

    def rows(self, condition: str, *values: Value) -> list[Row]:
        return [Row(*row) for row in self.ask(f"SELECT {_LISTED} FROM frames WHERE {condition}", *values)]

    def row(self, key: str | None) -> Row | None:
        return next(iter(self.rows("key = ?", key)), None)

    def put(self, row: Row) -> None:
        self.drop(row.key)
        if row.unit is not None or row.offset is not None:
            self.ask(f"INSERT INTO frames VALUES ({', '.join('?' * len(_COLUMNS))})", *vars(row).values())

    def drop(self, key: str) -> None:
        self.ask("DELETE FROM frames WHERE key = ?", key)

    def owner(self, output: str | None) -> str | None:
        """The frame that last wrote it, or began to."""
        return next((key for (key,) in self.ask("SELECT key FROM owners WHERE output = ?", output)), None)

    def note(self, name: str) -> str:
        return next((str(value) for (value,) in self.ask("SELECT value FROM notes WHERE name = ?", name)), "")

    def set_note(self, name: str, value: object) -> None:
        self.ask("INSERT OR REPLACE INTO notes VALUES (?, ?)", name, str(value))

    def counts(self) -> dict[str, int]:
        return dict(self.ask("SELECT status, count FROM counts WHERE count AND status != 'gone'"))

    def clear(self) -> None:
        """Of all that follows from the ledger and the inputs."""
        for table in ("frames", "inputs", "owners", "counts"):
            self.ask(f"DELETE FROM {table}")
        self.ask("DELETE FROM notes WHERE name NOT LIKE 'history%'")

    def shrink(self) -> None:
        with suppress(sqlite3.OperationalError):  # it takes room of its own
            self._connection.execute("VACUUM")


def _opened(path: Path, mode: str) -> sqlite3.Connection | None:
    connection = sqlite3.connect(
        f"{path.absolute().as_uri()}?mode={mode}", _BUSY_SECONDS, uri=True, check_same_thread=False
    )
    try:
        if connection.execute("PRAGMA user_version").fetchone() == (_VERSION,):
            connection.execute("SELECT * FROM notes").fetchall()
            return _tuned(connection) if mode == "rw" else connection
    except sqlite3.DatabaseError:
        connection.close()
        raise
    connection.close()
    return None


def _made(path: Path | str) -> sqlite3.Connection:
    connection = _tuned(sqlite3.connect(path, _BUSY_SECONDS, check_same_thread=False))
    connection.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
    return connection


def _tuned(connection: sqlite3.Connection) -> sqlite3.Connection:
    """No write-ahead log, which needs shared memory and so fails on a network file system."""
    connection.executescript("PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = NORMAL;")
    return connection


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        remedy = "Free some space" if isinstance(error, sqlite3.OperationalError) else "Delete it, which loses nothing"
        raise GeonormError(f"Cannot write {path}: {error}. {remedy}, and run it again.") from error
