"""The parts of an HTML report for a registration and a co-registration."""

from collections.abc import Iterator

import dask.array as da
import numpy as np

from geonorm_dask.core.figures import embedded
from geonorm_dask.core.images import Image, decoded, lazy_pixels, pixel_shape
from geonorm_dask.core.stacks import named_bands
from geonorm_dask.registration import Coregistration, Registration
from geonorm_dask.registration.bands.scanners import FOCAL_PLANE
from geonorm_dask.registration.bands.start import in_proportion
from geonorm_dask.registration.points import Points
from geonorm_dask.service.reports.comparisons import Comparison, Marks, pictures
from geonorm_dask.service.reports.markup import opening, rows, table
from geonorm_dask.warping import warp
from geonorm_dask.warping.engines.shifts import ShiftWarp
from geonorm_dask.warping.kernels.filters import CUBIC

# More would make a report of a hyperspectral cube too large to open.
_MOST_BANDS_SHOWN = 4
_DECIMALS = dict.fromkeys(("row", "column", "east", "north", "before_east", "before_north", "pixels"), 2)


def coregistration(found: Coregistration, scene: Image) -> Iterator[str]:
    yield opening("Co-registration", found, found.warnings)
    bands = {name: band for name, band in found.to_dict()["bands"].items() if band["status"] != "failed"}
    worst = sorted(
        bands, key=lambda name: -(bands[name]["error_pixels"] or (bands[name]["check_pixels"] or {}).get("rms", 0))
    )
    for name, band in bands.items():
        yield table(f"Tie points of {name}", band["tie_points"])
        yield embedded(found.plot(name), "Tie points, their shifts along the strip, and the check points")
        if found.model != FOCAL_PLANE and name in worst[:_MOST_BANDS_SHOWN]:
            yield from pictures(_of_band(found, scene, name))


def _of_band(found: Coregistration, scene: Image, name: str) -> Comparison:
    base, band = (decoded(named_bands(scene)[key]) for key in (found.base, name))
    before = ShiftWarp(in_proportion(base, band), pixel_shape(band), pixel_shape(base)).apply(lazy_pixels(band), CUBIC)
    title, points = "check points", found.check_points(name)
    if not (points.reason == "accepted").any():
        title, points = "tie points", found.tie_points(name)
    points = points.isel(point=points.reason.values == "accepted")
    places, misses = (
        np.column_stack([points[key] for key in keys])
        for keys in (("row", "column"), ("residual_down", "residual_right"))
    )
    after = lazy_pixels(named_bands(found.apply(scene))[name])
    return Comparison(lazy_pixels(base), before, after, [Marks(f"{title} of {name}", places, misses)])


def registration(found: Registration) -> Iterator[str]:
    summary = found.to_dict()
    yield opening("Registration", found, found.warnings)
    yield from pictures(_of_scene(found))
    if summary["accuracy_pixels"]:
        yield embedded(found.plot(), "The points' shifts less their affine, and the accuracy map")
    yield table("Tie points", summary["tie_points"])
    yield table("Median miss of points that were left out of the fit, px", summary["check_pixels"])
    for title, scored in zip(("Control points", "Check points"), found._evidence[:2], strict=True):
        if scored:
            yield rows(f"{title}: residuals in {scored.table.east.units}", scored.table.to_dataframe().round(_DECIMALS))


def _of_scene(found: Registration) -> Comparison:
    band, grid, sensor = found._start.band, found._grid, found._start.sensor
    before = warp(band, grid, resampling="cubic", dem=sensor.dem(grid) if sensor else None)
    fixed: da.Array | None = None if found._reference is None else lazy_pixels(warp(found._reference, grid))

    def marks(title: str, points: Points, misses: np.ndarray, names: list[str] | None = None) -> Marks:
        places = np.transpose(grid.from_map(*found._frame.to_map(*points.places.T)))
        in_metres = names and not found._unplaced
        return Marks(title, places, misses, names, *((found._metres, "m") if in_metres else (1.0, "px")))

    ties = found._points.chosen(found._points.accepted & found._matched)
    every = [marks("tie points", ties, ties.misses(found._whole.local if sensor else found._whole.correction))]
    for title, scored in zip(("control points", "check points"), found._evidence[:2], strict=True):
        if scored:
            points = scored.points
            every.append(marks(title, points, points.targets - points.places, scored.table["name"].values.tolist()))
    return Comparison(fixed, lazy_pixels(before), lazy_pixels(found.apply(band)), every)
