"""Synthetic disks with a known mispointing. PROJ does the projecting, and SciPy the turning."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyproj
from scipy import ndimage
from scipy.spatial.transform import Rotation

import geonorm_dask as gn
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.metadata import source_geometry
from tests.support.coasts import land_share
from tests.support.grids import HEIGHT, geos, on_grid

RADII = np.array([6378137.0, 6378137.0, 6356752.314245])


@lru_cache
def texture(seed, size=1024):
    """Weather-like noise of unit variance that wraps around."""
    frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(size), np.fft.rfftfreq(2 * size) * 2, indexing="ij"))
    spectrum = np.fft.rfft2(np.random.default_rng(seed).normal(size=(size, 2 * size))) / (frequency + 0.01) ** 1.5
    field = np.fft.irfft2(spectrum)
    return ((field - field.mean()) / field.std()).astype(np.float32)


def sample_texture(seed, longitude, latitude):
    field = texture(seed)
    where = np.nan_to_num([(90 - latitude), (longitude + 180)]) * len(field) / 180
    return ndimage.map_coordinates(field, where, order=1, mode="grid-wrap")


@dataclass(frozen=True)
class Scanner:
    """Angles are in degrees and pixels in radians. If `turned`, roll and pitch rotate the instrument."""

    shape: tuple = (700, 700)
    pixel: tuple = (480e-6, 480e-6)
    roll: float = 0.0
    pitch: float = 0.0
    turned: bool = False
    longitude: float = 20.0
    sweep: str = "y"
    yaw: float = 0.0
    drift: tuple = (0.0, 0.0)  # of roll and pitch, from the first line to the last
    latitude: float = 0.0
    height: float = HEIGHT

    def angles(self, rows, columns):
        """True scan angles, east and north."""
        x = (columns + 0.5 - self.shape[1] / 2) * self.pixel[1]
        y = (self.shape[0] / 2 - rows - 0.5) * self.pixel[0]
        elapsed, yaw = (rows + 0.5) / self.shape[0] - 0.5, np.radians(self.yaw)
        x, y = x + np.radians(self.drift[1]) * elapsed, y + np.radians(self.drift[0]) * elapsed
        x, y = x * np.cos(yaw) + y * np.sin(yaw), y * np.cos(yaw) - x * np.sin(yaw)
        if not self.turned:
            return x + np.radians(self.pitch), y + np.radians(self.roll)
        assert self.sweep == "y"
        rays = np.stack([np.cos(x) * np.cos(y), np.sin(x) * np.cos(y), np.sin(y)], axis=-1)
        turn = Rotation.from_euler("zy", [self.pitch, -self.roll], degrees=True).as_matrix()
        ahead, east, north = np.moveaxis(rays @ turn.T, -1, 0)
        return np.arctan2(east, ahead), np.arcsin(north)

    def ground(self, rows, columns):
        x, y = self.angles(rows, columns)
        if self.latitude or self.height != HEIGHT:
            return self._ground_from_anywhere(x, y)
        found = np.array(pyproj.Proj(geos(self.longitude, self.sweep))(x * HEIGHT, y * HEIGHT, inverse=True))
        return np.where(np.isfinite(found), found, np.nan)

    def _ground_from_anywhere(self, x, y):
        turn = Rotation.from_euler("yz", [-self.latitude, self.longitude], degrees=True).as_matrix()
        steps = np.stack([-np.cos(x) * np.cos(y), np.sin(x) * np.cos(y), np.sin(y)], axis=-1) @ turn.T / RADII
        start = turn[:, 0] * (RADII[0] + self.height) / RADII
        square, half = (steps**2).sum(axis=-1), steps @ start
        with np.errstate(invalid="ignore"):
            lengths = (-half - np.sqrt(half**2 - square * (start @ start - 1))) / square
        points = np.moveaxis((start + lengths[..., None] * steps) * RADII, -1, 0)
        found = np.array(pyproj.Transformer.from_crs(4978, 4979, always_xy=True).transform(*points)[:2])
        return np.where(np.isfinite(found), found, np.nan)

    def render_weather(self, seed=0, cloud=0.0):
        """A thermal picture: land warmer than the sea in one half and colder in the other, under `cloud` cover."""
        longitude, latitude = self.ground(*np.indices(self.shape, dtype=float))
        land = land_share(longitude, latitude)
        contrast = 22 * np.tanh((longitude - self.longitude + 10) / 6) + 5 * sample_texture(
            seed + 1, longitude, latitude
        )
        surface = 170 + land * contrast + 2 * sample_texture(seed + 2, longitude, latitude)
        weather = sample_texture(seed, longitude, latitude)
        depth = np.clip(4 * (weather - np.quantile(weather[np.isfinite(latitude)], 1 - cloud)), 0, 1)
        values = surface + depth * (130 - 30 * np.abs(weather) - surface)
        values = ndimage.gaussian_filter(np.where(np.isfinite(latitude), values, 20), 0.5)
        return (values + np.random.default_rng(seed).normal(0, 0.8, self.shape)).astype(np.float32)

    def clearance(self, rows, columns):
        """Metres by which each ray misses the ellipsoid; negative where it hits."""
        x, y = self.angles(rows, columns)
        across = (np.sin(x) * np.cos(y), np.sin(y)) if self.sweep == "y" else (np.sin(x), np.cos(x) * np.sin(y))
        aside = np.hypot(across[0] / RADII[0], across[1] / RADII[2])
        return ((RADII[0] + HEIGHT) * aside / np.hypot(aside, np.cos(x) * np.cos(y) / RADII[0])) - RADII[0]

    def render(self, seed=0, space=20.0, noise=1.0, atmosphere=0.0, sun_longitude=None):
        """Earth at about 150. The limb is one pixel wide, or fades over `atmosphere` metres."""
        rows, columns = np.indices(self.shape, dtype=float)
        longitude, latitude = self.ground(rows, columns)
        nearest = tuple(
            ndimage.distance_transform_edt(np.isnan(longitude), return_distances=False, return_indices=True)
        )
        longitude, latitude = longitude[nearest], latitude[nearest]
        earth = np.clip(150 + 28 * sample_texture(seed, longitude, latitude), 50, 230)
        if sun_longitude is not None:
            daylight = np.cos(np.radians(latitude)) * np.cos(np.radians(longitude - sun_longitude))
            earth = space + (earth - space) * np.clip(daylight, 0, 1)
        clearance = self.clearance(rows, columns)
        spread = np.hypot(*np.gradient(clearance)) + atmosphere + 1e-9
        cover = np.clip(0.5 - (clearance - atmosphere / 2) / spread, 0, 1)
        values = space + cover * (earth - space) + np.random.default_rng(seed).normal(0, noise, self.shape)
        return values.astype(np.float32)

    def with_header(self, values):
        half_height, half_width = np.multiply(self.shape, self.pixel) * HEIGHT / 2
        return on_grid(values, geos(self.longitude, self.sweep), (-half_width, -half_height, half_width, half_height))

    def as_picture(self, values, folder):
        from PIL import Image

        Image.fromarray(np.clip(values * 200, 0, 65535).astype(np.uint16)).save(folder / "disk.png")
        return gn.open(folder / "disk.png", longitude=self.longitude, sweep=self.sweep)

    def error(self, placed):
        """RMS pixels between the truth and where a navigated image's geometry puts the ground."""
        rows, columns = np.meshgrid(*(np.linspace(0, size - 1, 40) for size in self.shape), indexing="ij")
        found = source_geometry(placed).from_crs(*self.ground(rows, columns), LONGITUDE_LATITUDE)
        return float(np.sqrt(np.nanmean((found[0] - rows) ** 2 + (found[1] - columns) ** 2)))
