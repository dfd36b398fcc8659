"""Missing pixels that a file does not declare: the user's value or mask, and a collar that betrays them."""

import math
from collections.abc import Iterator
from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.blocks import Window, map_tiles
from geonorm_dask.core.decoding import DEFAULT_FILLS, storable
from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.core.images import (
    STORAGE_KEYS,
    Image,
    Layer,
    all_bands,
    bands,
    decoded,
    is_measurement,
    keeping_nodata,
    layers,
    lazy_pixels,
    map_layers,
    pixel_shape,
    storage_keys,
)
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.mapping import Mapping, Reprojection
from geonorm_dask.geometry.metadata import grid_of, raw_frame_of, read_geometry

# A collar is at least a strip of this many pixels, along one edge from a corner.
_STRIP = (3, 24)
# Of an interleaved file with more, even the corners would take long to read.
_MOST_PLANES = 32
# A middle with fewer different values is a mask or a drawing, where flat corners are no news.
_LEAST_VALUES = 6
# Like the ends of a type, -999 and below is hardly a measurement.
_USUAL_FILL = -999


def check_nodata(image: Image, nodata: float) -> None:
    types = [np.dtype(storage_keys(band).get("dtype", band.dtype)) for band in all_bands(image)]
    if np.isfinite(nodata) and not any(storable([nodata], stored) for stored in types):
        raise GeonormError(
            f"The image is stored as {types[0].name}, so no pixel can be {nodata:g}. "
            "Nodata is the stored number, before any scale and offset."
        )


def with_mask(image: Image, mask: Image) -> Image:
    """The image with NaN wherever the mask is 0, is missing itself, or does not reach."""
    if len(found := all_bands(mask)) != 1:
        raise GeonormError(f"The mask has {len(found)} variables. Give one.")
    values = lazy_pixels(decoded(found[0]))
    # A mask that was painted in colour keeps whatever is not black.
    kept = (abs(values) > 0).any(axis=tuple(range(values.ndim - 2))) if values.ndim > 2 else abs(values) > 0
    grid = grid_of(found[0])
    shapes = [pixel_shape(layer) for layer in layers(image)]

    def mask_layer(layer: Layer) -> Layer:
        own = _on_pixels(kept, _mapping(grid_of(layer), pixel_shape(layer), grid, kept.shape, shapes), layer)
        masked = {band.name: _masked(band, own) for band in bands(layer)}
        return masked[layer.name] if isinstance(layer, xr.DataArray) else layer.assign(masked)

    return map_layers(image, mask_layer)


def _masked(band: xr.DataArray, kept: da.Array) -> xr.DataArray:
    pixels = lazy_pixels(band)
    result = band.copy(deep=False, data=da.where(kept.rechunk(pixels.chunks[-2:]), pixels, pixels.dtype.type(np.nan)))
    others = {key: value for key, value in band.encoding.items() if key not in STORAGE_KEYS}
    result.encoding = others | keeping_nodata(storage_keys(band))
    return result


def _mapping(
    geometry: Grid | None,
    shape: tuple[int, int],
    grid: Grid | None,
    size: tuple[int, ...],
    shapes: list[tuple[int, int]],
) -> Mapping | None:
    """From a layer's pixels to the mask's. None if they are the same."""
    if geometry and grid:
        return None if geometry.matches(grid) else Reprojection(geometry, grid)
    if grid is not None:
        raise GeonormError("The mask is on a map grid and the image is not. Give a mask in the image's own pixels.")
    if size == shape:
        return None
    # The grids of a tree show one scene at several resolutions.
    if size in shapes and abs(size[0] / size[1] * shape[1] / shape[0] - 1) < 0.01:
        unit = [Grid.north_up(crs.LONGITUDE_LATITUDE, 0, 1, (1 / item[1], 1 / item[0]), item) for item in (shape, size)]
        return Reprojection(*unit)
    raise GeonormError(
        f"The mask has {size[0]} x {size[1]} pixels and the image {shape[0]} x {shape[1]}. "
        "They must be alike, unless both have a map grid."
    )


def _on_pixels(kept: da.Array, mapping: Mapping | None, layer: Layer) -> da.Array:
    if mapping is None:
        return kept
    windows: list[Window] = []

    def job(tile: Window) -> tuple[list[Window], tuple[Window, Window]]:
        windows.append(window := _window_under(mapping, tile, kept.shape))
        return [window if window.size else Window(0, 1, 0, 1)], (tile, window)

    # Smaller tiles under a finer mask, so that their windows stay small.
    shape = pixel_shape(layer)
    finer = max((_window_under(mapping, Window.whole(shape), kept.shape).size / (shape[0] * shape[1])) ** 0.5, 2)
    side = max(int(2 * BLOCK_SIDE / finer), 16)
    result = map_tiles("mask", [kept], partial(_nearest, mapping), job, shape, side, bool, identity=mapping)
    if not any(window.size for window in windows):
        raise GeonormError("The mask does not overlap the image, so it would leave nothing. Check its position.")
    return result


