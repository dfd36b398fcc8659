"""Times are UTC, and are held without a time zone."""

from datetime import UTC, datetime
from typing import Any

from geonorm_dask.core.errors import GeonormError


def parse_time(value: Any) -> datetime:
    """A datetime, a NumPy one, or ISO 8601 text. One that has no zone is taken to be UTC."""
    try:
        time = value if type(value) is datetime else datetime.fromisoformat(str(value))
    except ValueError as error:
        raise GeonormError(f"{value!r} is not an ISO 8601 time such as 2021-02-06T09:11:53.") from error
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
