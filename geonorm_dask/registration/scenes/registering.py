"""`register`."""

import math
from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError, check_choice, warn
from geonorm_dask.core.images import (
    Image,
    band_positions,
    decoded,
    is_measurement,
    lazy_pixels,
    pixel_shape,
    storage_keys,
)
from geonorm_dask.core.stacks import named_bands
from geonorm_dask.core.types import CrsLike, HeightSource, TableSource, TerrainRequest
from geonorm_dask.geometry.earth.crs import to_wkt
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Geometry
from geonorm_dask.geometry.metadata import (
    band_geometry,
    frame_of,
    grid_of,
    read_geometry,
    source_geometry,
    with_geometry,
)
from geonorm_dask.geometry.output_grids import grid_like
from geonorm_dask.geometry.spare_rpc import spare_rpc
from geonorm_dask.io.tables.ground_points import Context, GroundPoints, read_ground_points
from geonorm_dask.registration.scenes.control import spread_out
from geonorm_dask.registration.scenes.evidence import Evidence
from geonorm_dask.registration.scenes.models import MODELS
from geonorm_dask.registration.scenes.placing import Placement, Request
from geonorm_dask.registration.scenes.result import Registration
from geonorm_dask.registration.scenes.sensors import Refinement
from geonorm_dask.registration.scenes.summary import doubts_of
from geonorm_dask.registration.scenes.surveyed import grid_through, pixel_metres
from geonorm_dask.registration.scenes.views import Views, coarser, footprint, frame_for, pixel_size
from geonorm_dask.warping import warp
from geonorm_dask.warping.terrain import Terrain

_NEAR = 128
# A reference up to this size is searched whole for an image with no georeferencing.
_LARGEST_UNPLACED = 40_000


def register(
    moving: Image,
    reference: Image | None = None,
    *,
    model: str = "auto",
    band: str | int | None = None,
    reference_band: str | int | None = None,
    search: int | None = None,
    dem: HeightSource | None = None,
    geoid: HeightSource | None = None,
    gcps: TableSource | None = None,
    check_points: TableSource | None = None,
    points_crs: CrsLike | None = None,
    reference_accuracy: float = 0.0,
) -> Registration:
    """Measure where an image truly lies, by a reference, control points or both. Computes, on the overlap alone.

    Parameters
    ----------
    moving
        An image on a map, with an RPC or a sensor model, a swath, or a plain picture. Mask clouds with `where`.
    reference
        An image on a map, in any CRS and at any resolution; or a plain picture, if `moving` is one.
    model
        "shift", "affine", "local", or the paper's "average". "auto" is the simplest that check points support.
    band, reference_band
        The bands to compare, by name or number from 1. By default two with the same name, or else the first.
    search
        How far the image may be from its place, in pixels of the coarser image. By default half the overlap.
    dem, geoid
        As in `warp`, for an image with an RPC or a sensor model.
    gcps
        Ground control points: a CSV, GeoJSON or QGIS file, or a table with `row`, `column`, `longitude`, `latitude`.
    check_points
        Points of the same kind that are not fitted, and score the result. By themselves, they score the image as it is.
    points_crs
        The CRS of the points' `x` and `y`, if they state none. By default the reference's, or else the image's.
    reference_accuracy
        The reference's own radial RMSE, in metres, to be included in the stated accuracy.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> moving = gn.open("new.tif")
    >>> found = gn.register(moving, gn.open("base.tif"))
    >>> found.model, [round(pixels) for pixels in found.to_dict()["shift"]]
    ('shift', [12, -7])
    """
    _check_request(model, search, reference_accuracy, (reference, gcps, check_points))
    theirs, ours = _chosen_bands(moving, moving if reference is None else reference, band, reference_band)
    grid, unplaced = (None, False) if reference is None else _reference_grid(ours, theirs)
    context = Context(pixel_shape(theirs), grid_of(theirs), grid, points_crs)
    control, checks = (
        None if source is None else read_ground_points(source, what, context)
        for source, what in ((gcps, "control points"), (check_points, "check points"))
    )
    start, grid, assumed = starting_place(theirs, grid, control, {"dem": dem, "geoid": geoid})
    placement, points = start, None
    if reference is not None:
        placement = _matched(start, ours, grid, Request(model, search), control, assumed is not None)
    if control:
        placement, points = placement.by_control(control, model, slopes=assumed is not None)
    found = replace(
        concluded(start, placement, grid, unplaced, reference_accuracy),
        _evidence=Evidence.of(start, placement, control, points, checks, unplaced),
        _assumed=assumed,
        _reference=None if reference is None else with_geometry(ours, grid) if unplaced else ours,
    )
    for text in (doubts := doubts_of(found)):
        warn(text)
    return replace(found, warnings=tuple(doubts))


