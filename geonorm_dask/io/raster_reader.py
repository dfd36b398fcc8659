"""Opening whatever GDAL reads, plain pictures included."""

import json
import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.task_spec import Task
from rasterio.enums import ColorInterp, MaskFlags

from geonorm_dask.core.blocks import Window, edges
from geonorm_dask.core.errors import GeonormError, check_format_version
from geonorm_dask.core.images import Layer, bands
from geonorm_dask.core.limits import BLOCK_SIDE, PLANES_PER_TASK, check_size
from geonorm_dask.core.thinning import Thinner, every, offer
from geonorm_dask.geometry import crs
from geonorm_dask.geometry.grid import Grid
from geonorm_dask.geometry.metadata import with_geometry
from geonorm_dask.geometry.rpc import RpcView
from geonorm_dask.geometry.swath import Swath, swath_of_control_points
from geonorm_dask.io.attributes import FORMAT_VERSION, VERSION_KEY
from geonorm_dask.io.raster_layout import LAYOUT_KEY, restore_layout
from geonorm_dask.io.raster_pixels import RasterSource, open_raster
from geonorm_dask.io.remote import Remote, stamp_of
from geonorm_dask.io.rpc_files import read_rpc, rpc_of_gdal

_SEQUENTIAL_DRIVERS = ("PNG", "JPEG", "GIF", "BIGGIF", "WEBP")
_COLOURS = ("red", "green", "blue")


@dataclass(frozen=True)
class _Decoding:
    """From stored numbers to floats. Each tuple has one entry for each band of the file."""

    dtype: np.dtype
    fills: tuple[float | None, ...]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    palette: np.ndarray | None


def read_raster(path: Path, chunks: Any, rpc: Path | None = None) -> Layer:
    with open_raster(path if isinstance(path, Remote) else str(path)) as dataset:
        _check_contents(path, dataset)
        tags, grid = dataset.tags(), None if rpc else _grid(dataset)
        geometry = grid or _sensor_geometry(path, dataset, rpc)
        kinds = dict(zip(dataset.indexes, dataset.colorinterp, strict=True))
        indexes = [index for index, kind in kinds.items() if kind != ColorInterp.alpha] or [1]
        table = _colour_table(dataset)
        # A palette is a picture's colours, but a map's classes.
        palette = None if table is None or grid else _palette(table)
        pixels, thinner = _lazy_pixels(path, dataset, indexes, palette, chunks)
        names = _band_names(dataset, indexes) if palette is None else list(_COLOURS[: len(palette)])
        encodings = [_storage(dataset, index, palette) for index in indexes]
        units = {dataset.units[index - 1] for index in indexes}
    if VERSION_KEY in tags:
        check_format_version(str(path), tags[VERSION_KEY], FORMAT_VERSION)
    if LAYOUT_KEY in tags and rpc is None:
        restored = restore_layout(json.loads(tags[LAYOUT_KEY]), pixels, encodings, grid)
        if restored is not None:
            return _with_thinning(restored, thinner)

    attributes: dict[str, Any] = {key: value for key, value in tags.items() if key not in _RESERVED_TAGS}
    if len(units) == 1 and (unit := units.pop()):
        attributes["units"] = unit
    if table is not None and palette is None:
        attributes["colormap"] = table.ravel().tolist()
    array = xr.DataArray(pixels, dims=("band", "y", "x"), coords={"band": names}, attrs=attributes)
    array.name = None  # xarray has taken the Dask array's
    array = array.squeeze("band", drop=True) if len(names) == 1 else array
    array.encoding = encodings[0] if all(encoding == encodings[0] for encoding in encodings) else {}
    return _with_thinning(with_geometry(array, geometry), thinner)


def _with_thinning(layer: Layer, thinner: Thinner) -> Layer:
    """The layer's bands are the file's planes in turn."""
    start = 0
    for band in bands(layer):
        planes = slice(start, start := start + math.prod(band.shape[:-2]))
        offer(band.data, partial(_thinned_band, thinner, planes, band.shape[:-2]))
    return layer


def _thinned_band(thinner: Thinner, planes: slice, leading: tuple[int, ...], step: int) -> da.Array:
    pixels = thinner(step)[planes]
    return pixels.reshape(*leading, *pixels.shape[1:]) if leading else pixels[0]


