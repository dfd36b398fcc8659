"""Registering an image that has a sensor model: the model takes the scene-wide error, and the heights the rest."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.blocks import grown
from geonorm_dask.core.fitting import Unknown, fit_robustly
from geonorm_dask.core.images import lazy_pixels
from geonorm_dask.geometry.correction import Surface
from geonorm_dask.geometry.earth import frames
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.locating import model_of
from geonorm_dask.geometry.metadata import read_geometry, with_geometry
from geonorm_dask.geometry.sensors.rpc import RpcView
from geonorm_dask.geometry.sensors.scanner.view import RawFrame, ScanView
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes.maps import on_grid
from geonorm_dask.registration.scenes.measuring import measure
from geonorm_dask.registration.scenes.models import Choice, fit_plane
from geonorm_dask.registration.scenes.smoothing import Kriging, Lattice, robust_weights
from geonorm_dask.registration.scenes.views import IDENTITY, Views, footprint
from geonorm_dask.warping import warp
from geonorm_dask.warping.terrain import Terrain

_ROUNDS = 3
# Over fewer pixels an RPC's error is a shift, and any slope is the DEM's.
_WIDE_ENOUGH = 4000


@dataclass(frozen=True, eq=False)
class Sensor:
    """A corrected view, and the metres to add to the ground under it, over the pixels of `frame`."""

    view: RpcView | ScanView
    terrain: Terrain
    frame: Grid
    heights: Surface | None = None

    def on(self, layer: Any) -> Any:
        """The layer with the corrected model."""
        geometry = read_geometry(layer)
        if isinstance(geometry, RawFrame) and isinstance(self.view, ScanView):
            return with_geometry(layer, geometry.pointed(self.view.acquisition.pointing))
        assert isinstance(geometry, RpcView) and isinstance(self.view, RpcView)
        return with_geometry(layer, replace(geometry, rpc=self.view.rpc))

    def height_correction(self, grid: Grid) -> xr.DataArray:
        surface = self.heights or Surface(np.zeros((1, 3, 3)), (0, 0), 1)
        return on_grid(grid, self.frame, surface.at, ["height_correction"], "m")["height_correction"]

    def dem(self, grid: Grid) -> xr.DataArray:
        """Above the ellipsoid, and a little wider than the grid."""
        wider = grid.part(-2, -2, (grid.shape[0] + 4, grid.shape[1] + 4))
        correction = self.height_correction(wider)
        return correction + (self.terrain.on(wider, None) if self.terrain.surfaces else self.terrain.level)


def register_sensor(
    band: xr.DataArray, views: Views, terrain: Terrain, model: str, search: int | None
) -> tuple[Sensor, list[tuple[Choice, Points]]]:
    """Computes. Also returns each round's measurement: the first has the whole error, and the last what is left."""
    sensor, rounds = Sensor(model_of(band), terrain, views.frame), []
    for turn in range(_ROUNDS + 1):
        placed = sensor.on(band)
        box = grown(footprint(model_of(warp(placed, dem=terrain)), views.frame), 8)
        grid = views.frame.part(box.top, box.left, box.shape)
        dem = sensor.dem(grid)
        flat = replace(
            views, moving=lazy_pixels(warp(placed, dem[2:-2, 2:-2], dem=dem, resampling="cubic")), model=grid
        )
        rounds.append(measure(flat, "local", search, IDENTITY if turn else None))
        if turn < _ROUNDS:
            points = rounds[-1][1]
            sensor = _improved(sensor, points.chosen(points.accepted), model, with_heights=turn > 0)
    return sensor, rounds


def _heights_at(sensor: Sensor, places: np.ndarray, corrected: bool) -> np.ndarray:
    heights = np.full(len(places), sensor.terrain.level)
    if sensor.terrain.surfaces:
        first, last = np.floor(places.min(axis=0)), np.ceil(places.max(axis=0))
        grid = sensor.frame.part(first[0], first[1], (int(last[0] - first[0]) + 1, int(last[1] - first[1]) + 1))
        lazy: da.Array = sensor.terrain.on(grid, None)
        heights = np.asarray(lazy.vindex[tuple(np.rint(places - first).astype(int).T)], np.float64)
    return heights + (sensor.heights.at(*places.T)[0] if corrected and sensor.heights else 0)


