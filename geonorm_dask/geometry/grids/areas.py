"""The grids of other libraries: pyresample's areas and odc-geo's boxes."""

import copy
import sys
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geonorm_dask.core.blocks import Pixels
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.grids.grid import Axes, Grid


class OpenArea(NamedTuple):
    """A grid whose size is left to the image."""

    wkt: str
    resolution: float | tuple[float, float] | None
    bounds: tuple[float, ...] | None
    shape: tuple[int, int] | None


def is_area(value: object, kind: str = "BaseDefinition") -> bool:
    """Without importing pyresample for those who have not."""
    return isinstance(value, getattr(sys.modules.get("pyresample.geometry"), kind, ()))


def open_area(area: Any) -> OpenArea | None:
    """What a `DynamicAreaDefinition` fixes. None for anything else."""
    if not is_area(area, "DynamicAreaDefinition"):
        return None
    if area.optimize_projection:
        raise GeonormError("The area chooses its own projection. Call its `freeze` with the image's area first.")
    shape = (area.height, area.width) if area.height and area.width else None
    # pyresample offers the projection only once the area is frozen, which needs no image if its size is known.
    sized = copy.copy(area)
    sized.area_extent, sized.width, sized.height = (0, 0, 1, 1), 1, 1
    return OpenArea(crs.to_wkt(sized.freeze(shape=(1, 1)).crs), area.resolution, area.area_extent, shape)


def grid_of_area(area: Any) -> Grid:
    """A pyresample `AreaDefinition` or an odc-geo `GeoBox`, with the coordinates that its library gives it."""
    if getattr(area, "area_extent", None) is not None:
        left, bottom, right, top = (float(edge) for edge in area.area_extent)
        height, width = area.shape
        transform = ((right - left) / width, 0.0, left, 0.0, (bottom - top) / height, top)
        grid = Grid(crs.to_wkt(area.crs), transform, (int(height), int(width)))
        x, y = area.get_proj_vectors()
        return replace(grid, axes=Axes(grid.identity, xr.Variable("y", y), xr.Variable("x", x), area=area))
    if not (hasattr(area, "affine") and getattr(area, "linear", False) and area.crs):
        raise GeonormError(
            f"A {type(area).__name__} is not a regular map grid. Give an image, an AreaDefinition or a GeoBox."
        )
    grid = Grid(crs.to_wkt(area.crs.to_wkt()), tuple(area.affine)[:6], (int(area.height), int(area.width)))
    if grid.rotated:
        axes = [(np.arange(size, dtype=np.float32) + 0.5, {"units": "pixel"}) for size in grid.shape]
    else:
        axes = [(axis.values, {}) for axis in area.coordinates.values()]
    y, x = (xr.Variable(name, *axis) for name, axis in zip("yx", axes, strict=True))
    return replace(grid, axes=Axes(grid.identity, y, x, area.crs.epsg or 0))


def area_of_grid(grid: Grid) -> object:
    """What satpy needs in the attribute `area`. None for a rotated grid, which pyresample cannot describe."""
    from pyresample.geometry import AreaDefinition

    if (axes := grid.exact_axes) and is_area(axes.area, "AreaDefinition"):
        known = grid_of_area(axes.area)
        if known.matches(grid):
            return axes.area
    if grid.rotated:
        return None
    (height, width), (a, _, c, _, e, f) = grid.shape, grid.transform
    extent = (c, f + e * height, c + a * width, f)
    return AreaDefinition("geonorm", crs.describe(grid.wkt), "geonorm", grid.wkt, width, height, extent)


def area_of_swath(old: Any, longitude: Pixels, latitude: Pixels) -> object:
    """The `old` one, unless the positions have changed."""
    from pyresample.geometry import SwathDefinition

    if is_area(old, "SwathDefinition") and xr.DataArray(old.lons).data is longitude:
        return old
    return SwathDefinition(*(xr.DataArray(part, dims=("y", "x")) for part in (longitude, latitude)))
