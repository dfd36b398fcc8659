"""Registering an image that has a sensor model: the model takes the scene-wide error, and the heights the rest."""

from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.blocks import Window, grown
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.fitting import Values, fit_robustly
from geonorm_dask.core.images import AnyLayer, lazy_pixels
from geonorm_dask.core.scheduling.fits import on_a_worker
from geonorm_dask.geometry.correction import Surface
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.grids.fields import on_grid
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Frame
from geonorm_dask.geometry.metadata import frame_of, with_geometry
from geonorm_dask.io.tables.ground_points import GroundPoints
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes.control import fit_control, spread_out, without_blunders
from geonorm_dask.registration.scenes.measuring import measure
from geonorm_dask.registration.scenes.models import Choice, Measured, fit_plane
from geonorm_dask.registration.scenes.smoothing import Kriging, Lattice, robust_weights
from geonorm_dask.registration.scenes.surveyed import Surveyed, pixel_metres
from geonorm_dask.registration.scenes.views import IDENTITY, Views, footprint, pixel_size
from geonorm_dask.warping import warp
from geonorm_dask.warping.sources import Source
from geonorm_dask.warping.terrain import Terrain

_ROUNDS, _LEAST_POINTS = 3, 8


@dataclass(frozen=True, eq=False)
class Refinement:
    """A corrected view, and the metres to add to the ground, over the pixels of `frame`. `datum` is the geoid."""

    view: Frame
    terrain: Terrain
    datum: Terrain
    frame: Grid
    heights: Surface | None = None

    def on(self, layer: AnyLayer) -> AnyLayer:
        """The layer with the corrected model."""
        frame = frame_of(layer)
        if not (corrected := frame and frame.corrected_like(self.view)):
            raise GeonormError("The image is not placed in the same way as the one that was registered.")
        return with_geometry(layer, corrected)

    def height_correction(self, grid: Grid) -> xr.DataArray:
        surface = self.heights or Surface(np.zeros((1, 3, 3)), (0, 0), 1)
        return on_grid(grid, self.frame, surface.at, ["height_correction"], "m")["height_correction"]

    def dem(self, grid: Grid) -> xr.DataArray:
        """Above the ellipsoid, and a little wider than the grid."""
        wider = grid.part(-2, -2, (grid.shape[0] + 4, grid.shape[1] + 4))
        correction = self.height_correction(wider)
        ground = self.terrain.on(wider, None) if self.terrain.surfaces else self.terrain.level
        if self.heights is None:
            return correction + ground
        # Where parallax is slight, a small miss asks for any height. A DEM that is itself too wild is still refused.
        low, high = np.array(self.view.height_limits) + np.array([1, -1])
        return correction.copy(
            data=np.clip(correction.data + ground, np.minimum(low, ground), np.maximum(high, ground))
        )

    def heights_of(self, given: GroundPoints, on_the_dem: bool) -> np.ndarray:
        """Computes, on a few pixels of the DEM. A point's own height counts from the same geoid as the DEM's."""
        places = given.in_pixels_of(self.frame)
        ground = self.terrain.at(*given.ground) + (self.heights.at(*places.T)[0] if self.heights else 0)
        own = given.heights + self.datum.at(*given.ground)
        first, second = (ground, own) if on_the_dem and self.has_relief else (own, ground)
        return np.where(np.isfinite(first), first, second)

    @property
    def has_relief(self) -> bool:
        return bool(self.heights or len(self.terrain.surfaces) > len(self.datum.surfaces))

    def with_heights_moved(self, shift: np.ndarray) -> "Refinement":
        if self.heights is None:
            return self
        top, left = self.heights.origin + shift
        return replace(self, heights=replace(self.heights, origin=(top, left)))


def register_sensor(
    band: xr.DataArray, sensor: Refinement, views: Views, model: str, search: int | None
) -> tuple[Refinement, list[Measured]]:
    """Computes. Also returns each round's measurement: the first has the whole error, and the last what is left."""
    rounds = []
    for turn in range(_ROUNDS + 1):
        placed = sensor.on(band)
        box = grown(footprint(Source.of(placed, sensor.terrain).grid(None, None, None, None), views.frame), 8)
        grid = views.frame.part(box.top, box.left, box.shape)
        dem = sensor.dem(grid)
        flat = replace(
            views, moving=lazy_pixels(warp(placed, dem[2:-2, 2:-2], dem=dem, resampling="cubic")), model=grid
        )
        rounds.append(measure(flat, "local", search, IDENTITY if turn else None))
        if turn < _ROUNDS:
            points = rounds[-1].points
            if points.accepted.sum() < _LEAST_POINTS:  # only the rough answer
                points = _standing_for(rounds[-1].choice, box)
            sensor = improved(
                sensor, points.chosen(points.accepted), model, with_heights=turn > 0 and not rounds[-1].fallback
            )
    return sensor, rounds


