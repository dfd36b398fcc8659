"""PNG. It has no parts that workers could make apart, so GDAL compresses it here, from a plain tiled copy."""

from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import DTypeLike
from xxhash import xxh3_64_intdigest

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Layer, bands, lazy_pixels, pixel_shape
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.upstream.rasterio import gdal_failures, is_gdal_error
from geonorm_dask.io.writers.encoding import PLAIN_BYTES, Place, Plain, Planes
from geonorm_dask.io.writers.progress import Advance
from geonorm_dask.io.writers.raster_metadata import georeferencing, write_metadata
from geonorm_dask.io.writers.spool import Spool, Spooled, spool_beside
from geonorm_dask.io.writers.staging import check_free_space
from geonorm_dask.io.writers.storage import Storage, common_storages
from geonorm_dask.io.writers.verifying import IncompleteError

_GDAL_CACHE_BYTES = 192 * 2**20
_TYPES = ("uint8", "uint16")


def write_png(layer: Layer, path: Path, dtype: DTypeLike | None, advance: Advance) -> int:
    """Return how many values had to be clipped."""
    arrays, terms = list(bands(layer)), georeferencing(layer)
    storages = common_storages(arrays, dtype)
    _check(len(storages), dtype)
    if stretch := storages[0].dtype.name not in _TYPES:
        floats = np.result_type(*(array.dtype for array in arrays))
        storages = [Storage(floats, floats.type(np.nan))] * len(storages)
    check_free_space(path.parent, sum(array.size for array in arrays) * (storages[0].dtype.itemsize + 1))
    planes = Planes([lazy_pixels(array) for array in arrays], storages, False, PLAIN_BYTES)
    tiled = path.parent.parent / "tiled.tif"
    with spool_beside(path) as spool, rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES, GDAL_PAM_ENABLED="YES"):
        with planes.encode(Plain(), advance) as products:
            blocks = {place: spool.add(block) for made in products for place, block in made.items()}
        storages = [_stretched(spool, blocks)] * len(storages) if stretch else planes.storages
        _write_tiles(tiled, layer, terms, storages, spool, blocks)
        _convert(tiled, path)
    if not path.with_name(f"{path.name}.aux.xml").exists():
        raise IncompleteError("its .aux.xml could not be made")
    return planes.clipped


def _check(count: int, dtype: DTypeLike | None) -> None:
    if count not in (1, 3):
        raise GeonormError(f"A PNG holds one band or three, not {count}. Choose some with --bands, or write .tif.")
    if dtype is not None and np.dtype(dtype).name not in _TYPES:
        raise GeonormError(f"A PNG holds uint8 or uint16, not {dtype}. Write .tif instead.")


def _stretched(spool: Spool, blocks: dict[Place, Spooled]) -> Storage:
    """The whole range of values on 1 to 255, with 0 for nodata."""
    ends = [extreme.reduce(spool.read(block), axis=None) for block in blocks.values() for extreme in (np.fmin, np.fmax)]
    lowest, highest = (float(np.nan_to_num(extreme.reduce(ends))) for extreme in (np.fmin, np.fmax))
    scale = (highest - lowest) / 254 or 1.0
    return Storage(np.dtype(np.uint8), np.uint8(0), scale, lowest - scale)


def _write_tiles(
    path: Path,
    layer: Layer,
    terms: dict[str, object],
    storages: list[Storage],
    spool: Spool,
    blocks: dict[Place, Spooled],
) -> None:
    (height, width), written = pixel_shape(layer), []
    profile = {"count": len(storages), "dtype": storages[0].dtype, "nodata": storages[0].fill, **terms}
    profile |= {"tiled": True, "interleave": "band", "BIGTIFF": "YES", "photometric": "MINISBLACK"}
    with rasterio.open(path, "w", driver="GTiff", height=height, width=width, **profile) as dataset:
        write_metadata(dataset, layer, storages)
        for (plane, *corner), block in sorted(blocks.items()):
            if (numbers := spool.read(block)).dtype.kind == "f":
                storages[plane].pack(numbers, numbers := np.empty(numbers.shape, np.uint8))
            window = tuple(
                (n * BLOCK_SIDE, n * BLOCK_SIDE + size) for n, size in zip(corner, numbers.shape, strict=True)
            )
            dataset.write(numbers, plane + 1, window=window)
            written.append((plane + 1, window, xxh3_64_intdigest(numbers.data)))
    # A tile that was lost here would become a sound tile of nodata, which no later check could tell.
    with rasterio.open(path) as dataset:
        if any(xxh3_64_intdigest(dataset.read(band, window=window).data) != digest for band, window, digest in written):
            raise IncompleteError("its working copy lost some pixels")


def _convert(source: Path, path: Path) -> None:
    """GDAL goes on after some failures, and rasterio only logs them."""
    with gdal_failures() as failures:
        rasterio.shutil.copy(source, path, driver="PNG", WRITE_METADATA_AS_TEXT="YES", ZLEVEL=3)
    for failure in failures:
        # rasterio raises a SystemError if GDAL gives no reason.
        if not (is_gdal_error(failure) or isinstance(failure, SystemError)):
            raise failure
    if failures:
        raise IncompleteError(str(failures[0])) from failures[0]
