"""What stands above a table's values: a title, the columns' names, and what they state of units and time scales."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.times import SCALES

_TIME_NAMES = "epoch", "timestamp", "datetime"
_MEASURES = r"time|date|v?[xyz]|w[xyz]|roll|pitch|yaw|along|across|encoder|goniometer|wavelength|(?:sweep|step)_?\d*"
_KNOWN = re.compile(rf"{_MEASURES}|q[xyzw0-4]|[ij]|run|line")
_SCALE = "|".join([*SCALES, "ut1", "mjd", "jd", "unix"])
_SYMBOL = r"(?:[kcdmnuµ]?m|[muµ]?rad(?:ians?)?|deg(?:rees?)?|°|arc(?:sec|min))(?:[_/](?:per_)?(?:s|sec|h|hr)|ps)?"
_SHORT = rf"{_SYMBOL}|[mun]?s|sec|dps|{_SCALE}"
# As in roll_rad, vx_km_s and gps_time. Other words after an underscore belong to the name.
_SUFFIXED = re.compile(rf"({_MEASURES})(?:[_ /]| in )({_SHORT})", re.IGNORECASE)
_SCALED_TIME = re.compile(rf"({_SCALE})(?:[_ ]?time)?", re.IGNORECASE)
_PLAINLY_A_UNIT = re.compile(rf"[(\[].*|-*|1|n/a|iso|{_SHORT}|к?м(/\w)?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d|nan$", re.IGNORECASE)
_STATED_SCALE = re.compile(r"time[ _]?(?:system|scale)\W*[:=,;\t]\W*([\w+:-]+)", re.IGNORECASE)


class Heading(NamedTuple):
    """`stated` holds the words about its unit, time scale or frame."""

    name: str
    stated: tuple[str, ...]


def heading(text: str, unit: str = "") -> Heading:
    """`unit` is from a row of units, or from an array's attributes."""
    name, *stated = _phrases(text) or [""]
    name = "time" if name.lower() in _TIME_NAMES else name
    if match := _SUFFIXED.fullmatch(name):
        name, stated = match[1], [re.sub(r"_(per_)?", "/", match[2]), *stated]
    return Heading(name.lower(), (*stated, *_phrases(unit)))


def _phrases(text: str) -> list[str]:
    """Parted at brackets and commas, but for those of a product, as in m/(s)."""
    # A file that is not Unicode has Windows' code page. The Cyrillic one has ° and µ where the Western one does.
    if re.search("[\udc80-\udcff]", text):
        text = text.encode("utf-8", "surrogateescape").decode("cp1251", "replace")
    parts = re.split(r"[()\[\]{},;\uff08\uff09]", re.sub(r"/\((\w+)\)", r"/\1", text))
    return [" ".join(part.split()) for part in parts if part.strip()]


def with_time(headings: list[Heading]) -> list[Heading]:
    """If no column is called time, one that is called after a time scale is. UTC goes before the others."""
    found = {index: match[1] for index, item in enumerate(headings) if (match := _SCALED_TIME.fullmatch(item.name))}
    if not found or any(item.name == "time" for item in headings):
        return headings
    index = min(found, key=lambda index: found[index] != "utc")
    return [*headings[:index], Heading("time", (found[index], *headings[index].stated)), *headings[index + 1 :]]


def scale_in(notes: str) -> tuple[str, ...]:
    """From a title or a comment such as "Time system: GPS"."""
    return tuple(_STATED_SCALE.findall(notes)[:1])


def find_headings(rows: Sequence[list[str]], label: str) -> tuple[int, list[Heading], int]:
    """The row of names, the headings, and the first row of values."""
    first = next((index for index, row in enumerate(rows) if _holds_values(row)), 0)
    if first == 0:
        raise GeonormError(f"The {label} needs a line of column names and lines of values.")
    top = max(range(first), key=lambda index: (_known_names(rows[index]), index))
    if top and len(rows[top - 1]) == len(rows[top]) and are_units(rows[top]):
        top -= 1
    names, below = rows[top], top + 1
    units = [""] * len(names)
    # A row here that has numbers is a damaged row of values, which is refused later.
    while below < first and len(rows[below]) == len(names) and not any(map(_is_value, rows[below])):
        units = [f"{before};{cell}" for before, cell in zip(units, rows[below], strict=True)]
        below += 1
    return top, [heading(name, unit) for name, unit in zip(names, units, strict=True)], below


def are_units(row: list[str]) -> bool:
    return all(map(_PLAINLY_A_UNIT.fullmatch, row)) and bool(re.search(r"[^\W\d]|°", "".join(row)))


def _known_names(row: list[str]) -> int:
    return sum(bool(_KNOWN.fullmatch(heading(cell).name)) for cell in row)


def _is_value(cell: str) -> bool:
    return cell != "1" and bool(re.fullmatch(r"[-+\u2212.,\d\s:/TZe]*\d[\d.Z]*", cell))


def _holds_values(row: list[str]) -> bool:
    filled = [re.sub(r"^[A-Z]{2,3}=", "", cell) for cell in row if cell]
    numbers = sum(bool(_NUMBER.match(cell)) for cell in filled)
    quaternion_units = filled[1:] == ["1"] * 4 and not _NUMBER.match(filled[0])
    return 2 * numbers > max(len(filled), len(row) / 2) and not quaternion_units
