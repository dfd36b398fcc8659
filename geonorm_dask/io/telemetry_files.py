"""Tables of telemetry, from CSV files or from the user's own arrays."""

import csv
import os
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.times import parse_time

Table = dict[str, np.ndarray]


def read_text(path: str | os.PathLike[str], what: str) -> str:
    try:
        return Path(path).expanduser().read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise GeonormError(f"Cannot read the {what} file {path}: {error}.") from error


def read_table(source: Any, what: str) -> Table:
    """Columns by their lower-case names, from a CSV file, a dict, a DataFrame or a Dataset."""
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "keys"):
            raise GeonormError(f"The {what} must be a CSV file, or columns by name, not {type(source).__name__}.")
        names = [*source.keys(), *getattr(source, "coords", ())]
        return {str(name).lower(): np.atleast_1d(source[name]) for name in names}
    lines = [line for line in read_text(source, what).splitlines() if line.strip(" ,;\t") and line[0] != "#"]
    if len(lines) < 2:
        raise GeonormError(f"The {what} file {source} needs a line of column names and lines of values.")
    delimiter = max(",;\t", key=lines[0].count)
    names, *rows = ([cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter))
    if short := [number for number, row in enumerate(rows, 2) if len(row) != len(names)]:
        raise GeonormError(f"Row {short[0]} of the {what} file {source} does not have {len(names)} values.")
    # Where a spreadsheet parts columns by semicolons, it writes decimal commas.
    cells = np.char.replace(np.array(rows), ",", ".")
    return {name.lower(): cells[:, index] for index, name in enumerate(names)}


def columns(table: Table, names: Sequence[str], what: str) -> np.ndarray:
    if missing := [name for name in names if name not in table]:
        raise GeonormError(f"The {what} lacks the column {', '.join(missing)}. It has {', '.join(table)}.")
    try:
        parts = [
            np.where(table[name] == "", "nan", table[name]) if table[name].dtype.kind == "U" else table[name]
            for name in names
        ]
        return np.stack([part.astype(np.float64) for part in parts], axis=1)
    except ValueError as error:
        raise GeonormError(
            f"The {what}'s columns {', '.join(names)} must be numbers of one length: {error}."
        ) from error


def seconds_since(start: datetime, times: Any) -> np.ndarray:
    """Numbers already are seconds since the start. Anything else is UTC."""
    times = np.atleast_1d(times)
    if times.dtype.kind == "M":
        return np.asarray((times - np.datetime64(start)) / np.timedelta64(1, "s"))
    try:
        return np.asarray(times.astype(np.float64))
    except (TypeError, ValueError):
        return np.array([(parse_time(time) - start).total_seconds() if time else np.nan for time in times.tolist()])


def scan_readings(path: Path) -> dict[str, Any]:
    """`assemble`'s measured times and angles, from a table with a row for each scan."""
    table = read_table(path, "scan table")
    found = {"scan_times": table["time"]} if "time" in table else {}
    for kind in ("sweep", "step"):
        if names := [name for name in table if name.startswith(kind)]:
            found[f"{kind}_angles"] = columns(table, names, "scan table")
    if not found:
        raise GeonormError(f"The scan table {path} has no column of time, sweep or step. It has {', '.join(table)}.")
    return found
