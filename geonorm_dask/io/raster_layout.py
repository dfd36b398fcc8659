"""What a stack of raster bands cannot say about the xarray object that it came from, as JSON in a tag."""

import json
import math
from dataclasses import replace
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.images import Layer, bands, pixel_dimensions
from geonorm_dask.geometry.grid import Grid
from geonorm_dask.geometry.metadata import GRID_MAPPING, MODEL, read_geometry, with_geometry
from geonorm_dask.geometry.picture import Picture
from geonorm_dask.geometry.radar import RadarView
from geonorm_dask.geometry.rpc import RpcView
from geonorm_dask.io.attributes import plain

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


def restore_layout(
    layout: dict[str, Any], pixels: da.Array, encodings: list[dict[str, Any]], grid: Grid | None
) -> Layer | None:
    """The object that was saved, or None if another tool has since changed the number of bands."""
    if sum(math.prod(band["shape"]) for band in layout["bands"]) != len(pixels):
        return None
    arrays, start = [], 0
    for band in layout["bands"]:
        stop = start + math.prod(band["shape"])
        values = pixels[start:stop].reshape(*band["shape"], *pixels.shape[1:]) if band["shape"] else pixels[start]
        array = xr.DataArray(values, dims=(*band["dims"], "y", "x"), attrs=band["attributes"])
        array.name, array.encoding = band["name"], encodings[start]
        arrays.append(array)
        start = stop
    layer: Any = arrays[0]
    if layout["attributes"] is not None:
        others = {name: _restore_variable(value) for name, value in layout["variables"].items()}
        layer = xr.Dataset({**{array.name: array for array in arrays}, **others}, attrs=layout["attributes"])
    coordinates = {name: _restore_variable(value) for name, value in layout["coordinates"].items()}
    layer = with_geometry(layer, grid).assign_coords(coordinates)
    if (
        layout["crop"]
        and MODEL in layer.coords
        and isinstance(picture := read_geometry(layer), Picture | RadarView | RpcView)
    ):
        first, step = layout["crop"]
        layer = with_geometry(layer, replace(picture, first=tuple(first), step=tuple(step)))
    return layer


def _restore_variable(stored: dict[str, Any]) -> xr.Variable:
    return xr.Variable(stored["dims"], np.array(stored["values"], stored["dtype"]), stored["attributes"])
