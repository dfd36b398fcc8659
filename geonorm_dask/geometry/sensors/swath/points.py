"""Single points of a swath, to the ground and back. After one survey, both read only the coordinates nearby."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np

from geonorm_dask.core.blocks import Window, measure_patches
from geonorm_dask.geometry.earth import crs, frames
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair
from geonorm_dask.geometry.sensors.swath.gaps import Gaps
from geonorm_dask.geometry.sensors.swath.survey import CELL, WIDEST_JOIN

if TYPE_CHECKING:
    from geonorm_dask.geometry.sensors.swath.coordinates import Swath

_EDGE = 1e-3


@dataclass(frozen=True, eq=False)
class SwathPoints:
    swath: "Swath"

    @property
    def shape(self) -> tuple[int, int]:
        return self.swath.shape

    @cached_property
    def _coordinates(self) -> da.Array:
        """As one array, with the longitude in the real part."""
        return da.asarray(self.swath.longitude) + 1j * da.asarray(self.swath.latitude)

    def to_crs(self, rows: np.ndarray, columns: np.ndarray, wkt: str) -> Pair:
        places = np.stack([rows, columns], axis=1)
        last = np.subtract(self.shape, 2)
        inside = np.flatnonzero(((places >= -0.5) & (places <= np.subtract(self.shape, 0.5))).all(axis=1))
        jobs = []
        for place in places[inside]:
            # A point on the border of a gap belongs to the quadrilateral on its other side.
            (top, left), (bottom, right) = np.clip([np.ceil(place) - 1, np.floor(place)], 0, last).astype(int).tolist()
            window = Window(top, bottom + 2, left, right + 2)
            jobs.append((window, (place - (top, left), self.swath.survey.gaps.mask(window))))
        points = np.full((len(places), 3), np.nan)
        points[inside] = np.reshape(measure_patches("swath", self._coordinates, _between, jobs), (-1, 3))
        return frames.map_coordinates_of(points, wkt)

    def from_crs(self, x: np.ndarray, y: np.ndarray, wkt: str) -> Pair:
        west, east, south, north = np.moveaxis(self.swath.survey.boxes, -1, 0)
        scans, jobs, owners = (self.swath.survey.scan_length, self.swath.survey.first_scan), [], []
        for index, (longitude, latitude) in enumerate(zip(*crs.transform(wkt, LONGITUDE_LATITUDE, x, y), strict=True)):
            under = (
                ((longitude - west + _EDGE) % 360 <= east - west + 2 * _EDGE)
                & (south - _EDGE <= latitude)
                & (latitude <= north + _EDGE)
            )
            for i, j in (np.argwhere(under) * CELL).tolist():
                window = Window(i, i + CELL + 1, j, j + CELL + 1).intersection(Window.whole(self.shape))
                jobs.append(
                    (window, (complex(longitude, latitude), window, scans, self.swath.survey.gaps.part(window)))
                )
                owners.append(index)
        best = np.tile([-np.inf, np.nan, np.nan], (len(x), 1))
        for index, found in zip(owners, measure_patches("swath", self._coordinates, _search, jobs), strict=True):
            best[index] = found if found[0] > best[index, 0] else best[index]
        return best[:, 1], best[:, 2]


def _points(coordinates: np.ndarray) -> np.ndarray:
    longitude = np.where(np.abs(coordinates.real) <= 360, coordinates.real, np.nan)
    return frames.surface_points(longitude.astype(float), coordinates.imag.astype(float), LONGITUDE_LATITUDE)


def _between(coordinates: np.ndarray, job: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    (place, broken), points = job, _points(coordinates)
    for i, j in np.argwhere(~broken[:-1, :-1])[::-1]:
        down, right = place - (i, j)
        point = np.einsum("i,j,ijk->k", (1 - down, down), (1 - right, right), points[i : i + 2, j : j + 2])
        if np.isfinite(point).all():
            return np.asarray(point)
    return np.full(3, np.nan)


def _search(coordinates: np.ndarray, job: tuple[complex, Window, tuple[int, int], Gaps]) -> tuple[float, float, float]:
    """Among the quadrilaterals that hold a point, the one deepest in its scan: that depth, the row and the column."""
    point, window, (length, first), gaps = job
    top, left = window.top, window.left
    mesh = _points(coordinates) - _points(np.array(point))
    origin, down, right = mesh[:-1, :-1], np.diff(mesh, axis=0)[:, :-1], np.diff(mesh, axis=1)[:-1]
    twist, (u, v) = np.diff(np.diff(mesh, axis=0), axis=1), np.full((2, *origin.shape[:2], 1), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(5):
            a, b, miss = down + v * twist, right + u * twist, origin + u * down + v * right + u * v * twist
            normal = np.cross(a, b) / (np.cross(a, b) ** 2).sum(-1, keepdims=True)
            u, v = (
                u - (np.cross(miss, b) * normal).sum(-1, keepdims=True),
                v - (np.cross(a, miss) * normal).sum(-1, keepdims=True),
            )
    holds = (np.maximum(np.abs(u - 0.5), np.abs(v - 0.5))[..., 0] <= 0.5 + _EDGE) & (
        (miss**2).sum(-1) < (a**2 + b**2).sum(-1)
    )
    holds &= ~gaps.mask(window)[:-1, :-1]
    line = (top + np.arange(len(origin))[:, None] - first) % max(length, 1)
    if length and len(origin) > 1:
        steps = np.linalg.norm(down, axis=-1)
        holds &= ~((line == length - 1) & (steps > WIDEST_JOIN * np.concatenate([steps[1:2], steps[:-1]])))
    line = line + u[..., 0]
    depths = np.where(holds, np.minimum(line, length - 1 - line), -np.inf)
    i, j = np.unravel_index(depths.argmax(), depths.shape)
    return float(depths[i, j]), float(top + i + u[i, j, 0]), float(left + j + v[i, j, 0])
