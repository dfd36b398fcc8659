"""An instrument's description, read from TOML. docs/instruments.md explains each key."""

import difflib
import math
import os
import tomllib
from functools import lru_cache
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from geonorm_dask.core.errors import GeonormError, check_choice, check_format_version
from geonorm_dask.core.text import read_text

FORMAT_VERSION = 1

_PRESETS = resources.files(__package__) / "instruments"
#: The groups of a stored acquisition that hold no counts.
RESERVED_GROUPS = ("telemetry", "truth")

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1, le=2_000_000, strict=True)]
Name = Annotated[str, Field(pattern=r"^[^/.][^/]*$")]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Placement(_Table):
    """A place in the focal plane, along the scan and across it, and a turn in degrees."""

    along: float = 0.0
    across: float = 0.0
    rotation: float = Field(default=0.0, ge=-45, le=45)


class Channel(Placement):
    """Its placement is added to that of each of the group's arrays."""

    wavelength: Positive | None = None


class Group(_Table):
    """Channels that share a size and a layout of detector arrays."""

    samples: Count = 1
    elements: Count = 1
    pitch: float
    arrays: tuple[Placement, ...] = Field(default=(Placement(),), min_length=1, max_length=64)
    channels: dict[Name, Channel] = Field(min_length=1)

    @model_validator(mode="after")
    def _has_a_pitch(self) -> Self:
        if self.pitch == 0:
            raise ValueError("the pitch may not be 0")
        return self

    @property
    def detectors(self) -> int:
        return self.elements * len(self.arrays)

    @property
    def staggered(self) -> int:
        """How many arrays see the same strip of ground, a fraction of a pixel apart."""
        spread = np.ptp([array.across for array in self.arrays])
        return len(self.arrays) if spread < 2 * abs(self.pitch) and self.elements > 2 else 1


class Harmonic(_Table):
    """A wave in the sweep's error. All is in degrees of the sweep."""

    period: Positive
    cosine: float = 0.0
    sine: float = 0.0


class ScanLaw(_Table):
    """What holds where the telemetry says nothing else. Seconds and degrees."""

    period: Positive
    duration: float = Field(default=0.0, ge=0)
    sweep: tuple[float, float] = (0.0, 0.0)
    first_step: float = Field(default=0.0, ge=-80, le=80)
    step: float = Field(default=0.0, ge=-20, le=20)
    bidirectional: bool = False
    # These correct the angles, also those of the telemetry.
    sweep_gain: float = Field(default=1.0, ge=0.5, le=2)
    step_gain: float = Field(default=1.0, ge=0.5, le=2)
    harmonics: tuple[Harmonic, ...] = ()
    curve: tuple[tuple[float, float], ...] = ()

    def true_sweeps(self, angles: np.ndarray) -> np.ndarray:
        found = angles * self.sweep_gain + (np.interp(angles, *np.transpose(self.curve)) if self.curve else 0)
        for wave in self.harmonics:
            phases = 2 * np.pi * angles / wave.period
            found = found + wave.cosine * np.cos(phases) + wave.sine * np.sin(phases)
        return found

    @property
    def detail(self) -> int:
        """How many readings in a scan it takes to follow the corrections."""
        waves = (32 * abs(self.sweep[1] - self.sweep[0]) / wave.period for wave in self.harmonics)
        return min(math.ceil(max([2 * len(self.curve), *waves])), 20_000)


