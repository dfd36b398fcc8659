"""The phase, the coherence and the DEM, checked and brought onto the same pixels."""

import math
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.blocks import measure_patches, spread_windows
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import STORAGE_KEYS, Image, all_bands, check_image, decoded, lazy_pixels, pixel_shape
from geonorm_dask.core.stacks import named_bands
from geonorm_dask.geometry.earth.crs import to_wkt
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.metadata import grid_of, on_other_grids, read_geometry, with_geometry
from geonorm_dask.geometry.sensors.radar import RadarView
from geonorm_dask.insar.relief import CLEAR, dem_in_radar
from geonorm_dask.warping import warp


class Inputs(NamedTuple):
    """`stack` is as a tile takes it, with NaN for what is not given, and `rate` radians for a metre.

    A differential phase has had `added` to it, and its true height of ambiguity is `stretch` times that of the rate.
    """

    like: xr.DataArray
    stack: da.Array
    rate: float | None
    added: "da.Array | np.float32" = np.float32(0)
    stretch: "da.Array | np.float32" = np.float32(1)


def gather(phase: Image, coherence: Image | None, dem: Image | None, ambiguity: float | None) -> Inputs:
    check_image(phase)
    if (dem is None) != (ambiguity is None) or not (ambiguity is None or 0 < abs(ambiguity) < math.inf):
        raise GeonormError("A DEM and a height of ambiguity, which is not zero, go together. Give both or neither.")
    if isinstance(phase, xr.Dataset) and {"phase", "coherence", "height", "height_of_ambiguity", "mask"} <= set(phase):
        if coherence is not None or dem is not None:
            raise GeonormError("The interferogram has its own coherence and DEM. Leave those out.")
        return _of_pair(phase)
    like = _one_band(phase, "phase")
    if min(like.shape) < 4:
        raise GeonormError(f"The phase has {like.shape} pixels, and needs 4 each way.")
    angles, nothing = lazy_pixels(like), da.full(like.shape, np.nan, dtype=np.float32, chunks=1024)
    weights = nothing if coherence is None else _on_pixels(_one_band(coherence, "coherence"), like, "coherence")
    heights = [nothing] if dem is None else _heights(_one_band(dem, "DEM"), like)
    if (largest := _largest(angles)) > 2 * np.pi + 0.01:
        raise GeonormError(f"The phase reaches {largest:.4g}. It must be wrapped, and in radians.")
    if coherence is not None and (largest := _largest(weights)) > 1.01:
        raise GeonormError(f"The coherence reaches {largest:.4g}. It must be from 0 to 1.")
    return Inputs(like, _stacked(angles, weights, *heights), None if ambiguity is None else 2 * np.pi / ambiguity)


def _stacked(*parts: da.Array) -> da.Array:
    """A DEM that is on the same pixels already stands twice."""
    return da.stack([part.astype(np.float32).rechunk(1024) for part in (*parts, parts[-1])[:4]])


def _of_pair(pair: xr.Dataset) -> Inputs:
    """The DEM's phase goes back in at one height of ambiguity, so that an error of its scale is found too."""
    like = decoded(pair["phase"])
    names = "coherence", "height", "height_of_ambiguity", "mask"
    coherence, heights, ambiguity, mask = (lazy_pixels(decoded(pair[name])) for name in names)
    coherence = da.where(mask == CLEAR, coherence, 0)
    (sample,) = dask.compute(ambiguity[::32, ::32])
    if not np.isfinite(sample).any():  # no baseline, and so no relief in the phase
        return Inputs(like, _stacked(lazy_pixels(like), coherence, heights), None)
    usual = np.float32(np.nanmedian(sample))
    added = np.float32(2 * np.pi) / usual * heights
    return Inputs(
        like,
        _stacked(lazy_pixels(like) + added, coherence, heights),
        2 * np.pi / float(usual),
        added,
        ambiguity / usual,
    )


def _one_band(image: Image, what: str) -> xr.DataArray:
    check_image(image)
    if what == "phase" and list(parts := named_bands(image)) == ["i", "q"]:
        real, imaginary = (lazy_pixels(decoded(part)) for part in parts.values())
        image = parts["i"].copy(deep=False, data=real + np.complex64(1j) * imaginary).rename("phase")
        image.encoding = {key: value for key, value in image.encoding.items() if key not in STORAGE_KEYS}
    found = all_bands(image)
    if len(found) != 1 or found[0].size != math.prod(found[0].shape[-2:]):
        raise GeonormError(f"The {what} must be one band.")
    band = found[0].isel(dict.fromkeys(found[0].dims[:-2], 0), drop=True)
    if band.dtype.kind == "c":
        pixels = lazy_pixels(band)
        return band.copy(deep=False, data=da.where(pixels == 0, np.nan, da.angle(pixels)))
    return decoded(band)


def _on_pixels(band: xr.DataArray, like: xr.DataArray, what: str, resampling: str = "bilinear") -> da.Array:
    if on_other_grids(like, band):
        return lazy_pixels(warp(band, like, resampling=resampling))
    if band.shape != like.shape:
        raise GeonormError(f"The {what} has {band.shape} pixels and the phase {like.shape}, with no map grids.")
    return lazy_pixels(band)


def _heights(dem: xr.DataArray, like: xr.DataArray) -> list[da.Array]:
    ours, theirs = read_geometry(like), read_geometry(dem)
    if isinstance(ours, RadarView) and grid_of(dem):
        return [lazy_pixels(dem_in_radar(dem, like)["height"])]
    factors = np.divide(like.shape, dem.shape)
    if (
        ours is None
        and theirs is None
        and factors.min() > 1
        and (np.abs(np.rint(factors) - factors) * dem.shape < factors).all()
    ):
        # Means of whole blocks from the first pixel on. Any CRS serves to say so.
        dem, like = (
            with_geometry(band, _grid(pixel_shape(band), *steps))
            for band, steps in ((dem, np.rint(factors)), (like, (1, 1)))
        )
    return [_on_pixels(dem, like, "DEM", resampling) for resampling in ("lanczos", "nearest")]


def _grid(shape: tuple[int, int], down: float, across: float) -> Grid:
    return Grid(wkt=to_wkt("EPSG:3857"), transform=(float(across), 0, 0, 0, -float(down), 0), shape=shape)


def _largest(pixels: da.Array) -> float:
    """Computes, on a few fragments."""
    jobs = [(window, None) for window in spread_windows(pixels.shape, 128)]
    return max(measure_patches("range", pixels, _largest_here, jobs))


def _largest_here(pixels: np.ndarray, _: None) -> float:
    return float(np.abs(pixels[np.isfinite(pixels)]).max(initial=0))
