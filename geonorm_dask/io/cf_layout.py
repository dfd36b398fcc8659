"""An image as CF describes it: its groups, its small variables, and the attributes of its bands."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from geonorm_dask.core.images import Image
from geonorm_dask.geometry.metadata import GRID_MAPPING
from geonorm_dask.io.attributes import FORMAT_VERSION, VERSION_KEY, flat_attributes
from geonorm_dask.io.cf_reader import KIND_KEY, ORDER_KEY, UNNAMED
from geonorm_dask.io.storage import Storage


def groups_of(image: Image) -> Iterator[tuple[str, xr.Dataset]]:
    if isinstance(image, xr.DataArray):
        root = image.to_dataset(name=UNNAMED if image.name is None else str(image.name))
        root.attrs, kind = {"history": image.attrs["history"]}, "array"
    else:
        root, kind = (image, "dataset") if isinstance(image, xr.Dataset) else (image.to_dataset(), "tree")
    yield "/", root.assign_attrs({"Conventions": "CF-1.8", VERSION_KEY: FORMAT_VERSION, KIND_KEY: kind})
    if isinstance(image, xr.DataTree):
        for node in image.descendants:
            yield f"/{node.relative_to(image)}", node.to_dataset()


def without_pixels(dataset: xr.Dataset, arrays: list[xr.DataArray]) -> xr.Dataset:
    frame = dataset.drop_vars([array.name for array in arrays]).drop_encoding().copy(deep=False)
    frame.attrs = flat_attributes({**frame.attrs, ORDER_KEY: [str(array.name) for array in arrays]})
    for name, variable in frame.variables.items():
        variable.attrs = flat_attributes(variable.attrs)
        if name in frame.dims:
            variable.encoding["_FillValue"] = None
    # Written by this process, whichever scheduler computes them.
    return frame.compute()


def band_attributes(band: xr.DataArray, storage: Storage) -> dict[str, Any]:
    attributes = flat_attributes(band.attrs)
    if storage.packed:
        attributes.update(scale_factor=storage.scale, add_offset=storage.offset)
    if GRID_MAPPING in band.coords:
        attributes["grid_mapping"] = GRID_MAPPING
    if others := [str(name) for name in band.coords if name not in band.dims]:
        attributes["coordinates"] = " ".join(others)
    return attributes
