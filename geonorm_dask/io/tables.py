"""Tables of telemetry, from CSV files or from the user's own arrays."""

import csv
import os
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.text import read_text
from geonorm_dask.io.dates import parse_dates
from geonorm_dask.io.numbers import plain_numbers
from geonorm_dask.io.staging import staged

Table = dict[str, np.ndarray]

_UNIT = re.compile(r"[(\[].*|-?|utc|iso|k?m(/s)?|s|(deg|rad|°)(/s)?|к?м(/\w)?", re.IGNORECASE)


def read_table(source: Any, what: str) -> Table:
    """Columns by their lower-case names, from a CSV file, a dict, a DataFrame or a Dataset."""
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "keys"):
            raise GeonormError(f"The {what} must be a CSV file, or columns by name, not {type(source).__name__}.")
        names = [*source.keys(), *getattr(source, "coords", ())]
        return {str(name).lower(): np.atleast_1d(source[name]) for name in names}
    text = read_text(source, what, "replace")  # another encoding spoils only a title or a unit
    return parse_table(text, f"{what} file {source}")


def parse_table(text: str, label: str) -> Table:
    lines = [line for line in text.splitlines() if line.strip(' ,;\t"') and line[0] != "#"]
    names, rows = _split(lines, label)
    cells = zip(names, zip(*rows, strict=True), strict=True)
    table = {_plain(name): np.array(plain_numbers(column)) for name, column in cells if name}
    if "date" in table:
        table["time"] = np.char.strip(np.char.add(np.char.add(table.pop("date"), " "), table.get("time", "")))
    return table


def _split(lines: list[str], label: str) -> tuple[list[str], list[list[str]]]:
    """The names are the last line before the values and their units, and any above it are a title."""
    sample = lines[len(lines) // 2] if lines else ""
    delimiter = next((mark for mark in ";\t," if mark in sample), " ")
    reader = csv.reader([line.strip(" ") for line in lines], delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [[cell.strip() for cell in row] for row in reader]
    except csv.Error as error:
        raise GeonormError(f"The {label} is not a table: {error}.") from error
    first = next((index for index, row in enumerate(rows) if _holds_values(row)), 0)
    if first == 0:
        raise GeonormError(f"The {label} needs a line of column names and lines of values.")
    units = first > 1 and len(rows[first - 2]) == len(rows[first - 1]) and all(map(_UNIT.fullmatch, rows[first - 1]))
    names = rows[first - 1 - units]
    if short := [number for number, row in enumerate(rows[first:], first + 1) if len(row) != len(names)]:
        raise GeonormError(f"Row {short[0]} of the {label} does not have {len(names)} values.")
    return names, rows[first:]


def _holds_values(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    numbers = sum(bool(re.match(r"[-+\u2212]?[.,]?\d|nan$", cell, re.IGNORECASE)) for cell in filled)
    return 2 * numbers > max(len(filled), len(row) / 2)


def _plain(name: str) -> str:
    """Without its case, and without a unit in brackets."""
    name = re.sub(r"\s*[(\[].*", "", name).lower()
    return "time" if name in ("utc", "epoch", "timestamp", "datetime") else name


def write_table(table: Any, path: Any, overwrite: bool) -> None:
    """A Dataset along `time`, as CSV."""
    frame = table.to_dataframe()
    frame.index = np.char.add(np.datetime_as_string(table["time"].values, "us"), "Z")
    with staged(path, overwrite) as draft:
        frame.astype({name: int for name in frame if frame[name].dtype == bool}).to_csv(draft, index_label="time")


def columns(table: Table, names: Sequence[str], what: str) -> np.ndarray:
    if missing := [name for name in names if name not in table]:
        raise GeonormError(f"The {what} lacks the column {', '.join(missing)}. It has {', '.join(table)}.")
    parts = [_numbers(table[name], f"The {what}'s column {name}") for name in names]
    if len({part.shape for part in parts}) > 1:
        raise GeonormError(f"The {what}'s columns {', '.join(names)} must be of one length.")
    return np.stack(parts, axis=1)


def _numbers(column: np.ndarray, label: str) -> np.ndarray:
    try:
        return np.asarray(np.where(column == "", "nan", column) if column.dtype.kind == "U" else column, np.float64)
    except (TypeError, ValueError) as error:
        found = re.sub(r".*: (np.str_\()?|\)$", "", str(error))
        raise GeonormError(f"{label} must hold numbers, and has {found}. Mend that cell, or leave it blank.") from error


def seconds_since(start: datetime, times: Any) -> np.ndarray:
    """Numbers already are seconds since the start. Anything else is UTC."""
    times = np.atleast_1d(times)
    if times.dtype.kind == "M":
        return np.asarray((times - np.datetime64(start)) / np.timedelta64(1, "s"))
    try:
        return np.asarray(times.astype(np.float64))
    except (TypeError, ValueError):
        return seconds_since(start, parse_dates(times.tolist()))


def moments(table: Table, what: str) -> np.ndarray:
    """The column of times, which must be dates."""
    if "time" not in table:
        raise GeonormError(f"The {what} lacks the column time. It has {', '.join(table)}.")
    times = table["time"]
    return times.astype("M8[ns]") if times.dtype.kind == "M" else parse_dates(times.tolist())


def in_order(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted, without rows that have no time, and with the first of those that share one."""
    if len(times) != len(values):
        raise GeonormError(f"The table has {len(times)} times and {len(values)} rows of values.")
    known = ~np.isnat(times)
    times, first = np.unique(times[known], return_index=True)
    if len(times) < 0.4 * known.sum():
        raise GeonormError("Most rows share their time with another. A spreadsheet may have dropped the seconds.")
    return times, values[known][first]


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