def _standing_for(choice: Choice, box: Window) -> Points:
    places = np.reshape(np.meshgrid(*(np.linspace(*ends, 7)[1:-1] for ends in (box[:2], box[2:]))), (2, -1))
    return Points.exact(places.T, np.transpose(choice.correction.locate(*places)), 1)


def controlled(sensor: Refinement, surveyed: Surveyed, model: str) -> tuple[Refinement, np.ndarray, str]:
    """Fitted to control points. Also their reasons, and the plane that has as much freedom as the fit had."""
    view, seen, ground = sensor.view, surveyed.given.pixels, (*surveyed.given.ground, surveyed.heights)
    expected = surveyed.checked(np.transpose(view.from_ground(*ground)))
    metres = pixel_metres(sensor.frame, surveyed.given.in_pixels_of(sensor.frame)[0]) * pixel_size(view, sensor.frame)
    points = without_blunders(Points.exact(expected, seen, 1)._replace(sigmas=surveyed.sigmas(metres)))
    used = points.chosen(points.accepted)
    if adjustment := view.adjustment:

        def misses(values: Values) -> np.ndarray:
            found = np.transpose(view.adjusted(values).from_ground(*(part[points.accepted] for part in ground)))
            return np.asarray((used.targets - found) / used.sigmas)

        fit = fit_robustly(misses, *adjustment, least_scatter=1.0)
        kind = "affine" if spread_out(used.places) and len(used.places) > 3 else "shift"
        return replace(sensor, view=view.adjusted(fit.values)), points.reasons, kind
    wanted = model if model in ("shift", "affine") else "auto"
    choice = fit_control(points, wanted, ["shift", "affine"], Window.whole(view.shape)).choice
    return replace(sensor, view=view.shifted(choice.correction.affine)), points.reasons, choice.name


def _heights_at(sensor: Refinement, places: np.ndarray, corrected: bool) -> np.ndarray:
    heights = np.full(len(places), sensor.terrain.level)
    if sensor.terrain.surfaces:
        first, last = np.floor(places.min(axis=0)), np.ceil(places.max(axis=0))
        grid = sensor.frame.part(first[0], first[1], (int(last[0] - first[0]) + 1, int(last[1] - first[1]) + 1))
        lazy: da.Array = sensor.terrain.on(grid, None)
        heights = np.asarray(lazy.vindex[tuple(np.rint(places - first).astype(int).T)], np.float64)
    return heights + (sensor.heights.at(*places.T)[0] if corrected and sensor.heights else 0)


def _project(view: Frame, frame: Grid, places: np.ndarray, heights: np.ndarray) -> np.ndarray:
    return np.transpose(view.from_ground(*frame.to_crs(places[:, 0], places[:, 1], LONGITUDE_LATITUDE), heights))


def improved(sensor: Refinement, points: Points, model: str, with_heights: bool) -> Refinement:
    """Each tie point says which of the image's own pixels shows its place."""
    frame, ground = sensor.frame, _heights_at(sensor, points.places, False)
    seen = _project(sensor.view, frame, points.targets, _heights_at(sensor, points.targets, True))
    known = np.isfinite(seen).all(axis=1) & np.isfinite(ground)
    points, ground, seen = points.chosen(known), ground[known], seen[known]

    def misses(view: Frame, raised: float = 0) -> np.ndarray:
        return np.asarray(seen - _project(view, frame, points.places, ground + raised))

    view = sensor.view
    if adjustment := view.adjustment:
        fit = fit_robustly(lambda values: misses(sensor.view.adjusted(values)), *adjustment, least_scatter=0.05)
        view = view.adjusted(fit.values)
    else:
        slopes = model != "shift" and np.ptp(seen, axis=0).min() > (0 if model == "affine" else view.rigid_span)
        view = view.shifted(fit_plane(points._replace(places=seen - misses(view), targets=seen), slopes).affine)
    if not with_heights or model in ("shift", "affine"):
        return replace(sensor, view=view)
    left = np.nan_to_num(misses(view))
    parallax = left - np.nan_to_num(misses(view, 1.0))
    return replace(sensor, view=view, heights=on_a_worker("heights", partial(_heights, points, left, parallax)))


def _heights(points: Points, misses: np.ndarray, parallax: np.ndarray) -> Surface | None:
    """The part of the misses along the parallax, which is in pixels for each metre."""
    squares = np.sum(parallax**2, axis=1)
    if not (typical := np.sqrt(np.median(squares))) > 1e-6:
        return None
    # Fitted in pixels, for which the priors are made.
    values = (np.sum(misses * parallax, axis=1) / np.maximum(squares, 1e-12) * typical)[:, None]
    weights = squares / typical**2 / np.mean(points.sigmas**2, axis=1)
    lattice = Lattice.around(points.places, 32)
    prior = (kriging := Kriging(lattice, points.places, values, weights)).likeliest(None)
    weights = robust_weights(values - kriging.field(prior).at(points.places), weights)
    field = Kriging(lattice, points.places, values, weights).field(prior)
    return lattice.surface((field.knots + lattice.plane(lattice.places) @ field.plane) / typical)
