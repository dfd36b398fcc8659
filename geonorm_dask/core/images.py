"""The three kinds of image (array, dataset, tree) treated alike, and their shared metadata."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar, cast

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.decoding import (
    DEFAULT_FILLS,
    FILL_KEYS,
    PACKING_KEYS,
    RANGE_KEYS,
    Decoding,
    numbers_of,
    read_decoding,
    reinterpreted,
    storable,
)
from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.units import compass_direction
from geonorm_dask.core.version import __version__

Image = xr.DataArray | xr.Dataset | xr.DataTree
Layer = xr.DataArray | xr.Dataset
#: What comes out is of the kind that went in. The unions are for callers that do not know which kind they hold.
AnyImage = TypeVar("AnyImage", xr.DataArray, xr.Dataset, xr.DataTree, Layer, Image)
AnyLayer = TypeVar("AnyLayer", xr.DataArray, xr.Dataset, Layer)
#: The part of `encoding` under the `STORAGE_KEYS`.
Encoding = dict[Hashable, Any]

_SET_ASIDE = "geonorm_storage"
#: The keys of `encoding` that say how values are stored in a file.
STORAGE_KEYS = ("dtype", "scale_factor", "add_offset", "_FillValue", _SET_ASIDE)
# These would mislead a second decoding, or rioxarray's writer.
_READER_KEYS = ("original_shape", "rasterio_dtype")
_BY_BAND = {"scales", "offsets"}

_CLASS_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings", "colormap")
_TIMES_AND_ANGLES = re.compile(r"(s|seconds?|minutes?|hours?|days?|degrees?(_east|_north)?|radians?)( since .*)?$")
_POSITIONS = {"longitude": (("lon", "longitude", "lons"), "east"), "latitude": (("lat", "latitude", "lats"), "north")}
_AXIS_NAMES = {
    "y": ("y", "lat", "latitude", "grid_latitude", "projection_y_coordinate", "projection_y_angular_coordinate"),
    "x": ("x", "lon", "longitude", "grid_longitude", "projection_x_coordinate", "projection_x_angular_coordinate"),
}


def check_image(data: object) -> None:
    if not isinstance(data, Image):
        raise GeonormError(
            f"Expected an xarray DataArray, Dataset or DataTree, not {type(data).__name__}. "
            "Read files with geonorm_dask.open."
        )


def layers(image: Image) -> list[Layer]:
    """The parts of an image that each lie on one pixel grid, the largest first."""
    check_image(image)
    if not isinstance(image, xr.DataTree):
        return [image]
    found: list[Layer] = [node.to_dataset() for node in image.subtree if holds_pixels(node.dataset)]
    if not found:
        raise GeonormError("The tree holds no variable with rows and columns.")
    return sorted(found, key=lambda layer: -int(np.prod(pixel_shape(layer))))


def map_layers(image: AnyImage, function: Callable[[Layer], Layer]) -> AnyImage:
    """Apply a function to each layer, and return the same kind of image."""
    check_image(image)
    if not isinstance(image, xr.DataTree):
        return cast(AnyImage, function(image))
    nodes = {
        node.relative_to(image): function(node.to_dataset()) if holds_pixels(node.dataset) else _bare(node)
        for node in image.subtree
    }
    return xr.DataTree.from_dict(nodes, name=image.name)


def holds_pixels(dataset: xr.Dataset) -> bool:
    return any(variable.ndim >= 2 for variable in dataset.data_vars.values())


def _bare(node: xr.DataTree) -> xr.Dataset:
    # A parent's coordinates are inherited, and would contradict the new ones of its children.
    dataset = node.to_dataset(inherit=False)
    return dataset.drop_dims([name for name in dataset.dims if axis_role(dataset, name)])


def pixel_dimensions(layer: Layer) -> tuple[Hashable, Hashable]:
    """The row and column dimensions: those that CF marks or that have a usual name, or else the last two."""
    arrays = [layer] if isinstance(layer, xr.DataArray) else list(layer.data_vars.values())
    # The corners of a swath's pixels outnumber the pixels, and are no image.
    corners = {array.attrs.get("bounds") for array in arrays}
    largest = max(arrays, key=lambda array: (array.ndim >= 2, array.name not in corners, array.size), default=None)
    if largest is None or largest.ndim < 2:
        raise GeonormError("An image needs two dimensions, rows and columns, and this one has fewer.")
    if "y" in largest.dims and "x" in largest.dims:
        return "y", "x"
    roles = {axis_role(largest, name): name for name in largest.dims}
    if "y" in roles and "x" in roles:
        return roles["y"], roles["x"]
    for longitude in position_names(layer, "longitude"):
        if (own := _long_dimensions(layer[longitude])) and set(own) <= set(largest.dims):
            row, column = (name for name in largest.dims if name in own)
            return row, column
    return largest.dims[-2], largest.dims[-1]


def _long_dimensions(positions: xr.DataArray) -> tuple[Hashable, ...]:
    """Its rows and columns, if any other dimension, such as the time of one granule, has only one step."""
    found = positions.dims if positions.ndim == 2 else tuple(name for name, size in positions.sizes.items() if size > 1)
    return found if len(found) == 2 else ()


def position_names(layer: Layer, kind: str) -> list[Hashable]:
    """The variables that hold a "longitude" or a "latitude" for each pixel, by CF's marks or by their names."""
    variables = layer.variables if isinstance(layer, xr.Dataset) else layer.coords.variables
    aliases, direction = _POSITIONS[kind]
    ranks = {
        name: (name in layer.coords, str(name).lower() in aliases, value.attrs.get("standard_name") == kind)
        for name, value in variables.items()
        if value.ndim >= 2
        and (
            str(name).lower() in aliases
            or value.attrs.get("standard_name") == kind
            or compass_direction(value.attrs.get("units")) == direction
        )
    }
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


