"""The parts of an instrument that a pitch and a kind cannot say: a table of look angles, and a mirror's axes."""

from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator
from scipy.interpolate import make_interp_spline

Angle = Annotated[float, Field(ge=-80, le=80)]
Vector = tuple[float, float, float]

_SIGHT = np.array([0.0, 0.0, 1.0])
# Detectors over which an array's curve runs on beyond its ends, and those that give it its slope there.
_RUN_ON, _END = 256, 8


class Section(BaseModel):
    """A table of the TOML."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Chord(NamedTuple):
    """An array as the even, straight one between its ends, in a focal plane at a distance of 1.

    The rows of `bends` are places on that chord, where those detectors truly are along it, and how far beside it.
    """

    middle: np.ndarray
    direction: np.ndarray
    bends: np.ndarray


class LookAngles(Section):
    """Degrees forward of the line of sight and to its right. Without `detector`, every detector is listed."""

    detector: tuple[float, ...] = ()
    along: tuple[Angle, ...] = Field(min_length=2)
    across: tuple[Angle, ...] = Field(min_length=2)

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if len({len(self.along), len(self.across), len(self.detector or self.along)}) > 1:
            raise ValueError("detector, along and across must be of one length")
        if (np.diff(self.detector) <= 0).any():
            raise ValueError("the detectors' numbers must increase")
        return self

    def tangents(self, arrays: int, elements: int) -> np.ndarray:
        """Every detector's place in the focal plane, as (array, element, 2). Raises ValueError if they do not fit."""
        if not self.detector and len(self.along) != arrays * elements:
            raise ValueError(
                f"look_angles has {len(self.along)} rows for {arrays * elements} detectors: give a column `detector`"
            )
        numbers = np.array(self.detector or range(len(self.along)), float)
        if numbers[0] < 0 or numbers[-1] > arrays * elements - 1:
            raise ValueError(f"look_angles must number the detectors from 0 to {arrays * elements - 1}, as columns")
        places, found = np.tan(np.radians([self.along, self.across])).T, []
        for first in range(0, arrays * elements, elements):
            last = first + elements - 1
            if first == last or not np.isin([first, last], numbers).all():
                raise ValueError(f"look_angles must list both ends of an array, detectors {first} and {last}")
            own = (numbers >= first) & (numbers <= last)
            line = make_interp_spline(numbers[own], places[own], min(own.sum() - 1, 3))(np.arange(first, last + 1))
            steps = np.diff(line[:, 1]) * np.sign(line[-1, 1] - line[0, 1])
            if abs(line[-1, 1] - line[0, 1]) < abs(line[-1, 0] - line[0, 0]):
                raise ValueError("look_angles changes more in `along` than in `across`: the two may be swapped")
            if (back := np.flatnonzero(steps <= 0)).size:
                raise ValueError(
                    f"look_angles' `across` stops or turns back at detector {first + back[0] + 1}: "
                    "give arrays that overlap as `arrays`"
                )
            found.append(line)
        return np.array(found)


def mean_pitch(tangents: np.ndarray) -> float:
    return float(np.linalg.norm(tangents[:, -1] - tangents[:, 0], axis=1).mean() / (tangents.shape[1] - 1))


def chord_of(line: np.ndarray, pitch: float) -> Chord:
    """From one array's `tangents`."""
    middle, span, end = (line[0] + line[-1]) / 2, line[-1] - line[0], min(_END, len(line) - 1)
    direction = span / np.linalg.norm(span)
    even = (np.arange(len(line)) - (len(line) - 1) / 2) * pitch
    nodes = np.stack([even, (line - middle) @ direction, (line - middle) @ (direction[1], -direction[0])], axis=1)
    before, after = (nodes[at] + (nodes[at] - nodes[inner]) * _RUN_ON / end for at, inner in ((0, end), (-1, -1 - end)))
    return Chord(middle, direction, np.vstack([before, nodes, after]).T)


class Mirror(Section):
    """Directions in the instrument's axes, with both angles at zero. The fixed, `outer` axis carries the other."""

    telescope: Vector = (1.0, 0.0, 0.0)
    sweep_axis: Vector = (0.0, 1.0, 0.0)
    step_axis: Vector = (0.0, 0.0, 1.0)
    outer: Literal["step", "sweep"] = "step"

    @model_validator(mode="after")
    def _scans_a_frame(self) -> Self:
        if not all(map(any, (self.telescope, self.sweep_axis, self.step_axis))):
            raise ValueError("a direction may not be [0, 0, 0]")
        if _unit(self.telescope)[2] < -0.9:
            raise ValueError("the telescope may not be behind the mirror")
        for name, axis, way, words in (("sweep", self.sweep_axis, 0, "along"), ("step", self.step_axis, 1, "across")):
            moves = np.abs(self._motion(axis))
            if moves[way] < max(moves[1 - way], 0.1):
                raise ValueError(f"a turn about {name}_axis must move the line of sight {words} the scan")
        return self

    @property
    def _normal(self) -> np.ndarray:
        return _unit(_unit(self.telescope) + _SIGHT)

    def _motion(self, axis: Vector) -> np.ndarray:
        """Of the line of sight, for a small turn about an axis."""
        telescope, turning = _unit(self.telescope), np.cross(_unit(axis), self._normal)
        return np.asarray(2 * (telescope @ turning * self._normal + telescope @ self._normal * turning))

    @property
    def sweep_factor(self) -> float:
        """Degrees that the line of sight moves for one of the sweep."""
        return round(float(np.linalg.norm(self._motion(self.sweep_axis))), 12)

    def normals(self) -> np.ndarray:
        """Nine vectors to be weighted by (1, cos, sin) of the sweep times those of the step, and the normal at rest."""
        sweeps, steps = _turn_terms(self.sweep_axis), _turn_terms(self.step_axis)
        turns = [step @ sweep if self.outer == "step" else sweep @ step for sweep in sweeps for step in steps]
        return np.array([*turns, np.eye(3)]) @ self._normal


def _unit(vector: Vector | np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(vector, np.linalg.norm(vector)))


def _turn_terms(axis: Vector) -> list[np.ndarray]:
    """Rodrigues' matrix is these times 1, the cosine and the sine."""
    unit = _unit(axis)
    return [np.outer(unit, unit), np.eye(3) - np.outer(unit, unit), np.cross(np.eye(3), unit)]
