"""`Sensor`: what a user writes to add a geometry, and the names under which such sensors are stored."""

import dataclasses
from abc import ABC, abstractmethod
from importlib.metadata import entry_points
from typing import Self

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import Content

#: A package names its sensors in this group of entry points.
ENTRY_POINTS = "geonorm_dask.sensors"

_named: dict[str, type["Sensor"]] = {}


class Sensor(ABC):
    """Says where an image's pixels look. Subclass it, and give an instance to `geonorm_dask.attach`.

    Only `to_ground` is required. To save images with the sensor, give the class a name:
    `class Camera(Sensor, name="my-camera")`.

    Attributes
    ----------
    uses_heights
        Whether the ground's height moves a pixel's position. If not, a DEM is refused.
    height_range
        The lowest and highest ground in metres for which it holds. By default from -500 m to 9000 m, or to just
        below the sensor. A narrow range lets each block of a warp over a DEM read fewer pixels.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> class Chart(gn.geometry.Sensor):
    ...     def to_ground(self, rows, columns, heights):
    ...         return 10 + columns / 100, 50 - rows / 100
    >>> image = gn.attach(gn.open("disk.png"), Chart())
    >>> [round(float(value), 3) for value in gn.ground_model(image).from_ground(11.5, 48)]
    [200.0, 150.0]
    """

    uses_heights: bool = True
    height_range: tuple[float, float] | None = None

    def __init_subclass__(cls, name: str | None = None) -> None:
        # Each class for itself: a subclass is another sensor, and would be restored as its parent.
        if name is not None or "_stored_name" not in vars(cls):
            cls._stored_name = name  # type: ignore[attr-defined]
        if name is not None:
            _named[name] = cls

    @abstractmethod
    def to_ground(self, rows: np.ndarray, columns: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Longitudes and latitudes in degrees on WGS 84, or NaN where a pixel does not see the ground.

        The three arrays have one dimension and one length. The first pixel's centre is (0, 0), and `heights` are
        metres above the ellipsoid.
        """

    def from_ground(
        self, longitudes: np.ndarray, latitudes: np.ndarray, heights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Rows and columns, which may lie outside the image, or NaN where the sensor cannot see the point.

        Override it if you know a fast way. It returns None to have `to_ground` inverted numerically.
        """
        return None

    def to_dict(self) -> Content:
        """What `from_dict` needs, in JSON's types and NumPy arrays. By default its fields or public attributes."""
        if dataclasses.is_dataclass(self):
            return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @classmethod
    def from_dict(cls, content: Content) -> Self:
        """The sensor that `to_dict` described. By default the content is the constructor's arguments."""
        return cls(**content)


def name_of(sensor: Sensor) -> str | None:
    """The name in its class statement, or else that of its entry point."""
    kind = type(sensor)
    listed = (item for item in entry_points(group=ENTRY_POINTS) if item.attr == kind.__qualname__)
    return vars(kind).get("_stored_name") or next((item.name for item in listed if item.load() is kind), None)


def sensor_named(name: str) -> type[Sensor] | None:
    """Only what the user has defined or installed. A file never says what to import."""
    if name in _named:
        return _named[name]
    for item in entry_points(group=ENTRY_POINTS, name=name):
        if not (isinstance(kind := item.load(), type) and issubclass(kind, Sensor)):
            raise GeonormError(f"The entry point {name!r} in {ENTRY_POINTS} is not a subclass of Sensor.")
        return kind
    return None
