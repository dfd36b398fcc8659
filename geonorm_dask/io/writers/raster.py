"""Cloud-optimised GeoTIFF and PNG. The calling process is the one writer, so workers need no shared disk."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from xxhash import xxh3_64_intdigest

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Layer, bands, holds_classes, lazy_pixels
from geonorm_dask.core.upstream.dask import CPU_COUNT
from geonorm_dask.core.upstream.rasterio import gdal_failures, is_gdal_error
from geonorm_dask.io.writers.raster_metadata import georeferencing, write_metadata
from geonorm_dask.io.writers.staging import check_free_space
from geonorm_dask.io.writers.storage import Storage, Survey, storage_of
from geonorm_dask.io.writers.streaming import Advance, Place, Spool, bounded_chunks, stream
from geonorm_dask.io.writers.verifying import IncompleteError

_TILE = 512
_GDAL_CACHE_BYTES = 192 * 2**20
_PNG_TYPES = ("uint8", "uint16")


def write_raster(layer: Layer, path: Path, dtype: Any, advance: Advance) -> int:
    """Return how many values had to be clipped."""
    arrays, png = list(bands(layer)), path.suffix.lower() == ".png"
    stack = bounded_chunks(da.concatenate([_planes(array) for array in arrays]))
    storages = _common_storage(arrays, dtype)
    if png:
        _check_png(len(stack), dtype)
    stretch = png and storages[0].dtype.name not in _PNG_TYPES
    surveyed = stretch or storages[0].fill is None
    check_free_space(path.parent, stack.size * (storages[0].dtype.itemsize + surveyed * stack.dtype.itemsize))

    blocks = stream(stack, advance)
    if surveyed:
        spool = Spool(path.parent.parent)
        storages = _settle(spool.fill(blocks), storages, stretch)
        blocks = spool.drain()
    # Neither format can be written in pieces, so the pieces go into a plain tiled file first.
    tiled = path.parent.parent / "tiled.tif"
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES, GDAL_PAM_ENABLED="YES"):
        clipped = _write_tiles(tiled, layer, stack.shape, storages, blocks)
        _convert(tiled, path, _final_options(png, arrays))
    if png and not path.with_name(f"{path.name}.aux.xml").exists():
        raise IncompleteError("its .aux.xml could not be made")
    return clipped


def _convert(source: Path, path: Path, options: dict[str, Any]) -> None:
    """GDAL goes on after some failures, such as one in its temporary overviews, and rasterio only logs them."""
    with gdal_failures() as failures:
        rasterio.shutil.copy(source, path, **options)
    for failure in failures:
        # rasterio raises a SystemError if GDAL gives no reason.
        if not (is_gdal_error(failure) or isinstance(failure, SystemError)):
            raise failure
    if failures:
        raise IncompleteError(str(failures[0])) from failures[0]


def _planes(array: xr.DataArray) -> da.Array:
    pixels = lazy_pixels(array)
    if pixels.ndim <= 3:
        return pixels[None] if pixels.ndim == 2 else pixels
    return da.concatenate([pixels[index] for index in np.ndindex(pixels.shape[:-3])])


def _common_storage(arrays: list[xr.DataArray], dtype: Any) -> list[Storage]:
    """One for each plane. A raster's bands share a type and a nodata value, but not their packing."""
    storages = [storage_of(array, dtype) for array in arrays for _ in range(math.prod(array.shape[:-2]))]
    common = np.result_type(*(storage.dtype for storage in storages))
    mixed = any(storage.dtype != common for storage in storages)
    if not mixed and len({str(storage.fill) for storage in storages}) == 1:
        return storages
    if common.kind == "f":
        return [Storage(common, np.nan)] * len(storages)
    return [replace(storage, dtype=common, fill=None) for storage in storages]


def _check_png(count: int, dtype: Any) -> None:
    if count not in (1, 3):
        raise GeonormError(f"A PNG holds one band or three, not {count}. Choose some with --bands, or write .tif.")
    if dtype is not None and np.dtype(dtype).name not in _PNG_TYPES:
        raise GeonormError(f"A PNG holds uint8 or uint16, not {dtype}. Write .tif instead.")


def _settle(blocks: Iterator[tuple[Place, np.ndarray]], storages: list[Storage], stretch: bool) -> list[Storage]:
    survey = Survey()
    for place, block in blocks:
        for plane, storage in zip(block, storages[place[0]], strict=True):
            survey.add(plane, storage)
    return [survey.stretched(np.dtype(np.uint8)) if stretch else survey.with_fill(storage) for storage in storages]


def _write_tiles(
    path: Path, layer: Layer, shape: tuple[int, ...], storages: list[Storage], blocks: Iterator[tuple[Place, Any]]
) -> int:
    profile = {"count": shape[0], "height": shape[1], "width": shape[2], **georeferencing(layer)}
    profile |= {"dtype": storages[0].dtype, "nodata": storages[0].fill, "interleave": "band", "BIGTIFF": "YES"}
    profile |= {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "photometric": "MINISBLACK"}
    clipped, written = 0, []
    with rasterio.open(path, "w", driver="GTiff", **profile) as dataset:
        write_metadata(dataset, layer, storages)
        for (planes, rows, columns), block in blocks:
            for index, plane in enumerate(block, planes.start):
                stored, count = storages[index].pack(plane)
                window = (rows.start, rows.stop), (columns.start, columns.stop)
                dataset.write(stored, index + 1, window=window)
                written.append((index + 1, window, xxh3_64_intdigest(np.ascontiguousarray(stored).data)))
                clipped += count
    # A tile that was lost here would become a sound tile of nodata, which no later check could tell.
    with rasterio.open(path) as dataset:
        if any(xxh3_64_intdigest(dataset.read(band, window=window).data) != digest for band, window, digest in written):
            raise IncompleteError("its working copy lost some pixels")
    return clipped


def _final_options(png: bool, arrays: list[xr.DataArray]) -> dict[str, Any]:
    if png:
        return {"driver": "PNG", "WRITE_METADATA_AS_TEXT": "YES", "ZLEVEL": 3}
    return {
        "driver": "COG",
        "COMPRESS": "DEFLATE",
        "LEVEL": 1,
        "PREDICTOR": "YES",
        "BLOCKSIZE": _TILE,
        "RESAMPLING": "NEAREST" if any(holds_classes(array) for array in arrays) else "AVERAGE",
        "BIGTIFF": "IF_SAFER",
        "NUM_THREADS": CPU_COUNT,
    }
