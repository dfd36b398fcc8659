"""Times are UTC, and are held without a time zone."""

import warnings
from datetime import UTC, datetime
from typing import Any

import erfa
import numpy as np

from geonorm_dask.core.errors import GeonormError


def parse_time(value: Any) -> datetime:
    """A datetime, a NumPy one, or ISO 8601 text. One that has no zone is taken to be UTC."""
    try:
        time = value if type(value) is datetime else datetime.fromisoformat(str(value))
    except ValueError as error:
        raise GeonormError(f"{value!r} is not an ISO 8601 time such as 2021-02-06T09:11:53.") from error
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


def leap_seconds(times: np.ndarray) -> np.ndarray:
    """TAI - UTC, in whole seconds."""
    months = times.astype("M8[M]").astype(np.int64)
    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):  # that later ones are unknown
        return np.asarray(erfa.dat(months // 12 + 1970, months % 12 + 1, 1, 0.0), np.int64)


def elapsed(start: np.datetime64, times: np.ndarray) -> np.ndarray:
    """The seconds that have truly passed, with any leap second."""
    return np.asarray((times - start) / np.timedelta64(1, "s") + (leap_seconds(times) - leap_seconds(np.array(start))))