def _window_under(mapping: Mapping, tile: Window, shape: tuple[int, ...]) -> Window:
    samples = np.meshgrid(np.linspace(tile.top, tile.bottom, 65), np.linspace(tile.left, tile.right, 65))
    places = np.array(mapping.locate(samples[0] - 0.5, samples[1] - 0.5))
    if not np.isfinite(places).any():
        return Window(0, 0, 0, 0)
    # Between the samples a pixel may reach as far as from one to the next, and farther still beside a limb.
    steps = np.abs(np.concatenate([np.diff(places, axis=axis).ravel() for axis in (1, 2)]))
    margin = 2 + np.nanmax(steps, initial=0) * (1 if np.isfinite(places).all() else 4)
    lows, highs = np.nanmin(places, axis=(1, 2)) - margin, np.nanmax(places, axis=(1, 2)) + margin
    return Window(int(lows[0]), int(highs[0]) + 1, int(lows[1]), int(highs[1]) + 1).intersection(Window.whole(shape))


def _nearest(mapping: Mapping, kept: np.ndarray, places: tuple[Window, Window]) -> np.ndarray:
    tile, window = places
    pixels = np.mgrid[tile.top : tile.bottom, tile.left : tile.right].astype(np.float64)
    rows, columns = (np.floor(part + 0.5) for part in mapping.locate(*pixels))
    inside = (rows >= window.top) & (rows < window.bottom) & (columns >= window.left) & (columns < window.right)
    result = np.zeros(tile.shape, bool)
    result[inside] = kept[rows[inside].astype(int) - window.top, columns[inside].astype(int) - window.left]
    return result


def warn_of_collar(image: Image, name: str) -> None:
    """Reads the corners and the middle of the first bands, in this thread."""
    band = next(bands(layers(image)[0]))
    stored, geometry = storage_keys(band), read_geometry(band)
    dtype, fill = np.dtype(stored.get("dtype", band.dtype)), stored.get("_FillValue", np.nan)
    declared = np.isfinite(fill) and not ("source" in band.encoding and fill == DEFAULT_FILLS.get(dtype.name))
    # Space around a disk or beside a scan is flat, and is no collar.
    on_disk = geometry and (geometry.earth_view or raw_frame_of(band))
    if declared or on_disk or not is_measurement(band) or min(band.shape[-2:]) < 2 * _STRIP[1]:
        return
    if math.prod(band.shape[:-2]) > _MOST_PLANES:
        return
    pixels = lazy_pixels(band)[(0,) * (band.ndim - 3)][:3] if band.ndim > 2 else lazy_pixels(band)[None]
    *patches, middle = _patches(pixels)
    corners = da.compute(*patches, scheduler=dask.get)
    scale, offset = stored.get("scale_factor", 1), stored.get("add_offset", 0)
    numbers = [(value - offset) / scale for value in map(_flat_value, corners) if value is not None]
    numbers = [number if dtype.kind == "f" else round(number) for number in numbers]
    ends = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    suspects = [number for number in numbers if number in (0, ends.min, ends.max) or number <= _USUAL_FILL]
    could_be_disk = geometry is None and len(numbers) == 4
    if not suspects or could_be_disk:
        return
    if len(suspects) < 4 or len(np.unique(middle.compute(scheduler=dask.get))) >= _LEAST_VALUES:
        warn(
            f"{name} declares no nodata, but a corner of it is all {suspects[0]:.10g}, which will count as data. "
            f"If that is a collar, give --nodata {suspects[0]:.10g} (nodata={suspects[0]:.10g}); if not, --nodata nan."
        )


def _patches(pixels: da.Array) -> Iterator[da.Array]:
    """The four corners, each turned to be the first, and the middle."""
    side = _STRIP[1]
    for rows in (slice(side), slice(None, -side - 1, -1)):
        for columns in (slice(side), slice(None, -side - 1, -1)):
            yield pixels[:, rows, columns]
    yield pixels[0, *(slice(size // 2 - side, size // 2 + side) for size in pixels.shape[1:])]


def _flat_value(corner: np.ndarray) -> float | None:
    first, depth = corner[0, 0, 0], _STRIP[0]
    return float(first) if (corner[:, :depth] == first).all() or (corner[..., :depth] == first).all() else None
