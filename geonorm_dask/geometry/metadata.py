"""How geometry travels with an xarray object.

A map grid is CF's: `x` and `y` coordinates and a grid mapping. What CF cannot say is versioned JSON
on one scalar coordinate. It refers to `x` and `y`, never to array indices, so it survives cropping.
"""

import json
from collections.abc import Hashable
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
import rioxarray  # noqa: F401  (gives every result its .rio accessor)
import xarray as xr

from geonorm_dask.core.errors import GeonormError, check_format_version, warn
from geonorm_dask.core.images import Layer, pixel_dimensions, pixel_shape
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.grids.areas import area_of_grid, is_area
from geonorm_dask.geometry.grids.axes import even_axis, read_grid, why_unplaced
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.grids.grid_mappings import GRID_MAPPING, axes_mapping, cf_attributes, mapping_names
from geonorm_dask.geometry.sensors.disk.picture import Picture, Viewpoint
from geonorm_dask.geometry.sensors.disk.view import DiskView, Pointing
from geonorm_dask.geometry.sensors.radar import Radar, RadarView
from geonorm_dask.geometry.sensors.rpc import Rpc, RpcView
from geonorm_dask.geometry.sensors.scanner.stored import pack, unpack
from geonorm_dask.geometry.sensors.scanner.view import RawFrame
from geonorm_dask.geometry.sensors.swath.coordinates import Swath, read_swath, swath_names

Geometry = Grid | DiskView | Picture | RadarView | RpcView | Swath | RawFrame
AnyLayer = TypeVar("AnyLayer", xr.DataArray, xr.Dataset)

MODEL = "geonorm_geometry"
MODEL_VERSION = 1

_STALE_ATTRIBUTES = ("area", "grid_mapping", "crs", "transform", "res", "coordinates")


def read_geometry(layer: Layer) -> Geometry | None:
    """The geometry that an image carries, or None."""
    model = read_model(layer)
    # Other libraries carry our model along as they put an image on a map, and their grid is then the true one.
    if {"viewpoint", "rpc", "acquisition", "radar"} & set(model) and not _is_mapped(layer):
        (top, down), (left, right) = (even_axis(layer, name, 1.0) for name in pixel_dimensions(layer))
        crop = pixel_shape(layer), (top, left), (down, right)
        if "acquisition" in model:
            return RawFrame(unpack(model["acquisition"], layer.coords[MODEL].attrs), *crop)
        if "radar" in model:
            return RadarView(Radar.of(model["radar"]), *crop)
        if "rpc" in model:
            return RpcView(Rpc(**{name: tuple(values) for name, values in model["rpc"].items()}), *crop)
        return Picture(Viewpoint(**model["viewpoint"]), (model["frame"][0], model["frame"][1]), *crop)
    grid = read_grid(layer)
    if grid is None or "pointing" not in model:
        return grid or read_swath(layer)
    if crs.geostationary(grid.wkt):
        return DiskView(grid, Pointing(**model["pointing"]))
    warn(
        "Another tool has reprojected the image without its navigation correction. Warp the original with geonorm-dask."
    )
    return grid


def _is_mapped(layer: Layer) -> bool:
    return GRID_MAPPING in layer.coords and {"crs_wkt", "GeoTransform"} <= axes_mapping(layer).keys()


def placed_geometry(layer: Layer) -> Grid | DiskView:
    """The geometry of an image that must be on a grid."""
    geometry = source_geometry(layer)
    if isinstance(geometry, RadarView | RpcView | Swath | RawFrame):
        raise GeonormError("The image is in its sensor's geometry, not on a grid. Put it on one with `warp`.")
    return geometry


def source_geometry(layer: Layer) -> Grid | DiskView | RadarView | RpcView | Swath | RawFrame:
    """The geometry of an image that must already be on the Earth."""
    geometry = read_geometry(layer)
    if isinstance(geometry, Picture):
        raise GeonormError(
            "The picture has no header, so its scale and centre are unknown. Use `normalize`, or apply "
            "the result of `navigate` first."
        )
    if geometry is None:
        advice = why_unplaced(layer) or (
            "For a picture of the Earth's disk, use `normalize` with the satellite's longitude "
            "(--longitude DEG or --satellite NAME)."
        )
        raise GeonormError(f"The image has no map grid. {advice}")
    if isinstance(geometry, Grid) and geometry.in_degrees:
        _, south, _, north = geometry.bounds
        if max(-south, north) > 91 + geometry.resolution[1]:
            raise GeonormError(
                f"The image's CRS is in degrees, but its rows run from {south:g} to {north:g}. The CRS is wrong."
            )
    return geometry


