"""Dates as spreadsheets and other programs spell them."""

import re
from collections.abc import Callable
from datetime import datetime

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.times import parse_time

_BLANKS = "", "none", "nan", "nat", "<na>"
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_SPELT = re.compile(
    r"(\d{1,4})([-./ ])(\d{1,2}|[a-z]{3,9})[-./ ](\d{1,4})"
    r"[t ,_]+(\d{1,2}):(\d\d)(?::(\d\d)(\.\d*)?)? *([ap]m)? *(?:z|utc)?"
)


def parse_dates(
    texts: list[object], where: Callable[[int], str] = lambda index: f"Row {index + 1}", day_first: bool | None = None
) -> np.ndarray:
    """UTC, with NaT for a blank. Unless it is given, whether day or month comes first is decided for the whole column.

    `where` names a cell by its index.
    """
    found = np.full(len(texts), np.datetime64("NaT"), "M8[us]")
    spelt: dict[int, tuple[str, ...]] = {}
    for index, text in enumerate(texts):
        if str(text).lower() in _BLANKS:
            continue
        try:
            found[index] = parse_time(text)
        except (GeonormError, OverflowError):
            spelt[index] = _parts(str(text), where(index))
    if spelt:
        orders = (True, False) if day_first is None else (day_first,)
        found[list(spelt)] = _in_one_order(spelt, orders, lambda index: f"{where(index)}: {texts[index]!r}")
    if (far := np.flatnonzero((found < np.datetime64("1900")) | (found > np.datetime64("2200")))).size:
        raise GeonormError(f"{where(far[0])}: {texts[far[0]]!r} has a wrong year. Mend that cell.")
    return found.astype("M8[ns]")


def _parts(text: str, place: str) -> tuple[str, ...]:
    if re.fullmatch(r"\d{5}(\.\d+)?", text):
        raise GeonormError(
            f"{place}: {text} looks like a spreadsheet's count of days. Format the column as date and time."
        )
    if not (match := _SPELT.fullmatch(text.lower().removeprefix("utc="))):
        raise GeonormError(
            f"{place}: {text!r} is not an ISO 8601 time such as 2021-02-06T09:11:53, nor a date that is known."
        )
    return match.groups("")


def _in_one_order(
    spelt: dict[int, tuple[str, ...]], orders: tuple[bool, ...], cell: Callable[[int], str]
) -> np.ndarray:
    readings = [np.array([_date_or_none(parts, order) for parts in spelt.values()], "M8[us]") for order in orders]
    best, *others = sorted(readings, key=lambda dates: np.isnat(dates).sum())
    if np.isnat(best).any():
        raise GeonormError(f"{cell(list(spelt)[np.isnat(best).argmax()])} has a date or an hour that does not exist.")
    if others and not np.isnat(others[0]).any() and (differ := others[0] != best).any():
        raise GeonormError(
            f"{cell(list(spelt)[differ.argmax()])} may have the day or the month first. "
            "Write the year first, as in 2021-02-06."
        )
    return best


def _date_or_none(parts: tuple[str, ...], day_first: bool) -> datetime | None:
    try:
        return _date(parts, day_first)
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
