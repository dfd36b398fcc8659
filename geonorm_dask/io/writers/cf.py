"""CF netCDF and Zarr. xarray writes everything small; the pixels are streamed in afterwards."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import netCDF4
import numcodecs
import numpy as np
import xarray as xr
import zarr

from geonorm_dask.core.cluster import current_client
from geonorm_dask.core.images import Image, bands, holds_pixels, lazy_pixels
from geonorm_dask.core.upstream.xarray import netcdf_lock
from geonorm_dask.geometry.grids.grid_mappings import GRID_MAPPING
from geonorm_dask.geometry.interface import MODEL
from geonorm_dask.io.formats import raw_layout
from geonorm_dask.io.formats.attributes import plain
from geonorm_dask.io.writers.cf_layout import band_attributes, groups_of, without_pixels
from geonorm_dask.io.writers.staging import writing_netcdf
from geonorm_dask.io.writers.storage import Storage, Survey, storage_of
from geonorm_dask.io.writers.streaming import Advance, Place, Spool, aligned_chunks, stream

# GDAL before 3.11 cannot read Zarr's third format.
_ZARR_FORMAT: Any = 2
_NETCDF_CHUNK = 512


def write_cf(image: Image, path: Path, dtype: Any, advance: Advance) -> int:
    """Return how many values had to be clipped."""
    store = _ZarrStore(path) if path.suffix.lower() == ".zarr" else _NetcdfStore(path)
    clipped, telemetry = 0, raw_layout.telemetry_group(image)
    for group, dataset in groups_of(image):
        dataset = dataset if telemetry is None else dataset.drop_vars(MODEL, errors="ignore")
        arrays = list(bands(dataset)) if holds_pixels(dataset) else []
        # A swath's coordinates are as large as its pixels.
        large = [value.reset_coords(drop=True) for value in dataset.coords.values() if value.ndim == 2 and value.chunks]
        store.write_frame(group, without_pixels(dataset.drop_vars([array.name for array in large]), arrays))
        for array in large:
            _write_band(store, group, array, storage_of(array, array.dtype), lambda _pixels: None)
        for array in arrays:
            clipped += _write_band(store, group, array, storage_of(array, dtype), advance)
    if telemetry is not None:
        store.write_frame(raw_layout.GROUP, without_pixels(telemetry, []))
    store.finish()
    return clipped


def _write_band(store: Any, group: str, band: xr.DataArray, storage: Storage, advance: Advance) -> int:
    # One block for each chunk of the store: two writers of one Zarr chunk would silently lose data.
    pixels = aligned_chunks(lazy_pixels(band))
    blocks = stream(pixels, advance)
    if storage.fill is None:
        spool, survey = Spool(store.path.parent.parent), Survey(store.implied_fill(storage.dtype))
        for _, block in spool.fill(blocks):
            survey.add(block, storage)
        storage, blocks = survey.with_fill(storage), spool.drain()
    elif store.visible_to_workers():
        writer = store.create(group, band, pixels, storage)
        return sum(count for _, count in stream(pixels, advance, writer))
    writer = store.create(group, band, pixels, storage)
    return sum(writer(block, place) for place, block in blocks)


@dataclass(frozen=True)
class _ZarrWriter:
    path: str
    storage: Storage

    def __call__(self, block: np.ndarray, place: Place) -> int:
        stored, clipped = self.storage.pack(block)
        zarr.open_array(self.path, mode="r+", zarr_format=_ZARR_FORMAT)[place] = stored
        return clipped


@dataclass(frozen=True)
class _ZarrStore:
    path: Path

    def write_frame(self, group: str, frame: xr.Dataset) -> None:
        # xarray's default is Blosc, which most builds of GDAL lack.
        encoding = {
            name: {**value.encoding, "compressors": [numcodecs.Zstd(1)]} for name, value in frame.variables.items()
        }
        frame.to_zarr(self.path, group=group, mode="a", zarr_format=_ZARR_FORMAT, consolidated=False, encoding=encoding)

    def create(self, group: str, band: xr.DataArray, pixels: da.Array, storage: Storage) -> _ZarrWriter:
        attributes = {**plain(band_attributes(band, storage)), "_ARRAY_DIMENSIONS": list(band.dims)}
        if GRID_MAPPING in band.coords:
            attributes["_CRS"] = {"wkt": band[GRID_MAPPING].attrs["crs_wkt"]}  # where GDAL looks
        path = str(self.path / group.strip("/") / str(band.name))
        zarr.create_array(
            path,
            shape=pixels.shape,
            chunks=pixels.chunksize,
            dtype=storage.dtype,
            fill_value=storage.fill,
            compressors=numcodecs.Zstd(1),
            attributes=attributes,
            zarr_format=_ZARR_FORMAT,
        )
        return _ZarrWriter(path, storage)

    def implied_fill(self, dtype: np.dtype) -> None:
        """Zarr has none."""

    def visible_to_workers(self) -> bool:
        client = current_client()
        return client is None or all(client.run(Path.exists, self.path).values() or [False])

    def finish(self) -> None:
        zarr.consolidate_metadata(str(self.path), zarr_format=_ZARR_FORMAT)


@dataclass(frozen=True)
class _NetcdfWriter:
    path: Path
    variable: str
    storage: Storage

    def __call__(self, block: np.ndarray, place: Place) -> int:
        stored, clipped = self.storage.pack(block)
        # The HDF5 library is not thread-safe, even between files.
        with writing_netcdf(self.path, stored.nbytes), netcdf_lock(), netCDF4.Dataset(self.path, "a") as file:
            file[self.variable].set_auto_maskandscale(False)
            file[self.variable][place] = stored
        return clipped


@dataclass(frozen=True)
class _NetcdfStore:
    path: Path

    def write_frame(self, group: str, frame: xr.Dataset) -> None:
        with writing_netcdf(self.path, frame.nbytes):
            frame.to_netcdf(self.path, mode="w" if group == "/" else "a", group=group, engine="netcdf4")

    def create(self, group: str, band: xr.DataArray, pixels: da.Array, storage: Storage) -> _NetcdfWriter:
        with writing_netcdf(self.path, 0), netcdf_lock(), netCDF4.Dataset(self.path, "a") as file:
            parent = file if group == "/" else file[group]
            for name, size in band.sizes.items():
                if name not in parent.dimensions:
                    parent.createDimension(str(name), size)
            variable = parent.createVariable(
                str(band.name),
                storage.dtype,
                [str(name) for name in band.dims],
                compression="zlib",
                complevel=1,
                chunksizes=[min(size, _NETCDF_CHUNK) for size in pixels.chunksize],
                fill_value=False if storage.fill is None else storage.fill,
            )
            variable.setncatts(band_attributes(band, storage))
        return _NetcdfWriter(self.path, f"{group.rstrip('/')}/{band.name}", storage)

    def implied_fill(self, dtype: np.dtype) -> int | None:
        """What netCDF4 masks where there is no `_FillValue`. It leaves bytes alone."""
        return int(netCDF4.default_fillvals[dtype.str[1:]]) if dtype.itemsize > 1 else None

    def visible_to_workers(self) -> bool:
        return False  # a netCDF file has one writer

    def finish(self) -> None:
        """Each write has closed the file."""
