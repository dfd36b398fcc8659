"""A regular grid of pixels on a map."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import rasterio
import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.earth.crs import Pair
from geonorm_dask.geometry.grids.grid_mappings import GRID_MAPPING, cf_attributes
from geonorm_dask.geometry.interface import Coordinates, Geometry

if TYPE_CHECKING:
    from geonorm_dask.geometry.sensors.disk.view import DiskView

Bounds = tuple[float, float, float, float]


@dataclass(frozen=True, eq=False)
class Axes:
    """The very coordinates that an image has on the grid `of`. xarray aligns only those that are equal to the last bit.

    `mark` is the value of its grid mapping, which xarray also compares, and `area` is its pyresample twin.
    The axes of a rotated grid count pixels, under a `transform` that may be that of a larger one.
    """

    of: object
    y: xr.Variable
    x: xr.Variable
    mark: object = 0
    area: object = None
    transform: tuple[float, ...] | None = None

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """Tasks have no use for them, so they stay out of graphs."""
        return type(None), ()

    def __dask_tokenize__(self) -> None:
        return None


@dataclass(frozen=True)
class Grid(Geometry):
    """`transform` is (a, b, c, d, e, f), as in rasterio: the corner of the first pixel is at (c, f)."""

    wkt: str
    transform: tuple[float, ...]
    shape: tuple[int, int]
    axes: Axes | None = field(default=None, compare=False, repr=False)

    @classmethod
    def north_up(
        cls, wkt: str, west: float, north: float, resolution: tuple[float, float], shape: tuple[int, int]
    ) -> "Grid":
        values = (resolution[0], 0.0, west, 0.0, -resolution[1], north)
        return cls(wkt, tuple(float(value) for value in values), (int(shape[0]), int(shape[1])))

    @property
    def identity(self) -> tuple[object, ...]:
        return self.wkt, self.transform, self.shape

    @property
    def exact_axes(self) -> Axes | None:
        return self.axes if self.axes and self.axes.of == self.identity else None

    @property
    def rotated(self) -> bool:
        return self.transform[1] != 0 or self.transform[3] != 0

    @property
    def resolution(self) -> tuple[float, float]:
        """A pixel's width and height, in the CRS's units."""
        a, b, _, d, e, _ = self.transform
        return math.hypot(a, d), math.hypot(b, e)

    @property
    def bounds(self) -> Bounds:
        """West, south, east and north, at the pixels' outer edges."""
        height, width = self.shape
        x, y = self.to_map(np.array([0, 0, height, height]) - 0.5, np.array([0, width, 0, width]) - 0.5)
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    @property
    def in_degrees(self) -> bool:
        parsed = crs.parse(self.wkt)
        return parsed.is_geographic and math.isclose(parsed.axis_info[0].unit_conversion_factor, math.pi / 180)

    @property
    def wraps(self) -> bool:
        """Whether the last column is the first one's neighbour."""
        width = self.resolution[0]
        return self.in_degrees and not self.rotated and abs(width * self.shape[1] - 360) < 0.01 * width

    def upright(self) -> "Grid":
        """The same pixels with north at the top and west at the left."""
        down, right = -1 if self.transform[4] > 0 else 1, -1 if self.transform[0] < 0 else 1
        if self.rotated or down == right == 1:
            return self
        west, _, _, north = self.bounds
        turned = Grid.north_up(self.wkt, west, north, self.resolution, self.shape)
        return self._sharing_axes(turned, slice(None, None, down), slice(None, None, right))

    def _sharing_axes(self, other: "Grid", rows: slice, columns: slice) -> "Grid":
        if not (axes := self.exact_axes) or (axes.y[rows].size, axes.x[columns].size) != other.shape:
            return other
        return replace(other, axes=Axes(other.identity, axes.y[rows], axes.x[columns], axes.mark))

    def part(self, top: float, left: float, shape: tuple[int, int], step: tuple[float, float] = (1, 1)) -> "Grid":
        """The grid whose first pixel is centred on (top, left), with pixels `step` times as large."""
        a, b, _, d, e, _ = self.transform
        x, y = self.to_map(np.asarray(top - step[0] / 2), np.asarray(left - step[1] / 2))
        transform = (a * step[1], b * step[0], float(x), d * step[1], e * step[0], float(y))
        part = Grid(self.wkt, transform, shape)
        if self.rotated or tuple(step) != (1, 1) or top % 1 or left % 1 or min(top, left) < 0:
            return part
        return self._sharing_axes(part, slice(int(top), int(top) + shape[0]), slice(int(left), int(left) + shape[1]))

    def resampled(self, top: float, left: float, shape: tuple[int, int], step: tuple[float, float]) -> "Grid":
        return self.part(top, left, shape, step)

    def matches(self, other: Geometry | None) -> bool:
        """Whether the two agree to a hundredth of a pixel."""
        if not isinstance(other, Grid) or self.shape != other.shape or not crs.same(self.wkt, other.wkt):
            return False
        corners = np.array([0.0, self.shape[0], 0.0]), np.array([0.0, 0.0, self.shape[1]])
        return bool(np.allclose(other.from_map(*self.to_map(*corners)), corners, rtol=0, atol=0.01))

    def to_map(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        a, b, c, d, e, f = self.transform
        rows, columns = rows + 0.5, columns + 0.5
        return a * columns + b * rows + c, d * columns + e * rows + f

    def from_map(self, x: np.ndarray, y: np.ndarray) -> Pair:
        a, b, c, d, e, f = self.transform
        x, y, determinant = x - c, y - f, a * e - b * d
        return (a * y - d * x) / determinant - 0.5, (e * x - b * y) / determinant - 0.5

    def to_crs(self, rows: np.ndarray, columns: np.ndarray, wkt: str) -> Pair:
        return crs.transform(self.wkt, wkt, *self.to_map(rows, columns))

    def from_crs(self, x: np.ndarray, y: np.ndarray, wkt: str) -> Pair:
        x, y = crs.transform(wkt, self.wkt, x, y)
        if self.in_degrees:
            # Choose the turn of the globe that the grid is on, whether -180..180, 0..360 or across 180.
            middle = float(self.to_map(*(np.asarray((size - 1) / 2) for size in self.shape))[0])
            x = x - 360 * np.floor((x - middle + 180) / 360)
        return self.from_map(x, y)

    @property
    def map_grid(self) -> "Grid":
        return self

    @property
    def usual_crs(self) -> str:
        return self.wkt

    direct_crs = usual_crs

    @property
    def disk(self) -> "DiskView | None":
        from geonorm_dask.geometry.sensors.disk.view import DiskView  # which is built on a grid

        return DiskView(self) if crs.geostationary(self.wkt) else None

    @property
    def keeps_detectors(self) -> bool:
        return crs.geostationary(self.wkt) is not None

    @property
    def places_scans(self) -> bool:
        return False

    def check_placed(self) -> None:
        _, south, _, north = self.bounds
        if self.in_degrees and max(-south, north) > 91 + self.resolution[1]:
            raise GeonormError(
                f"The image's CRS is in degrees, but its rows run from {south:g} to {north:g}. The CRS is wrong."
            )

    def coordinates(self) -> Coordinates:
        rows, columns = (np.arange(size, dtype=np.float64) for size in self.shape)
        axes = self.exact_axes
        a, b, c, d, e, f = (axes and axes.transform) or self.transform
        mapping, x_attributes, y_attributes = cf_attributes(self.wkt)
        stored = " ".join(repr(float(value)) for value in (c, a, b, f, d, e))
        if self.rotated:
            y, x = xr.Variable("y", rows), xr.Variable("x", columns)
        else:
            y = xr.Variable("y", f + e * (rows + 0.5), dict(y_attributes))
            x = xr.Variable("x", c + a * (columns + 0.5), dict(x_attributes))
        mark: object = 0
        if axes:
            y, x = (
                xr.Variable(ours.dims, theirs.values, ours.attrs | theirs.attrs)
                for ours, theirs in ((y, axes.y), (x, axes.x))
            )
            mark = axes.mark
        return {"y": y, "x": x, GRID_MAPPING: xr.Variable((), mark, {**mapping, "GeoTransform": stored})}

    def georeferencing(self) -> Content:
        return {"crs": self.wkt, "transform": rasterio.Affine(*self.transform)}

    def describe(self) -> Content:
        return {
            "geometry": crs.describe(self.wkt),
            "resolution": self.resolution,
            "bounds": self.bounds,
            "crs": self.wkt,
        }
