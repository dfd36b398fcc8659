"""Dates as spreadsheets and other programs spell them."""

import re
from datetime import datetime

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.times import parse_time

_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_SPELT = re.compile(
    r"(\d{1,4})([-./ ])(\d{1,2}|[a-z]{3,9})[-./ ](\d{1,4})"
    r"[t ,_]+(\d{1,2}):(\d\d)(?::(\d\d)(\.\d*)?)? *([ap]m)? *(?:z|utc)?"
)


def parse_dates(texts: list[object]) -> np.ndarray:
    """UTC, with NaT for a blank. Whether day or month comes first is decided for the whole column."""
    try:
        return np.array([parse_time(text) if text else None for text in texts], "M8[ns]")
    except GeonormError:
        parts = [_parts(str(text)) if text else None for text in texts]
    found = [dates for day_first in (True, False) if (dates := _dates(parts, day_first)) is not None]
    if not found:
        raise GeonormError(f"The times from {texts[0]!r} on hold a date or an hour that does not exist.")
    if len(found) == 2 and not np.array_equal(found[0], found[1], equal_nan=True):
        raise GeonormError(f"{texts[0]!r} may have the day or the month first. Write the year first, as in 2021-02-06.")
    return found[0]


def _parts(text: str) -> tuple[str, ...]:
    if re.fullmatch(r"\d{5}(\.\d+)?", text):
        raise GeonormError(f"{text} looks like a spreadsheet's count of days. Format the column as date and time.")
    if not (match := _SPELT.fullmatch(text.lower().removeprefix("utc="))):
        raise GeonormError(f"{text!r} is not an ISO 8601 time such as 2021-02-06T09:11:53, nor a date that is known.")
    return match.groups("")


def _dates(parts: list[tuple[str, ...] | None], day_first: bool) -> np.ndarray | None:
    try:
        return np.array([item and _date(item, day_first) for item in parts], "M8[ns]")
    except ValueError:
        return None


def _date(parts: tuple[str, ...], day_first: bool) -> datetime:
    first, mark, middle, last, hour, minute, second, fraction, half = parts
    month = int(middle) if middle.isdigit() else _MONTHS.index(middle[:3]) + 1
    year, day = (int(first), int(last)) if len(first) == 4 else (int(last), int(first))
    if len(first) < 4 and mark != "." and middle.isdigit() and not day_first:
        day, month = month, day
    if year < 1950:
        raise ValueError(year)
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    return datetime(year, month, day, hours, int(minute), int(second or 0), int(fraction[1:7].ljust(6, "0")))
