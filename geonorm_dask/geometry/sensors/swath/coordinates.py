"""Images that are placed by a longitude and a latitude for each pixel."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.interpolate import RectBivariateSpline

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Layer, bands, decoded, pixel_dimensions, pixel_shape
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.units import compass_direction, converts, factor
from geonorm_dask.geometry.grids.areas import is_area

_SIGNS = {"longitude": ("lon", "longitude", "lons", "east"), "latitude": ("lat", "latitude", "lats", "north")}


@dataclass(frozen=True, eq=False)
class Swath:
    """Degrees on WGS 84, in arrays that may be lazy. `scan_length` is the lines that are taken at once, if known."""

    longitude: Any
    latitude: Any
    scan_length: int | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.longitude.shape[0], self.longitude.shape[1]

    def coordinates(self) -> dict[str, xr.Variable]:
        scans = {} if self.scan_length is None else {"rows_per_scan": self.scan_length}
        return {
            name: xr.Variable(
                ("y", "x"), values, {"standard_name": name, "units": f"degrees_{_SIGNS[name][-1]}", **scans}
            )
            for name, values in (("longitude", self.longitude), ("latitude", self.latitude))
        }


def swath_names(layer: Layer) -> list[Hashable]:
    """The coordinates that hold each pixel's longitude and latitude, by CF's marks or their names; or none."""
    dimensions, names = set(pixel_dimensions(layer)), []
    for kind, (*aliases, direction) in _SIGNS.items():
        for name, value in layer.coords.items():
            marked = (
                value.attrs.get("standard_name") == kind or compass_direction(value.attrs.get("units")) == direction
            )
            if set(value.dims) == dimensions and (marked or str(name).lower() in aliases):
                names.append(name)
                break
    return names if len(names) == 2 else []


def _in_degrees(coordinate: xr.DataArray) -> xr.DataArray:
    units, values = str(coordinate.attrs.get("units", "")).strip() or "degree", decoded(coordinate)
    if not converts(units, "degree"):
        raise GeonormError(f"The coordinate {coordinate.name!r} is in {units!r}, which is unknown or is no angle.")
    size = factor(units, "degree")
    return values if size == 1 else values.copy(deep=False, data=values.data * size)


def read_swath(layer: Layer) -> Swath | None:
    attributes: dict[Hashable, Any] = dict(next(bands(layer)).attrs)
    if names := swath_names(layer):
        arrays = [layer[name].transpose(*pixel_dimensions(layer)) for name in names]
        arrays = [_in_degrees(array) for array in arrays]
        attributes = {**arrays[0].attrs, **layer.attrs, **attributes}
    elif is_area(attributes.get("area"), "SwathDefinition"):
        arrays = [xr.DataArray(attributes["area"].lons), xr.DataArray(attributes["area"].lats)]
    else:
        return None
    if arrays[0].shape != pixel_shape(layer):
        raise GeonormError(
            f"The image is {pixel_shape(layer)} pixels but its `area` is {arrays[0].shape}: crop both alike."
        )
    return Swath(arrays[0].data, arrays[1].data, int(attributes.get("rows_per_scan", 0)) or None)


def swath_of_control_points(points: np.ndarray, shape: tuple[int, int]) -> Swath | None:
    """From rows of (row, column, longitude, latitude), if they form a full grid.

    Splines run through the points as vectors, so the antimeridian and the poles are not special.
    """
    rows, columns = np.unique(points[:, 0]), np.unique(points[:, 1])
    if (
        min(len(rows), len(columns)) < 2
        or len(np.unique(points[:, :2], axis=0)) != len(points)
        or len(points) != len(rows) * len(columns)
    ):
        return None
    longitude, latitude = np.radians(points[np.lexsort((points[:, 1], points[:, 0])), 2:]).T.reshape(2, len(rows), -1)
    vectors = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    box = [min(rows[0], 0), max(rows[-1], shape[0]), min(columns[0], 0), max(columns[-1], shape[1])]
    degrees = {"kx": min(len(rows) - 1, 3), "ky": min(len(columns) - 1, 3)}
    splines = tuple(RectBivariateSpline(rows, columns, part, bbox=box, **degrees) for part in vectors)
    axes = [da.arange(size, chunks=BLOCK_SIDE) for size in shape]
    both = da.blockwise(
        _on_splines, "kij", axes[0], "i", axes[1], "j", splines=splines, new_axes={"k": 2}, meta=np.empty((0, 0, 0))
    )
    return Swath(both[0], both[1])


def _on_splines(rows: np.ndarray, columns: np.ndarray, splines: tuple[RectBivariateSpline, ...]) -> np.ndarray:
    x, y, z = (spline(rows, columns) for spline in splines)
    return np.asarray(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
