"""Opening CF netCDF and Zarr."""

import json
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from geonorm_dask.core.errors import GeonormError, check_format_version
from geonorm_dask.core.images import Image, Layer, decoded, holds_pixels, pixel_dimensions
from geonorm_dask.core.limits import BLOCK_SIDE, check_size
from geonorm_dask.geometry.metadata import read_geometry, with_geometry
from geonorm_dask.io import raw_layout
from geonorm_dask.io.attributes import FORMAT_VERSION, VERSION_KEY
from geonorm_dask.io.remote import Remote

#: Says which kind of object one of our files holds: "array", "dataset" or "tree".
KIND_KEY = "geonorm_kind"
UNNAMED = "image"
#: Zarr keeps variables by name, so their order is noted here.
ORDER_KEY = "geonorm_band_order"

_UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
)


def is_zarr(path: Path) -> bool:
    return (path / ".zgroup").exists() or (path / "zarr.json").exists()


def read_cf(path: Path | Remote, chunks: Any, wanted: Sequence[Any]) -> Image | list[xr.DataArray]:
    """What was saved, if the file is ours. Otherwise its image variables, each with its geometry."""
    groups = _open_groups(path)
    token = tokenize(
        str(path), path.stamp() if isinstance(path, Remote) else (path.stat().st_mtime_ns, path.stat().st_size), chunks
    )
    root = groups["/"].attrs
    if VERSION_KEY in root:
        check_format_version(str(path), root.pop(VERSION_KEY), FORMAT_VERSION)
    kind = root.pop(KIND_KEY, None)
    raw = raw_layout.VERSION_KEY in getattr(groups.get(raw_layout.GROUP), "attrs", ())
    acquisition = raw_layout.read_telemetry(groups.pop(raw_layout.GROUP)) if raw else None
    groups = {name: _decode(group, chunks, f"{token}{name}") for name, group in groups.items()}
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
        return array.rename(None) if array.name == UNNAMED else array
    arrays = [array for group in groups.values() for array in _images(group, root, wanted)]
    if not arrays:
        raise GeonormError(f"{path} has no numeric variable with rows and columns.")
    return arrays


def _open_groups(path: Path | Remote) -> dict[str, xr.Dataset]:
    options: dict[str, Any] = {"engine": "netcdf4"}
    if isinstance(path, Remote):
        options = {"engine": "zarr"}
    elif path.is_dir():
        options = {"engine": "zarr", "consolidated": None if (path / ".zmetadata").exists() else False}
    try:
        # Undecoded, because nodata must be recognised in the stored type.
        groups = xr.open_groups(
            path.url if isinstance(path, Remote) else str(path), cache=False, **_UNDECODED, **options
        )
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise GeonormError(f"Cannot read {path}: {error}. The file is damaged or cut short.") from error
    for group in groups.values():
        for variable in group.data_vars.values():
            if variable.ndim >= 2 and variable.size:
                check_size(f"{variable.name} in {path}", variable.shape)
    return dict(groups)


def _decode(raw: xr.Dataset, chunks: Any, token: str) -> xr.Dataset:
    listed = {name for variable in raw.variables.values() for name in _listed(variable, "coordinates")}
    listed |= {name for variable in raw.variables.values() for name in _listed(variable, "bounds")}
    listed |= {
        str(name)
        for name, value in raw.data_vars.items()
        if value.attrs.get("standard_name") in ("longitude", "latitude")
    }
    images = [
        name
        for name, variable in raw.data_vars.items()
        if variable.ndim >= 2 and variable.dtype.kind in "biuf" and name not in listed
    ]
    for name, variable in raw.variables.items():
        for key in ("scale_factor", "add_offset"):
            if name in raw.dims and key in variable.attrs:
                # Unpacked in float32, a scan angle would be off by metres. The decimal is what was meant.
                variable.attrs[key] = np.float64(str(np.ravel(variable.attrs[key])[0]))
    mappings = {name for image in images for name in _listed(raw[image], "grid_mapping")}
    result = xr.decode_cf(raw.drop_vars(images), decode_timedelta=False)
    order = json.loads(result.attrs.pop(ORDER_KEY, "[]"))
    for name in sorted(images, key=lambda name: order.index(name) if name in order else len(order)):
        array = raw[name].reset_coords(drop=True)
        array.attrs.pop("_CRS", None)
        array.attrs.pop("coordinates", None)
        array = decoded(
            array.chunk(_chunks(array, chunks), name_prefix="open-", token=f"{token}{name}"), infinities=True
        )
        result[name] = array.variable
    result = result.set_coords([name for name in listed | mappings if name in result.variables])
    large = [name for name, value in result.coords.items() if value.ndim >= 2 and value.size > BLOCK_SIDE]
    return result.assign_coords(
        {name: result[name].variable.chunk(BLOCK_SIDE, name=f"open-{name}-{tokenize(token)}") for name in large}
    )


def _listed(variable: Any, key: str) -> list[str]:
    return [word.rstrip(":") for word in str(variable.attrs.get(key, "")).split()]


def _chunks(array: xr.DataArray, requested: Any) -> dict[Hashable, int]:
    """Whole chunks of the file, about `BLOCK_SIDE` across."""
    stored = array.encoding.get("preferred_chunks", {})
    sizes = {name: stored.get(name, 1) for name in array.dims}
    for name, side in zip(pixel_dimensions(array), np.broadcast_to(requested or 0, 2), strict=True):
        sizes[name] = int(side) or max(round(BLOCK_SIDE / sizes[name]), 1) * sizes[name]
    return sizes


def _placed(layer: Any) -> Any:
    if isinstance(layer, xr.Dataset) and not holds_pixels(layer):
        return layer
    return with_geometry(layer, read_geometry(layer)).transpose(..., "y", "x")


def _images(group: xr.Dataset, root: dict[Any, Any], wanted: Sequence[Any]) -> list[xr.DataArray]:
    """The variables that a user means by "the image": quality flags are left out unless asked for."""
    candidates = [value for value in group.data_vars.values() if value.ndim >= 2 and value.chunks]
    mapped = [value for value in candidates if "grid_mapping" in value.attrs]
    ancillary = {name for value in candidates for name in _listed(value, "ancillary_variables")}
    largest = max((np.prod(value.shape[-2:]) for value in candidates), default=0)
    usual = mapped or [value for value in candidates if np.prod(value.shape[-2:]) * 100 >= largest]
    names = {value.name for value in usual} - ancillary | set(wanted)
    # Calibration constants and the like are variables with one value, and belong with the image.
    constants = {
        name: value.values.item()
        for name, value in group.variables.items()
        if value.size == 1 and (value.dtype.kind == "f" or name == "band_id") and np.isfinite(value.values).all()
    }
    found: list[Layer] = [_placed(value) for value in candidates if value.name in names]
    return [
        value.assign_attrs({**root, **group.attrs, **constants, **value.attrs})
        for value in found
        if isinstance(value, xr.DataArray)
    ]
