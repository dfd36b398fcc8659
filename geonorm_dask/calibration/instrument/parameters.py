"""The numbers of an instrument that a calibration may change, named by their places in its file."""

import math
from typing import Any, NamedTuple

from geonorm_dask.geometry.sensors.scanner.instrument import Instrument


class Parameter(NamedTuple):
    """`unit` is a change that moves some pixel by about one, and `leeway` how many of those are thought possible.

    Of parameters that cannot be told apart, the one with the most leeway is given up first.
    """

    path: tuple[str | int, ...]
    unit: float
    leeway: float


def sweep_pixel(instrument: Instrument, channels: list[str]) -> float:
    """Degrees of the sweep in the finest sample."""
    first, last = instrument.scan.sweep
    return abs(last - first) / max(instrument.group_of(name).samples for name in channels)


def parameters_of(instrument: Instrument, channels: list[str], absolute: bool) -> dict[str, Parameter]:
    """Unless there is `absolute` control, the first channel stays where it is and the others move to it."""
    pitch = min(abs(instrument.group_of(name).pitch) for name in channels)
    degrees, found = math.degrees(pitch / instrument.focal_length), {}
    field = max(abs(instrument.scan.sweep[0]), instrument.group_of(channels[0]).detectors * degrees / 2)
    for axis, name in enumerate(("roll", "pitch", "yaw")):
        unit = degrees / math.radians(field) if name == "yaw" else degrees
        found[f"mounting.{name}"] = Parameter(("mounting", axis), unit, 1000 if absolute else 300)
    if instrument.scans:
        found["scan.sweep_gain"] = Parameter(("scan", "sweep_gain"), sweep_pixel(instrument, channels) / field, 200)
    if instrument.scan.step:
        unit = degrees / max(abs(instrument.scan.first_step), abs(instrument.scan.step))
        found["scan.step_gain"] = Parameter(("scan", "step_gain"), unit, 200)
    for name in dict.fromkeys(map(instrument.group_name, channels)):
        found |= _of_group(instrument, name, channels, absolute)
    return found


def _of_group(instrument: Instrument, name: str, channels: list[str], absolute: bool) -> dict[str, Parameter]:
    group = instrument.groups[name]
    units = {
        "along": abs(group.pitch),
        "across": abs(group.pitch),
        "rotation": min(math.degrees(2 / group.elements), 1),
    }
    found = {
        f"{name}.pitch": Parameter(("groups", name, "pitch"), abs(group.pitch) * min(2 / group.elements, 0.02), 10)
    }
    places: list[tuple[str, str, str | int]] = [(item, "channels", item) for item in channels if item in group.channels]
    places += [(f"{name}.array {index + 1}", "arrays", index) for index in range(1, len(group.arrays))]
    for label, kind, key in places:
        for part, unit in units.items():
            anchor = key == channels[0] and part != "rotation"
            leeway = 3000 if anchor else 10 if part == "rotation" else 30
            if absolute or not anchor:
                found[f"{label}.{part}"] = Parameter(("groups", name, kind, key, part), unit, leeway)
    return found


def changed(instrument: Instrument, parameters: dict[str, Parameter], changes: dict[str, float]) -> Instrument:
    content = instrument.model_dump(mode="json")
    for name, change in changes.items():
        *path, last = parameters[name].path
        table: Any = content  # a dict or a list, level by level
        for key in path:
            table = table[key]
        table[last] += change
    return Instrument(**content)