def concluded(
    start: Placement, end: Placement, grid: Grid, unplaced: bool = False, reference_accuracy: float = 0.0
) -> Registration:
    """The result, aligned with `grid`."""
    output = grid if unplaced else _aligned_grid(end.covering(), grid)
    middle = np.array(end.frame.from_map(*output.to_map(*np.divide(output.shape, 2))))
    metres = pixel_metres(end.frame, middle)
    return Registration(
        *(end.name, (), end.frame, output, end.whole.points, end.whole.choice),
        _left=end.left.less_sure(reference_accuracy / metres) if reference_accuracy else end.left,
        _evidence=Evidence(None, None, []),
        _sensor=end.sensor,
        _assumed=None,
        _unplaced=unplaced,
        _fallback=end.whole.fallback,
        _matched=end.matched,
        _metres=metres,
        _reference_accuracy=reference_accuracy,
        _start=start,
    )


def _check_request(model: str, search: int | None, accuracy: float, evidence: tuple[object, ...]) -> None:
    check_choice("model", model, MODELS)
    if search is not None and not 1 <= search <= 100_000:
        raise GeonormError(f"The search is from 1 to 100,000 pixels, not {search}.")
    if not 0 <= accuracy < np.inf:
        raise GeonormError(f"The reference's accuracy is 0 or more metres, not {accuracy}.")
    if all(item is None for item in evidence):
        raise GeonormError("There is nothing to register to. Give --reference, --gcps or --check-points.")


def starting_place(
    band: xr.DataArray, grid: Grid | None, control: GroundPoints | None, heights: TerrainRequest
) -> tuple[Placement, Grid, Grid | None]:
    """The band where it claims to be; the grid to align the result with; and the one assumed for a bare picture."""
    dem, geoid = heights["dem"], heights["geoid"]
    if dem is not None and (spare := spare_rpc(band)):
        band = with_geometry(band, spare)
    assumed = None
    if not ((own := band_geometry(band)) and own.placed):
        band = with_geometry(band, assumed := _assumed_grid(grid, control, pixel_shape(band)))
    geometry, sensor = source_geometry(band), frame_of(band)
    if not (sensor and sensor.uses_heights) and (dem is not None or geoid is not None):
        geometry.at_height(0.0)  # which it refuses
    if grid is None:
        grid = _upright(assumed) if assumed else grid_like(warp(band, **heights))
    frame = frame_for(grid, grid_like(warp(band, crs=grid.wkt)) if geometry.mesh else geometry)
    if not (sensor and sensor.uses_heights):
        return Placement.nominal(band, geometry, frame, None), grid, assumed
    view = sensor.of_band(band).quickest()
    terrain = Terrain.of(_level(view, control) if dem is None else dem, geoid)
    return Placement.nominal(band, view, frame, Refinement(view, terrain, Terrain.of(0.0, geoid), frame)), grid, None


def _level(view: Geometry, control: GroundPoints | None) -> float:
    """With no DEM, the ground is taken to be as high as the control points."""
    return float(np.nanmedian(control.heights)) if control and np.isfinite(control.heights).any() else view.level


