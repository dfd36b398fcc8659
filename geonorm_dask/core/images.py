"""The three kinds of image (array, dataset, tree) treated alike, and their shared metadata."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar, cast

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.version import __version__

Image = xr.DataArray | xr.Dataset | xr.DataTree
Layer = xr.DataArray | xr.Dataset
AnyImage = TypeVar("AnyImage", xr.DataArray, xr.Dataset, xr.DataTree)

#: The keys of `encoding` that say how values are stored in a file.
STORAGE_KEYS = ("dtype", "scale_factor", "add_offset", "_FillValue")

_CLASS_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings", "colormap")
_TIMES_AND_ANGLES = re.compile(r"(s|seconds?|minutes?|hours?|days?|degrees?(_east|_north)?|radians?)( since .*)?$")
_ROW_NAMES = ("y", "lat", "latitude")
_COLUMN_NAMES = ("x", "lon", "longitude")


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


def map_layers(image: AnyImage, function: Callable[[Any], Any]) -> AnyImage:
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
    return dataset.drop_dims([name for name in dataset.dims if name in (*_ROW_NAMES, *_COLUMN_NAMES)])


def pixel_dimensions(layer: Layer) -> tuple[Hashable, Hashable]:
    """The row and column dimensions: those with a usual name, or else the last two."""
    arrays = [layer] if isinstance(layer, xr.DataArray) else list(layer.data_vars.values())
    largest = max(arrays, key=lambda array: (array.ndim >= 2, array.size), default=None)
    if largest is None or largest.ndim < 2:
        raise GeonormError("An image needs two dimensions, rows and columns, and this one has fewer.")
    for row, column in zip(_ROW_NAMES, _COLUMN_NAMES, strict=True):
        if row in largest.dims and column in largest.dims:
            return row, column
    return largest.dims[-2], largest.dims[-1]


def pixel_shape(layer: Layer) -> tuple[int, int]:
    row, column = pixel_dimensions(layer)
    return layer.sizes[row], layer.sizes[column]


def bands(layer: Layer) -> Iterator[xr.DataArray]:
    """The variables that have both rows and columns, with those two dimensions last."""
    dimensions = pixel_dimensions(layer)
    for array in [layer] if isinstance(layer, xr.DataArray) else layer.data_vars.values():
        if set(dimensions) <= set(array.dims):
            yield array.transpose(..., *dimensions)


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


def decoded(array: xr.DataArray, infinities: bool = False) -> xr.DataArray:
    """The array as floats with NaN for nodata, its storage type and packing moved to `encoding`.

    Plain floats are passed through untouched, unless their `infinities` too must become NaN.
    """
    if array.dtype.kind not in "biuf":
        raise GeonormError(f"{array.name or 'The image'} holds {array.dtype} values; real numbers are needed.")
    attributes = dict(array.attrs)
    stored = array.dtype.newbyteorder("=")
    if stored.kind == "b":
        stored, attributes["flag_values"] = np.dtype(np.uint8), [0, 1]
    if str(attributes.pop("_Unsigned", "")).lower() == "true" and stored.kind == "i":
        stored = np.dtype(f"u{stored.itemsize}")
    marks = [attributes.pop(name, None) for name in ("_FillValue", "missing_value", "nodata")]
    fills = [fill for mark in marks for fill in _storable(mark, array.dtype, stored)]
    scale, offset = attributes.pop("scale_factor", 1), attributes.pop("add_offset", 0)
    packed = bool(scale != 1 or offset != 0)

    encoding: dict[str, Any] = {"dtype": stored, **array.encoding}
    if stored.kind != array.dtype.kind:
        encoding["dtype"] = stored
    if str(encoding.pop("_Unsigned", "")).lower() == "true" and np.dtype(encoding["dtype"]).kind == "i":
        signed, encoding["dtype"] = encoding["dtype"], np.dtype(f"u{np.dtype(encoding['dtype']).itemsize}")
        for fill in _storable(encoding.get("_FillValue"), np.dtype(signed), encoding["dtype"]):
            encoding["_FillValue"] = fill
    if fills:
        encoding["_FillValue"] = fills[0]
    if packed:
        encoding.update(scale_factor=scale, add_offset=offset)
        for name in ("valid_range", "valid_min", "valid_max"):  # these speak of the packed numbers
            attributes.pop(name, None)

    working = np.result_type(stored, np.float32)
    if fills or packed or infinities or array.dtype != working:
        pixels = lazy_pixels(array).map_blocks(
            _decode_block, stored, fills, scale, offset, dtype=working, meta=np.empty((0,) * array.ndim, working)
        )
        result = array.copy(deep=False, data=pixels)
    else:
        result = array.copy(deep=False)
    result.attrs, result.encoding = attributes, encoding
    return result


def _storable(mark: Any, declared: np.dtype, stored: np.dtype) -> list[Any]:
    """The nodata marks that the stored type can hold, in that type."""
    values = [] if mark is None else [value for value in np.ravel(mark).tolist() if np.isfinite(value)]
    if stored.kind == "f":
        return [stored.type(value) for value in values if abs(value) <= float(np.finfo(stored).max)]
    if declared.kind == "b":
        return []
    if declared.kind != stored.kind:
        values = [value % 2 ** (8 * stored.itemsize) for value in values]
    limits = np.iinfo(stored)
    return [stored.type(value) for value in values if value % 1 == 0 and limits.min <= value <= limits.max]


def _decode_block(block: np.ndarray, stored: np.dtype, fills: list[Any], scale: Any, offset: Any) -> np.ndarray:
    block = block.astype(stored, copy=False)
    values = block.astype(np.result_type(stored, np.float32))
    if scale != 1 or offset != 0:
        values[...] = block * np.float64(scale) + np.float64(offset)
    for fill in fills:
        values[block == fill] = np.nan
    if stored.kind == "f":
        values[np.isinf(values)] = np.nan
    return values


def with_history(image: AnyImage, step: str) -> AnyImage:
    """A copy with one more line of CF `history`. It has no date, so equal runs give equal files."""
    result = image.copy(deep=False)
    earlier = str(image.attrs.get("history", "")).strip()
    result.attrs = {**image.attrs, "history": f"{earlier}\ngeonorm-dask {__version__}: {step}".strip()}
    return result
