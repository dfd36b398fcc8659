"""netCDF-4. HDF5 allows one writer, so workers pack the blocks and the calling process compresses them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from geonorm_dask.core.images import lazy_pixels
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.upstream.xarray import netcdf_lock
from geonorm_dask.io.writers.cf_layout import band_attributes
from geonorm_dask.io.writers.encoding import PLAIN_BYTES, Place, Plain, Planes, planes_of
from geonorm_dask.io.writers.progress import Advance
from geonorm_dask.io.writers.spool import spool_beside
from geonorm_dask.io.writers.staging import writing_netcdf
from geonorm_dask.io.writers.storage import Storage

_CHUNK = 512


@dataclass(frozen=True)
class NetcdfFile:
    path: Path

    def write_frame(self, group: str, frame: xr.Dataset) -> None:
        with writing_netcdf(self.path, frame.nbytes):
            frame.to_netcdf(self.path, mode="w" if group == "/" else "a", group=group, engine="netcdf4")

    def write_bands(self, group: str, bands: list[xr.DataArray], storages: list[Storage], advance: Advance) -> int:
        """Return how many values had to be clipped."""
        planes, dtype = Planes(list(map(lazy_pixels, bands)), storages, False, PLAIN_BYTES), storages[0].dtype
        # What netCDF4 masks where there is no `_FillValue`. It leaves bytes alone.
        implied = int(netCDF4.default_fillvals[dtype.str[1:]]) if dtype.itemsize > 1 else None
        with planes.encode(Plain(), advance, implied) as products:
            blocks = (item for made in products for item in made.items())
            if storages[0].fill is not None:
                self._write(group, bands, storages, blocks)
            else:
                # A variable's nodata value is fixed as it is created.
                with spool_beside(self.path) as spool:
                    waiting = {place: spool.add(block) for place, block in blocks}
                    self._write(
                        group, bands, planes.storages, ((at, spool.read(waiting[at])) for at in sorted(waiting))
                    )
        return planes.clipped

    def _write(
        self, group: str, bands: list[xr.DataArray], storages: list[Storage], blocks: Iterable[tuple[Place, np.ndarray]]
    ) -> None:
        planes = planes_of(bands)
        for (band, index), storage in zip(planes, storages, strict=True):
            if not any(index):
                self._create(group, band, storage)
        for (plane, *corner), numbers in blocks:
            band, index = planes[plane]
            spans = (
                slice(n * BLOCK_SIDE, n * BLOCK_SIDE + size) for n, size in zip(corner, numbers.shape, strict=True)
            )
            with self._opened(group, numbers.nbytes) as parent:
                parent[band.name].set_auto_maskandscale(False)
                parent[band.name][(*index, *spans)] = numbers

    def _create(self, group: str, band: xr.DataArray, storage: Storage) -> None:
        with self._opened(group, 0) as parent:
            for name, size in band.sizes.items():
                if name not in parent.dimensions:
                    parent.createDimension(str(name), size)
            variable = parent.createVariable(
                str(band.name),
                storage.dtype,
                [str(name) for name in band.dims],
                compression="zlib",
                complevel=1,
                chunksizes=[1] * (band.ndim - 2) + [min(size, _CHUNK) for size in band.shape[-2:]],
                fill_value=False if storage.fill is None else storage.fill,
            )
            variable.setncatts(band_attributes(band, storage))

    @contextmanager
    def _opened(self, group: str, size: int) -> Iterator[netCDF4.Dataset]:
        """For a write of `size` bytes. The HDF5 library is not thread-safe, even between files."""
        with writing_netcdf(self.path, size), netcdf_lock(), netCDF4.Dataset(self.path, "a") as file:
            yield file if group == "/" else file[group]

    def finish(self) -> None:
        """Each write has closed the file."""
