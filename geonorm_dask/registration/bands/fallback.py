"""A band whose fine detail does not match is registered as a scene would be, by broad structure and an affine."""

from dataclasses import replace

import numpy as np

from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.geometry.earth.crs import to_wkt
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.registration.bands.alignment import Alignment, Band, nominal_scale
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes.measuring import NoMatch, NoOverlap, measure
from geonorm_dask.registration.scenes.views import Views
from geonorm_dask.warping.engines.shifts import ShiftWarp
from geonorm_dask.warping.kernels.filters import CUBIC

# Bands of one instrument are not turned or stretched by more than this.
_MOST_STRAIN = 0.05


def by_broad_structure(band: Band, start: BandShift, search: int) -> Alignment | None:
    """Computes. `start` is the best shift that is known."""
    base, moving = band.pair.base, band.pair.moving
    grid = Grid.north_up(to_wkt("EPSG:3857"), 0, 0, (1, 1), base.shape)
    views = Views(base, grid, ShiftWarp(start, moving.shape, base.shape).apply(moving, CUBIC), grid, grid)
    try:
        choice, points, fallback = measure(views, "affine", min(search, max(min(base.shape) // 2, 64)))
    except (NoMatch, NoOverlap):
        return None
    affine = choice.correction.affine
    if np.abs(affine[:, :2] - np.eye(2)).max() > _MOST_STRAIN or not points.accepted.any():
        return None
    if np.abs(np.median((points.targets - points.places)[points.accepted], axis=0)).max() > search:
        return None
    places = points.places[points.tried]
    return Alignment(
        replace(start, affine=start.affine @ np.vstack([affine, (0, 0, 1)])),
        moving.shape,
        nominal_scale(band.start),
        points._replace(targets=np.transpose(start.locate(*np.nan_to_num(points.targets).T)) + 0 * points.targets),
        Points.joined([]),
        fallback=fallback or "windows of 32 px",
        error=float(np.sqrt(np.mean(choice.variance.at(places[:, 0], places[:, 1], fading=False)[0]))),
    )
