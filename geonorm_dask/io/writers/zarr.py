"""Zarr. Workers write the chunks, and the calling process the metadata, once the nodata value is known."""

from dataclasses import dataclass
from pathlib import Path
from typing import Final

import xarray as xr
import zarr

from geonorm_dask.core.images import lazy_pixels
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.geometry.grids.grid_mappings import GRID_MAPPING
from geonorm_dask.io.formats.attributes import plain
from geonorm_dask.io.writers.cf_layout import band_attributes
from geonorm_dask.io.writers.encoding import Planes, planes_of
from geonorm_dask.io.writers.progress import Advance
from geonorm_dask.io.writers.storage import Storage
from geonorm_dask.io.writers.verifying import IncompleteError
from geonorm_dask.io.writers.zarr_chunks import CODEC, ChunkEncoder, write_chunk

# GDAL before 3.11 cannot read Zarr's third format.
_FORMAT: Final = 2


@dataclass(frozen=True)
class ZarrStore:
    path: Path

    def write_frame(self, group: str, frame: xr.Dataset) -> None:
        encoding = {name: {**value.encoding, "compressors": [CODEC]} for name, value in frame.variables.items()}
        frame.to_zarr(self.path, group=group, mode="a", zarr_format=_FORMAT, consolidated=False, encoding=encoding)

    def write_bands(self, group: str, bands: list[xr.DataArray], storages: list[Storage], advance: Advance) -> int:
        """Return how many values had to be clipped."""
        folder, each = self.path / group.strip("/"), planes_of(bands)
        for band in bands:
            (folder / str(band.name)).mkdir(parents=True)
        prefixes = tuple(f"{band.name}/" + "".join(f"{number}." for number in index) for band, index in each)
        height, width = (min(size, BLOCK_SIDE) for size in bands[0].shape[-2:])
        planes, sizes = Planes(list(map(lazy_pixels, bands)), storages, False), {}
        with planes.encode(ChunkEncoder(folder, prefixes, (height, width)), advance) as products:
            for key, chunk in (item for made in products for item in made.items()):
                sizes[key] = chunk if isinstance(chunk, int) else write_chunk(folder / key, chunk)
        _check_chunks(folder, bands, sizes)
        for (band, index), storage in zip(each, planes.storages, strict=True):
            if not any(index):
                _describe(folder / str(band.name), band, storage, (*[1] * len(index), height, width))
        return planes.clipped

    def finish(self) -> None:
        zarr.consolidate_metadata(str(self.path), zarr_format=_FORMAT)


def _check_chunks(folder: Path, bands: list[xr.DataArray], sizes: dict[str, int]) -> None:
    """A chunk that was lost would read as nodata. A worker that was killed may have left half of one aside."""
    for aside in (path for band in bands for path in (folder / str(band.name)).glob(".*")):
        aside.unlink(missing_ok=True)
    for key, size in sizes.items():
        if not (folder / key).exists() or (folder / key).stat().st_size != size:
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
