"""A `Sensor` on an image: cropped, inverted, corrected and stored on its behalf."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from dask.base import tokenize

from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.earth.crs import Pair
from geonorm_dask.geometry.interface import HEIGHTS, Frame, Heights
from geonorm_dask.geometry.inverting import Forward, Inverse
from geonorm_dask.geometry.sensor import ENTRY_POINTS, Sensor, name_of, sensor_named

#: Geometry in this form needs a later release than the other kinds do.
FORMAT_VERSION = 2

_UNMOVED = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
# The ground is too near a camera where its pixels are this share of their size at the lowest level.
_NEAREST = 0.02


class Whole:
    """A sensor with the whole image that it was given. What is worked out here, every crop shares."""

    def __init__(self, sensor: Sensor, shape: tuple[int, int]) -> None:
        self.sensor, self.shape, self.token = sensor, shape, tokenize(sensor, shape)

    def __getstate__(self) -> dict[str, object]:
        """A worker builds the inverse faster than it would arrive."""
        return {name: value for name, value in vars(self).items() if name not in ("inverse", "content")}

    def __dask_tokenize__(self) -> str:
        return str(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Whole) and self.token == other.token

    def __hash__(self) -> int:
        return hash(self.token)

    @property
    def label(self) -> str:
        return type(self.sensor).__name__

    @property
    def level(self) -> float:
        low, high = self.sensor.height_range or HEIGHTS
        return 0.0 if low <= 0 <= high else (low + high) / 2

    def forward(self, rows: np.ndarray, columns: np.ndarray, heights: np.ndarray) -> Pair:
        with np.errstate(invalid="ignore", divide="ignore"):  # rays that miss the Earth
            longitudes, latitudes = self._checked("to_ground", self.sensor.to_ground(rows, columns, heights), len(rows))
        if (np.abs(latitudes) > 90 + 1e-9).any():
            raise GeonormError(
                f"{self.label}.to_ground gave a latitude of {latitudes[np.nanargmax(np.abs(latitudes))]:g}. "
                "It must return longitudes and then latitudes, in degrees."
            )
        return longitudes, latitudes

    def backward(self, longitudes: np.ndarray, latitudes: np.ndarray, heights: np.ndarray) -> Pair:
        with np.errstate(invalid="ignore", divide="ignore"):
            found = self.sensor.from_ground(longitudes, latitudes, heights)
        if found is None:
            return self.inverse(longitudes, latitudes, heights)
        return self._checked("from_ground", found, len(heights))

    def _checked(self, method: str, answer: Pair, count: int) -> Pair:
        try:
            first, second = (np.broadcast_to(np.asarray(part, np.float64), count) for part in answer)
        except (TypeError, ValueError) as error:
            raise GeonormError(f"{self.label}.{method} must return two arrays as long as those it is given.") from error
        known = np.isfinite(first) & np.isfinite(second)
        return np.where(known, first, np.nan), np.where(known, second, np.nan)

    @cached_property
    def inverse(self) -> Inverse:
        return Inverse(self.forward, self.shape, self.level)

    def check(self) -> None:
        """Refuse a sensor that sees nothing, and one whose two directions disagree."""
        seeds = self.inverse.seeds
        if not seeds.size:
            raise GeonormError(
                f"No pixel sees the ground at {self.level:g} m: {self.label}.to_ground gives only NaN. "
                "If the ground is elsewhere, set its height_range."
            )
        rows, columns = seeds[:, :: max(seeds.shape[1] // 99, 1)]
        heights = np.full(len(rows), self.level)
        back = np.array(self.backward(*self.forward(rows, columns, heights), heights))
        if not (miss := np.median(np.nan_to_num(np.hypot(*(back - (rows, columns))), nan=np.inf))) < 0.5:
            warn(
                f"{self.label}'s pixels do not come back from the ground to themselves: they miss by {miss:.2g} px. "
                "Check that to_ground is smooth and sees each place once, and that any from_ground is its inverse."
            )

    @cached_property
    def height_limits(self) -> tuple[float, float]:
        """Unless the sensor says, they end where its pixels shrink to nothing: at the camera."""
        if self.sensor.height_range is not None:
            return float(self.sensor.height_range[0]), float(self.sensor.height_range[1])
        low, high = HEIGHTS
        seeds = self.inverse.seeds
        row, column = seeds[:, np.abs(seeds - seeds.mean(axis=1, keepdims=True)).sum(axis=0).argmin()]
        heights = np.linspace(low, high, 1901)
        here, beside = (
            np.array(self.forward(0 * heights + row, 0 * heights + column + step, heights)) for step in (0, 0.25)
        )
        sides = (beside - here + 180) % 360 - 180
        clear = (sides * sides[:, :1]).sum(axis=0) > _NEAREST * (sides[:, 0] ** 2).sum()
        return (low, high) if clear.all() or not clear[0] else (low, float(heights[clear.argmin() - 1]))

    @cached_property
    def content(self) -> Content:
        """Its name and parameters, or else why it has none."""
        if isinstance(self.sensor, _Missing):
            return self.sensor.content
        if (name := name_of(self.sensor)) is None:
            return self._unstored(f'has no name. Give it one: class {self.label}(Sensor, name="...")')
        try:
            parameters = _encoded(self.sensor.to_dict())
            self._check_restored(type(self.sensor).from_dict(_decoded(json.loads(json.dumps(parameters)))))
        except Exception as error:  # the user's own code
            return self._unstored(f"does not come back from to_dict and from_dict ({error}). Define those two")
        return {"name": name, "parameters": parameters}

    def _unstored(self, why: str) -> Content:
        return {"name": None, "token": self.token, "problem": f"The sensor {self.label} {why}."}

    def _check_restored(self, restored: Sensor) -> None:
        rows, columns = np.linspace(0, 1, 9) * (np.array(self.shape)[:, None] - 1)
        answers = [
            Whole(item, self.shape).forward(rows, columns, 0 * rows + self.level) for item in (self.sensor, restored)
        ]
        if not np.allclose(answers[0], answers[1], rtol=0, atol=1e-10, equal_nan=True):
            raise ValueError("it then gives other positions")


@dataclass(frozen=True)
class Attached(Frame):
    """`bias` is an affine from the pixels that the sensor gives to those that show the point, in the whole image."""

    whole: Whole
    shape: tuple[int, int]
    first: tuple[float, float] = (0.0, 0.0)
    step: tuple[float, float] = (1.0, 1.0)
    bias: tuple[float, ...] = _UNMOVED
    height: float | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, sensor: Sensor, shape: tuple[int, int]) -> Self:
        return cls(Whole(sensor, shape), shape)

    @classmethod
    def restore(cls, model: Content, _arrays: Mapping[Hashable, object]) -> Self:
        content, (height, width) = model["sensor"], model["frame"]
        kind = content["name"] and sensor_named(content["name"])
        try:
            sensor = kind.from_dict(_decoded(content["parameters"])) if kind else _Missing(content)
        except Exception as error:  # the user's own code
            raise GeonormError(f"The stored sensor {content['name']!r} does not fit its class: {error}.") from error
        return replace(cls.of(sensor, (height, width)), bias=tuple(model.get("bias", _UNMOVED)))

    def stored(self) -> tuple[Content, dict[str, np.ndarray]]:
        content = {"format_version": FORMAT_VERSION, "sensor": self.whole.content, "frame": self.whole.shape}
        return content | ({} if self.bias == _UNMOVED else {"bias": self.bias}), {}

    @property
    def uses_heights(self) -> bool:  # type: ignore[override]
        return bool(self.whole.sensor.uses_heights)

    @property
    def level(self) -> float:
        return self.whole.level if self.height is None else self.height

    @property
    def height_limits(self) -> tuple[float, float]:
        return self.whole.height_limits

    @property
    def _from_crop(self) -> np.ndarray:
        (top, left), (down, right) = self.first, self.step
        return np.array([[down, 0, top], [0, right, left], [0, 0, 1]])

    @property
    def _to_pixels(self) -> np.ndarray:
        """From the sensor's pixels to this crop's."""
        return np.asarray(np.linalg.inv(self._from_crop) @ np.reshape([*self.bias, 0, 0, 1], (3, 3)))

    def to_ground(self, rows: np.ndarray, columns: np.ndarray, heights: Heights) -> Pair:
        return _where_finite(self.whole.forward, *_moved(np.linalg.inv(self._to_pixels), rows, columns), heights)

    def from_ground(self, longitudes: np.ndarray, latitudes: np.ndarray, heights: Heights) -> Pair:
        return _moved(self._to_pixels, *_where_finite(self.whole.backward, longitudes, latitudes, heights))

    def shifted(self, affine: np.ndarray) -> Self:
        bias = self._from_crop @ np.vstack([affine, (0, 0, 1)]) @ self._to_pixels
        return replace(self, bias=tuple(bias[:2].ravel().tolist()))

    @property
    def placed(self) -> bool:
        return not isinstance(self.whole.sensor, _Missing)

    def check_placed(self) -> None:
        if isinstance(self.whole.sensor, _Missing):
            raise self.whole.sensor.refusal()

    def check_storable(self, name: str) -> str | None:
        if problem := self.whole.content.get("problem"):
            raise GeonormError(f"Cannot write {name}. {problem} Or warp the image first.")
        return None

    def georeferencing(self) -> Content:
        """A sensor that GDAL knows says how."""
        in_gdal = getattr(self.whole.sensor, "_georeferencing", None)
        return in_gdal(lambda rows, columns: _moved(self._to_pixels, rows, columns)) if in_gdal else {}

    def describe(self) -> Content:
        own = type(self.whole.sensor).__str__ is not object.__str__
        return {
            "geometry": str(self.whole.sensor)
            if own
            else f"the sensor {self.whole.content['name'] or self.whole.label}"
        }


@dataclass(frozen=True)
class _Missing(Sensor):
    """Stands in for a stored sensor whose class is not here, so that the pixels open and nothing is lost."""

    content: Content

    def __str__(self) -> str:
        return f"the sensor {self.content['name']}, which is not installed"

    def refusal(self) -> GeonormError:
        if self.content["name"] is None:
            return GeonormError(f"The image was stored without its sensor. {self.content['problem']} Attach it again.")
        return GeonormError(
            f"The image is placed by the sensor {self.content['name']!r}, which is unknown here. Import the module "
            f"that defines it, or install a package that lists it under the entry points {ENTRY_POINTS}."
        )

    def to_ground(self, rows: np.ndarray, columns: np.ndarray, heights: np.ndarray) -> Pair:
        raise self.refusal()


def _moved(affine: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Pair:
    down, across = (a * rows + b * columns + c for a, b, c in affine[:2])
    return down, across


def _where_finite(method: Forward, first: np.ndarray, second: np.ndarray, heights: Heights) -> Pair:
    """A sensor is given only flat arrays of numbers."""
    given = np.array(np.broadcast_arrays(first, second, heights), np.float64)
    known, found = np.isfinite(given).all(axis=0), np.full((2, *given.shape[1:]), np.nan)
    if known.any():
        found[:, known] = method(*given[:, known])
    return found[0], found[1]


def _encoded(value: object) -> object:
    """JSON has neither arrays nor tuples, and a sensor's arithmetic tells them from lists."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        return {"$array": value.tolist(), "dtype": value.dtype.str}
    if isinstance(value, tuple):
        return {"$tuple": _encoded(list(value))}
    if isinstance(value, dict):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encoded(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: object) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return np.array(value["$array"], value["dtype"])
    if "$tuple" in value:
        return tuple(map(_decoded, value["$tuple"]))
    return {key: _decoded(item) for key, item in value.items()}