def swath_names(layer: Layer) -> list[Hashable]:
    """The longitudes and latitudes of the layer's own pixels; or none."""
    dimensions, names = set(pixel_dimensions(layer)), []
    for kind in _POSITIONS:
        names += [name for name in position_names(layer, kind) if {*_long_dimensions(layer[name])} == dimensions][:1]
    return names if len(names) == 2 else []


def axis_role(layer: Layer, dimension: Hashable) -> str | None:
    """Whether a dimension is "y" or "x" on the map, by CF's section 4 or else by its name."""
    attributes = layer.coords[dimension].attrs if dimension in layer.coords else {}
    if direction := compass_direction(attributes.get("units")):
        return "x" if direction == "east" else "y"
    for word in (attributes.get("standard_name"), attributes.get("axis"), dimension):
        for role, names in _AXIS_NAMES.items():
            if str(word).lower() in names:
                return role
    return None


def pixel_shape(layer: Layer) -> tuple[int, int]:
    row, column = pixel_dimensions(layer)
    return layer.sizes[row], layer.sizes[column]


def bands(layer: Layer) -> Iterator[xr.DataArray]:
    """The variables that have both rows and columns, with those two dimensions last."""
    dimensions = pixel_dimensions(layer)
    for array in [layer] if isinstance(layer, xr.DataArray) else _with_positions(layer).data_vars.values():
        if set(dimensions) <= set(array.dims) and (array is layer or array.dtype.kind not in "OSUT"):
            yield array.transpose(..., *dimensions)


def _with_positions(dataset: xr.Dataset) -> xr.Dataset:
    """xarray leaves a grid mapping or a swath's positions among the data, where a band would not take them along."""
    marks = {"crs_wkt", "grid_mapping_name", "spatial_ref"}
    names = [name for name, value in dataset.variables.items() if value.size == 1 and marks & value.attrs.keys()]
    # On a grid, longitudes and latitudes are bands like any others.
    if len(dataset.data_vars) > 2 and not names and not any(_is_axis(dataset, name) for name in dataset.indexes):
        names = swath_names(dataset)
    return dataset if all(name in dataset.coords for name in names) else dataset.set_coords(names)


def _is_axis(dataset: xr.Dataset, name: Hashable) -> bool:
    return axis_role(dataset, name) is not None and bool(dataset[name].attrs or name not in ("y", "x"))