class Instrument(_Table):
    """A scanner or a push-broom: its optics, its scan law and its detectors."""

    format_version: int = FORMAT_VERSION
    name: str = "instrument"
    kind: Literal["mirror", "spinner", "cross-track", "push-broom"]
    focal_length: Positive = math.degrees(1)  # so that the focal plane is measured in degrees
    mounting: tuple[float, float, float] = (0.0, 0.0, 0.0)
    nadir: Literal["geocentric", "geodetic"] = "geocentric"
    yaw_steering: bool = False
    published: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    scan: ScanLaw
    groups: dict[Name, Group] = Field(min_length=1)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        names = [name for group in self.groups.values() for name in group.channels]
        scan, span = self.scan, abs(self.scan.sweep[1] - self.scan.sweep[0])
        faults = {
            "two groups have a channel of the same name": len(set(names)) < len(names),
            "a group may not be called telemetry or truth": set(self.groups) & set(RESERVED_GROUPS),
            "scan.duration is longer than scan.period": scan.duration > scan.period,
            "a push-broom's scan has only a period": not self.scans and scan != ScanLaw(period=scan.period),
            "scan.sweep must give two different angles": self.scans and span == 0,
            "the angles of scan.curve must increase": (np.diff([angle for angle, _ in scan.curve]) <= 0).any(),
            "scan.sweep is too wide to look at the Earth": span > (60 if self.kind == "mirror" else 170),
            "a scanner's group needs `samples`, the columns of a scan": self.scans
            and min(group.samples for group in self.groups.values()) < 2,
            "an array spans over 120 degrees: check pitch and focal_length": any(
                abs(group.pitch) * group.elements > 3.5 * self.focal_length for group in self.groups.values()
            ),
        }
        if found := [message for message, broken in faults.items() if broken]:
            raise ValueError("; ".join(found))
        return self

    @property
    def scans(self) -> bool:
        """Whether the columns are times and the rows detectors. A push-broom has them the other way round."""
        return self.kind != "push-broom"

    @property
    def channels(self) -> list[str]:
        return [name for group in self.groups.values() for name in group.channels]

    def group_name(self, channel: str) -> str:
        check_choice(f"channel of {self.name}", channel, self.channels)
        return next(name for name, group in self.groups.items() if channel in group.channels)

    def group_of(self, channel: str) -> Group:
        return self.groups[self.group_name(channel)]

    def shape(self, channel: str, scans: int) -> tuple[int, int]:
        group = self.group_of(channel)
        return (scans * group.detectors, group.samples) if self.scans else (scans * group.samples, group.detectors)

    def with_channels_moved(self, offsets: dict[str, tuple[float, float]]) -> "Instrument":
        """Each by (along, across) in the focal plane."""
        content = self.model_dump()
        for name, (along, across) in offsets.items():
            channel = content["groups"][self.group_name(name)]["channels"][name]
            channel.update(along=channel["along"] + float(along), across=channel["across"] + float(across))
        return Instrument(**content)

    def with_lines_merged(self, channel: str) -> "Instrument":
        """The staggered arrays of the channel's group become one of finer detectors, where the first was."""
        content, count = self.model_dump(), self.group_of(channel).staggered
        group = content["groups"][self.group_name(channel)]
        group.update(elements=group["elements"] * count, pitch=group["pitch"] / count, arrays=group["arrays"][:1])
        return Instrument(**content)

    def to_toml(self) -> str:
        content = self.model_dump(mode="json", exclude_defaults=True)
        return tomli_w.dumps({"format_version": FORMAT_VERSION, **content})


def presets() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _PRESETS.iterdir() if file.name.endswith(".toml"))


def instrument_text(source: str | os.PathLike[str]) -> str:
    """The TOML of a preset or a file."""
    if str(source).lower() in presets():
        return (_PRESETS / f"{str(source).lower()}.toml").read_text(encoding="utf-8")
    if not Path(source).expanduser().exists() and not Path(source).suffix and "://" not in str(source):
        check_choice("instrument", str(source), presets())
    return read_text(source, "instrument")


def load_instrument(source: Instrument | str | os.PathLike[str]) -> Instrument:
    """A preset by its name, or a TOML file."""
    return source if isinstance(source, Instrument) else parse_instrument(instrument_text(source), str(source))


@lru_cache(maxsize=32)
def parse_instrument(text: str, label: str) -> Instrument:
    try:
        content = tomllib.loads(text)
        check_format_version(f"The instrument {label}", content.get("format_version", 1), FORMAT_VERSION)
        return Instrument(**content)
    except tomllib.TOMLDecodeError as error:
        raise GeonormError(f"The instrument {label} is not valid TOML: {error}.") from error
    except ValidationError as error:
        problems = "; ".join(_problem(item) for item in error.errors()[:5])
        raise GeonormError(f"The instrument {label} is not valid: {problems}.") from error


def _problem(item: Any) -> str:
    key = ".".join(map(str, item["loc"]))
    if item["type"] == "extra_forbidden":
        known = {name for table in (Instrument, ScanLaw, Harmonic, Group, Channel) for name in table.model_fields}
        close = difflib.get_close_matches(str(item["loc"][-1]), known - {item["loc"][-1]}, n=1)
        return f"unknown key {key}" + (f" (did you mean {close[0]}?)" if close else "")
    message = "missing" if item["type"] == "missing" else item["msg"].removeprefix("Value error, ")
    return f"{key}: {message}" if key else message
