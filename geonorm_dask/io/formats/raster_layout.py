"""What a stack of raster bands cannot say about the xarray object that it came from, as JSON in a tag."""

import json
import math
from dataclasses import astuple, replace
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.decoding import RANGE_KEYS
from geonorm_dask.core.errors import warn
from geonorm_dask.core.images import Layer, bands, pixel_dimensions, pixel_shape
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.metadata import GRID_MAPPING, MODEL, Geometry, read_geometry, with_geometry
from geonorm_dask.geometry.sensors.disk.picture import Picture
from geonorm_dask.geometry.sensors.radar import RadarView
from geonorm_dask.geometry.sensors.rpc import RpcView
from geonorm_dask.io.formats.attributes import plain
from geonorm_dask.io.readers.rpc_files import rpc_for_gdal, rpc_of_gdal

LAYOUT_KEY = "geonorm_layout"


def describe_layout(layer: Layer) -> str:
    pixel = set(pixel_dimensions(layer))
    geometry = read_geometry(layer)
    others = layer.data_vars if isinstance(layer, xr.Dataset) else {}
    layout = {
        "attributes": layer.attrs if isinstance(layer, xr.Dataset) else None,
        "bands": [
            {"name": band.name, "dims": band.dims[:-2], "shape": band.shape[:-2], "attributes": band.attrs}
            for band in bands(layer)
        ],
        "coordinates": {
            name: _describe_variable(value)
            for name, value in layer.coords.items()
            if not pixel & set(value.dims) and name != GRID_MAPPING
        },
        "variables": {name: _describe_variable(value) for name, value in others.items() if not pixel & set(value.dims)},
        "shape": pixel_shape(layer),
        "crop": [geometry.first, geometry.step] if isinstance(geometry, Picture | RadarView | RpcView) else None,
    }
    return json.dumps(plain(layout))


def _describe_variable(value: xr.DataArray) -> dict[str, Any]:
    dtype = "str" if value.dtype.kind in "OUT" else value.dtype.str
    return {"dims": value.dims, "dtype": dtype, "values": value.values, "attributes": value.attrs}


def band_labels(layer: Layer) -> list[str]:
    """A description for each band of the stack."""
    labels = []
    for band in bands(layer):
        prefix = [str(band.name)] if band.name is not None and (isinstance(layer, xr.Dataset) or band.ndim == 2) else []
        for values in product(*(plain(band[name].values) for name in band.dims[:-2])):
            labels.append(" ".join([*prefix, *map(str, values)]))
    return labels


class Plane(NamedTuple):
    """What GDAL says of one band of the file."""

    description: str
    units: str
    encoding: dict[str, Any]


def restore_layout(
    layout: dict[str, Any], pixels: da.Array, planes: list[Plane], geometry: Geometry | None, tags: dict[str, Any]
) -> Layer | None:
    """The object that was saved, or None if another tool has since dropped, added, moved or renamed bands.

    Tools copy our tag unchanged, so whatever GDAL keeps up to date, the `geometry` and the other `tags`, wins over it.
    """
    if sum(math.prod(band["shape"]) for band in layout["bands"]) != len(pixels):
        return None
    coordinates = {name: _restore_variable(value) for name, value in layout["coordinates"].items()}
    layer = _restored_bands(layout, pixels, planes).assign_coords(coordinates)
    # A PNG that has lost its sidecar has no descriptions.
    if any(
        plane.description and plane.description != label
        for plane, label in zip(planes, band_labels(layer), strict=True)
    ):
        return None
    layer.attrs.update({key: value for key, value in tags.items() if str(layer.attrs.get(key)) != str(value)})
    return restore_geometry(layout, layer, geometry)


def restore_geometry(layout: dict[str, Any], layer: Layer, known: Geometry | None) -> Layer:
    """It holds whatever has been done to the bands."""
    if MODEL in layout.get("coordinates", ()):
        layer = layer.assign_coords({MODEL: _restore_variable(layout["coordinates"][MODEL])})
        known = _current_geometry(layer, layout, known)
    return with_geometry(layer, known)  # type: ignore[type-var]


def _restored_bands(layout: dict[str, Any], pixels: da.Array, planes: list[Plane]) -> Layer:
    arrays, start = [], 0
    for band in layout["bands"]:
        stop = start + math.prod(band["shape"])
        values = pixels[start:stop].reshape(*band["shape"], *pixels.shape[1:]) if band["shape"] else pixels[start]
        attributes = {key: value for key, value in band["attributes"].items() if key not in RANGE_KEYS}
        if (units := planes[start].units) and units != str(attributes.get("units")):
            attributes["units"] = units
        array = xr.DataArray(values, dims=(*band["dims"], "y", "x"), attrs=attributes)
        alike = len({repr(plane.encoding) for plane in planes[start:stop]}) == 1
        array.name, array.encoding = band["name"], planes[start].encoding if alike else {}
        arrays.append(array)
        start = stop
    if layout["attributes"] is None:
        return arrays[0]
    others = {name: _restore_variable(value) for name, value in layout["variables"].items()}
    return xr.Dataset({**{array.name: array for array in arrays}, **others}, attrs=layout["attributes"])


def _current_geometry(layer: Layer, layout: dict[str, Any], known: Geometry | None) -> Geometry | None:
    """`known` is GDAL's. Ours adds to it only while it still describes these pixels."""
    if isinstance(known, Grid):
        return read_geometry(with_geometry(layer, known).assign_coords({MODEL: layer[MODEL].variable}))  # type: ignore[type-var]
    ours = read_geometry(layer)
    if not (layout["crop"] and isinstance(ours, Picture | RadarView | RpcView)):
        warn("Another tool has removed the image's grid, so its navigation correction is left out.")
        return known
    ours = replace(ours, first=tuple(layout["crop"][0]), step=tuple(layout["crop"][1]))
    if isinstance(known, RpcView) and isinstance(ours, RpcView):
        written = rpc_of_gdal(rpc_for_gdal(ours))
        same = np.allclose(np.hstack(astuple(written)), np.hstack(astuple(known.rpc)), rtol=1e-12, atol=1e-12)
        return ours if same else known
    if known is None and tuple(layout.get("shape", ours.shape)) != ours.shape:
        warn("Another tool has cropped or resized the image, so its sensor geometry no longer holds, and is left out.")
        return None
    return known or ours


def _restore_variable(stored: dict[str, Any]) -> xr.Variable:
    return xr.Variable(stored["dims"], np.array(stored["values"], stored["dtype"]), stored["attributes"])
