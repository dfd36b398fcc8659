"""CF netCDF and Zarr. xarray writes everything small, and the pixels are added to that."""

import math
from collections import defaultdict
from collections.abc import Sequence

import xarray as xr
from numpy.typing import DTypeLike

from geonorm_dask.core.images import Image, bands, holds_pixels
from geonorm_dask.geometry.interface import MODEL
from geonorm_dask.io.formats import raw_layout
from geonorm_dask.io.writers.cf_layout import groups_of, without_pixels
from geonorm_dask.io.writers.netcdf import NetcdfFile
from geonorm_dask.io.writers.progress import Advance
from geonorm_dask.io.writers.staging import Draft
from geonorm_dask.io.writers.storage import Storage, storage_of
from geonorm_dask.io.writers.zarr import ZarrStore


def write_cf(image: Image, draft: Draft, dtype: DTypeLike | None, advance: Advance) -> int:
    """Return how many values had to be clipped."""
    store = ZarrStore(*draft) if draft.path.suffix.lower() == ".zarr" else NetcdfFile(draft.path)
    clipped, telemetry = 0, raw_layout.telemetry_group(image)
    for group, dataset in groups_of(image):
        dataset = dataset if telemetry is None else dataset.drop_vars(MODEL, errors="ignore")
        arrays = list(bands(dataset)) if holds_pixels(dataset) else []
        # A swath's coordinates are as large as its pixels.
        large = [value.reset_coords(drop=True) for value in dataset.coords.values() if value.ndim == 2 and value.chunks]
        store.write_frame(group, without_pixels(dataset.drop_vars([array.name for array in large]), arrays))
        for alike in _sets(large, [storage_of(array, array.dtype) for array in large]):
            store.write_bands(group, *alike, lambda _pixels: None)
        for alike in _sets(arrays, [storage_of(array, dtype) for array in arrays]):
            clipped += store.write_bands(group, *alike, advance)
    if telemetry is not None:
        store.write_frame(raw_layout.GROUP, without_pixels(telemetry, []))
    store.finish()
    return clipped


def _sets(arrays: Sequence[xr.DataArray], storages: list[Storage]) -> list[tuple[list[xr.DataArray], list[Storage]]]:
    """The bands that are made in one pass, and so share what they read, with a storage for each of their planes.

    They share a nodata value too. Bytes have so few values that each band looks for an unused one by itself.
    """
    sets: dict[object, tuple[list[xr.DataArray], list[Storage]]] = defaultdict(lambda: ([], []))
    for array, storage in zip(arrays, storages, strict=True):
        alone = storage.fill is None and storage.dtype.itemsize == 1
        members, planes = sets[array.shape[-2:], storage.dtype, str(storage.fill), alone and array.name]
        members.append(array)
        planes.extend([storage] * math.prod(array.shape[:-2]))
    return list(sets.values())