# Tags that the geometry or the decoding has used up, and that would otherwise be applied again.
_RESERVED_TAGS = (
    *("AREA_OR_POINT", "_FillValue", "_Unsigned", "missing_value", "nodata", "scale_factor", "add_offset"),
    *(VERSION_KEY, LAYOUT_KEY),
)


def _check_contents(path: Path, dataset: Any) -> None:
    if dataset.count == 0:
        raise GeonormError(f"{path} holds no raster of its own, only {len(dataset.subdatasets)} subdatasets.")
    check_size(path, dataset.shape)
    if _is_complex(dataset) and dataset.count > 1:
        raise GeonormError(f"{path} holds {dataset.count} complex bands. Give a file with one.")


def _is_complex(dataset: Any) -> bool:
    """One complex band opens as its two parts, which can be saved and resampled like any others."""
    return any(dtype.startswith("complex") for dtype in dataset.dtypes)


def _grid(dataset: Any) -> Grid | None:
    if not dataset.crs or dataset.transform.is_identity:
        return None
    return Grid(crs.to_wkt(dataset.crs), tuple(dataset.transform)[:6], dataset.shape)


def _sensor_geometry(path: Path, dataset: Any, rpc: Path | None) -> RpcView | Swath | None:
    if rpc is None and dataset.rpcs:
        return RpcView(rpc_of_gdal(dataset.rpcs), dataset.shape)
    beside = () if isinstance(path, Remote) else (path.with_suffix(suffix) for suffix in (".geom", ".GEOM"))
    if rpc := rpc or next((file for file in beside if file.exists()), None):
        # A crop keeps its full image's RPC, and a geotransform with no CRS then holds its place in that image.
        a, b, c, d, e, f = tuple(dataset.transform)[:6]
        cropped = not dataset.crs and b == d == 0 and min(a, e) > 0
        crop = ((f + e / 2 - 0.5, c + a / 2 - 0.5), (e, a)) if cropped else ((0.0, 0.0), (1.0, 1.0))
        return RpcView(read_rpc(rpc), dataset.shape, *crop)
    points, system = dataset.gcps
    if not points or not system:
        return None
    rows, columns, x, y = np.array([(point.row - 0.5, point.col - 0.5, point.x, point.y) for point in points]).T
    ground = crs.transform(crs.to_wkt(system), crs.LONGITUDE_LATITUDE, x, y)
    return swath_of_control_points(np.column_stack([rows, columns, *ground]), dataset.shape)


def _colour_table(dataset: Any) -> np.ndarray | None:
    """Red, green, blue and opacity of each index."""
    if dataset.colorinterp[0] != ColorInterp.palette:
        return None
    colours = dataset.colormap(1)
    return np.array([colours[index] for index in sorted(colours)])


def _palette(table: np.ndarray) -> np.ndarray:
    """A look-up row for each output band: one if all the colours are grey."""
    colours = np.where(table[:, 3] == 0, np.nan, table[:, :3].T).astype(np.float32)
    return colours[:1] if (table[:, :3] == table[:, :1]).all() else colours


def _band_names(dataset: Any, indexes: list[int]) -> list[Any]:
    if _is_complex(dataset):
        return ["i", "q"]
    described = [dataset.descriptions[index - 1] for index in indexes]
    if all(described) and len(set(described)) == len(described):
        return described
    colours = [dataset.colorinterp[index - 1].name for index in indexes]
    return colours if sorted(colours) == sorted(_COLOURS) else list(indexes)


def _storage(dataset: Any, index: int, palette: np.ndarray | None) -> dict[str, Any]:
    if palette is not None:
        return {"dtype": np.dtype(np.uint8)}
    if _is_complex(dataset):
        return {"dtype": np.dtype(np.int16 if dataset.dtypes[0].endswith("int16") else np.float32)}
    storage: dict[str, Any] = {"dtype": np.dtype(dataset.dtypes[index - 1])}
    fill, scale, offset = (values[index - 1] for values in (dataset.nodatavals, dataset.scales, dataset.offsets))
    if fill is not None and np.isfinite(fill) and not _has_mask(dataset):
        storage["_FillValue"] = fill
    if scale != 1 or offset != 0:
        storage.update(scale_factor=scale, add_offset=offset)
    return storage


def _has_mask(dataset: Any) -> bool:
    return MaskFlags.per_dataset in dataset.mask_flag_enums[0]


