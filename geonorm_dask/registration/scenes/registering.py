"""`register`."""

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
from geonorm_dask.core.types import HeightSource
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
from geonorm_dask.geometry.spare_rpc import spare_rpc
from geonorm_dask.registration.scenes.measuring import measure
from geonorm_dask.registration.scenes.models import MODELS
from geonorm_dask.registration.scenes.result import Registration
from geonorm_dask.registration.scenes.sensors import register_sensor
from geonorm_dask.registration.scenes.views import Views, coarser, footprint, pixel_size
from geonorm_dask.warping import warp
from geonorm_dask.warping.sources import Source
from geonorm_dask.warping.terrain import Terrain

_DOUBTFUL_PIXELS = 1.0
# A reference up to this size is searched whole for an image with no georeferencing.
_LARGEST_UNPLACED = 40_000


def register(
    moving: Image,
    reference: Image,
    *,
    model: str = "auto",
    band: str | int | None = None,
    reference_band: str | int | None = None,
    search: int | None = None,
    dem: HeightSource | None = None,
    geoid: HeightSource | None = None,
) -> Registration:
    """Measure where an image truly lies, against a reference. Computes, and reads only the overlap of the reference.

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

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> moving = gn.open("new.tif")
    >>> found = gn.register(moving, gn.open("base.tif"))
    >>> found.model, [round(pixels) for pixels in found.to_dict()["shift"]]
    ('shift', [12, -7])
    """
    check_choice("model", model, MODELS)
    if search is not None and not 1 <= search <= 100_000:
        raise GeonormError(f"The search is from 1 to 100,000 pixels, not {search}.")
    theirs, ours = _chosen_bands(moving, reference, band, reference_band)
    grid, unplaced = _reference_grid(ours, theirs)
    if dem is not None and (spare := spare_rpc(theirs)):
        theirs = with_geometry(theirs, spare)
    if (own := band_geometry(theirs)) and own.mesh:
        # Only for measuring. The result moves the swath's own coordinates.
        own = band_geometry(theirs := warp(theirs, crs=grid.wkt))
    assumed = None if own and own.placed else _assumed_grid(grid, pixel_shape(theirs))
    views = Views.of(measurable(ours), grid, measurable(theirs), assumed or source_geometry(theirs))
    placed: Geometry
    if (frame := frame_of(theirs)) and frame.uses_heights and frame.placed:
        view = frame.of_band(theirs).quickest()
        terrain = Terrain.of(view.level if dem is None else dem, geoid)
        sensor, rounds = register_sensor(theirs.copy(data=views.moving), view, views, terrain, model, search)
        name = "sensor" if sensor.heights is None else "sensor and heights"
        placed = Source.of(sensor.on(theirs), terrain).grid(None, None, None, None)
    else:
        if dem is not None or geoid is not None:
            views.model.at_height(0.0)  # which it refuses
        sensor, rounds = None, [measure(views, model, max(grid.shape) // 2 if assumed and not search else search)]
        name, placed = rounds[0][0].name, views.placed(rounds[0][0].correction)
    output = grid if unplaced else _aligned_grid(placed, grid)
    found = Registration(
        name, (), views.frame, output, rounds[0][1], rounds[0][0], rounds[-1][0], sensor, assumed, unplaced
    )
    if (expected := found.to_dict()["accuracy_pixels"]["median"]) > _DOUBTFUL_PIXELS:
        warn(
            text := f"With the model {name}, half of the image may be over {expected:.1f} px off. See the accuracy map."
        )
        return replace(found, warnings=(text,))
    return found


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


def _assumed_grid(reference: Grid, shape: tuple[int, int]) -> Grid:
    """In the middle of the reference, with its pixels."""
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
