"""What a stack of raster bands cannot say about the xarray object that it came from, as JSON in a tag."""

import json
import math
from dataclasses import astuple
from itertools import product
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.decoding import RANGE_KEYS
from geonorm_dask.core.errors import warn
from geonorm_dask.core.images import Encoding, Layer, bands, pixel_dimensions, pixel_shape
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.grids.grid_mappings import GRID_MAPPING
from geonorm_dask.geometry.interface import MODEL, Geometry
from geonorm_dask.geometry.metadata import SPARE_RPC, AnyLayer, frame_of, read_frame, read_geometry, with_geometry
from geonorm_dask.geometry.sensors.rpc import Rpc, RpcView
from geonorm_dask.geometry.spare_rpc import with_spare_rpc
from geonorm_dask.io.formats.attributes import plain

LAYOUT_KEY = "geonorm_layout"


def describe_layout(layer: Layer) -> str:
    pixel = set(pixel_dimensions(layer))
    frame = frame_of(layer)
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
            if not pixel & set(value.dims) and name not in (GRID_MAPPING, SPARE_RPC)
        },
        "variables": {name: _describe_variable(value) for name, value in others.items() if not pixel & set(value.dims)},
        "shape": pixel_shape(layer),
        "crop": frame and [frame.first, frame.step],
    }
    return json.dumps(plain(layout))


def _describe_variable(value: xr.DataArray) -> Content:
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


class Placement(NamedTuple):
    """GDAL's word on where a raster lies: as a `geometry`, and in its own `terms`.

    `spare` is an RPC beside a grid. The user may have `insisted` on this geometry, over any in our tag.
    """

    geometry: Geometry | None
    terms: Content
    spare: RpcView | None = None
    insisted: bool = False


class Plane(NamedTuple):
    """What GDAL says of one band of the file."""

    description: str
    units: str
    encoding: Encoding


def restore_layout(
    layout: Content, pixels: da.Array, planes: list[Plane], known: Placement, tags: Content
) -> Layer | None:
    """The object that was saved, or None if another tool has since dropped, added, moved or renamed bands.

    Tools copy our tag unchanged, so whatever GDAL keeps up to date, what is `known` and the other `tags`, wins over it.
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
    return restore_geometry(layout, layer, known)


def restore_geometry(layout: Content, layer: AnyLayer, known: Placement) -> AnyLayer:
    """It holds whatever has been done to the bands."""
    geometry = known.geometry
    if MODEL in layout.get("coordinates", ()) and not known.insisted:
        layer = layer.assign_coords({MODEL: _restore_variable(layout["coordinates"][MODEL])})
        geometry = _current_geometry(layer, layout, known)
    layer = with_geometry(layer, geometry)
    grid = geometry.map_grid if geometry else None
    return with_spare_rpc(layer, grid, known.spare) if grid and known.spare else layer


def _restored_bands(layout: Content, pixels: da.Array, planes: list[Plane]) -> Layer:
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


def _current_geometry(layer: AnyLayer, layout: Content, known: Placement) -> Geometry | None:
    """Ours adds to GDAL's only while it still describes these pixels."""
    if known.geometry and known.geometry.map_grid:
        return read_geometry(with_geometry(layer, known.geometry).assign_coords({MODEL: layer[MODEL].variable}))
    if not (whole := read_frame(layer)):
        warn("Another tool has removed the image's grid, so its navigation correction is left out.")
        return known.geometry
    first, step = layout["crop"]
    ours = whole.cropped(pixel_shape(layer), tuple(first), tuple(step))
    if known.geometry:
        written, found = _numbers(ours.georeferencing()), _numbers(known.terms)
        same = written.shape == found.shape and np.allclose(written, found, rtol=1e-12, atol=1e-9)
        return ours if same else known.geometry
    if tuple(layout.get("shape", ours.shape)) != ours.shape:
        warn("Another tool has cropped or resized the image, so its sensor geometry no longer holds, and is left out.")
        return None
    return ours


def _numbers(terms: Content) -> np.ndarray:
    """Those of an RPC, or of control points."""
    if terms.get("rpcs"):
        return np.hstack(astuple(Rpc.of_gdal(terms["rpcs"])))
    return np.ravel([(point.row, point.col, point.x, point.y) for point in terms.get("gcps", ())])


def _restore_variable(stored: Content) -> xr.Variable:
    return xr.Variable(stored["dims"], np.array(stored["values"], stored["dtype"]), stored["attributes"])
