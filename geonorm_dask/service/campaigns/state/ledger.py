"""The record of a campaign: `frames.jsonl`, with one line for each event. Only `forget` ever rewrites it."""

import json
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout

from geonorm_dask.core.errors import GeonormError, check_format_version
from geonorm_dask.core.secrets import redacted
from geonorm_dask.core.types import Content
from geonorm_dask.io.writers.flushing import append_line
from geonorm_dask.io.writers.staging import staged

FORMAT_VERSION = 2
# `is_running` holds the lock for a moment.
_LOCK_SECONDS = 1.0


class Ledger:
    """It keeps its file open, so that a record's offset stays good even if another process rewrites the file."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / "frames.jsonl"
        self._reader: BinaryIO | None = None

    def _file(self) -> BinaryIO | None:
        if self._reader is None:
            with suppress(FileNotFoundError):
                self._reader = self.path.open("rb")
                weakref.finalize(self, self._reader.close)
        return self._reader

    def events(self, start: int) -> Iterator[tuple[int, int, Content | None]]:
        """Each line's offset, its end, and its record. A line that a kill cut short has none; that frame is redone."""
        if not (file := self._file()):
            return
        while line := _line_at(file, start):
            record = self._parsed(line)
            if record is None and not line.endswith(b"\n"):  # still being written
                return
            yield start, (start := start + len(line)), record

    def read(self, offset: int) -> Content:
        file = self._file()
        return (file and self._parsed(_line_at(file, offset))) or {}

    def mark(self, end: int) -> str:
        """The text before an offset, by which an index knows that it is of this very file."""
        if not (file := self._file()):
            return ""
        file.seek(start := max(end - 200, 0))
        return file.read(end - start).hex()

    def _parsed(self, line: bytes) -> Content | None:
        try:
            record = json.loads(line)
        except ValueError:
            return None
        if not (isinstance(record, dict) and {"frame", "status"} <= record.keys()):
            return None
        check_format_version(f"The campaign {self.folder}", record.get("format_version"), FORMAT_VERSION)
        return _cleaned(record) if b"://" in line and record["format_version"] == 1 else record

    def append(self, record: Content) -> None:
        with self._writing():
            append_line(self.path, json.dumps(record).encode())

    def rewrite(self, records: Iterable[Content]) -> None:
        with staged(self.path, overwrite=True) as draft, draft.open("w", encoding="ascii") as file:
            file.writelines(json.dumps(record) + "\n" for record in records)
        self._reader = None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise GeonormError(
                f"Cannot write {self.path}: {error.strerror}. Free some space and run it again."
            ) from error

    @contextmanager
    def locked(self) -> Iterator[None]:
        try:
            (self.folder / "quick-looks").mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.folder / "lock").acquire(timeout=_LOCK_SECONDS)
        except Timeout:
            raise GeonormError(f"The campaign {self.folder} is already running. Wait for it, or stop it.") from None
        except OSError as error:
            raise GeonormError(
                f"Cannot write {self.folder}: {error.strerror}. Set `state` to a writable folder."
            ) from error
        with lock:
            yield

    def is_running(self) -> bool:
        """One who may not write the folder cannot tell, and takes the ledger at its word."""
        if not (self.folder / "lock").exists():
            return False
        try:
            with FileLock(self.folder / "lock").acquire(timeout=0):
                return False
        except OSError:  # a Timeout too
            return True


def _line_at(file: BinaryIO, offset: int) -> bytes:
    file.seek(offset)
    return file.readline()


def _cleaned(record: Content) -> Content:
    """Release 0.1 could record credentials, and they must not pass from there into a summary."""
    texts = {key: redacted(record[key]) for key in ("cause", "output") if "://" in record.get(key, "")}
    return record | texts | {key: list(map(redacted, record[key])) for key in ("inputs", "warnings") if key in record}
