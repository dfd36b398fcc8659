"""How geometry travels with an xarray object.

A map grid is CF's: `x` and `y` coordinates and a grid mapping. What CF cannot say is versioned JSON
on one scalar coordinate. It refers to `x` and `y`, never to array indices, so it survives cropping.
"""

import json
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import asdict
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import pyproj
import rioxarray  # noqa: F401  (gives every result its .rio accessor)
import xarray as xr

from geonorm_dask.core.errors import GeonormError, check_format_version
from geonorm_dask.core.images import Layer, bands, pixel_dimensions, pixel_shape
from geonorm_dask.geometry import crs
from geonorm_dask.geometry.grid import Grid
from geonorm_dask.geometry.picture import Picture, Viewpoint
from geonorm_dask.geometry.radar import Radar, RadarView
from geonorm_dask.geometry.raw_metadata import pack, unpack
from geonorm_dask.geometry.rpc import Rpc, RpcView
from geonorm_dask.geometry.scanner import RawFrame
from geonorm_dask.geometry.swath import Swath, read_swath, swath_names
from geonorm_dask.geometry.view import DiskView, Pointing

Geometry = Grid | DiskView | Picture | RadarView | RpcView | Swath | RawFrame
AnyLayer = TypeVar("AnyLayer", xr.DataArray, xr.Dataset)

GRID_MAPPING = "spatial_ref"
MODEL = "geonorm_geometry"
MODEL_VERSION = 1

_STALE_ATTRIBUTES = ("area", "grid_mapping", "crs", "transform", "res", "coordinates")
_RADIANS = {"rad": 1.0, "radian": 1.0, "radians": 1.0, "urad": 1e-6, "microrad": 1e-6, "µrad": 1e-6}
_RADIANS |= {"microradian": 1e-6, "microradians": 1e-6, "degree": np.pi / 180, "degrees": np.pi / 180}
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "metres": 1.0, "meters": 1.0, "km": 1e3}
_METRES |= {"kilometre": 1e3, "kilometer": 1e3, "kilometres": 1e3, "kilometers": 1e3}


def read_geometry(layer: Layer) -> Geometry | None:
    """The geometry that an image carries, or None."""
    model = read_model(layer)
    if {"viewpoint", "rpc", "acquisition", "radar"} & set(model):
        (top, down), (left, right) = (_axis(layer, name, 1.0) for name in pixel_dimensions(layer))
        crop = pixel_shape(layer), (top, left), (down, right)
        if "acquisition" in model:
            return RawFrame(unpack(model["acquisition"], layer.coords[MODEL].attrs), *crop)
        if "radar" in model:
            return RadarView(Radar.of(model["radar"]), *crop)
        if "rpc" in model:
            return RpcView(Rpc(**{name: tuple(values) for name, values in model["rpc"].items()}), *crop)
        return Picture(Viewpoint(**model["viewpoint"]), (model["frame"][0], model["frame"][1]), *crop)
    grid = _read_grid(layer)
    return DiskView(grid, Pointing(**model["pointing"])) if grid and "pointing" in model else grid or read_swath(layer)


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
        raise GeonormError(
            "The image has no map grid. For a picture of the Earth's disk, use `normalize` with the "
            "satellite's longitude (--longitude DEG or --satellite NAME)."
        )
    return geometry


def read_model(layer: Layer) -> dict[str, Any]:
    if MODEL not in layer.coords:
        return {}
    model: dict[str, Any] = json.loads(layer.coords[MODEL].attrs["model"])
    check_format_version("The image's geometry", model.get("format_version"), MODEL_VERSION)
    return model


def grid_of_area(area: Any) -> Grid:
    """A pyresample `AreaDefinition` as a grid."""
    if not hasattr(area, "area_extent"):
        raise GeonormError(f"A {type(area).__name__} is not a regular grid; an AreaDefinition is needed.")
    left, bottom, right, top = (float(edge) for edge in area.area_extent)
    height, width = area.shape
    transform = ((right - left) / width, 0.0, left, 0.0, (bottom - top) / height, top)
    return Grid(crs.to_wkt(area.crs), transform, (int(height), int(width)))


