"""Times are UTC, and are held without a time zone."""

import warnings
from datetime import UTC, datetime

import erfa
import numpy as np

from geonorm_dask.core.errors import GeonormError

#: The time scales, by the names that files give them.
SCALES = {
    **{name.lower(): name for name in ("UTC", "GPS", "TAI", "TT", "TDB", "GAL", "BDT", "QZS", "IRN", "GLO")},
    **{"gmt": "UTC", "utcg": "UTC", "gpst": "GPS", "tdt": "TT", "glonasst": "GLO"},
}
_MILLISECONDS_BEHIND_TAI = {"TAI": 0, "TT": -32184, "BDT": 33000, **dict.fromkeys(("GPS", "GAL", "QZS", "IRN"), 19000)}


def parse_time(value: object) -> datetime:
    """A datetime, a NumPy one, or ISO 8601 text. One that has no zone is taken to be UTC."""
    try:
        time = value if type(value) is datetime else datetime.fromisoformat(str(value))
    except ValueError as error:
        raise GeonormError(f"{value!r} is not an ISO 8601 time such as 2021-02-06T09:11:53.") from error
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


def leap_seconds(times: np.ndarray) -> np.ndarray:
    """TAI - UTC, in whole seconds."""
    months = np.where(np.isnat(times), 0, times.astype("M8[M]").astype(np.int64))
    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):  # that later ones are unknown
        return np.asarray(erfa.dat(months // 12 + 1970, months % 12 + 1, 1, 0.0), np.int64)


def atomic_time(times: np.ndarray, scale: str) -> np.ndarray:
    """TAI, from the readings of a clock that keeps one of the `SCALES`."""
    if scale == "GLO":
        times, scale = times - np.timedelta64(3, "h"), "UTC"
    if scale == "UTC":
        return np.asarray(times + leap_seconds(times).astype("m8[s]"))
    if scale == "TDB":
        days = np.nan_to_num((times - np.datetime64("2000-01-01T12")) / np.timedelta64(1, "D"))
        times, scale = times - np.rint(1e9 * erfa.dtdb(erfa.DJ00, days, 0, 0, 0, 0)).astype("m8[ns]"), "TT"
    return np.asarray(times + np.timedelta64(_MILLISECONDS_BEHIND_TAI[scale], "ms"))


def universal_time(atomic: np.ndarray) -> np.ndarray:
    """UTC from TAI. A moment within a leap second has no date that NumPy can hold, and becomes NaT."""
    found = atomic
    for _ in range(2):
        found = atomic - leap_seconds(found).astype("m8[s]")
    return np.where(atomic_time(found, "UTC") == atomic, found, np.datetime64("NaT", "ns"))


def elapsed(start: np.datetime64, times: np.ndarray) -> np.ndarray:
    """The seconds that have truly passed, with any leap second."""
    return np.asarray((times - start) / np.timedelta64(1, "s") + (leap_seconds(times) - leap_seconds(np.array(start))))
