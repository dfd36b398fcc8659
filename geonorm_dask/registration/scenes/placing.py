"""The course of a registration: first the reference, if there is one, and then the control points."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Geometry
from geonorm_dask.io.tables.ground_points import GroundPoints
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes import control
from geonorm_dask.registration.scenes.measuring import measure
from geonorm_dask.registration.scenes.models import Choice, Measured, even_error
from geonorm_dask.registration.scenes.sensors import Refinement, controlled, register_sensor
from geonorm_dask.registration.scenes.surveyed import Surveyed
from geonorm_dask.registration.scenes.views import IDENTITY, Views, footprint, pixel_size
from geonorm_dask.warping.sources import Source


class Request(NamedTuple):
    model: str
    search: int | None


@dataclass(frozen=True, eq=False)
class Placement:
    """A band's own `geometry`, and what has been measured of its error in the pixels of `frame`.

    `whole` is the whole error. `left` is the fit whose uncertainty remains, which differs only for a `sensor`.
    """

    band: xr.DataArray
    geometry: Geometry
    frame: Grid
    name: str
    whole: Measured
    left: Choice
    sensor: Refinement | None = None
    matched: bool = False

    @classmethod
    def nominal(cls, band: xr.DataArray, geometry: Geometry, frame: Grid, sensor: Refinement | None) -> "Placement":
        """Its error is unknown."""
        choice = Choice("none", IDENTITY, even_error(footprint(geometry, frame), np.nan), IDENTITY, IDENTITY, {})
        return cls(band, geometry, frame, "none", Measured(choice, Points.joined([])), choice, sensor)

    @property
    def placed(self) -> Geometry:
        """Its pixels' true places."""
        if self.sensor:
            return self.sensor.view
        return self.geometry.corrected(self.frame, self.whole.choice.correction)

    def covering(self) -> Geometry:
        """Something with the result's extent and resolution."""
        if self.sensor:
            return Source.of(self.sensor.on(self.band), self.sensor.terrain).grid(None, None, None, None)
        return self.placed

    def surveyed(self, given: GroundPoints, on_the_dem: bool = False) -> Surveyed:
        """A point has its own height, or else the DEM's. `on_the_dem` is for judging an orthoimage, which has that."""
        heights = self.sensor.heights_of(given, on_the_dem) if self.sensor else np.zeros(len(given.names))
        return Surveyed(given, heights)

    def by_reference(self, views: Views, request: Request) -> "Placement":
        if self.sensor is None:
            found = measure(views, *request)
            return replace(self, name=found.choice.name, whole=found, left=found.choice, matched=True)
        sensor, rounds = register_sensor(self.band.copy(data=views.moving), self.sensor, views, *request)
        name = "sensor" if sensor.heights is None else "sensor and heights"
        whole = rounds[0]._replace(fallback=rounds[-1].fallback)
        return replace(self, name=name, whole=whole, left=rounds[-1].choice.unapplied(), sensor=sensor, matched=True)

    def by_control(self, given: GroundPoints, model: str, slopes: bool) -> tuple["Placement", Points]:
        """Also the points, with their reasons. After a match they only move it as a whole, by a shift or an affine."""
        surveyed, window = self.surveyed(given), footprint(self.covering(), self.frame)
        points = surveyed.points(self.placed, self.frame, pixel_size(self.covering(), self.frame))
        if self.sensor:
            return self._sensor_by_control(self.sensor, surveyed, points, model)
        names = ["shift", "affine"] if self.matched else ["shift", "affine", "local"][slopes:]
        wanted = "auto" if self.matched and model != "shift" else "affine" if slopes and model == "shift" else model
        points = control.without_blunders(points, slopes and not self.matched)
        found = control.fit_control(points, wanted, names, window)
        whole = control.after(self.whole, found) if self.matched else found
        name = "affine" if whole.choice.name == "shift" and found.choice.name == "affine" else whole.choice.name
        return replace(self, name=name, whole=whole, left=whole.choice), points

    def _sensor_by_control(
        self, start: Refinement, surveyed: Surveyed, points: Points, model: str
    ) -> tuple["Placement", Points]:
        sensor, reasons, kind = controlled(start, surveyed, model)
        points, window = points._replace(reasons=reasons), footprint(self.covering(), self.frame)
        used = points.chosen(points.accepted)
        misses = surveyed.landing(sensor.view, self.frame)[points.accepted] - used.places
        plane, variance = control.plane_through(used, kind), control.plane_variance(used, misses, kind, window)
        found = Measured(Choice(kind, plane, variance, plane, plane, {}), points)
        if not self.matched:
            return replace(self, name="sensor", whole=found, left=found.choice, sensor=sensor), points
        sensor = sensor.with_heights_moved(np.mean(used.places - used.targets, axis=0))
        whole = control.after(self.whole, found)
        return replace(self, whole=whole, left=self.left.with_variance(variance), sensor=sensor), points