def _read_grid(layer: Layer) -> Grid | None:
    row, column = pixel_dimensions(layer)
    shape, mapping = pixel_shape(layer), _grid_mapping(layer)
    has_axes = row in layer.coords and column in layer.coords
    area = next(bands(layer)).attrs.get("area")
    if not hasattr(area, "area_extent"):
        area = None
    if mapping is None and area is not None and not has_axes:
        grid = grid_of_area(area)
        if grid.shape != shape:
            raise GeonormError(f"The image is {shape} pixels but its `area` is {grid.shape}: crop both alike.")
        return grid
    wkt = _read_crs(layer, mapping, area)
    if wkt is None:
        return None
    stored = _stored_transform(mapping or {})
    if stored and not has_axes:
        return Grid(wkt, stored, shape)
    if not has_axes:
        return None
    if stored and (stored[1] or stored[3]):
        # A rotated grid has no axes on the map, so its coordinates count pixels.
        (top, down), (left, right) = _axis(layer, row, 1.0), _axis(layer, column, 1.0)
        return Grid(wkt, stored, shape).part(top, left, shape, (down, right))
    y, down = (value * _unit(layer[row], wkt) for value in _axis(layer, row, stored[4] if stored else None))
    x, right = (value * _unit(layer[column], wkt) for value in _axis(layer, column, stored[0] if stored else None))
    grid = Grid(wkt, (right, 0.0, x - right / 2, 0.0, down, y - down / 2), shape)
    # The stored transform is free of the rounding that passing through coordinates adds.
    exact = stored and np.allclose(stored, grid.transform, rtol=1e-11, atol=1e-9 * abs(right))
    return Grid(wkt, stored, shape) if stored and exact else grid


def _grid_mapping_name(layer: Layer) -> Hashable | None:
    band = next(bands(layer))
    variables = layer.variables if isinstance(layer, xr.Dataset) else layer.coords
    named = band.attrs.get("grid_mapping") or band.encoding.get("grid_mapping")
    marked = (name for name in variables if {"crs_wkt", "grid_mapping_name"} & set(variables[name].attrs))
    return next((name for name in (named, GRID_MAPPING, *marked) if name in variables), None)


def _grid_mapping(layer: Layer) -> dict[Any, Any] | None:
    name = _grid_mapping_name(layer)
    return None if name is None else layer[name].attrs or None


def _read_crs(layer: Layer, mapping: dict[Any, Any] | None, area: Any) -> str | None:
    if mapping and (text := mapping.get("crs_wkt") or mapping.get("spatial_ref")):
        return crs.to_wkt(str(text))
    if mapping and "grid_mapping_name" in mapping:
        return _crs_from_cf(mapping)
    if hasattr(area, "crs"):
        return crs.to_wkt(area.crs)
    if "crs" in layer.coords and layer.coords["crs"].dtype == object and "x" in layer.coords:  # satpy's way
        return crs.to_wkt(layer.coords["crs"].item())
    if layer.attrs.get("crs"):
        return crs.to_wkt(layer.attrs["crs"])
    column = pixel_dimensions(layer)[1]
    units = str(layer[column].attrs.get("units", ""))
    return crs.LONGITUDE_LATITUDE if column in ("lon", "longitude") or units.endswith("_east") else None


def _crs_from_cf(mapping: dict[Any, Any]) -> str:
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in mapping.items()}
    try:
        return crs.to_wkt(pyproj.CRS.from_cf(plain))
    except (KeyError, pyproj.exceptions.CRSError) as error:
        raise GeonormError(f"The CF grid mapping is incomplete or unknown: {error}.") from error


def _stored_transform(mapping: dict[Any, Any]) -> tuple[float, ...] | None:
    if "GeoTransform" not in mapping:
        return None
    c, a, b, f, d, e = (float(part) for part in str(mapping["GeoTransform"]).split())
    return a, b, c, d, e, f


