"""Is a finished file whole? GDAL and Pillow can lose a late write and say nothing, so drafts are read back.

Only the draft is looked at, whatever wrote it, and a piece at a time.
"""

import json
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from itertools import pairwise, product
from pathlib import Path
from xml.etree import ElementTree

import rasterio
from rasterio.io import DatasetReader

from geonorm_dask.core.upstream.xarray import netcdf_lock

_PIECE_BYTES = 2**16


class IncompleteError(OSError):
    """A file lacks part of what was written to it."""


def verify(draft: Path) -> None:
    """Raise an OSError, or GDAL's error, unless it is whole. Text needs no check: Python reports every failed write."""
    try:
        if (draft / ".zgroup").exists():
            _verify_zarr(draft)
        elif draft.is_file() and (check := _CHECKS.get(draft.suffix.lower())):
            check(draft)
        if (sidecar := draft.with_name(f"{draft.name}.aux.xml")).exists():
            ElementTree.parse(sidecar)
    except ElementTree.ParseError as error:
        raise IncompleteError("its .aux.xml is cut short") from error
    except (RuntimeError, ValueError, struct.error, zlib.error) as error:
        raise IncompleteError(f"it does not read back ({error})") from error


def _verify_tiff(path: Path) -> None:
    """It must have every tile, and overviews down to the size of one. Its writer has checked their bytes."""
    spans: list[tuple[int, int]] = []
    with rasterio.open(path) as dataset:
        levels = [{}, *({"overview_level": level} for level in range(len(dataset.overviews(1))))]
    for level in levels:
        with rasterio.open(path, **level) as part:
            spans += _tile_spans(part)
            last = part.shape, part.block_shapes[0]
    # A broken link between the levels would else pass for a file that has fewer.
    if any(size > tile for size, tile in zip(*last, strict=True)):
        raise IncompleteError("some of its overviews are missing")
    spans.sort()
    if any(end > start for (_, end), (start, _) in pairwise([*spans, (path.stat().st_size, 0)])):
        raise IncompleteError("a tile is cut short")


def _tile_spans(dataset: DatasetReader) -> Iterator[tuple[int, int]]:
    """Where each tile begins and ends. GDAL would read one that was never written as nodata."""
    rows, columns = (-(-size // tile) for size, tile in zip(dataset.shape, dataset.block_shapes[0], strict=True))
    planes = dataset.indexes if dataset.profile.get("interleave") == "band" else (1,)
    for plane, row, column in product(planes, range(rows), range(columns)):
        offset, length = (
            int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", plane) or 0) for item in ("OFFSET", "SIZE")
        )
        if not (offset and length):
            raise IncompleteError("a tile is missing")
        yield offset, offset + length


def _verify_png(path: Path) -> None:
    """Every chunk has its checksum, up to the one that ends the file."""
    with path.open("rb") as file:
        file.seek(8)
        kind = b""
        while kind != b"IEND":
            if len(head := file.read(8)) < 8:
                raise IncompleteError("it is cut short")
            length, kind = struct.unpack(">I4s", head)
            checksum = zlib.crc32(kind)
            for start in range(0, length, _PIECE_BYTES):
                checksum = zlib.crc32(file.read(min(_PIECE_BYTES, length - start)), checksum)
            if file.read(4) != checksum.to_bytes(4):
                raise IncompleteError("part of it is missing")


def _verify_jpeg(path: Path) -> None:
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 2, 0))
        if file.read() != b"\xff\xd9":
            raise IncompleteError("it is cut short")


def _verify_netcdf(path: Path) -> None:
    """HDF5 reports its failed writes, and refuses to open a file that is shorter than its header says."""
    import netCDF4  # as slow to load as Zarr, and a raster needs neither

    with netcdf_lock(), netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        groups = [file]
        for group in groups:
            groups += group.groups.values()
            for variable in group.variables.values():
                for corner in (0, -1) if variable.size else ():
                    variable[(corner,) * variable.ndim]


def _verify_zarr(path: Path) -> None:
    """Zarr reports its failed writes, and a chunk of nothing but nodata has no file, so a sample will do."""
    import zarr

    listed = json.loads((path / ".zmetadata").read_bytes())["metadata"]
    for name in listed:
        json.loads((path / name).read_bytes())
    for header in path.rglob(".zarray"):
        if header.relative_to(path).as_posix() not in listed:
            raise IncompleteError(f"{header.parent.name} is not in its list of arrays")
        array = zarr.open_array(str(header.parent), mode="r", zarr_format=2)
        chunks = sorted(header.parent.glob("[0-9]*"), key=lambda chunk: chunk.stat().st_size)
        for chunk in {*chunks[:1], *chunks[-1:]} if array.ndim else ():  # the shortest, and the longest
            array.blocks[tuple(map(int, chunk.name.split(".")))]


_CHECKS: dict[str, Callable[[Path], None]] = {
    **dict.fromkeys((".tif", ".tiff"), _verify_tiff),
    **dict.fromkeys((".jpg", ".jpeg"), _verify_jpeg),
    ".png": _verify_png,
    ".nc": _verify_netcdf,
}
