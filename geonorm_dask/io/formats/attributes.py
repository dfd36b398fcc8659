"""Metadata in forms that every file format can hold, and the format version that marks our files."""

import json
import re
from collections.abc import Mapping
from datetime import date, datetime
from enum import Enum
from typing import Any

import numpy as np

from geonorm_dask.core.types import Content
from geonorm_dask.geometry.grids.areas import is_area

FORMAT_VERSION = 1
VERSION_KEY = "geonorm_format_version"

_TIME_IN_NAME = (
    (r"(?<!\d)((?:19|20)\d\d)-?(\d\d)-?(\d\d)[T_\- ]?(\d\d)[-_:]?(\d\d)(?:[-_:]?(\d\d))?(?!\d)", 0),
    (r"(?<!\d)(\d\d)(\d\d)(\d\d)_(\d\d)(\d\d)(?!\d)", 2000),
)


def plain(value: object) -> Any:
    """The value in JSON's types. A satpy `area` is left out: files hold the geometry in their own way."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, date | np.datetime64):
        return value.isoformat() if isinstance(value, date) else str(value)
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.astype(str).tolist() if value.dtype.kind == "M" else value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if not is_area(item)}
    if isinstance(value, list | tuple | set):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, int | float) else str(value)


def flat_attributes(attributes: Mapping[Any, object]) -> Content:
    """Text, numbers and lists of numbers, as netCDF demands. Anything deeper becomes JSON text."""
    flat = {}
    for key, original in attributes.items():
        value = plain(original)
        if value is None or value == [] or is_area(original) or str(key).startswith("_"):
            continue
        numbers = isinstance(value, list) and all(type(item) in (int, float) for item in value)
        flat[str(key)] = value if numbers or type(value) in (str, int, float) else json.dumps(value)
    return flat


def time_in_name(name: str) -> datetime | None:
    for pattern, century in _TIME_IN_NAME:
        for match in re.finditer(pattern, name):
            year, month, day, hour, minute, *second = (int(part or 0) for part in match.groups())
            try:
                return datetime(year + century, month, day, hour, minute, sum(second))
            except ValueError:
                continue
    return None
