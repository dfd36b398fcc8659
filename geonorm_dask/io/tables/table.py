"""Tables of telemetry, from CSV files or from the user's own arrays."""

import csv
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.core.text import read_text
from geonorm_dask.io.files import FileLike
from geonorm_dask.io.tables.headings import Heading, are_units, find_headings, heading, scale_in, with_time
from geonorm_dask.io.tables.numbers import as_numbers, plain_numbers
from geonorm_dask.io.tables.times import TimeColumn
from geonorm_dask.io.tables.units import frame_in, meaningful, stated_factor
from geonorm_dask.io.writers.staging import staged

_BRACKETS = re.compile(r"(?:(?<=\w) +)?([(\[].*?[)\]])")
_OTHER_ANGLES = re.compile(r"\b([muµ]?rad|\w*radians?|arc[ -]?sec\w*)\b", re.IGNORECASE)
_OTHER_SCALES = re.compile(r"\b(GPS time|GPST|TAI|TT|TDB)\b")


class Table(dict[str, np.ndarray]):
    """Columns by their lower-case names, as they were written. The functions below apply what is `stated`.

    A file's table also has the line of each row, and the `notes` in its title and comments.
    """

    def __init__(
        self, cells: Iterable[tuple[Heading, np.ndarray]], label: str, lines: Sequence[int] = (), notes: str = ""
    ) -> None:
        pairs = list(cells)
        headings = with_time([item for item, _ in pairs])
        super().__init__({item.name: values for item, (_, values) in zip(headings, pairs, strict=True) if item.name})
        self.stated, self.label, self.lines, self.notes = dict(headings), label, lines, notes

    def column_label(self, name: str) -> str:
        return f"The column {name} of the {self.label}"

    def where(self, name: str, index: int) -> str:
        return f"Row {self.lines[index] if self.lines else index + 1} of the {self.label}, column {name}"


def read_table(source: Any, what: str) -> Table:
    """From a CSV file, a dict, a DataFrame or a Dataset."""
    if isinstance(source, str | os.PathLike):
        return parse_table(table_text(source, what), f"{what} file {source}")
    if not hasattr(source, "keys"):
        raise GeonormError(f"The {what} must be a CSV file, or columns by name, not {type(source).__name__}.")
    found = {name: source[name] for name in [*source.keys(), *getattr(source, "coords", ())]}
    if not isinstance(source, Mapping) and getattr(getattr(source, "index", None), "name", None):
        found = {source.index.name: source.index, **found}
    return Table([(heading(_name(name), _own_unit(values)), _cells(values)) for name, values in found.items()], what)


def _name(key: object) -> str:
    """pandas makes pairs of a name and a unit from two rows of headings."""
    parts = key if isinstance(key, tuple) else (key,)
    return ";".join(str(part) for part in parts if not str(part).startswith("Unnamed: "))


def _own_unit(values: object) -> str:
    """What an array says of itself: in its attributes, or as a quantity of pint or astropy."""
    attributes = getattr(values, "attrs", {})
    found = [attributes.get(key) for key in ("units", "unit", "time_scale", "time_system")]
    data = values.data if isinstance(values, xr.DataArray) else values
    if type(data).__module__.startswith(("pint", "astropy")):
        found += [getattr(data, key, None) for key in ("units", "unit", "scale")]
    return ";".join(str(item) for item in found if item is not None)


def _cells(values: Any) -> np.ndarray:
    data = values.data if isinstance(values, xr.DataArray) else values
    cells = np.atleast_1d(np.asarray(data.magnitude if type(data).__module__.startswith("pint") else data))
    return cells.astype(str) if cells.dtype.kind == "S" else cells


def table_text(path: str | os.PathLike[str], what: str) -> str:
    """Bytes that are not UTF-8 are kept, for a unit may be among them."""
    return read_text(path, what, "surrogateescape")


