"""Zarr. Workers write the chunks, and the calling process the metadata, once the nodata value is known."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Final

import xarray as xr
import zarr

from geonorm_dask.core.images import lazy_pixels
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.geometry.grids.grid_mappings import GRID_MAPPING
from geonorm_dask.io.formats.attributes import plain
from geonorm_dask.io.remote.store_files import Stored
from geonorm_dask.io.remote.store_upload import StoreUpload
from geonorm_dask.io.writers.cf_layout import band_attributes
from geonorm_dask.io.writers.encoding import Planes, planes_of
from geonorm_dask.io.writers.progress import Advance
from geonorm_dask.io.writers.storage import Storage
from geonorm_dask.io.writers.verifying import IncompleteError
from geonorm_dask.io.writers.zarr_chunks import CODEC, ChunkEncoder, Chunks, write_chunk

# GDAL before 3.11 cannot read Zarr's third format.
_FORMAT: Final = 2


@dataclass(frozen=True)
class ZarrStore:
    """With an `upload` that takes them directly, the chunks go there, and only the rest to `path`."""

    path: Path
    upload: StoreUpload | None = None

    def write_frame(self, group: str, frame: xr.Dataset) -> None:
        encoding = {name: {**value.encoding, "compressors": [CODEC]} for name, value in frame.variables.items()}
        frame.to_zarr(self.path, group=group, mode="a", zarr_format=_FORMAT, consolidated=False, encoding=encoding)

    def write_bands(self, group: str, bands: list[xr.DataArray], storages: list[Storage], advance: Advance) -> int:
        """Return how many values had to be clipped."""
        folder, each = self.path / group.strip("/"), planes_of(bands)
        for band in bands:
            (folder / str(band.name)).mkdir(parents=True)
        arrays = [(folder / str(band.name)).relative_to(self.path).as_posix() for band, _ in each]
        places = ["".join(f"{number}." for number in index) for _, index in each]
        prefixes = tuple(f"{array}/{place}" for array, place in zip(arrays, places, strict=True))
        height, width = (min(size, BLOCK_SIDE) for size in bands[0].shape[-2:])
        planes = Planes(list(map(lazy_pixels, bands)), storages, False)
        upload = self.upload if self.upload and self.upload.direct else None
        encoder = ChunkEncoder(upload.begin() if upload else self.path, prefixes, (height, width))
        with planes.encode(encoder, advance) as products:
            if upload:
                for made in products:
                    upload.add(made)
            else:
                _keep_chunks(self.path, set(arrays), products)
        for (band, index), storage in zip(each, planes.storages, strict=True):
            if not any(index):
                _describe(folder / str(band.name), band, storage, (*[1] * len(index), height, width))
        return planes.clipped

    def finish(self) -> None:
        zarr.consolidate_metadata(str(self.path), zarr_format=_FORMAT)


def _keep_chunks(store: Path, arrays: set[str], products: Iterable[Chunks]) -> None:
    """A chunk that was lost would read as nodata. A worker that was killed may have left half of one aside."""
    written = {
        key: chunk if isinstance(chunk, Stored) else write_chunk(store / key, chunk)
        for made in products
        for key, chunk in made.items()
    }
    for aside in (path for array in arrays for path in (store / array).glob(".*")):
        aside.unlink(missing_ok=True)
    for key, chunk in written.items():
        if not (store / key).exists() or (store / key).stat().st_size != chunk.size:
            raise IncompleteError(f"its chunk {key} is not as it was written")


def _describe(path: Path, band: xr.DataArray, storage: Storage, chunks: tuple[int, ...]) -> None:
    attributes = {**plain(band_attributes(band, storage)), "_ARRAY_DIMENSIONS": list(band.dims)}
    if GRID_MAPPING in band.coords:
        attributes["_CRS"] = {"wkt": band[GRID_MAPPING].attrs["crs_wkt"]}  # where GDAL looks
    zarr.create_array(
        str(path),
        shape=band.shape,
        chunks=chunks,
        dtype=storage.dtype.newbyteorder("<"),
        fill_value=storage.fill,
        compressors=CODEC,
        attributes=attributes,
        zarr_format=_FORMAT,
    )
