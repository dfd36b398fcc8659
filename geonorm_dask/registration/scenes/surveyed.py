"""Surveyed points against a placed image: where it puts them, and how far off that is on the ground."""

from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Geometry
from geonorm_dask.io.tables.ground_points import GroundPoints
from geonorm_dask.matching.directions import REASONS
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes.control import POINTING, plane_through, spread_out, without_blunders

_EARTH = pyproj.Geod(ellps="WGS84")


class Surveyed(NamedTuple):
    """`heights` are above the ellipsoid, and matter only to a sensor model."""

    given: GroundPoints
    heights: np.ndarray

    def landing(self, geometry: Geometry, frame: Grid) -> np.ndarray:
        """The frame's pixels at which a geometry puts the points' pixels."""
        rows, columns = self.given.pixels.T
        if geometry.uses_heights:
            found = frame.from_crs(*geometry.to_ground(rows, columns, self.heights), LONGITUDE_LATITUDE)
        else:
            found = frame.from_crs(*geometry.to_crs(rows, columns, frame.wkt), frame.wkt)
        return self.checked(np.transpose(found))

    def checked(self, places: np.ndarray) -> np.ndarray:
        if (lost := ~np.isfinite(places).all(axis=1)).any():
            raise GeonormError(
                f"The image's geometry has no place for the point {self.given.names[lost.argmax()]}. "
                "Check its pixel, its coordinates and their CRS."
            )
        return places

    def sigmas(self, metres: float, size: float = 1.0) -> np.ndarray:
        """On each axis, in pixels of so many `metres`, of which the image's own measure `size`."""
        return np.repeat(np.hypot(POINTING * size, np.nan_to_num(self.given.sigmas) / metres)[:, None], 2, axis=1)

    def points(self, geometry: Geometry, frame: Grid, size: float) -> Points:
        """From where they truly are to where the geometry has them."""
        places, targets = self.checked(self.given.in_pixels_of(frame)), self.landing(geometry, frame)
        return Points.exact(places, targets, 1)._replace(sigmas=self.sigmas(pixel_metres(frame, places[0]), size))

    def table(self, before: np.ndarray, now: np.ndarray, frame: Grid, unplaced: bool) -> xr.Dataset:
        """From their `landing` with and without the correction."""
        truth, units = self.given.in_pixels_of(frame), {"units": "pixel" if unplaced else "m"}
        columns = {"name": self.given.names, "row": self.given.pixels[:, 0], "column": self.given.pixels[:, 1]}
        columns |= {} if unplaced else dict(zip(("longitude", "latitude"), self.given.ground, strict=True))
        table = xr.Dataset({name: ("point", values) for name, values in columns.items()})
        for prefix, places in (("", now), ("before_", before)):
            east, north = ((places - truth) * (-1, 1)).T[::-1] if unplaced else _metres(frame, truth, places)
            table[f"{prefix}east"], table[f"{prefix}north"] = ("point", east, units), ("point", north, units)
        return table.assign(pixels=("point", np.hypot(*(now - truth).T)))


def _metres(frame: Grid, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """East and north, along the ellipsoid."""
    first, last = (frame.to_crs(places[:, 0], places[:, 1], LONGITUDE_LATITUDE) for places in (starts, ends))
    azimuths, _, lengths = _EARTH.inv(*first, *last)
    return lengths * np.sin(np.radians(azimuths)), lengths * np.cos(np.radians(azimuths))


def pixel_metres(frame: Grid, place: np.ndarray) -> float:
    """The RMS of a pixel's height and width on the ground."""
    starts = np.array([place, place], float)
    return float(np.sqrt(np.mean(np.hypot(*_metres(frame, starts, starts + np.eye(2))) ** 2)))


def with_reasons(table: xr.Dataset, points: Points) -> xr.Dataset:
    return table.assign(reason=("point", [REASONS[code].value for code in points.reasons]))


def scores(table: xr.Dataset) -> Content:
    """RMSE is radial. CE90 is the radius that holds nine tenths of the misses."""
    used = table.isel(point=table.reason.values == "accepted") if "reason" in table else table
    east, north = used.east.values, used.north.values
    lengths = np.hypot(east, north)
    figures = {
        "rmse": _rms(lengths),
        "ce90": np.quantile(lengths, 0.9),
        "median": np.median(lengths),
        "largest": lengths.max(),
        "rmse_east": _rms(east),
        "rmse_north": _rms(north),
        "mean_east": east.mean(),
        "mean_north": north.mean(),
        "rmse_before": _rms(np.hypot(used.before_east.values, used.before_north.values)),
        "rmse_pixels": _rms(used.pixels.values),
    }
    counts = {"count": len(lengths), "rejected": table.sizes["point"] - len(lengths), "units": table.east.units}
    return counts | {name: float(value) for name, value in figures.items()}


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def grid_through(given: GroundPoints, wkt: str, shape: tuple[int, int]) -> Grid:
    """The affine that control points give an image with no georeferencing."""
    places = given.in_pixels_of(Grid(wkt, (1, 0, -0.5, 0, 1, -0.5), (1, 1)))
    if not (np.isfinite(places).all() and spread_out(given.pixels)):
        raise GeonormError("An image with no georeferencing needs three or more control points that are not in a line.")
    if Grid(wkt, (1, 0, 0, 0, 1, 0), (1, 1)).in_degrees:
        places[:, 1] = np.unwrap(places[:, 1], period=360)
    size = np.linalg.norm(places.std(axis=0)) / np.linalg.norm(given.pixels.std(axis=0))
    points = without_blunders(Points.exact(given.pixels + 0.5, places, POINTING * size), slopes=True)
    (e, d, f), (b, a, c) = plane_through(points.chosen(points.accepted), "affine").affine.tolist()
    return Grid(wkt, (a, b, c, d, e, f), shape)
