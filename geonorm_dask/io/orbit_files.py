"""Orbits from SP3 files and from the Earth Explorer files of the Sentinels, as tables in UTC and metres."""

import os
from typing import Any
from xml.etree import ElementTree

import numpy as np

from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.text import read_text
from geonorm_dask.core.times import leap_seconds
from geonorm_dask.io.tables import Table, parse_table, read_table

_NAMES = "x", "y", "z", "vx", "vy", "vz"
_BEHIND_TAI = {"TAI": 0, "GPS": 19, "GAL": 19, "QZS": 19, "IRN": 19, "BDT": 33, "ccc": 19}


def read_orbit(source: Any, satellite: str | None = None) -> Table:
    """A file is known by its content. Anything else is as for `read_table`."""
    if not isinstance(source, str | os.PathLike):
        return read_table(source, "orbit")
    whole = read_text(source, "orbit", "replace")
    text = whole.lstrip()
    try:
        if text.startswith("<"):
            return _earth_explorer(text)
        if text[:2] in ("#a", "#b", "#c", "#d") and "\n##" in text[:200]:
            return _sp3(text.splitlines(), satellite)
    except (ValueError, OverflowError, ElementTree.ParseError) as error:
        raise GeonormError(f"Cannot read the orbit file {source}: {str(error).rstrip('.')}.") from error
    return parse_table(whole, f"orbit file {source}")


def _earth_explorer(text: str) -> Table:
    root = ElementTree.fromstring(text)
    if not (states := root.findall(".//{*}OSV")) or root.findtext(".//{*}Ref_Frame", "EARTH_FIXED") != "EARTH_FIXED":
        raise ValueError("it has no Earth-fixed state vectors (OSV)")
    times = np.array([state.findtext("{*}UTC", "").removeprefix("UTC=") for state in states], "M8[ns]")
    values = {
        name: np.array([float(state.findtext(f"{{*}}{name.upper()}", "")) for state in states]) for name in _NAMES
    }
    return {"time": times, **values}


def _sp3(lines: list[str], satellite: str | None) -> Table:
    if not any(line.startswith("EOF") for line in lines[-9:]):
        raise ValueError("it is cut short, with no EOF line")
    names = sorted({line[1:4].strip() for line in lines if line.startswith("P")})
    if satellite is None and len(names) != 1:
        raise ValueError(f"it holds the satellites {', '.join(names)}. Choose one with --satellite")
    check_choice("satellite", chosen := satellite or names[0], names)
    times, states = [], []
    for line in lines:
        if line.startswith("*"):
            year, month, day, hour, minute, second = line[1:].split()[:6]
            start = np.datetime64(f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}:{minute:0>2}", "ns")
            times.append(start + round(float(second) * 1e9))
            states.append(np.full((2, 3), np.nan))
        elif line[:1] in ("P", "V") and line[1:4].strip() == chosen and states:
            # Kilometres, and decimetres a second. Zeros stand for no value.
            values = np.array([float(line[first : first + 14]) for first in (4, 18, 32)])
            states[-1][int(line[0] == "V")] = values * (0.1 if line[0] == "V" else 1e3) if values.any() else np.nan
    if not times:
        raise ValueError("it has no epochs")
    scale = next((line[9:12] for line in lines if line.startswith("%c")), "GPS")
    found = dict(zip(_NAMES, np.reshape(states, (-1, 6)).T, strict=True))
    return {
        "time": _utc(np.array(times), scale),
        **{name: part for name, part in found.items() if np.isfinite(part).any()},
    }


def _utc(times: np.ndarray, scale: str) -> np.ndarray:
    if scale in ("UTC", "GLO"):
        return np.asarray(times - np.timedelta64(3 * (scale == "GLO"), "h"))
    check_choice("time system", scale, _BEHIND_TAI)
    atomic = found = times + np.timedelta64(_BEHIND_TAI[scale], "s")
    for _ in range(2):
        found = atomic - leap_seconds(found).astype("m8[s]")
    return np.asarray(found)