def all_bands(image: Image) -> list[xr.DataArray]:
    """Every band of an image, in the order in which users number them."""
    parts = (
        [node.to_dataset() for node in image.leaves if holds_pixels(node.dataset)]
        if isinstance(image, xr.DataTree)
        else layers(image)
    )
    return [band for part in parts for band in bands(part)]


def band_positions(names: list[str], wanted: Sequence[str | int]) -> list[int]:
    """Where bands stand among `names`, given by name or by number from 1."""
    positions = []
    for item in wanted:
        if isinstance(item, int) or (item not in names and item.isdigit()):
            if not 1 <= int(item) <= len(names):
                raise GeonormError(f"There is no band {item}: bands count from 1 to {len(names)}.")
            positions.append(int(item) - 1)
        else:
            check_choice("band", item, names)
            positions.append(names.index(item))
    return list(dict.fromkeys(positions))


def holds_classes(array: xr.DataArray) -> bool:
    """Whether the values are labels, which must never be blended."""
    return array.dtype.kind == "b" or any(name in array.attrs for name in _CLASS_ATTRIBUTES)


def is_measurement(band: xr.DataArray) -> bool:
    """Masks, classes, times and angles are not what detectors record."""
    units = str(band.attrs.get("units", "")).lower()
    return band.dtype.kind in "iuf" and not holds_classes(band) and not _TIMES_AND_ANGLES.match(units)


def lazy_pixels(array: xr.DataArray) -> da.Array:
    """The values as a Dask array, without reading a file-backed array into memory."""
    if array.chunks is None:
        array = array.chunk(dict.fromkeys(array.dims[-2:], BLOCK_SIDE))
    return cast(da.Array, array.data)


def decoded(array: xr.DataArray, nodata: Sequence[float] = (), from_file: bool = False) -> xr.DataArray:
    """The array as floats with NaN for nodata, its storage type and packing moved to `encoding`.

    `nodata` are stored numbers that are missing, beside those that it declares. Plain floats are passed through
    untouched, unless they come `from_file`, whose infinities too become NaN.
    """
    name = str(array.name or "the image")
    array = _in_seconds(array) if array.dtype.kind in "mM" else array
    if array.dtype.kind not in "biuf":
        raise GeonormError(f"{array.name or 'The image'} holds {array.dtype} values; real numbers are needed.")
    if (by_band := _decoded_by_band(array)) is not None:
        return by_band
    encoding = {key: value for key, value in array.encoding.items() if key not in STORAGE_KEYS} | storage_keys(array)
    decoding = read_decoding(name, array.dtype, array.attrs, encoding).with_fills(nodata)
    working = np.result_type(array.dtype, np.float32)
    result = array.copy(deep=False)
    if decoding.masks or from_file or array.dtype != working or not decoding.unpacked:
        meta = np.empty((0,) * array.ndim, working)
        result = array.copy(deep=False, data=lazy_pixels(array).map_blocks(_decode, decoding, dtype=working, meta=meta))
    spent = (*FILL_KEYS, *RANGE_KEYS, *PACKING_KEYS, "actual_range", "nodatavals", *_BY_BAND)
    result.attrs = {key: value for key, value in array.attrs.items() if key not in spent}
    if array.dtype.kind == "b":
        result.attrs["flag_values"] = [0, 1]
    kept = {key: value for key, value in encoding.items() if key not in (*spent, *_READER_KEYS, *STORAGE_KEYS)}
    storage = {} if _BY_BAND & encoding.keys() else _storage(decoding, encoding, "_Unsigned" in array.attrs)
    result.encoding = kept | (storage if from_file and not decoding.masks else keeping_nodata(storage))
    return result


def _in_seconds(times: xr.DataArray) -> xr.DataArray:
    """As a file has them: numbers with a unit."""
    dated = times.dtype.kind == "M"
    result = times.copy(deep=False, data=(times.data - np.zeros((), times.dtype)) / np.timedelta64(1, "s"))
    result.encoding = {}
    return result.assign_attrs(units="seconds since 1970-01-01" if dated else "seconds")