def _project(view: RpcView | ScanView, frame: Grid, places: np.ndarray, heights: np.ndarray) -> np.ndarray:
    ground = frame.to_ground(places[:, 0], places[:, 1], LONGITUDE_LATITUDE)
    if isinstance(view, RpcView):
        return np.transpose(view.pixels_of(*ground, heights))
    return np.transpose(view.pixels_of(frames.surface_points(*ground, LONGITUDE_LATITUDE, heights)))


def _improved(sensor: Sensor, points: Points, model: str, with_heights: bool) -> Sensor:
    """Each tie point says which of the image's own pixels shows its place."""
    frame, ground = sensor.frame, _heights_at(sensor, points.places, False)
    seen = _project(sensor.view, frame, points.targets, _heights_at(sensor, points.targets, True))
    known = np.isfinite(seen).all(axis=1) & np.isfinite(ground)
    points, ground, seen = points.chosen(known), ground[known], seen[known]

    def misses(view: Any, raised: float = 0) -> np.ndarray:
        return np.asarray(seen - _project(view, frame, points.places, ground + raised))

    if isinstance(sensor.view, RpcView):
        slopes = model != "shift" and np.ptp(seen, axis=0).min() > (0 if model == "affine" else _WIDE_ENOUGH)
        view: Any = _corrected_rpc(
            sensor.view, fit_plane(points._replace(places=seen - misses(sensor.view), targets=seen), slopes).affine
        )
    else:
        view = _corrected_scanner(sensor.view, misses)
    if not with_heights or model in ("shift", "affine"):
        return replace(sensor, view=view)
    left = np.nan_to_num(misses(view))
    return replace(sensor, view=view, heights=_heights(points, left, left - np.nan_to_num(misses(view, 1.0))))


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


def _corrected_rpc(view: RpcView, affine: np.ndarray) -> RpcView:
    """The view with an affine applied to its pixels, for which the RPC's numerators are fitted anew."""
    cube = np.meshgrid(*[np.linspace(-1, 1, 7)] * 3)
    ground = [
        offset + scale * axis.ravel()
        for offset, scale, axis in zip(view.rpc.offsets[2:], view.rpc.scales[2:], cube, strict=True)
    ]
    wanted = affine[:, :2] @ view.pixels_of(*ground) + affine[:, 2:]
    terms = np.reshape(view.rpc.terms, (4, 20))

    def with_numerators(numerators: np.ndarray) -> RpcView:
        changed = terms.copy()
        changed[::2] = numerators
        return replace(view, rpc=replace(view.rpc, terms=tuple(changed.ravel().tolist())))

    none = np.array(with_numerators(np.zeros(20)).pixels_of(*ground))
    columns = np.stack([with_numerators(unit).pixels_of(*ground) - none for unit in np.eye(20)], axis=-1)
    return with_numerators(np.array([np.linalg.lstsq(columns[axis], (wanted - none)[axis])[0] for axis in (0, 1)]))


def _corrected_scanner(view: ScanView, misses: Any) -> ScanView:
    pointing, step = view.acquisition.pointing, np.degrees(view.pixel_angle)
    # Yaw is held loosely: a narrow strip hardly shows it.
    unknowns = {"roll": Unknown(step), "pitch": Unknown(step), "yaw": Unknown(0.01, pointing.yaw, 0.1)}
    start = {name: getattr(pointing, name) for name in unknowns}
    fit = fit_robustly(
        lambda values: misses(view.pointed(replace(pointing, **values))), start, unknowns, least_scatter=0.05
    )
    return view.pointed(replace(pointing, **fit.values))
