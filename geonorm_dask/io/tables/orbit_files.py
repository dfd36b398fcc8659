"""Orbits from SP3 files and from the Earth Explorer files of the Sentinels, as tables in UTC and metres."""

import os
from xml.etree import ElementTree

import numpy as np

from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.times import SCALES, atomic_time, universal_time
from geonorm_dask.core.types import TableSource
from geonorm_dask.io.tables.table import Table, check_frame, columns, parse_table, read_table, table_text

_NAMES = "x", "y", "z", "vx", "vy", "vz"


def read_orbit(source: TableSource, satellite: str | None = None) -> Table:
    """A file is known by its content. Anything else is as for `read_table`."""
    if not isinstance(source, str | os.PathLike):
        return read_table(source, "orbit")
    whole = table_text(source, "orbit")
    text = whole.lstrip()
    try:
        if text.startswith("<"):
            return read_table(_earth_explorer(text.encode(errors="replace").decode()), f"orbit file {source}")
        if text[:2] in ("#a", "#b", "#c", "#d") and "\n##" in text[:200]:
            return read_table(_sp3(text.splitlines(), satellite), f"orbit file {source}")
    except (ValueError, OverflowError, ElementTree.ParseError) as error:
        raise GeonormError(f"Cannot read the orbit file {source}: {str(error).rstrip('.')}.") from error
    return parse_table(whole, f"orbit file {source}")


def orbit_states(table: Table, frame: str, *, blanks: bool = True) -> np.ndarray:
    """Positions in metres, and velocities in metres a second if there are any."""
    check_frame(table, _NAMES, frame)
    positions = columns(table, _NAMES[:3], "m", blanks=blanks)
    if "vx" not in table:
        return positions
    if len(velocities := columns(table, _NAMES[3:], "m/s", blanks=blanks)) != len(positions):
        raise GeonormError(f"The columns {', '.join(_NAMES)} of the {table.label} must be of one length.")
    return np.hstack([positions, velocities])


def _earth_explorer(text: str) -> dict[str, np.ndarray]:
    root = ElementTree.fromstring(text)
    if not (vectors := root.findall(".//{*}OSV")) or root.findtext(".//{*}Ref_Frame", "EARTH_FIXED") != "EARTH_FIXED":
        raise ValueError("it has no Earth-fixed state vectors (OSV)")
    times = np.array([vector.findtext("{*}UTC", "").removeprefix("UTC=") for vector in vectors], "M8[ns]")
    found = {"time": times}
    for name in _NAMES:
        tag = f"{{*}}{name.upper()}"
        units = {item.get("unit", "") for vector in vectors for item in vector.findall(tag)}
        found[f"{name} ({', '.join(units)})"] = np.array([float(vector.findtext(tag, "")) for vector in vectors])
    return found


def _sp3(lines: list[str], satellite: str | None) -> dict[str, np.ndarray]:
    if not any(line.startswith("EOF") for line in lines[-9:]):
        raise ValueError("it is cut short, with no EOF line")
    names = sorted({line[1:4].strip() for line in lines if line.startswith("P")})
    if satellite is None and len(names) != 1:
        raise ValueError(f"it holds the satellites {', '.join(names)}. Choose one with --satellite")
    check_choice("satellite", chosen := satellite or names[0], names)
    times, vectors = [], []
    for line in lines:
        if line.startswith("*"):
            year, month, day, hour, minute, second = line[1:].split()[:6]
            start = np.datetime64(f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}:{minute:0>2}", "ns")
            times.append(start + round(float(second) * 1e9))
            vectors.append(np.full((2, 3), np.nan))
        elif line[:1] in ("P", "V") and line[1:4].strip() == chosen and vectors:
            # Kilometres, and decimetres a second. Zeros stand for no value.
            values = np.array([float(line[first : first + 14]) for first in (4, 18, 32)])
            vectors[-1][int(line[0] == "V")] = values * (0.1 if line[0] == "V" else 1e3) if values.any() else np.nan
    if not times:
        raise ValueError("it has no epochs")
    scale = next((line[9:12] for line in lines if line.startswith("%c")), "GPS")
    check_choice("time system", scale := scale.replace("ccc", "GPS").strip(), dict.fromkeys(SCALES.values()))
    utc = universal_time(atomic_time(np.array(times), scale))
    found = dict(zip(_NAMES, np.reshape(vectors, (-1, 6))[~np.isnat(utc)].T, strict=True))
    return {"time": utc[~np.isnat(utc)], **{name: part for name, part in found.items() if np.isfinite(part).any()}}