def _decode(block: np.ndarray, decoding: Decoding) -> np.ndarray:
    return decoding.decode(block, np.empty(block.shape, np.result_type(block.dtype, np.float32)))


def _storage(decoding: Decoding, encoding: Encoding, sign_stated: bool) -> Encoding:
    """What the `encoding` already asks for stands, unless the attributes have just said otherwise."""
    declared = np.dtype(np.dtype(encoding.get("dtype", decoding.stored)).name)
    stored = decoding.stored if decoding.unpacked or sign_stated or declared.kind == "b" else declared
    storage: Encoding = {"dtype": stored, **{key: encoding[key] for key in PACKING_KEYS[:2] if key in encoding}}
    if decoding.packed and not decoding.unpacked:
        storage.update(scale_factor=decoding.scale, add_offset=decoding.offset)
    elif decoding.unpacked and not decoding.packed:
        storage = {"dtype": stored}
    marks = [mark for mark in numbers_of(encoding, FILL_KEYS) if np.isfinite(mark)]
    if {declared.kind, stored.kind} == {"i", "u"}:
        marks = reinterpreted(marks, declared, stored)
    fills = storable([*marks, *(fill.item() for fill in decoding.fills)], stored)
    # A float has NaN, and needs no default.
    return {**storage, "_FillValue": fills[0]} if fills and fills[0] != DEFAULT_FILLS["float32"] else storage


def _decoded_by_band(array: xr.DataArray) -> xr.DataArray | None:
    """rioxarray lists the bands' scales and offsets if they differ. Its coordinate `band` counts them from 1."""
    listed = {key: np.ravel(array.attrs[key]) for key in _BY_BAND & array.attrs.keys()}
    if not listed or "band" not in array.coords or array["band"].dtype.kind != "i":
        return None
    plain = array.copy(deep=False)
    plain.attrs = {key: value for key, value in array.attrs.items() if key not in (*listed, *PACKING_KEYS[:2])}
    result, numbers = decoded(plain), array["band"].variable - 1
    if not all(0 <= numbers.min() <= numbers.max() < len(values) for values in listed.values()):
        raise GeonormError(
            f"The image's bands do not match its {' and '.join(listed)}. Read it with geonorm_dask.open."
        )
    scale, offset = (
        numbers.copy(data=listed[key][numbers.values]) if key in listed else array.attrs.get(other, usual)
        for key, other, usual in (("scales", "scale_factor", 1), ("offsets", "add_offset", 0))
    )
    result = result.copy(deep=False, data=(result.variable * scale + offset).astype(result.dtype).data)
    result.encoding = {key: value for key, value in result.encoding.items() if key not in STORAGE_KEYS}
    return result


def storage_keys(array: xr.DataArray | xr.Variable) -> Encoding:
    """How a decoded array was stored: its `dtype`, and perhaps `_FillValue`, `scale_factor` and `add_offset`."""
    if "dtype" not in array.encoding and _SET_ASIDE in array.encoding:
        return dict(array.encoding[_SET_ASIDE])
    return {key: array.encoding[key] for key in STORAGE_KEYS if key in array.encoding and key != _SET_ASIDE}


def keeping_nodata(storage: Encoding, may_overshoot: bool = False) -> Encoding:
    """An `encoding` under which other libraries' writers lose nothing.

    They would cast NaN to integers that have no fill value, and wrap what overshoots the type. `save` does neither,
    so such a storage is set aside for it, and they write floats.
    """
    if np.dtype(storage.get("dtype", float)).kind == "f":
        return {"_FillValue": np.nan, **storage}
    return storage if "_FillValue" in storage and not may_overshoot else {_SET_ASIDE: storage, "_FillValue": np.nan}


def with_history(image: AnyImage, step: str) -> AnyImage:
    """A copy with one more line of CF `history`. It has no date, so equal runs give equal files."""
    result = image.copy(deep=False)
    earlier = str(image.attrs.get("history", "")).strip()
    result.attrs = {**image.attrs, "history": f"{earlier}\ngeonorm-dask {__version__}: {step}".strip()}
    return result