def _block_shape(dataset: Any, sequential: bool) -> tuple[int, int]:
    """Whole blocks of the file, about a million pixels together."""
    if sequential:
        return BLOCK_SIDE, BLOCK_SIDE
    height, width = dataset.block_shapes[0]
    columns = max(round(BLOCK_SIDE / width), 1) * width
    return max(round(BLOCK_SIDE**2 / columns / height), 1) * height, columns


def _lazy_pixels(
    path: Path, dataset: Any, indexes: list[int], palette: np.ndarray | None, chunks: Any
) -> tuple[da.Array, Thinner]:
    one_strip = dataset.block_shapes[0][0] * dataset.block_shapes[0][1] > 16 * BLOCK_SIDE**2
    sequential = dataset.driver in _SEQUENTIAL_DRIVERS or (
        one_strip and len(set(dataset.dtypes)) == 1 and not _is_complex(dataset)
    )
    source = RasterSource(
        path if isinstance(path, Remote) else str(path), stamp_of(path), _has_mask(dataset), sequential
    )
    # A picture's transparent colour is a mask over all bands, not a nodata value in each, unless we wrote it.
    fills = (
        (None,) * dataset.count
        if "NODATA_VALUES" in dataset.tags() and VERSION_KEY not in dataset.tags()
        else dataset.nodatavals
    )
    dtype = np.dtype(np.float32) if _is_complex(dataset) else np.result_type(*dataset.dtypes, np.float32)
    decoding = _Decoding(dtype, fills, dataset.scales, dataset.offsets, palette)

    count = len(indexes) * (1 + _is_complex(dataset)) if palette is None else len(palette)
    together = PLANES_PER_TASK if len(set(dataset.dtypes)) == 1 else 1
    sides = normalize_chunks(chunks or _block_shape(dataset, sequential), dataset.shape)
    read = partial(_blocks, source, decoding, indexes, normalize_chunks(together, (count,))[0])
    shape = dataset.shape

    def thinner(step: int) -> da.Array:
        sizes = [len(range(size)[every(step, size)]) for size in shape]
        return read(normalize_chunks(max(4 * BLOCK_SIDE // step, 1), sizes), shape, step)

    return read(sides, shape, 1), thinner


def _blocks(
    source: RasterSource,
    decoding: _Decoding,
    indexes: list[int],
    groups: tuple[int, ...],
    sides: Any,
    shape: tuple[int, int],
    step: int,
) -> da.Array:
    layout = (groups, *sides)
    name, graph = f"open-{tokenize(source, decoding, layout, step)}", {}
    # GDAL takes the middle of each step by itself.
    first = np.repeat([every(step, size).start * source.sequential for size in shape], 2)
    for spans in product(*(enumerate(pairwise(edges(sizes))) for sizes in layout)):
        key, (planes, rows, columns) = (name, *(number for number, _ in spans)), (span for _, span in spans)
        window = Window(*(np.array([*rows, *columns]) * step + first).tolist()).intersection(Window.whole(shape))
        graph[key] = Task(key, _read_block, source, decoding, indexes[slice(*planes)], window, step)
    return da.Array(graph, name, layout, meta=np.empty((0, 0, 0), decoding.dtype))


def _read_block(source: RasterSource, decoding: _Decoding, indexes: list[int], window: Window, step: int) -> np.ndarray:
    stored, missing = source.read(indexes, window, step)
    if decoding.palette is not None:
        values = decoding.palette.take(stored[0], axis=1, mode="clip")
    elif stored.dtype.kind == "c":
        values = np.concatenate([stored.real, stored.imag]).astype(decoding.dtype)
        if decoding.fills[0] is not None:
            values[:, stored[0] == decoding.fills[0]] = np.nan
    else:
        values = stored.astype(decoding.dtype)
        for plane, numbers, index in zip(values, stored, indexes, strict=True):
            fill, scale, offset = (decoding.fills[index - 1], decoding.scales[index - 1], decoding.offsets[index - 1])
            if fill is not None:
                with np.errstate(over="ignore"):  # a nodata value may not fit the stored type
                    plane[numbers == fill] = np.nan
            if scale != 1 or offset != 0:
                plane[...] = plane * np.float64(scale) + offset
        if stored.dtype.kind == "f":
            values[np.isinf(values)] = np.nan
    if missing is not None:
        values[:, missing] = np.nan
    return values
