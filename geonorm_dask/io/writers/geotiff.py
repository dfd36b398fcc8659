"""Cloud-optimised GeoTIFF. Workers make its tiles, and the calling process only puts their bytes in order.

So the file has one writer, and workers need no share of its disk. The format wants the smallest overview first, and
a tile's size is known only once it is made, so the tiles wait in a spool until all are there.
"""

import math
import struct
import uuid
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from dask.task_spec import DataNode, Task
from numpy.typing import DTypeLike
from xxhash import xxh3_64_intdigest

from geonorm_dask.core.blocks import Window, tiles
from geonorm_dask.core.cluster import current_client
from geonorm_dask.core.images import Layer, bands, holds_classes, lazy_pixels, pixel_shape
from geonorm_dask.core.limits import BLOCK_SIDE, PLANES_PER_TASK
from geonorm_dask.core.scheduling.jobs import Bundle, Upstream
from geonorm_dask.core.scheduling.regions import Plan, Region
from geonorm_dask.core.scheduling.running import run_bundles
from geonorm_dask.io.writers.encoding import Packed, Place, Planes
from geonorm_dask.io.writers.progress import Advance
from geonorm_dask.io.writers.raster_metadata import georeferencing, write_metadata
from geonorm_dask.io.writers.spool import Spool, Spooled, spool_beside, write_whole
from geonorm_dask.io.writers.storage import Storage, common_storages
from geonorm_dask.io.writers.tiff_directories import Fields, Level, head, read_fields
from geonorm_dask.io.writers.tiff_tiles import TILE, Run, TileEncoder, Tiles, level_shapes
from geonorm_dask.io.writers.verifying import IncompleteError

# The last overviews are made here once they are down to this many blocks, which is quicker than sending them.
_FEW_BLOCKS = 2


