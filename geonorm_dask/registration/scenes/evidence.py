"""What surveyed points say of a result."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from geonorm_dask.io.tables.ground_points import GroundPoints
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes.placing import Placement
from geonorm_dask.registration.scenes.surveyed import with_reasons

_MOST_NAMED = 8


class Scored(NamedTuple):
    """A user's table, and the points in the frame: from their true places to where the result has them."""

    table: xr.Dataset
    points: Points


class Evidence(NamedTuple):
    control: Scored | None
    checks: Scored | None
    doubts: list[str]

    @classmethod
    def of(
        cls,
        start: Placement,
        end: Placement,
        control: GroundPoints | None,
        fitted: Points | None,
        checks: GroundPoints | None,
        unplaced: bool,
    ) -> "Evidence":
        found, doubts = None, []
        if control and fitted:
            table, points = _scored(start, end, control, unplaced, on_the_dem=False)
            found = Scored(with_reasons(table, fitted), points._replace(reasons=fitted.reasons))
            doubts += _of_control(end, control, fitted)
        if control and checks and (twice := KDTree(control.pixels).query(checks.pixels)[0] < 1).any():
            doubts.append(
                f"The check points {_named(checks.names[twice])} are control points too, and so prove nothing."
            )
        return cls(found, checks and _scored(start, end, checks, unplaced, on_the_dem=True), doubts)


def _scored(start: Placement, end: Placement, given: GroundPoints, unplaced: bool, on_the_dem: bool) -> Scored:
    surveyed = end.surveyed(given, on_the_dem)
    points = surveyed.points(end.placed, end.frame, 1)
    return Scored(
        surveyed.table(surveyed.landing(start.placed, end.frame), points.targets, end.frame, unplaced), points
    )


def _named(names: np.ndarray) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)


def _of_control(end: Placement, control: GroundPoints, fitted: Points) -> list[str]:
    doubts = []
    if not fitted.accepted.all():
        doubts.append(
            f"Control points that disagree with the others were left out: {_named(control.names[~fitted.accepted])}."
        )
    if fitted.accepted.sum() <= (3 if end.name == "affine" and not end.matched else 1):
        doubts.append("There are no spare control points, so a wrong one would go unnoticed.")
    if end.sensor and not end.sensor.has_relief:
        surveyed = end.surveyed(control)
        level = surveyed._replace(heights=np.full(len(control.names), end.sensor.terrain.level))
        relief = np.hypot(*(level.landing(end.placed, end.frame) - surveyed.landing(end.placed, end.frame)).T).max()
        if relief > 1:
            doubts.append(
                f"With no DEM, relief moves the control points by up to {relief:.1f} px in a resampled image. "
                "The stated accuracy is that of the sensor model. Give --dem."
            )
    return doubts
