"""Opening whatever GDAL reads, plain pictures included."""

import json
import math
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from geonorm_dask.core.decoding import FILL_KEYS, PACKING_KEYS, RANGE_KEYS, Decoding
from geonorm_dask.core.errors import GeonormError, check_format_version
from geonorm_dask.core.images import Encoding, Layer, bands, keeping_nodata
from geonorm_dask.core.limits import check_size
from geonorm_dask.core.thinning import Thinner, offer
from geonorm_dask.core.types import ChunkSize, Content
from geonorm_dask.io.files import File
from geonorm_dask.io.formats.attributes import FORMAT_VERSION, VERSION_KEY
from geonorm_dask.io.formats.raster_layout import LAYOUT_KEY, Plane, restore_geometry, restore_layout
from geonorm_dask.io.readers.raster_blocks import Reading, is_complex, lazy_planes, plan_reading
from geonorm_dask.io.readers.raster_geometry import Placing, read_placement
from geonorm_dask.io.readers.raster_pixels import open_raster
from geonorm_dask.io.remote.location import Remote

_COLOURS = ("red", "green", "blue")
# Tags that the geometry or the decoding has used up, or that GDAL gives no meaning, and that we would apply later.
_RESERVED_TAGS = (
    *("AREA_OR_POINT", "NODATA_VALUES", "scales", "offsets", *FILL_KEYS, *PACKING_KEYS, *RANGE_KEYS),
    *(VERSION_KEY, LAYOUT_KEY),
)


def read_raster(path: File, chunks: ChunkSize, placing: Placing, nodata: Sequence[float]) -> Layer:
    with open_raster(path if isinstance(path, Remote) else str(path)) as dataset:
        _check_contents(path, dataset)
        tags, known = dataset.tags(), read_placement(path, dataset, placing)
        grid = known.geometry and known.geometry.map_grid
        table = _colour_table(dataset)
        # A palette is a picture's colours, but a map's classes.
        reading = plan_reading(path, dataset, None if table is None or grid else _palette(table), nodata)
        pixels, thinner = lazy_planes(reading, dataset, chunks)
        planes, names = _planes(dataset, reading), _band_names(dataset, reading)
    if VERSION_KEY in tags:
        check_format_version(str(path), tags[VERSION_KEY], FORMAT_VERSION)
    attributes: Content = {key: value for key, value in tags.items() if key not in _RESERVED_TAGS}
    if table is not None and reading.palette is None:
        attributes["colormap"] = table.ravel().tolist()
    layout = json.loads(tags[LAYOUT_KEY]) if LAYOUT_KEY in tags else {}
    if layout and (restored := restore_layout(layout, pixels, planes, known, attributes)) is not None:
        return _with_thinning(restored, thinner)

    if len(units := {plane.units for plane in planes}) == 1 and (unit := units.pop()):
        attributes["units"] = unit
    array = xr.DataArray(pixels, dims=("band", "y", "x"), coords={"band": names}, attrs=attributes)
    array.name = None  # xarray has taken the Dask array's
    array = array.squeeze("band", drop=True) if len(names) == 1 else array
    array.encoding = planes[0].encoding if len({repr(plane.encoding) for plane in planes}) == 1 else {}
    return _with_thinning(restore_geometry(layout, array, known), thinner)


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


def _check_contents(path: File, dataset: DatasetReader) -> None:
    if dataset.count == 0:
        raise GeonormError(f"{path} holds no raster of its own, only {len(dataset.subdatasets)} subdatasets.")
    check_size(path, dataset.shape)
    if is_complex(dataset) and dataset.count > 1:
        raise GeonormError(f"{path} holds {dataset.count} complex bands. Give a file with one.")


def _colour_table(dataset: DatasetReader) -> np.ndarray | None:
    """Red, green, blue and opacity of each index."""
    if dataset.colorinterp[0] != ColorInterp.palette:
        return None
    colours = dataset.colormap(1)
    return np.array([colours[index] for index in sorted(colours)])


def _palette(table: np.ndarray) -> np.ndarray:
    """A look-up row for each output band: one if all the colours are grey."""
    colours = np.where(table[:, 3] == 0, np.nan, table[:, :3].T).astype(np.float32)
    return colours[:1] if (table[:, :3] == table[:, :1]).all() else colours


def _band_names(dataset: DatasetReader, reading: Reading) -> Sequence[str | int]:
    if is_complex(dataset):
        return ["i", "q"]
    if reading.palette is not None:
        return list(_COLOURS[: len(reading.palette)])
    descriptions, kinds = dataset.descriptions, dataset.colorinterp
    described = [descriptions[index - 1] for index in reading.indexes]
    if all(described) and len(set(described)) == len(described):
        return described
    colours = [kinds[index - 1].name for index in reading.indexes]
    return colours if sorted(colours) == sorted(_COLOURS) else list(reading.indexes)


def _planes(dataset: DatasetReader, reading: Reading) -> list[Plane]:
    descriptions, units = dataset.descriptions, dataset.units
    places = [index - 1 for index in np.resize(reading.indexes, len(reading.decodings))]
    return [
        Plane(descriptions[place] or "", units[place] or "", _encoding(decoding, reading, is_complex(dataset)))
        for place, decoding in zip(places, reading.decodings, strict=True)
    ]


def _encoding(decoding: Decoding, reading: Reading, in_parts: bool) -> Encoding:
    storage: Encoding = {"dtype": decoding.stored}
    # Under a mask, or in one part of a complex number, a valid pixel may have the nodata value.
    if decoding.fills and not in_parts and (reading.source.by_band or not reading.source.masked):
        storage["_FillValue"] = decoding.fills[0]
    if decoding.packed:
        storage.update(scale_factor=decoding.scale, add_offset=decoding.offset)
    return keeping_nodata(storage) if reading.masks or decoding.fills or decoding.stored.kind == "f" else storage