def read_model(layer: Layer) -> dict[str, Any]:
    if MODEL not in layer.coords:
        return {}
    model: dict[str, Any] = json.loads(layer.coords[MODEL].attrs["model"])
    check_format_version("The image's geometry", model.get("format_version"), MODEL_VERSION)
    return model


def with_geometry(layer: AnyLayer, geometry: Geometry | None) -> AnyLayer:
    """A copy that carries `geometry` in place of its own, with dimensions named `y` and `x`."""
    dimensions: dict[Hashable, str] = dict(zip(pixel_dimensions(layer), "yx", strict=True))
    stale = [
        *(dimensions if geometry else ()),
        *(swath_names(layer) if isinstance(geometry, Swath) else ()),
        *mapping_names(layer),
        *({"xc", "yc"} if isinstance(geometry, Grid) and geometry.rotated else ()),
        MODEL,
        "crs",
    ]
    result: Any = layer.drop_vars(stale, errors="ignore").copy(deep=False)
    result = result.rename({old: new for old, new in dimensions.items() if old != new})
    fresh = coordinates(geometry, pixel_shape(result))
    result = result.assign_coords({name: value for name, value in fresh.items() if name not in result.coords})
    variables = [result] if isinstance(result, xr.DataArray) else [result, *result.data_vars.values()]
    for variable in variables:
        area = variable.attrs.get("area")
        for name in _STALE_ATTRIBUTES:
            variable.attrs.pop(name, None)
            variable.encoding.pop(name, None)
        if GRID_MAPPING in result.coords and isinstance(variable, xr.DataArray) and variable.ndim >= 2:
            variable.encoding["grid_mapping"] = GRID_MAPPING
        if is_area(area) and (area := _new_area(area, geometry, layer)) is not None:
            variable.attrs["area"] = area
    return result


def _new_area(old: Any, geometry: Geometry | None, layer: Layer) -> object:
    """An image that came from satpy can go back to it."""
    if isinstance(geometry, Grid | DiskView):
        return area_of_grid(geometry.grid if isinstance(geometry, DiskView) else geometry)
    return old if isinstance(geometry, Swath) and old.shape == pixel_shape(layer) else None


def coordinates(geometry: Geometry | None, shape: tuple[int, int]) -> dict[str, Any]:
    rows, columns = (np.arange(size, dtype=np.float64) for size in shape)
    if geometry is None:
        return {"y": rows, "x": columns}
    if isinstance(geometry, Swath):
        return geometry.coordinates()
    if isinstance(geometry, Picture | RadarView | RpcView | RawFrame):
        (top, left), (down, right) = geometry.first, geometry.step
        return {"y": top + down * rows, "x": left + right * columns, MODEL: _sensor_model(geometry)}
    if isinstance(geometry, DiskView):
        return {**coordinates(geometry.grid, shape), MODEL: _model(pointing=asdict(geometry.pointing))}
    axes = geometry.exact_axes
    a, b, c, d, e, f = (axes and axes.transform) or geometry.transform
    mapping, x_attributes, y_attributes = cf_attributes(geometry.wkt)
    stored = " ".join(repr(float(value)) for value in (c, a, b, f, d, e))
    if geometry.rotated:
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


def _sensor_model(geometry: Picture | RadarView | RpcView | RawFrame) -> xr.Variable:
    if isinstance(geometry, Picture):
        return _model(viewpoint=asdict(geometry.viewpoint), frame=geometry.frame)
    if isinstance(geometry, RadarView):
        return _model(radar=asdict(geometry.radar))
    if isinstance(geometry, RpcView):
        return _model(rpc=asdict(geometry.rpc))
    content, arrays = pack(geometry.acquisition)
    return xr.Variable((), 0, {**_model(acquisition=content).attrs, **arrays})


def _model(**content: Any) -> xr.Variable:
    return xr.Variable((), 0, {"model": json.dumps({"format_version": MODEL_VERSION, **content})})
