"""A navigation history on disk: one line of JSON for each frame, only ever appended to."""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock

from geonorm_dask.core.errors import GeonormError, NewerFormatError, check_format_version, warn
from geonorm_dask.io.writers.flushing import append_line
from geonorm_dask.navigation.result import Navigation, solution_of

FORMAT_VERSION = 1
_OPENING = b'{"geonorm_history"'


class Record(NamedTuple):
    """`misses` has a row for each matched landmark: longitude, latitude, and its miss in degrees east and north."""

    navigation: Navigation
    temperatures: dict[str, float]
    misses: np.ndarray

    @classmethod
    def of(cls, navigation: Navigation, temperatures: dict[str, float]) -> "Record":
        rows = [
            (item.longitude, item.latitude, item.east, item.north)
            for item in navigation.landmarks
            if item.east is not None and navigation.kind == "disk"  # no two passes share their landmarks
        ]
        return cls(replace(navigation, landmarks=(), errors=None), temperatures, np.array(rows, float).reshape(-1, 4))


class HistoryFile:
    """Several processes may share it: each reads what the others have added since it last looked."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._position = self._lines = 0

    def new_records(self) -> list[Record]:
        try:
            with self.path.open("rb") as file:
                file.seek(self._position)
                text = file.read()
        except FileNotFoundError:
            return []
        except OSError as error:
            raise GeonormError(f"Cannot read the history {self.path}: {error.strerror}.") from error
        if self._position == 0:
            self._check_opening(text)
        return self.parse(text)

    def check_start(self) -> None:
        self._check_opening(self.first_line())

    def first_line(self) -> bytes:
        try:
            with self.path.open("rb") as file:
                return file.readline(2**24)
        except FileNotFoundError:
            return b""
        except OSError as error:
            raise GeonormError(f"Cannot read the history {self.path}: {error.strerror}.") from error

    def _check_opening(self, text: bytes) -> None:
        if not _OPENING.startswith(text.removeprefix(b"\xef\xbb\xbf").lstrip()[: len(_OPENING)]):
            raise GeonormError(f"{self.path} is not a navigation history. Name a new file, or one made with --history.")

    def parse(self, text: bytes) -> list[Record]:
        """The next lines."""
        records = []
        for line in text.splitlines(keepends=True):
            try:
                records += [self._parse(line)] if line.strip() else []
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                if isinstance(error, NewerFormatError):
                    raise
                if not line.endswith(b"\n"):  # still being written
                    break
                warn(f"Line {self._lines + 1} of the history {self.path} is damaged, and is passed over.")
            self._position, self._lines = self._position + len(line), self._lines + 1
        return records

    def _parse(self, line: bytes) -> Record:
        content = json.loads(line)
        check_format_version(f"The history {self.path}", content["geonorm_history"], FORMAT_VERSION)
        misses = np.array(content["misses"], float).reshape(-1, 4)
        navigation = Navigation.from_dict(content["navigation"])
        if not (navigation.time and navigation.pointing and solution_of(navigation).names):
            raise ValueError("not a measured frame")
        return Record(navigation, content["temperatures"], misses)

    def append(self, record: Record) -> None:
        content = {"navigation": record.navigation.to_dict(), "temperatures": record.temperatures}
        line = json.dumps(
            {"geonorm_history": FORMAT_VERSION, **content, "misses": record.misses.tolist()}, separators=(",", ":")
        )
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(f"{self.path}.lock"):
                append_line(self.path, line.encode())
        except OSError as error:
            raise GeonormError(f"Cannot write the history {self.path}: {error.strerror}.") from error
