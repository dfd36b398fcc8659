"""`warp`: the engine applied to xarray objects."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from geonorm_dask.core.errors import GeonormError, check_choice, warn
from geonorm_dask.core.images import (
    AnyImage,
    AnyLayer,
    Layer,
    bands,
    decoded,
    holds_classes,
    keeping_nodata,
    layers,
    lazy_pixels,
    map_layers,
    pixel_dimensions,
    storage_keys,
    with_history,
)
from geonorm_dask.core.thinning import every, offer, thinned
from geonorm_dask.core.types import ChunkSize, CrsLike, HeightSource, Like, Resolution
from geonorm_dask.core.upstream.xarray import is_loaded
from geonorm_dask.geometry.earth.crs import describe
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.mapping import Chain, Thinning, reprojection
from geonorm_dask.geometry.metadata import with_geometry
from geonorm_dask.warping.engines.base import Engine
from geonorm_dask.warping.engines.smooth import Warp
from geonorm_dask.warping.kernels.filters import BILINEAR, CUBIC, LANCZOS, METHODS, NEAREST
from geonorm_dask.warping.sources import Source
from geonorm_dask.warping.terrain import Terrain

RESAMPLING = ("auto", *METHODS)


def warp(
    data: AnyImage,
    like: Like | None = None,
    *,
    crs: CrsLike | None = None,
    resolution: Resolution = None,
    bounds: Sequence[float] | None = None,
    resampling: str = "auto",
    dem: HeightSource | None = None,
    geoid: HeightSource | None = None,
    chunks: ChunkSize = None,
) -> AnyImage:
    """Resample an image onto a map grid. Lazy: no pixel is read until the result is computed.

    A swath's longitudes and latitudes are read once now, and so are a few pixels of a DEM if `bounds` is left open.

    Parameters
    ----------
    data
        A DataArray, Dataset or DataTree with a map grid, a satpy `area`, an applied navigation, an RPC,
        raw scans, control points, an attached sensor, or a longitude and a latitude for each pixel.
    like
        An image, a pyresample area or an odc-geo `GeoBox` whose grid to use, in place of the next three.
    crs
        Whatever PROJ accepts. By default the image's own, or one that suits its sensor.
    resolution
        The pixel size, or (width, height), in the units of `crs`. By default, the source's.
    bounds
        West, south, east and north in the units of `crs`. By default, all of the image.
    resampling
        "nearest", "bilinear", "cubic", "lanczos" or "average". All but "nearest" widen with the local
        scale, so shrinking does not alias. "mode", "min" and "max" take the commonest, least or greatest
        of the values under an output pixel. "auto" is "nearest" for masks and classes, else "bilinear".
    dem, geoid
        For an RPC, raw scans or another sensor: the ground's height, and the geoid's if the DEM's are measured from it.
        Each is an image in any CRS, or a number of metres.
    chunks
        Rows and columns of an output block. The values do not depend on it.

    Returns
    -------
    The same kind of object, in float32 (float64 if the input needs it), with NaN for missing data.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> scene = gn.open("disk.nc")
    >>> gn.warp(scene, crs="EPSG:4326", resolution=0.04, bounds=(110, 10, 140, 40)).shape
    (750, 750)
    """
    check_choice("resampling", resampling, RESAMPLING)
    if chunks is not None and not (np.size(chunks) in (1, 2) and np.min(chunks) >= 1):
        raise GeonormError(f"`chunks` must be a positive number of pixels, or a pair of them, not {chunks}.")
    terrain = None if dem is None and geoid is None else Terrain.of(dem, geoid)

    def one_layer(layer: Layer) -> Layer:
        source = Source.of(layer, terrain)
        return warp_layer(layer, source, source.grid(like, crs, resolution, bounds), chunks, resampling)

    if resolution is not None and len(layers(data)) > 1:
        # One resolution for a tree means one grid.
        like = Source.of(layers(data)[0], terrain).grid(like, crs, resolution, bounds)
        crs = resolution = bounds = None
    return map_layers(data, one_layer)


def warp_layer(
    layer: AnyLayer, source: Source, grid: Grid, chunks: ChunkSize, resampling: str, usual: int = BILINEAR
) -> AnyLayer:
    """`usual` is the method that "auto" means for all but classes."""
    variables, used, engines = {}, set(), {}
    for band in bands(layer):
        own = source.of_band(band)
        if (key := None if own.geometry is source.geometry else tokenize(own.geometry)) not in engines:
            engines[key] = own.engine(grid, chunks)
        engine = engines[key]
        automatic = NEAREST if holds_classes(band) else usual
        method = METHODS.get(resampling, automatic)
        variables[band.name] = _warp_band(decoded(band), engine, method)
        offer(variables[band.name].data, partial(_thinned_warp, decoded(band), own, grid))
        used.add(list(METHODS)[method])
    if not engine.overlaps(method):
        warn("The output grid does not overlap the image, so it is all nodata. Check the bounds and the CRS.")

    dimensions = set(pixel_dimensions(layer))
    kept = {name: value.variable for name, value in layer.coords.items() if not dimensions & set(value.dims)}
    if isinstance(layer, xr.DataArray):
        result: Layer = xr.DataArray(variables[layer.name], coords=kept)
        result.name, result.encoding = layer.name, variables[layer.name].encoding
    else:
        others = {name: value.variable for name, value in layer.items() if not dimensions & set(value.dims)}
        result = xr.Dataset({**variables, **others}, coords=kept, attrs=layer.attrs)
    size = " x ".join(f"{value:g}" for value in dict.fromkeys(grid.resolution))
    step = f"warp to {describe(grid.wkt)}, resolution {size}, {' and '.join(sorted(used))}"
    return cast(AnyLayer, with_history(with_geometry(result, grid), step))


def _thinned_warp(band: xr.DataArray, source: Source, grid: Grid, step: int) -> da.Array:
    """The nearest source pixel for every `step`th of the grid. A smooth source is itself read sparsely."""
    rows, columns = (range(size)[every(step, size)] for size in grid.shape)
    sparse, pixels = grid.part(rows[0], columns[0], (len(rows), len(columns)), (step, step)), lazy_pixels(band)
    if not source.smooth:
        return source.engine(sparse, None).apply(pixels, NEAREST)
    mapping = reprojection(sparse, source.geometry)
    places = np.array(
        mapping.locate(*np.meshgrid(*(np.linspace(0, size - 1, 17) for size in sparse.shape), indexing="ij"))
    )
    spans = np.hypot(*np.diff(places, axis=1)) * 16 / max(sparse.shape[0] - 1, 1)
    # Twice as dense as the preview's typical pixel, so that its finer parts do not turn blocky.
    own = max(int(np.median(spans[np.isfinite(spans)]) / 2), 1) if np.isfinite(spans).any() else 1
    pixels, first = thinned(pixels, own), [every(own, size).start for size in band.shape[-2:]]
    return Warp(Chain(mapping, Thinning((first[0], first[1]), own)), pixels.shape[-2:], sparse.shape).apply(
        pixels, NEAREST
    )


def _warp_band(band: xr.DataArray, engine: Engine, method: int) -> xr.Variable:
    pixels = engine.apply(band.values if is_loaded(band.variable) else lazy_pixels(band), method)
    storage = keeping_nodata(storage_keys(band), may_overshoot=method in (CUBIC, LANCZOS))
    return xr.Variable((*band.dims[:-2], "y", "x"), pixels, band.attrs, storage)