def write_geotiff(layer: Layer, path: Path, dtype: DTypeLike | None, advance: Advance) -> int:
    """Return how many values had to be clipped."""
    arrays, terms, shapes = list(bands(layer)), georeferencing(layer), level_shapes(pixel_shape(layer))
    storages = common_storages(arrays, dtype)
    # A picture's bands lie pixel by pixel. Many bands lie apart, so that one can be made or read without the others.
    together = len(storages) <= PLANES_PER_TASK
    planes = Planes([lazy_pixels(array) for array in arrays], storages, together)
    classes, within = any(map(holds_classes, arrays)), _levels_within(planes.plan, shapes)
    with spool_beside(path) as spool:
        waiting = _Waiting(spool)
        encoder = TileEncoder(tuple(shapes), classes, 0, within, spool.folder if current_client() else None)
        with planes.encode(encoder, advance) as products:
            for made in products:
                waiting.add(made)
        while (first := encoder.first + encoder.count) < len(shapes):
            encoder = replace(encoder, first=first, count=min(len(shapes) - first, (BLOCK_SIDE // TILE).bit_length()))
            waiting.encode_rests(encoder, planes.storages[0].fill)
        fields = _described(layer, path, terms, planes.storages)
        waiting.write(path, head(fields, waiting.levels(shapes), storages[0].dtype.kind == "f", together))
    if terms.get("transform") is not None:
        with rasterio.open(path) as dataset:
            if not dataset.crs:  # one that a TIFF cannot hold is in a sidecar, and GDAL says nothing if that fails
                raise IncompleteError("its CRS could not be written")
    return planes.clipped


def _levels_within(plan: Plan, shapes: list[tuple[int, int]]) -> int:
    """How many levels have tiles that each lie within one region."""
    sides = [size * BLOCK_SIDE for size, whole in zip(plan.size, shapes[0], strict=True) if size * BLOCK_SIDE < whole]
    return min([len(shapes), *((side // TILE).bit_length() for side in sides)])


def _described(layer: Layer, path: Path, terms: dict[str, object], storages: list[Storage]) -> Fields:
    """GDAL words the position and the metadata, in a file of one pixel. Any sidecar of that file stays."""
    profile = {"count": len(storages), "dtype": storages[0].dtype, "nodata": storages[0].fill, **terms}
    options = {"photometric": "MINISBLACK", "endianness": "LITTLE", "bigtiff": "NO"}
    with (
        rasterio.Env(GDAL_PAM_ENABLED="YES"),
        rasterio.open(path, "w", driver="GTiff", width=1, height=1, **profile, **options) as dataset,
    ):
        write_metadata(dataset, layer, storages)
    try:
        return read_fields(path.read_bytes())
    except (struct.error, KeyError) as error:
        raise IncompleteError("its metadata could not be written") from error


class _Placed(NamedTuple):
    run: Run
    name: str | None
    start: int


class _Waiting:
    """Tiles, and the rests from which later levels are made. What comes again for a place replaces what was there."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._runs: dict[tuple[int, ...], _Placed] = {}
        self._rests: dict[tuple[int, Window], Spooled] = {}

    def add(self, made: Tiles) -> None:
        name, start = (
            (made.content, 0) if isinstance(made.content, str) else (None, self._spool.add(made.content).start)
        )
        for run in made.runs:
            self._runs[-run.level, run.group, run.row, run.column] = _Placed(run, name, start)
            start += sum(run.sizes)
        for group, top, left, numbers in made.rests:
            window = Window(top, top + numbers.shape[1], left, left + numbers.shape[2])
            self._rests[group, window] = self._spool.add(numbers)

    def encode_rests(self, encoder: TileEncoder, fill: np.generic | None) -> None:
        rests, self._rests, name = self._rests, {}, f"overviews-{uuid.uuid4().hex}"
        shape = max(window.bottom for _, window in rests), max(window.right for _, window in rests)
        tasks = (
            Task((name, *place), _encode_rest, DataNode(None, (encoder, Packed(numbers, fill, False), place)))
            for place, numbers in self._blocks(rests, shape)
        )
        if len(tiles(shape)) * len({group for group, _ in rests}) <= _FEW_BLOCKS:
            results = (task() for task in tasks)
        else:
            results = (
                made
                for _, made in run_bundles(Upstream({}), (Bundle(task.key, {task.key: task}, []) for task in tasks))
            )
        for made in results:
            self.add(made)

    def _blocks(
        self, rests: dict[tuple[int, Window], Spooled], shape: tuple[int, int]
    ) -> Iterator[tuple[Place, np.ndarray]]:
        parts = defaultdict(list)
        for (group, window), piece in rests.items():
            rows, columns = (
                range(low // BLOCK_SIDE, math.ceil(high / BLOCK_SIDE)) for low, high in (window[:2], window[2:])
            )
            for place in product([group], rows, columns):
                parts[place].append((window, piece))
        for (group, row, column), pieces in sorted(parts.items()):
            block = Window(*(edge * BLOCK_SIDE for edge in (row, row + 1, column, column + 1))).intersection(
                Window.whole(shape)
            )
            numbers = np.empty((pieces[0][1].shape[0], *block.shape), pieces[0][1].dtype)
            for window, piece in pieces:
                shared = window.intersection(block)
                numbers[shared.within(block)] = self._spool.read(piece)[shared.within(window)]
            yield (group, row, column), numbers

    def _in_order(self) -> list[_Placed]:
        return [self._runs[key] for key in sorted(self._runs)]

    def levels(self, shapes: list[tuple[int, int]]) -> list[Level]:
        sizes: list[list[int]] = [[] for _ in shapes]
        for run, *_ in self._in_order():
            sizes[run.level] += run.sizes
        return [Level(shape, np.array(own, np.int64)) for shape, own in zip(shapes, sizes, strict=True)]

    def write(self, path: Path, start: bytes) -> None:
        """The file is read back, and must hold the very bytes that the workers made."""
        with path.open("w+b", buffering=0) as file:
            write_whole(file, start)
            for run, name, place in self._in_order():
                self._spool.copy(name, place, sum(run.sizes), file)
            file.seek(0)
            pieces = [
                (len(start), xxh3_64_intdigest(start)),
                *((sum(run.sizes), run.checksum) for run, *_ in self._in_order()),
            ]
            room = memoryview(bytearray(max(size for size, _ in pieces)))
            if any(xxh3_64_intdigest(room[: file.readinto(room[:size])]) != checksum for size, checksum in pieces):
                raise IncompleteError("it does not read back as it was written")


def _encode_rest(work: tuple[TileEncoder, Packed, Place]) -> Tiles:
    encoder, packed, place = work
    return encoder.job({place: encoder.block(packed, place)}, Region(*(range(start, start + 1) for start in place)))
