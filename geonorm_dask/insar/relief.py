"""A DEM in a radar's geometry (Egoshkin 2019, (10)), with layover and shadow."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from geonorm_dask.core.blocks import Window, grown, map_tiles
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Image, layers
from geonorm_dask.core.types import HeightSource
from geonorm_dask.core.voids import nearest_filled
from geonorm_dask.geometry.earth import frames
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import HEIGHTS
from geonorm_dask.geometry.metadata import read_geometry, with_geometry
from geonorm_dask.geometry.sensors.radar import RadarView
from geonorm_dask.warping.terrain import Terrain

CLEAR, LAYOVER, SHADOW, UNKNOWN = range(4)
MASK = {"flag_values": [CLEAR, LAYOVER, SHADOW, UNKNOWN], "flag_meanings": "clear layover shadow no_dem"}

_SIDE, _NODE_SPACING = 512, 16
# Metres of range before a tile from which ground may hide it, and beyond it from which ground may lean into it.
_BEFORE, _BEYOND = 3000.0, 8000.0


def radar_view(image: Image) -> RadarView:
    if not isinstance(view := read_geometry(layers(image)[0]), RadarView) or min(view.step) <= 0:
        raise GeonormError("The image has no radar geometry, or is flipped. Give it one with `insar assemble`.")
    return view


def dem_in_radar(dem: Image, image: Image, *, geoid: HeightSource | None = None) -> xr.Dataset:
    """The `height` that each pixel of a radar image sees, and a `mask` of layover and shadow. Lazy.

    Parameters
    ----------
    dem, geoid
        As in `warp`. The DEM is interpolated by a cubic spline.
    """
    view, terrain = radar_view(image), Terrain.of(dem, geoid)
    if not terrain.surfaces:
        raise GeonormError("The DEM must be an image.")
    grids, surfaces = zip(*terrain.surfaces, strict=True)

    def job(tile: Window) -> tuple[list[Window], tuple[RadarView, Window, Sequence[Grid], list[Window], float]]:
        windows = [_under(view, tile, grid) for grid in grids]
        return windows, (view, tile, grids, windows, terrain.level)

    if not _under(view, Window.whole(view.shape), grids[0]).intersection(Window.whole(grids[0].shape)).size:
        raise GeonormError("The DEM does not reach under the radar image.")
    # One complex image carries both, so that each tile is worked out once.
    both = map_tiles("radar-dem", surfaces, _tile, job, view.shape, _SIDE, np.complex64)
    found = {
        "height": (("y", "x"), da.real(both), {"units": "m"}),
        "mask": (("y", "x"), da.imag(both).astype("u1"), MASK),
    }
    return with_geometry(xr.Dataset(found), view)


def _feet(view: RadarView, tile: Window) -> np.ndarray:
    """The columns at which a row's profile stands on the ellipsoid."""
    metres = view.radar.range_spacing * view.step[1]
    return np.arange(tile.left - _BEFORE / metres, tile.right + _BEYOND / metres + _NODE_SPACING, _NODE_SPACING)


def _under(view: RadarView, tile: Window, grid: Grid) -> Window:
    rows, columns = np.linspace(tile.top, tile.bottom, 3)[:, None], _feet(view, tile)[[0, -1]]
    x, y = view.to_crs(rows, np.linspace(columns[0], columns[1] + _NODE_SPACING, 5), grid.wkt)
    found = np.reshape(grid.from_crs(x.ravel(), y.ravel(), grid.wkt), (2, -1))
    if not np.isfinite(found).all():
        raise GeonormError("The radar's ranges do not reach the ground, or the DEM's CRS. Check them and the orbit.")
    (top, left), (bottom, right) = found.min(axis=1).astype(int).tolist(), found.max(axis=1).astype(int).tolist()
    return grown(Window(top, bottom, left, right), 12)


def _spline(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its terms, and where it rests on voids."""
    return ndimage.spline_filter(nearest_filled(pixels), mode="nearest"), ~np.isfinite(pixels)


def _tile(*arguments: Any) -> np.ndarray:
    """Each row's ground is followed outwards, which gives every solution of (10) and not just one."""
    *surfaces, (view, tile, grids, windows, level) = arguments
    rows, nodes = np.arange(tile.top, tile.bottom)[:, None], _feet(view, tile)
    feet, forward = view.points(rows, nodes, 0.0), view.states(rows)[1]
    # As near to the vertical as the plane of zero Doppler allows.
    up = frames.unit(feet / frames.RADII**2)
    lean = (up * forward).sum(-1, keepdims=True)
    up = (up - lean * forward) / (1 - lean**2)
    places = np.arange(0, len(nodes) - 1, 1 / _NODE_SPACING)
    index, share = places.astype(int), places % 1

    def between(values: np.ndarray) -> np.ndarray:
        return np.asarray(values[..., index] * (1 - share) + values[..., index + 1] * share)

    heights, void = np.zeros((len(rows), len(places))), np.zeros((len(rows), len(places)), bool)
    lookups = [
        (_spline(pixels), [between(_in_window(grid, window, feet + rise * up)) for rise in (0, HEIGHTS[1])])
        for pixels, grid, window in zip(surfaces, grids, windows, strict=True)
    ]
    for order in (1, 3):
        spots, heights = [low + (high - low) * heights / HEIGHTS[1] for _, (low, high) in lookups], level
        for ((terms, holes), _), spot in zip(lookups, spots, strict=True):
            heights = heights + ndimage.map_coordinates(terms, spot, order=order, mode="nearest", prefilter=False)
            void |= ndimage.map_coordinates(holes, spot, order=0, mode="nearest") if holes.any() else False
    antenna, *axes = view.axes(rows)
    below, aside = (
        between(((feet - antenna) * axis).sum(-1)) + heights * between((up * axis).sum(-1)) for axis in axes
    )
    profiles = zip(view.columns(np.hypot(below, aside)), aside / below, heights, void, strict=True)
    return np.array([_row(np.arange(tile.left, tile.right), *profile) for profile in profiles], np.complex64)


def _in_window(grid: Grid, window: Window, points: np.ndarray) -> np.ndarray:
    found = grid.from_crs(*frames.map_coordinates_of(points.reshape(-1, 3), grid.wkt), grid.wkt)
    return np.asarray(np.reshape(found, (2, *points.shape[:2])) - np.reshape([window.top, window.left], (2, 1, 1)))


def _row(
    wanted: np.ndarray, columns: np.ndarray, angles: np.ndarray, heights: np.ndarray, void: np.ndarray
) -> np.ndarray:
    """In layover, the height is that of the nearest ground."""
    farthest = np.maximum.accumulate(columns)
    place = np.interp(wanted, farthest, np.arange(len(columns)))
    nearest = np.rint(place).astype(int)
    # A pixel is in layover if ground beyond the first that it sees comes back to its range.
    returning = np.minimum.accumulate(columns[::-1])[::-1][np.minimum(place.astype(int) + 1, len(columns) - 1)] < wanted
    hidden = (angles < np.maximum.accumulate(angles))[nearest]
    mask = np.select([void[nearest], returning, hidden], [UNKNOWN, LAYOVER, SHADOW], CLEAR)
    found = np.empty(len(wanted), np.complex64)
    found.real, found.imag = np.where(mask == UNKNOWN, np.nan, np.interp(place, np.arange(len(columns)), heights)), mask
    return found