def parse_table(text: str, label: str) -> Table:
    everything = text.split("\n")
    lines = [number for number, line in enumerate(everything, 1) if line.strip(' ,;\t"') and line[0] != "#"]
    sample = everything[lines[len(lines) // 2] - 1] if lines else ""
    delimiter = next((mark for mark in ";\t," if mark in sample), " ")
    rows, lines = _rows([everything[number - 1] for number in lines], lines, delimiter, label)
    top, headings, first = find_headings(rows, label)
    if short := [line for line, row in zip(lines[first:], rows[first:], strict=True) if len(row) != len(headings)]:
        raise GeonormError(f"Row {short[0]} of the {label} does not have {len(headings)} values.")
    notes = [
        line for number, line in enumerate(everything[: lines[first]], 1) if number < lines[top] or line[:1] == "#"
    ]
    for units in _rows([line.lstrip("#") for line in notes], range(len(notes)), delimiter, label)[0]:
        if len(units) == len(headings) > 1 and are_units(units):
            headings = [
                Heading(name, stated + heading("_", unit).stated)
                for (name, stated), unit in zip(headings, units, strict=True)
            ]
    cells = (np.array(plain_numbers(column)) for column in zip(*rows[first:], strict=True))
    table = Table(zip(headings, cells, strict=True), label, lines[first:], "\n".join(notes))
    if "date" in table:
        table["time"] = np.char.strip(np.char.add(np.char.add(table.pop("date"), " "), table.get("time", "")))
        table.stated["time"] = table.stated["date"] + table.stated.get("time", ())
    return table


def _rows(texts: list[str], lines: Sequence[int], delimiter: str, label: str) -> tuple[list[list[str]], list[int]]:
    """The cells of each row, and the line on which it begins."""
    if delimiter == " ":  # a unit in brackets stays whole, and with the name before it
        texts = [_BRACKETS.sub(lambda match: match[1].replace(" ", "\u00a0"), text) for text in texts]
    reader = csv.reader([text.strip(" ") for text in texts], delimiter=delimiter, skipinitialspace=True)
    rows, starts, done = [], [], 0
    try:
        for row in reader:
            rows.append([cell.strip() for cell in row])
            starts.append(lines[done])
            done = reader.line_num
    except csv.Error as error:
        raise GeonormError(f"Row {lines[done]} of the {label} is not a row of a table: {error}.") from error
    return rows, starts


def write_table(table: xr.Dataset, path: FileLike, overwrite: bool) -> None:
    """A Dataset along `time`, as CSV."""
    frame = table.to_dataframe()
    frame.index = np.char.add(np.datetime_as_string(table["time"].values, "us"), "Z")
    with staged(path, overwrite) as draft:
        frame.astype({name: int for name in frame if frame[name].dtype == bool}).to_csv(draft, index_label="time")


def columns(
    table: Table, names: Sequence[str], units: str | tuple[str | None, ...] | None = None, *, blanks: bool = True
) -> np.ndarray:
    """Side by side, in one unit or in one for each. A column that states none has it already. None ignores units."""
    _check_names(table, names)
    wanted = dict(zip(names, units if isinstance(units, tuple) else [units] * len(names), strict=True))
    parts = [_column(table, name, wanted[name]) for name in names]
    if len({part.shape for part in parts}) > 1:
        raise GeonormError(f"The columns {', '.join(names)} of the {table.label} must be of one length.")
    if angles := [name for name in names if "deg" in str(wanted[name]) and not meaningful(table.stated[name])]:
        _doubt(table, _OTHER_ANGLES, f"{', '.join(angles)} as {wanted[angles[0]]}")
    for name, part in zip(names, parts, strict=True):
        if not blanks:
            _check_filled(table, name, part)
    return np.stack(parts, axis=1)


def _column(table: Table, name: str, unit: str | None) -> np.ndarray:
    values = as_numbers(table[name], partial(table.where, name))
    return values if unit is None else values * stated_factor(table.stated[name], unit, table.column_label(name))


def _check_names(table: Table, names: Sequence[str]) -> None:
    if missing := [name for name in names if name not in table]:
        raise GeonormError(f"The {table.label} lacks the column {', '.join(missing)}. It has {', '.join(table)}.")


def _check_filled(table: Table, name: str, values: np.ndarray) -> None:
    """Only a file has rows to name. A hole in an array is refused later, by its index."""
    if table.lines and (holes := np.argwhere(~np.isfinite(values))).size:
        raise GeonormError(f"{table.where(name, holes[0, 0])}: the value is missing. Fill it in, or leave the row out.")


def _doubt(table: Table, words: re.Pattern[str], reading: str) -> None:
    """Prose is not obeyed, but neither is it passed over in silence."""
    if match := words.search(table.notes):
        warn(
            f"The {table.label} mentions {match[0]} above its values, but its columns do not. Reading {reading}. "
            "If that is wrong, say so in brackets after each column's name."
        )


def check_frame(table: Table, names: Sequence[str], frame: str) -> None:
    """Refuse columns whose headings name another frame, as in "x (J2000)"."""
    for name in names:
        for word in table.stated.get(name, ()):
            if frame_in(word) not in (None, frame):
                raise GeonormError(
                    f"{table.column_label(name)} is in the frame {word}, but the frame {frame!r} is expected. "
                    "Convert it, or give --frame where there is a choice."
                )


def _times(table: Table) -> TimeColumn:
    _check_names(table, ["time"])
    stated = table.stated["time"] + scale_in(table.notes)
    for name in {"time_scale", "time_system", "timescale"} & set(table):
        stated += tuple(np.unique(table[name].astype(str)).tolist())
    if not meaningful(stated):
        _doubt(table, _OTHER_SCALES, "its times as UTC")
    return TimeColumn(table["time"], stated, table.column_label("time"), partial(table.where, "time"))


def seconds_since(start: datetime, table: Table, *, blanks: bool = True) -> np.ndarray:
    """The column of times. Plain numbers already count from the start."""
    seconds = _times(table).seconds_since(start)
    if not blanks:
        _check_filled(table, "time", seconds)
    return seconds


def moments(table: Table) -> np.ndarray:
    """The column of times, which must be dates, in UTC."""
    return _times(table).moments()


def in_order(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted, without rows that have no time, and with the first of those that share one."""
    if len(times) != len(values):
        raise GeonormError(f"The table has {len(times)} times and {len(values)} rows of values.")
    known = ~np.isnat(times)
    times, first = np.unique(times[known], return_index=True)
    if len(times) < 0.4 * known.sum():
        raise GeonormError("Most rows share their time with another. A spreadsheet may have dropped the seconds.")
    return times, values[known][first]


class ScanReadings(TypedDict, total=False):
    scan_times: Table
    sweep_angles: np.ndarray
    step_angles: np.ndarray


def scan_readings(path: str | Path) -> ScanReadings:
    """`assemble`'s measured times and angles, from a table with a row for each scan."""
    table = read_table(path, "scan table")
    found: ScanReadings = {"scan_times": table} if "time" in table else {}
    for key in ("sweep_angles", "step_angles"):
        if names := [name for name in table if name.startswith(key.removesuffix("_angles"))]:
            found[key] = columns(table, names, "deg", blanks=False)
    if not found:
        raise GeonormError(f"The scan table {path} has no column of time, sweep or step. It has {', '.join(table)}.")
    return found
