"""A column of times, in whatever scale and unit it states."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.times import SCALES, atomic_time, universal_time
from geonorm_dask.io.tables.dates import parse_dates
from geonorm_dask.io.tables.numbers import as_numbers, mostly_numbers
from geonorm_dask.io.tables.units import meaningful, stated_factor

_SCALE = re.compile(rf"\b({'|'.join(SCALES)})\b(?:[ _]time)?", re.IGNORECASE)
_ZONE = re.compile(r"(?:utc|gmt) *([-+\u2212])(\d\d?):?(\d\d)?", re.IGNORECASE)
_FORMAT = re.compile(r"iso[ -]?(8601)?|date|time|z|(?=.*(yy|hh))[ymdhsftz.:/ -]+", re.IGNORECASE)
_SINCE = re.compile(r"(.+?) +(?:since|from|after) +(.+)", re.IGNORECASE)
_COUNTS = {"mjd": "days since 1858-11-17", "jd": "days since 1858-11-17", "unix": "s since 1970-01-01"}
_JULIAN_DAYS_BEFORE_MJD = 2400000.5
# Nanoseconds in 64 bits reach 292 years.
_MOST_SECONDS = 9e9


class _Clock(NamedTuple):
    """`units` and `epoch` are for a column of numbers, and `zone` is minutes east."""

    scale: str
    zone: int
    units: list[str]
    epoch: np.datetime64 | None
    origin: float
    day_first: bool | None


class TimeColumn(NamedTuple):
    """`label` names the column in a message, and `where` one of its cells."""

    cells: np.ndarray
    stated: Sequence[str]
    label: str
    where: Callable[[int], str]

    def moments(self) -> np.ndarray:
        """UTC, with NaT for a blank and for a moment within a leap second."""
        times, scale = self._dates(*self._read())
        return times if scale == "UTC" else universal_time(atomic_time(times, scale))

    def seconds_since(self, start: datetime) -> np.ndarray:
        """Those that have truly passed. Numbers that name no epoch count from the start already."""
        cells, clock = self._read()
        if cells.dtype.kind == "m":
            return np.asarray(cells / np.timedelta64(1, "s"))
        if clock.epoch is None and mostly_numbers(cells):
            if clock.scale != "UTC":
                raise self._no_epoch(clock)
            return as_numbers(cells, self.where) * stated_factor(clock.units, "s", self.label)
        elapsed = atomic_time(*self._dates(cells, clock)) - atomic_time(np.array(start, "M8[ns]"), "UTC")
        return np.asarray(elapsed / np.timedelta64(1, "s"))

    def _read(self) -> tuple[np.ndarray, _Clock]:
        cells, marks = _unmarked(self.cells)
        return cells, _clock([*meaningful(self.stated), *marks], self.label)

    def _no_epoch(self, clock: _Clock) -> GeonormError:
        return GeonormError(
            f"{self.label} holds numbers in {clock.scale}, but not when they count from. Write dates, or a heading "
            f"such as: time (seconds since 1980-01-06 {clock.scale})."
        )

    def _dates(self, cells: np.ndarray, clock: _Clock) -> tuple[np.ndarray, str]:
        unit, zone = stated_factor(clock.units, "s", self.label), np.timedelta64(clock.zone, "m")
        if cells.dtype.kind == "M":
            return cells.astype("M8[ns]") - zone, clock.scale
        if clock.epoch is not None and mostly_numbers(cells):
            seconds = (as_numbers(cells, self.where).astype(np.longdouble) - clock.origin) * unit
            since_1970 = seconds + clock.epoch.astype("M8[us]").astype(np.int64) / np.longdouble(1e6)
            if (far := np.flatnonzero(np.abs(since_1970) > _MOST_SECONDS)).size:
                raise GeonormError(f"{self.where(far[0])}: {cells[far[0]]} is centuries away. Check its unit.")
            times = np.rint(np.nan_to_num(since_1970) * 1e9).astype(np.int64).astype("M8[ns]")
            return np.where(np.isnan(seconds), np.datetime64("NaT", "ns"), times - zone), clock.scale
        if clock.scale != "UTC" and mostly_numbers(cells):
            raise self._no_epoch(clock)
        texts = cells.tolist()
        times = parse_dates(texts, self.where, clock.day_first)
        if clock.zone:  # a cell's own zone has been applied
            times -= zone * np.array([not re.search(r":[\d.]+ *(Z|[-+][\d:]+)$", str(text)) for text in texts])
        return times, clock.scale


def _unmarked(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The cells without a scale of their own, as in TAI=2020-01-01T00:00:37, and the scales that they had."""
    first = next((str(cell) for cell in cells.flat if cell), "") if cells.dtype.kind in "UO" else ""
    if not _SCALE.search(first):
        return cells, []
    marks = {match[1].upper() for cell in cells.tolist() if (match := _SCALE.search(str(cell)))}
    return np.array([_SCALE.sub("", str(cell or "")).strip(" =") for cell in cells.tolist()]), sorted(marks)


def _clock(stated: Sequence[str], label: str) -> _Clock:
    scales, units, zone, epoch, origin, day_first = set(), [], 0, None, 0.0, None
    for word in stated:
        if match := _ZONE.search(word):
            zone = (1 if match[1] == "+" else -1) * (60 * int(match[2]) + int(match[3] or 0))
            word = word.replace(match[0], "UTC")
        scales |= {SCALES[name.lower()] for name in _SCALE.findall(word)}
        rest = _SCALE.sub("", word).strip()
        origin += _JULIAN_DAYS_BEFORE_MJD * (rest.lower() == "jd" and not origin)
        if match := _SINCE.fullmatch(_COUNTS.get(rest.lower(), rest)):
            units.append(match[1])
            epoch = None if match[2].lower() in ("start", "the start") else _epoch(match[2], label)
        elif _FORMAT.fullmatch(rest):
            day_first = {"dd": True, "mm": False}.get(rest[:2].lower(), day_first)
        elif rest:
            units.append(_time_unit(rest, label))
    if len(scales) > 1:
        raise GeonormError(f"{label} states different time scales: {' and '.join(sorted(scales))}. Keep the right one.")
    return _Clock(scales.pop() if scales else "UTC", zone, units, epoch, origin, day_first)


def _time_unit(word: str, label: str) -> str:
    try:
        stated_factor([word], "s", label)
    except GeonormError as error:
        raise GeonormError(
            f"{label} is in {word!r}, which is no time scale or unit that is known. "
            f"Use {', '.join(dict.fromkeys(SCALES.values()))}, a zone such as UTC+3, or a unit such as s."
        ) from error
    return word


def _epoch(text: str, label: str) -> np.datetime64:
    try:
        time = datetime.fromisoformat(re.sub(r"(?<=[- :])(\d)(?![\d])", r"0\1", text))
    except ValueError as error:
        raise GeonormError(f"{label} counts from {text!r}, which is not a date such as 2000-01-01T12:00.") from error
    offset = time.utcoffset()
    return np.datetime64(time.replace(tzinfo=None) - offset if offset else time.replace(tzinfo=None), "us")
