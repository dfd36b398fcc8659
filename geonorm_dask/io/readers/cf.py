"""Opening CF netCDF and Zarr."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from geonorm_dask.core.decoding import FILL_KEYS, PACKING_KEYS, RANGE_KEYS
from geonorm_dask.core.errors import GeonormError, check_format_version
from geonorm_dask.core.images import (
    AnyLayer,
    Image,
    Layer,
    decoded,
    holds_pixels,
    pixel_dimensions,
    pixel_shape,
    position_names,
)
from geonorm_dask.core.limits import BLOCK_SIDE, check_size
from geonorm_dask.core.types import BandKey, ChunkSize
from geonorm_dask.geometry.grids.axes import axis_values
from geonorm_dask.geometry.metadata import in_own_terms
from geonorm_dask.io.files import File
from geonorm_dask.io.formats import raw_layout
from geonorm_dask.io.formats.attributes import FORMAT_VERSION, VERSION_KEY
from geonorm_dask.io.readers.cf_groups import ORIGIN, with_shared_coordinates
from geonorm_dask.io.remote.location import Remote
from geonorm_dask.io.remote.zarr_store import RemoteStore

#: Says which kind of object one of our files holds: "array", "dataset" or "tree".
KIND_KEY = "geonorm_kind"
UNNAMED = "image"
#: Zarr keeps variables by name, so their order is noted here.
ORDER_KEY = "geonorm_band_order"

#: Attributes that CF allows only on a file or a group.
GLOBAL_KEYS = ("history", "title")
#: Names an attribute, or says `WHOLLY` of a variable, that was written only for CF's sake and is not read back.
SUPPLIED_KEY, WHOLLY = "geonorm_supplied", "variable"

_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping")
_POSITIONS = ("longitude", "latitude")
_SPENT = (*PACKING_KEYS, *FILL_KEYS, *RANGE_KEYS)
_UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
)


def read_cf(
    path: File, chunks: ChunkSize, wanted: Sequence[BandKey], nodata: Sequence[float] = ()
) -> Image | list[xr.DataArray]:
    """What was saved, if the file is ours. Otherwise its image variables, each with its geometry."""
    groups = _open_groups(path)
    token = tokenize(
        str(path),
        path.stamp() if isinstance(path, Remote) else (path.stat().st_mtime_ns, path.stat().st_size),
        chunks,
        nodata,
    )
    root = groups["/"].attrs
    if ours := VERSION_KEY in root:
        check_format_version(str(path), root.pop(VERSION_KEY), FORMAT_VERSION)
    kind = root.pop(KIND_KEY, None)
    raw = raw_layout.VERSION_KEY in getattr(groups.get(raw_layout.GROUP), "attrs", ())
    acquisition = raw_layout.read_telemetry(groups.pop(raw_layout.GROUP)) if raw else None
    groups = groups if ours else with_shared_coordinates(groups)
    groups = {
        name: _decode(_as_written(group) if ours else group, name, chunks, token, nodata)
        for name, group in groups.items()
    }
    if acquisition is not None:
        groups = {
            name: raw_layout.with_acquisition(group, acquisition) if holds_pixels(group) else group
            for name, group in groups.items()
        }
        groups["/"].attrs.setdefault("start_time", acquisition.telemetry.start.isoformat())
        kind = kind or ("tree" if len(groups) > 1 else "dataset")
    if kind == "tree":
        return xr.DataTree.from_dict({name: _placed(group) for name, group in groups.items()})
    if kind == "dataset":
        return _placed(groups["/"])
    if kind == "array" and len(groups["/"].data_vars) == 1:
        (array,) = _placed(groups["/"]).data_vars.values()
        array = array.assign_attrs({key: value for key, value in groups["/"].attrs.items() if key in GLOBAL_KEYS})
        return array.rename(None) if array.name == UNNAMED else array
    arrays = [array for group in groups.values() for array in _images(group, root, wanted)]
    if not arrays:
        raise GeonormError(f"{path} has no numeric variable with rows and columns.")
    return arrays


def _open_groups(path: File) -> dict[str, xr.Dataset]:
    options: dict[str, Any] = {"engine": "netcdf4"}
    if isinstance(path, Remote):
        options = {"engine": "zarr"}
    elif path.is_dir():
        options = {"engine": "zarr", "consolidated": None if (path / ".zmetadata").exists() else False}
    try:
        # Undecoded, because nodata must be recognised in the stored type.
        source: Any = RemoteStore(path) if isinstance(path, Remote) else str(path)
        groups = xr.open_groups(source, cache=False, **_UNDECODED, **options)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise GeonormError(f"Cannot read {path}: {error}. The file is damaged or cut short.") from error
    for group in groups.values():
        for variable in group.data_vars.values():
            if variable.ndim >= 2 and variable.size:
                check_size(f"{variable.name} in {path}", variable.shape)
    return dict(groups)


def _as_written(group: xr.Dataset) -> xr.Dataset:
    """In our own files only `_FillValue` marks what is missing. Format 1 may carry its input's valid range along."""
    group = group.drop_vars([name for name in group.variables if group[name].attrs.get(SUPPLIED_KEY) == WHOLLY])
    items: list[xr.Dataset | xr.Variable] = [group, *group.variables.values()]
    for item in items:
        item.encoding.pop("original_shape", None)
        for key in (*RANGE_KEYS, item.attrs.pop(SUPPLIED_KEY, None)):
            item.attrs.pop(key, None)
    return group


