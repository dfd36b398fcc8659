"""A side-looking radar that is focused to zero Doppler: a row is a moment, and a column a distance."""

from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.earth import frames
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair
from geonorm_dask.geometry.interface import Frame, Heights
from geonorm_dask.geometry.sensors.rpc import Rpc, RpcView

# RPC00B's terms, as powers of longitude, latitude and height.
_POWERS = "000 100 010 001 110 101 011 200 020 002 111 300 120 102 210 030 012 201 021 003"
_CLOSE_PIXELS = 0.05


@dataclass(frozen=True)
class Radar:
    """Seconds count from the first row. The orbit is rows of a time and an Earth-fixed position."""

    orbit: tuple[tuple[float, ...], ...]
    line_interval: float
    near_range: float
    range_spacing: float
    wavelength: float
    side: str = "right"

    @classmethod
    def of(cls, content: Content) -> "Radar":
        return cls(**{**content, "orbit": tuple(map(tuple, content["orbit"]))})


@dataclass(frozen=True)
class RadarView(Frame):
    """`first` and `step` locate a crop, or looks, in the whole image. The ground is level, at `height`."""

    radar: Radar
    shape: tuple[int, int]
    first: tuple[float, float] = (0.0, 0.0)
    step: tuple[float, float] = (1.0, 1.0)
    height: float = 0.0

    @cached_property
    def _path(self) -> BSpline:
        orbit = np.array(self.radar.orbit)
        return make_interp_spline(orbit[:, 0], orbit[:, 1:], min(len(orbit) - 1, 5))

    def states(self, rows: np.ndarray | float) -> Pair:
        """The antenna's position, and its direction of flight."""
        seconds = (self.first[0] + self.step[0] * np.asarray(rows)) * self.radar.line_interval
        return self._path(seconds), frames.unit(self._path(seconds, 1))

    def ranges(self, columns: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.radar.near_range + (self.first[1] + self.step[1] * columns) * self.radar.range_spacing)

    def columns(self, ranges: np.ndarray) -> np.ndarray:
        return ((ranges - self.radar.near_range) / self.radar.range_spacing - self.first[1]) / self.step[1]

    def axes(self, rows: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The antenna, and down and aside in the plane of zero Doppler."""
        antenna, forward = self.states(rows)
        right = frames.unit(np.cross(forward, antenna))
        return antenna, np.cross(forward, right), right if self.radar.side == "right" else -right

    def points(self, rows: np.ndarray | float, columns: np.ndarray | float, heights: Heights) -> np.ndarray:
        """Earth-fixed, or NaN. The angle from straight down is found for the height, on a sphere that is corrected."""
        (antenna, down, aside), ranges = self.axes(rows), self.ranges(columns)
        square, depth = (antenna**2).sum(-1), -(antenna * down).sum(-1)
        radius = np.sqrt(square) - frames.geodetic_of(antenna)[2] + heights
        for _ in range(4):
            cosine = (square + ranges**2 - radius**2) / (2 * ranges * depth)
            cosine = np.where(np.abs(cosine) < 1, cosine, np.nan)
            found = antenna + (ranges * cosine)[..., None] * down + (ranges * np.sqrt(1 - cosine**2))[..., None] * aside
            radius = radius * np.sqrt(1 / _ellipsoid_scale(found, heights))
        return np.asarray(found)

    def pixels_of(self, points: np.ndarray) -> Pair:
        """By Newton's method on the Doppler shift. NaN on the side that the radar does not see."""
        known = np.isfinite(points).all(axis=-1)
        points, (start, end) = np.where(known[..., None], points, 0), self._path.t[[0, -1]]
        seconds = np.full(known.shape, (self.first[0] + self.step[0] * self.shape[0] / 2) * self.radar.line_interval)
        for _ in range(8):
            apart, velocity = points - self._path(seconds), self._path(seconds, 1)
            slope = _dot(velocity, velocity) - _dot(apart, self._path(seconds, 2))
            change = np.where(known, _dot(apart, velocity) / slope, 0)
            seconds = np.clip(seconds + change, start - 30, end + 30)
            if np.abs(change).max(initial=0) < 1e-6:
                break
        right = _dot(apart, np.cross(velocity, points - apart)) > 0
        lost = np.where(known & (np.abs(change) < 1e-5) & (right == (self.radar.side == "right")), 0, np.nan)
        rows = (seconds / self.radar.line_interval - self.first[0]) / self.step[0]
        return rows + lost, self.columns(np.sqrt(_dot(apart, apart))) + lost

    @classmethod
    def restore(cls, model: Content, _arrays: Mapping[Hashable, object]) -> Self:
        return cls(Radar.of(model["radar"]), (1, 1))

    def stored(self) -> tuple[Content, dict[str, np.ndarray]]:
        return {"radar": asdict(self.radar)}, {}

    def describe(self) -> Content:
        return {"geometry": "a radar's range and Doppler"}

    @property
    def level(self) -> float:
        return self.height

    def to_ground(self, rows: np.ndarray, columns: np.ndarray, heights: Heights) -> Pair:
        return frames.map_coordinates_of(self.points(rows, columns, heights), LONGITUDE_LATITUDE)

    def from_ground(self, longitudes: np.ndarray, latitudes: np.ndarray, heights: Heights) -> Pair:
        return self.pixels_of(frames.surface_points(longitudes, latitudes, LONGITUDE_LATITUDE, heights))

    def quickest(self) -> RpcView:
        """The same as ratios of cubics, which the warp engine evaluates far faster."""
        spans = [np.linspace(-0.1 * size - 2, 1.1 * size + 2, 13) for size in self.shape]
        rows, columns, heights = (part.ravel() for part in np.meshgrid(*spans, np.linspace(-500, 9000, 7)))
        east, north = frames.map_coordinates_of(self.points(rows, columns, heights), LONGITUDE_LATITUDE)
        if not np.isfinite(east).all():
            raise GeonormError("The radar's ranges do not reach the ground. Check them and the orbit.")
        values = np.array([rows, columns, (east - east[0] + 180) % 360 - 180 + east[0], north, heights])
        offsets, scales = (values.max(axis=1) + values.min(axis=1)) / 2, np.ptp(values, axis=1) / 2
        units = (values.T - offsets) / scales
        basis = np.transpose([np.prod(units[:, 2:] ** list(map(int, powers)), axis=1) for powers in _POWERS.split()])
        terms = np.concatenate([_ratio(basis, wanted) for wanted in units.T[:2]])
        # In the whole image's pixels, so that a correction to it serves other crops.
        offsets[:2], scales[:2] = self.first + offsets[:2] * self.step, scales[:2] * self.step
        rpc = Rpc(*(tuple(part.tolist()) for part in (offsets, scales, terms)))
        view = RpcView(rpc, self.shape, self.first, self.step)
        if (miss := np.abs(np.array(view.from_ground(*values[2:])) - values[:2]).max()) > _CLOSE_PIXELS:
            raise GeonormError(f"The radar image is too long to warp at once, by {miss:.2f} px. Warp it in crops.")
        return replace(view, height=self.height)


def _ratio(basis: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A slight pull keeps the denominator near one."""
    design = np.vstack([np.hstack([basis, -basis[:, 1:] * wanted[:, None]]), 1e-6 * np.eye(39)[20:]])
    return np.insert(np.linalg.lstsq(design, np.r_[wanted, np.zeros(19)])[0], 20, 1)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("...i,...i->...", first, second))


def _ellipsoid_scale(points: np.ndarray, heights: Heights) -> np.ndarray:
    """1 on the ellipsoid that is grown by the heights, which is that height to a centimetre."""
    scaled = points / (frames.RADII + np.asarray(heights, np.float64)[..., None])
    return _dot(scaled, scaled)