def _axis(layer: Layer, name: Hashable, lone_step: float | None) -> tuple[float, float]:
    """The first value and the step of an evenly spaced coordinate."""
    stored = layer[name].values
    values = stored.astype(np.float64)
    if values.size == 0:
        raise GeonormError(f"The image is empty along {name!r}.")
    if values.size == 1:
        if not lone_step:
            raise GeonormError(f"The image is one pixel long in {name!r}, so its pixel size is unknown.")
        return float(values[0]), lone_step
    if str(layer[name].attrs.get("units", "")).endswith("_east") or name in ("lon", "longitude"):
        values = np.unwrap(values, period=360)
    step = (values[-1] - values[0]) / (values.size - 1)
    slack = 0.01 * abs(step) + 2 * float(np.spacing(np.abs(stored).max()))
    if not (step != 0 and np.abs(values - values[0] - step * np.arange(values.size)).max() <= slack):
        raise GeonormError(f"The coordinate {name!r} is not evenly spaced, so the image is not on a grid.")
    return float(values[0]), float(step)


def _unit(coordinate: xr.DataArray, wkt: str) -> float:
    """CRS units per unit of a coordinate."""
    if crs.parse(wkt).is_geographic:
        return 1.0
    units = str(coordinate.attrs.get("units", "")).strip().lower()
    metres_per_unit = crs.parse(wkt).axis_info[0].unit_conversion_factor
    if (view := crs.geostationary(wkt)) and units in _RADIANS:
        return _RADIANS[units] * view.height / metres_per_unit
    return _METRES[units] / metres_per_unit if units in _METRES else 1.0


def with_geometry(layer: AnyLayer, geometry: Geometry | None) -> AnyLayer:
    """A copy that carries `geometry` in place of its own, with dimensions named `y` and `x`."""
    dimensions: dict[Hashable, str] = dict(zip(pixel_dimensions(layer), "yx", strict=True))
    stale = [
        *(dimensions if geometry else ()),
        *(swath_names(layer) if isinstance(geometry, Swath) else ()),
        _grid_mapping_name(layer),
        MODEL,
        "crs",
    ]
    result: Any = layer.drop_vars([name for name in stale if name is not None], errors="ignore").copy(deep=False)
    result = result.rename({old: new for old, new in dimensions.items() if old != new})
    fresh = coordinates(geometry, pixel_shape(result))
    result = result.assign_coords({name: value for name, value in fresh.items() if name not in result.coords})
    variables = [result] if isinstance(result, xr.DataArray) else [result, *result.data_vars.values()]
    for variable in variables:
        for name in _STALE_ATTRIBUTES:
            variable.attrs.pop(name, None)
            variable.encoding.pop(name, None)
        if GRID_MAPPING in result.coords and isinstance(variable, xr.DataArray) and variable.ndim >= 2:
            variable.encoding["grid_mapping"] = GRID_MAPPING
    return result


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
    a, b, c, d, e, f = geometry.transform
    mapping, x_attributes, y_attributes = _cf_attributes(geometry.wkt)
    stored = " ".join(repr(float(value)) for value in (c, a, b, f, d, e))
    found: dict[str, Any] = {GRID_MAPPING: xr.Variable((), 0, {**mapping, "GeoTransform": stored})}
    if geometry.rotated:
        return {"y": rows, "x": columns, **found}
    y = xr.Variable("y", f + e * (rows + 0.5), dict(y_attributes))
    return {"y": y, "x": xr.Variable("x", c + a * (columns + 0.5), dict(x_attributes)), **found}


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


@lru_cache(maxsize=64)
def _cf_attributes(wkt: str) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    parsed = crs.parse(wkt)
    mapping: dict[str, Any] = {"crs_wkt": wkt, "spatial_ref": wkt}
    with suppress(KeyError):  # pyproj fails on some projections, such as the vertical perspective
        mapping.update(parsed.to_cf())
    if view := crs.geostationary(wkt):
        # pyproj misses a sweep axis that GDAL has put into a remark.
        mapping.update(grid_mapping_name="geostationary", sweep_angle_axis=view.sweep)
    if parsed.is_geographic:
        x = {"axis": "X", "standard_name": "longitude", "units": "degrees_east"}
        return mapping, x, {"axis": "Y", "standard_name": "latitude", "units": "degrees_north"}
    factor = parsed.axis_info[0].unit_conversion_factor
    units = {1.0: "m", 1000.0: "km"}.get(factor, f"{factor} m")
    x = {"axis": "X", "standard_name": "projection_x_coordinate", "units": units}
    return mapping, x, {"axis": "Y", "standard_name": "projection_y_coordinate", "units": units}
