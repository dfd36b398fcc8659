"""The pixels of a GDAL raster as a lazy array of floats, masked as GDAL's raster model says."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.task_spec import Task, TaskRef
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.io import DatasetReader

from geonorm_dask.core.blocks import Window, edges
from geonorm_dask.core.decoding import Decoding
from geonorm_dask.core.gathering import fills_output, from_tasks
from geonorm_dask.core.limits import BLOCK_SIDE, PLANES_PER_TASK
from geonorm_dask.core.thinning import Thinner, every
from geonorm_dask.core.types import ChunkSize
from geonorm_dask.io.files import File
from geonorm_dask.io.formats.attributes import VERSION_KEY
from geonorm_dask.io.readers.raster_pixels import RasterSource
from geonorm_dask.io.remote.location import Remote, stamp_of

#: Stored numbers, and where a mask says that they are missing: in all planes, or in each.
Stored = tuple[np.ndarray, np.ndarray | None]

_SEQUENTIAL_DRIVERS = ("PNG", "JPEG", "GIF", "BIGGIF", "WEBP")
_INTERLEAVED_BYTES = 32 * 2**20
_WIDE_INTEGERS = ("int64", "uint64")


@dataclass(frozen=True)
class Reading:
    """`indexes` are the file's bands, and `decodings` belong to the planes that come of them.

    An `alpha` band that GDAL does not apply is read too. Bands that are `interleaved` are unpacked together.
    """

    source: RasterSource
    indexes: tuple[int, ...]
    decodings: tuple[Decoding, ...]
    dtype: np.dtype
    alpha: int | None
    one_type: bool
    interleaved: bool
    palette: np.ndarray | None

    @property
    def masks(self) -> bool:
        """Whether pixels may be missing for another reason than their value."""
        transparent = self.palette is not None and bool(np.isnan(self.palette).any())
        return self.source.masked or self.alpha is not None or transparent


def is_complex(dataset: DatasetReader) -> bool:
    """One complex band opens as its two parts, which can be saved and resampled like any others."""
    return any(dtype.startswith("complex") for dtype in dataset.dtypes)


def plan_reading(path: File, dataset: DatasetReader, palette: np.ndarray | None, nodata: Sequence[float]) -> Reading:
    kinds = dict(zip(dataset.indexes, dataset.colorinterp, strict=True))
    indexes = tuple(index for index, kind in kinds.items() if kind != ColorInterp.alpha) or (1,)
    flags = [own for index, own in enumerate(dataset.mask_flag_enums, 1) if index in indexes]
    one_type, wide = len(set(dataset.dtypes)) == 1, dataset.dtypes[0] in _WIDE_INTEGERS
    # A band with no flags has a mask of its own. A 64-bit nodata value is exact only within GDAL.
    by_band = any(not own or (wide and own == [MaskFlags.nodata]) for own in flags)
    one_strip = dataset.block_shapes[0][0] * dataset.block_shapes[0][1] > 16 * BLOCK_SIDE**2
    sequential = dataset.driver in _SEQUENTIAL_DRIVERS or (one_strip and one_type and not is_complex(dataset))
    source = RasterSource(
        path if isinstance(path, Remote) else str(path),
        stamp_of(path),
        by_band or MaskFlags.per_dataset in flags[0],
        sequential and not by_band,
        by_band,
    )
    # GDAL makes a mask only of an 8 or 16-bit alpha that follows one band or three, and only if there is no nodata.
    alpha = next((index for index in kinds if index not in indexes), None) if MaskFlags.alpha not in flags[0] else None
    decodings = [decoding.with_fills(nodata) for decoding in _decodings(dataset, indexes, palette)]
    dtype = np.dtype(np.float32) if is_complex(dataset) else np.result_type(*dataset.dtypes, np.float32)
    together = dataset.interleaving == Interleaving.pixel and one_type and not sequential
    interleaved = together and len(indexes) > PLANES_PER_TASK
    return Reading(source, indexes, tuple(decodings), dtype, alpha, one_type, interleaved, palette)


def _decodings(dataset: DatasetReader, indexes: tuple[int, ...], palette: np.ndarray | None) -> list[Decoding]:
    if palette is not None:
        return [Decoding(np.dtype(np.uint8), unpacked=True)] * len(palette)
    types, fills, scales, offsets = dataset.dtypes, dataset.nodatavals, dataset.scales, dataset.offsets
    ours = VERSION_KEY in dataset.tags()
    # A picture's transparent colour is a mask over all bands, not a nodata value in each, unless we wrote it.
    each = ours or "NODATA_VALUES" not in dataset.tags()
    found = []
    for place in (index - 1 for index in indexes):
        part = "int16" if types[place].endswith("int16") else "float32"
        marks = [fills[place]] if each and fills[place] is not None else []
        if ours and types[place] == "int64" and marks == [-9]:
            marks.append(np.iinfo(np.int64).min)  # GDAL reads -9 where format 1 may say -9.2e18
        stored = np.dtype(part if is_complex(dataset) else types[place])
        found.append(Decoding(stored, (), scales[place], offsets[place]).with_fills(marks))
    return found * (1 + is_complex(dataset))


def lazy_planes(reading: Reading, dataset: DatasetReader, chunks: ChunkSize) -> tuple[da.Array, Thinner]:
    shape = dataset.shape
    read = partial(_blocks, reading, shape)

    def thinner(step: int) -> da.Array:
        sizes = [len(range(size)[every(step, size)]) for size in shape]
        return read(normalize_chunks(max(4 * BLOCK_SIDE // step, 1), sizes), step)

    return read(normalize_chunks(chunks or _block_shape(reading, dataset), shape), 1), thinner


def _block_shape(reading: Reading, dataset: DatasetReader) -> tuple[int, int]:
    """Whole blocks of the file, about a million pixels together, or fewer if each holds very many bands."""
    if reading.source.sequential:
        return BLOCK_SIDE, BLOCK_SIDE
    height, width = dataset.block_shapes[0]
    pixel_bytes = dataset.count * reading.decodings[0].stored.itemsize if reading.interleaved else 1
    side = min(BLOCK_SIDE, (_INTERLEAVED_BYTES / pixel_bytes) ** 0.5)
    columns = max(round(side / width), 1) * width
    return max(round(side**2 / columns / height), 1) * height, columns


def _blocks(reading: Reading, shape: tuple[int, int], sides: tuple[tuple[int, ...], ...], step: int) -> da.Array:
    (groups,) = normalize_chunks(PLANES_PER_TASK if reading.one_type else 1, (len(reading.decodings),))
    name = f"open-{tokenize(reading, sides, step)}"
    graph: dict[tuple[str | int, ...], Task] = {}
    # GDAL takes the middle of each step by itself.
    first = np.repeat([every(step, size).start * reading.source.sequential for size in shape], 2)
    for (row, rows), (column, columns) in product(*(enumerate(pairwise(edges(sizes))) for sizes in sides)):
        window = Window(*(np.array([*rows, *columns]) * step + first).tolist()).intersection(Window.whole(shape))
        shared = (f"unpack-{name[5:]}", row, column)
        if reading.interleaved:
            graph[shared] = Task(shared, _read, reading, slice(None), window, step)
        for group, span in enumerate(pairwise(edges(groups))):
            key, planes = (name, group, row, column), slice(*span)
            if reading.interleaved:
                graph[key] = Task(key, _decode_part, reading, planes, TaskRef(shared))
            else:
                graph[key] = Task(key, _read_and_decode, reading, planes, window, step)
    return from_tasks(name, graph, (groups, *sides), reading.dtype, ())


def _read(reading: Reading, planes: slice, window: Window, step: int) -> Stored:
    indexes = list(reading.indexes[planes])
    if reading.alpha is None:
        return reading.source.read(indexes, window, step)
    if reading.one_type:
        stored, missing = reading.source.read([*indexes, reading.alpha], window, step)
        stored, alpha = stored[:-1], stored[-1]
        missing = missing[:-1] if missing is not None and missing.ndim == 3 else missing
    else:
        stored, missing = reading.source.read(indexes, window, step)
        alpha = reading.source.read([reading.alpha], window, step)[0][0]
    return stored, ~(alpha > 0) if missing is None else missing | ~(alpha > 0)


@fills_output
def _read_and_decode(
    reading: Reading, planes: slice, window: Window, step: int, output: np.ndarray | None = None
) -> np.ndarray:
    return _decode(reading, planes, *_read(reading, planes, window, step), output)


@fills_output
def _decode_part(reading: Reading, planes: slice, block: Stored, output: np.ndarray | None = None) -> np.ndarray:
    stored, missing = block
    own = missing[planes] if missing is not None and missing.ndim == 3 else missing
    return _decode(reading, planes, stored[planes], own, output)


def _decode(
    reading: Reading, planes: slice, stored: np.ndarray, missing: np.ndarray | None, values: np.ndarray | None
) -> np.ndarray:
    decodings = reading.decodings[planes]
    values = np.empty((len(decodings), *stored.shape[1:]), reading.dtype) if values is None else values
    if reading.palette is not None:
        stored = reading.palette.take(stored[0], axis=1, mode="clip")
    elif stored.dtype.kind == "c":
        # Nodata is a complex number, so it takes both parts or neither.
        blank = np.isin(stored[0], decodings[0].fills)
        missing = blank if missing is None else missing | blank
        stored = np.concatenate([stored.real, stored.imag])
        decodings = (Decoding(stored.dtype, (), decodings[0].scale, decodings[0].offset),) * 2
    for decoding, numbers, plane in zip(decodings, stored, values, strict=True):
        decoding.decode(numbers, plane)
    if missing is not None:
        np.copyto(values, np.nan, where=missing)
    return values
