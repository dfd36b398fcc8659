"""An image as CF describes it: its groups, its small variables, and the attributes of its bands."""

import re
from collections.abc import Collection, Hashable, Iterator, Mapping

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.images import Image, axis_role
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.grids.grid_mappings import GRID_MAPPING
from geonorm_dask.geometry.sensors.swath.coordinates import Swath, swath_names
from geonorm_dask.io.formats.attributes import FORMAT_VERSION, VERSION_KEY, flat_attributes
from geonorm_dask.io.readers.cf import GLOBAL_KEYS, KIND_KEY, ORDER_KEY, SUPPLIED_KEY, UNNAMED, WHOLLY
from geonorm_dask.io.writers.storage import Storage

# The first that allows packing into unsigned integers.
_CONVENTIONS = "CF-1.11"
# Attributes that name other variables, and those of them that pair each name with a role.
_LISTS = ("ancillary_variables", "bounds", "climatology", "coordinates")
_ROLES = ("cell_measures", "formula_terms")
_AXIS_MARKS = ("axis", "standard_name")
# Attributes that must have their variable's type.
_TYPED = ("flag_values", "flag_masks", "valid_range", "valid_min", "valid_max", "actual_range")


def groups_of(image: Image) -> Iterator[tuple[str, xr.Dataset]]:
    if isinstance(image, xr.DataArray):
        root = image.to_dataset(name=UNNAMED if image.name is None else str(image.name))
        root.attrs, kind = {key: image.attrs[key] for key in GLOBAL_KEYS if key in image.attrs}, "array"
    else:
        root, kind = (image, "dataset") if isinstance(image, xr.Dataset) else (image.to_dataset(), "tree")
    root = _conforming(root, kind)
    if not root.attrs.get("title"):
        root.attrs.update({"title": "Satellite imagery", SUPPLIED_KEY: "title"})
    yield "/", root.assign_attrs({"Conventions": _CONVENTIONS, VERSION_KEY: FORMAT_VERSION, KIND_KEY: kind})
    if isinstance(image, xr.DataTree):
        for node in image.descendants:
            yield f"/{node.relative_to(image)}", _conforming(node.to_dataset(), kind)


def _conforming(dataset: xr.Dataset, kind: str) -> xr.Dataset:
    """Every variable has a name in words, and refers to nothing that was left behind."""
    result = _with_true_positions(dataset).copy(deep=False)
    result.attrs.pop("Conventions", None)
    present = {*map(str, result.variables), *map(str, result.dims)}
    for name, variable in result.variables.items():
        # A band keeps a title or a history only if it is not the file's.
        repeated = [key for key in GLOBAL_KEYS if str(variable.attrs.get(key)) == str(result.attrs.get(key))]
        moved = ("Conventions", "featureType", *(repeated if kind == "array" else ()))
        variable.attrs = _without_absent(
            {key: value for key, value in variable.attrs.items() if key not in moved}, present
        )
        # One value that claims an axis, such as the centre of a GOES image, contradicts the axis itself.
        if variable.ndim == 0 and axis_role(result, name) in result.dims and "axis" in variable.attrs:
            variable.attrs = {key: value for key, value in variable.attrs.items() if key not in _AXIS_MARKS}
        if not variable.attrs.keys() & {"long_name", "standard_name"}:
            variable.attrs.update({"long_name": str(name), SUPPLIED_KEY: "long_name"})
    return result


def _with_true_positions(dataset: xr.Dataset) -> xr.Dataset:
    """Tools take the axes of a rotated pole for longitude and latitude unless the true ones are beside them."""
    if "x" not in dataset.coords or dataset["x"].attrs.get("standard_name") != "grid_longitude" or swath_names(dataset):
        return dataset
    wkt = dataset[GRID_MAPPING].attrs["crs_wkt"]
    y, x = (da.from_array(dataset[name].values, BLOCK_SIDE) for name in "yx")
    both = da.blockwise(_on_the_earth, "kij", y, "i", x, "j", wkt=wkt, new_axes={"k": 2}, meta=np.empty((0, 0, 0)))
    positions = Swath(both[0], both[1]).coordinates()
    for variable in positions.values():
        variable.attrs[SUPPLIED_KEY] = WHOLLY
    return dataset.assign_coords(positions)


def _on_the_earth(y: np.ndarray, x: np.ndarray, wkt: str) -> np.ndarray:
    return np.array(crs.transform(wkt, crs.LONGITUDE_LATITUDE, *np.meshgrid(x, y)))


def _without_absent(attributes: Mapping[Hashable, object], present: Collection[str]) -> dict[Hashable, object]:
    kept = dict(attributes)
    for key in kept.keys() & {*_LISTS, *_ROLES, "cell_methods"}:
        text = kept.pop(key)
        if not isinstance(text, str):  # satpy lists the arrays themselves
            continue
        if key in _LISTS:
            text = " ".join(name for name in text.split() if name in present)
        elif key in _ROLES:
            text = text if all(name in present for name in re.findall(r":\s*(\S+)", text)) else ""
        else:
            entries = re.findall(r"((?:\S+:\s+)+)((?:\([^)]*\)|[^\s:(]+(?!\S*:)|\s)*)", text)
            known = {*present, "area", "time", "longitude", "latitude"}
            text = " ".join(
                (names + method).strip() for names, method in entries if set(names.replace(":", "").split()) <= known
            )
        kept |= {key: text} if text else {}
    return kept


def without_pixels(dataset: xr.Dataset, arrays: list[xr.DataArray]) -> xr.Dataset:
    frame = dataset.drop_vars([array.name for array in arrays]).drop_encoding().copy(deep=False)
    frame.attrs = flat_attributes({**frame.attrs, ORDER_KEY: [str(array.name) for array in arrays]})
    bounds = {variable.attrs.get("bounds") for variable in frame.variables.values()}
    for name, variable in frame.variables.items():
        variable.attrs = _typed(flat_attributes(variable.attrs), variable.dtype)
        if name in frame.dims or name in bounds:
            variable.encoding["_FillValue"] = None
    # Written by this process, whichever scheduler computes them.
    return frame.compute()


def band_attributes(band: xr.DataArray, storage: Storage) -> Content:
    attributes = _typed(flat_attributes(band.attrs), storage.dtype)
    if storage.packed:
        attributes.update(scale_factor=storage.scale, add_offset=storage.offset)
    if GRID_MAPPING in band.coords:
        attributes["grid_mapping"] = GRID_MAPPING
    if others := [str(name) for name in band.coords if name not in band.dims]:
        attributes["coordinates"] = " ".join(others)
    return attributes


def _typed(attributes: Content, dtype: np.dtype) -> Content:
    for key in attributes.keys() & {*_TYPED}:
        if dtype.kind in "iuf" and not isinstance(attributes[key], str):
            typed = np.asarray(attributes[key]).astype(dtype)
            attributes[key] = typed if dtype.kind == "f" or np.array_equal(typed, attributes[key]) else attributes[key]
    return attributes