def _decode(raw: xr.Dataset, group: str, chunks: ChunkSize, token: str, nodata: Sequence[float]) -> xr.Dataset:
    listed = {name for variable in raw.variables.values() for key in _REFERENCES for name in _listed(variable, key)}
    listed |= {str(name) for name, value in raw.data_vars.items() if value.attrs.get("standard_name") in _POSITIONS}
    raw = raw.set_coords([name for name in listed if name in raw.data_vars])
    planes = [name for name, value in raw.variables.items() if value.ndim >= 2 and value.dtype.kind in "biuf"]
    images = [name for name in planes if name not in listed and name in raw.data_vars]
    positions = [
        name for name in planes if name not in images and any(name in position_names(raw, kind) for kind in _POSITIONS)
    ]
    result = _decoded_by_xarray(raw.drop_vars(images + positions))
    order = json.loads(result.attrs.pop(ORDER_KEY, "[]"))
    for name in [*sorted(images, key=lambda name: order.index(name) if name in order else len(order)), *positions]:
        array = raw[name].drop_vars([other for other in raw[name].coords if other not in raw[name].dims])
        array.attrs.pop("coordinates", None)
        # GDAL's way to give a Zarr array a CRS.
        if (system := array.attrs.pop("_CRS", None)) and "grid_mapping" not in array.attrs:
            array.attrs["crs"] = system.get("wkt") or system.get("projjson") or system.get("url")
        # Positions that several groups share have one name, so that their bands are seen to lie together.
        own = f"{token}{array.encoding.pop(ORIGIN, None) or (group, name)}"
        lazy = array.chunk(_chunks(raw[name], chunks), name_prefix="open-", token=own)
        result[name] = decoded(lazy, nodata if name in images else (), from_file=True).variable
    result = result.set_coords([name for name in listed | set(positions) if name in result.variables])
    large = [
        name
        for name, value in result.coords.items()
        if value.ndim >= 2 and value.size > BLOCK_SIDE and not value.chunks
    ]
    return result.assign_coords(
        {name: result[name].variable.chunk(BLOCK_SIDE, name=f"open-{name}-{tokenize(token, group)}") for name in large}
    )


def _decoded_by_xarray(raw: xr.Dataset) -> xr.Dataset:
    """Axes, times and other small variables. Times that are no dates, such as months, stay numbers with their units."""
    axes = {
        name: xr.Variable(
            name, axis_values(raw[name]), {key: value for key, value in raw[name].attrs.items() if key not in _SPENT}
        )
        for name in raw.indexes
        if {"scale_factor", "add_offset"} & raw[name].attrs.keys()
    }
    raw = raw.assign_coords(axes)
    undated = {name: value.attrs.pop("units") for name, value in raw.variables.items() if _is_undatable(value)}
    result = xr.decode_cf(raw, decode_timedelta=False)
    for name, units in undated.items():
        result.variables[name].attrs["units"] = units
    return result


def _is_undatable(variable: xr.Variable) -> bool:
    if " since " not in str(variable.attrs.get("units", "")):
        return False
    try:
        times = xr.decode_cf(xr.Dataset({"times": variable.to_base_variable()}), decode_timedelta=False)
        if variable.ndim < 2:
            times.load()
    except (ValueError, OverflowError, TypeError):
        return True
    return False


def _listed(variable: xr.Variable | xr.DataArray, key: str) -> list[str]:
    return [word.rstrip(":").rpartition("/")[2] for word in str(variable.attrs.get(key, "")).split()]


def _chunks(array: xr.DataArray, requested: ChunkSize) -> dict[Hashable, int]:
    """Whole chunks of the file, about `BLOCK_SIDE` across."""
    stored = array.encoding.get("preferred_chunks", {})
    sizes = {name: stored.get(name, 1) for name in array.dims}
    for name, side in zip(pixel_dimensions(array), np.broadcast_to(requested or 0, 2), strict=True):
        sizes[name] = int(side) or max(round(BLOCK_SIDE / sizes[name]), 1) * sizes[name]
    return sizes


def _placed(layer: AnyLayer) -> AnyLayer:
    if isinstance(layer, xr.Dataset) and not holds_pixels(layer):
        return layer
    return in_own_terms(layer).transpose(..., "y", "x")


def _images(group: xr.Dataset, root: Mapping[Hashable, object], wanted: Sequence[BandKey]) -> list[xr.DataArray]:
    """The variables that a user means by "the image": quality flags are left out unless asked for."""
    candidates = [value for value in group.data_vars.values() if value.ndim >= 2 and value.chunks]
    mapped = [value for value in candidates if "grid_mapping" in value.attrs]
    ancillary = {name for value in candidates for name in _listed(value, "ancillary_variables")}
    largest = max((np.prod(pixel_shape(value)) for value in candidates), default=0)
    usual = mapped or [value for value in candidates if np.prod(pixel_shape(value)) * 100 >= largest]
    names = {value.name for value in usual} - ancillary | set(wanted)
    # Calibration constants and the like are variables with one value, and belong with the image.
    constants = {
        name: value.values.item()
        for name, value in group.variables.items()
        if value.size == 1 and (value.dtype.kind == "f" or name == "band_id") and np.isfinite(value.values).all()
    }
    inherited = {**root, **group.attrs, **constants}
    found: list[Layer] = [_placed(value) for value in candidates if value.name in names]
    return [
        value.assign_attrs({key: item for key, item in inherited.items() if key not in (*_SPENT, *value.attrs)})
        for value in found
        if isinstance(value, xr.DataArray)
    ]
