"""A mispointed geostationary disk, rendered from NASA's Blue Marble."""

from dataclasses import dataclass
from functools import lru_cache

import dask.array as da
import numpy as np
import xarray as xr
from PIL import Image
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from geonorm_dask.geometry import crs
from geonorm_dask.geometry.grid import Grid
from geonorm_dask.geometry.metadata import with_geometry
from geonorm_dask.geometry.shorelines import basemap_file

_RADII = np.array([6378137.0, 6378137.0, 6356752.314245])
_FIELD = np.radians(18.4)
_SUBSAMPLES = (-0.25, 0.25)


@dataclass(frozen=True)
class SimulatedDisk:
    """A scanner over `longitude` that looks `roll` degrees north and `pitch` degrees east of nadir."""

    longitude: float
    size: int
    roll: float
    pitch: float

    @property
    def grid(self) -> Grid:
        """What its header claims."""
        half = _FIELD / 2 * crs.GEOSTATIONARY_HEIGHT
        step = 2 * half / self.size
        return Grid.north_up(crs.geostationary_wkt(self.longitude, "y"), -half, half, (step, step), (self.size,) * 2)

    def ground(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longitude and latitude that pixels truly see, or NaN in space."""
        east, south = ((index + 0.5 - self.size / 2) * _FIELD / self.size for index in (columns, rows))
        # The axes point from the Earth's centre to the satellite, to the east, and to the north.
        rays = np.stack([-np.cos(east) * np.cos(south), np.sin(east) * np.cos(south), -np.sin(south)], axis=-1)
        turn = Rotation.from_euler("zy", [-self.pitch, self.roll], degrees=True)
        steps = turn.apply(rays.reshape(-1, 3)).reshape(rays.shape) / _RADII
        distance = 1 + crs.GEOSTATIONARY_HEIGHT / _RADII[0]
        square, half = (steps**2).sum(axis=-1), distance * steps[..., 0]
        with np.errstate(invalid="ignore"):
            length = (-half - np.sqrt(half**2 - square * (distance**2 - 1))) / square
        x, y, z = np.moveaxis(steps * length[..., None] + (distance, 0, 0), -1, 0)
        latitude = np.arctan2(z * _RADII[0] / _RADII[2], np.hypot(x, y))
        return np.degrees(np.arctan2(y, x)) + self.longitude, np.degrees(latitude)

    def image(self) -> xr.DataArray:
        """A lazy colour image with the nominal header."""
        rows, columns = da.indices((self.size, self.size), chunks=512)
        pixels = da.map_blocks(
            self._render, rows, columns, new_axis=0, chunks=((3,), *rows.chunks), meta=np.empty((0, 0, 0), np.float32)
        )
        array = xr.DataArray(pixels, dims=("band", "y", "x"), coords={"band": ["red", "green", "blue"]}, name="earth")
        array.encoding["dtype"] = np.dtype(np.uint8)
        return with_geometry(array, self.grid)

    def _render(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        marble = _blue_marble()
        total = np.zeros((3, *rows.shape), np.float32)
        for down in _SUBSAMPLES:
            for right in _SUBSAMPLES:
                longitude, latitude = self.ground(rows + down, columns + right)
                earth = np.isfinite(longitude)
                per_degree = marble.shape[1] / 180
                where = ((90 - latitude[earth]) * per_degree - 0.5, (longitude[earth] + 180) % 360 * per_degree - 0.5)
                for band in range(3):
                    # A little haze keeps the dark ocean apart from space, as in a real picture.
                    total[band][earth] += 24 + 0.9 * map_coordinates(marble[band], where, np.float32, 1, "nearest")
        return total / len(_SUBSAMPLES) ** 2


@lru_cache(maxsize=1)
def _blue_marble() -> np.ndarray:
    with Image.open(basemap_file("bmng.jpg")) as picture:
        return np.ascontiguousarray(np.moveaxis(np.asarray(picture.convert("RGB")), -1, 0))