def _upright(grid: Grid) -> Grid:
    a, b, _, d, e, _ = grid.transform
    size, (west, south, east, north) = float(f"{math.sqrt(abs(a * e - b * d)):.3g}"), grid.bounds
    return Grid.north_up(
        grid.wkt, west, north, (size, size), (round((north - south) / size), round((east - west) / size))
    )


def _matched(
    start: Placement, reference: xr.DataArray, grid: Grid, request: Request, control: GroundPoints | None, bare: bool
) -> Placement:
    # A swath is put on a map only for measuring. The result moves its own coordinates.
    band = warp(start.band, crs=grid.wkt) if start.geometry.mesh else start.band
    views = Views(measurable(reference), grid, measurable(band), source_geometry(band), start.frame)
    if request.search is None and control and not bare:
        points = start.surveyed(control).points(start.placed, start.frame, 1)
        # An image that is far off is looked for as far as its control points say.
        if (far := float(np.median(np.hypot(*(points.targets - points.places).T)))) > _NEAR:
            request = request._replace(search=round(far) + 2 * _NEAR)
    elif request.search is None and bare and not control:
        request = request._replace(search=max(grid.shape) // 2)
    return start.by_reference(views, request)


def _chosen_bands(moving: Image, reference: Image, *wanted: str | int | None) -> list[xr.DataArray]:
    found = [
        {name: band for name, band in named_bands(image).items() if is_measurement(band)}
        for image in (moving, reference)
    ]
    if not all(found):
        raise GeonormError("An image holds only masks or classes, which cannot be matched.")
    common = next((name for name in found[0] if name in found[1]), 1)
    chosen = [common if name is None else name for name in wanted]
    if wanted[1] is None and wanted[0] in found[1]:
        chosen[1] = chosen[0]
    return [
        decoded(list(bands.values())[band_positions(list(bands), [name])[0]])
        for bands, name in zip(found, chosen, strict=True)
    ]


def _reference_grid(reference: xr.DataArray, moving: xr.DataArray) -> tuple[Grid, bool]:
    """Also whether it is made up."""
    if grid := grid_of(reference):
        return grid, False
    if read_geometry(reference) is None and read_geometry(moving) is None:
        return Grid.north_up(to_wkt("EPSG:3857"), 0, 0, (1, 1), pixel_shape(reference)), True
    raise GeonormError("The reference must be on a map grid. Put it on one with `warp`.")


def _assumed_grid(reference: Grid | None, control: GroundPoints | None, shape: tuple[int, int]) -> Grid:
    """By the control points, or else in the middle of the reference, with its pixels."""
    if control and (reference is None or spread_out(control.pixels)):
        return grid_through(control, reference.wkt if reference else control.wkt, shape)
    if reference is None:
        raise GeonormError("The image has no georeferencing to check. Give --reference or --gcps.")
    if max(reference.shape) > _LARGEST_UNPLACED:
        raise GeonormError("The image has no georeferencing, and the reference is too large to search. Crop it.")
    return reference.part((reference.shape[0] - shape[0]) // 2, (reference.shape[1] - shape[1]) // 2, shape)


def measurable(band: xr.DataArray) -> da.Array:
    """Its pixels. Integers with no nodata value often have a collar of zeros, whose edge must not be matched."""
    pixels = lazy_pixels(band)
    stored = np.dtype(storage_keys(band).get("dtype", "f4"))
    plain = stored.kind == "u" and stored.itemsize > 1 and "_FillValue" not in storage_keys(band)
    return da.where(pixels == 0, np.float32(np.nan), pixels) if plain else pixels


def _aligned_grid(placed: Geometry, reference: Grid) -> Grid:
    """With the image's resolution, made a whole multiple or fraction of the reference's if it nearly is one."""
    size = pixel_size(placed, reference)
    whole = round(size) if size > 0.75 else 1 / round(1 / size)
    lattice = coarser(reference, whole if abs(size / whole - 1) < 0.03 else float(f"{size:.3g}"))
    box = footprint(placed, lattice)
    return lattice.part(box.top, box.left, box.shape)
