"""`radar_heights`: from a pair and a coarse DEM to a finer one."""

from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.blocks import Window, map_tiles
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Image, with_history
from geonorm_dask.core.types import CrsLike, HeightSource, Like, Resolution
from geonorm_dask.geometry.earth import frames
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.metadata import with_geometry
from geonorm_dask.geometry.sensors.radar import RadarView
from geonorm_dask.geometry.sensors.swath.coordinates import Swath
from geonorm_dask.insar.interfering import interferogram
from geonorm_dask.insar.relief import CLEAR, radar_view
from geonorm_dask.insar.unwrapping.unwrapping import GOOD, unwrap
from geonorm_dask.warping import warp

_FLATTEST = 5000.0


def radar_heights(
    primary: Image,
    secondary: Image,
    dem: Image,
    like: Like | None = None,
    *,
    geoid: HeightSource | None = None,
    looks: tuple[int, int] = (3, 2),
    crs: CrsLike | None = None,
    resolution: Resolution = None,
    bounds: Sequence[float] | None = None,
    resampling: str = "auto",
) -> xr.DataArray:
    """A map of heights above the ellipsoid, with nodata where they are doubtful. Unwrapping computes; the map is lazy.

    Parameters
    ----------
    primary, secondary, dem, geoid, looks
        As in `interferogram`. The DEM also gives the result its level and its tilt.
    like, crs, resolution, bounds, resampling
        As in `warp`.
    """
    pair = interferogram(primary, secondary, dem, geoid=geoid, looks=looks)
    if not abs(float(abs(pair.height_of_ambiguity[::64, ::64]).min())) < _FLATTEST:
        raise GeonormError("The pair's baseline is too short to measure heights, or the DEM has none under it.")
    heights, view = unwrap(pair), radar_view(pair)
    pixels = heights.height.data
    places = map_tiles("place", [pixels], _place, lambda tile: ([tile], (view, tile)), view.shape, dtype=np.complex128)
    # Doubtful heights still place their pixels, or their neighbours would be lost too.
    sound = da.where((heights.quality.data == GOOD) & (pair["mask"].data == CLEAR), pixels, np.nan)
    image = xr.DataArray(sound, dims=("y", "x"), name="height", attrs={"units": "m", **heights.attrs})
    placed = with_geometry(image, Swath(places.real, places.imag, view.shape[0]))
    mapped = warp(placed, like, crs=crs, resolution=resolution, bounds=bounds, resampling=resampling)
    return with_history(mapped, "radar heights")


def _place(heights: np.ndarray, job: tuple[RadarView, Window]) -> np.ndarray:
    """Longitude and latitude, as one complex number."""
    view, tile = job
    points = view.points(np.arange(tile.top, tile.bottom)[:, None], np.arange(tile.left, tile.right), heights)
    longitude, latitude = frames.map_coordinates_of(points, LONGITUDE_LATITUDE)
    return np.asarray(longitude + 1j * latitude)
