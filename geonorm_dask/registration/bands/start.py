"""What the bands' geometry says of the shift between them, before any pixel is read."""

from functools import partial

import numpy as np
import xarray as xr

from geonorm_dask.core.images import pixel_shape
from geonorm_dask.core.scheduling.fits import on_a_worker
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.geometry.metadata import invertible_geometry
from geonorm_dask.registration.bands.alignment import Unmatched
from geonorm_dask.registration.bands.fitting import Model, Terms, fit_shift
from geonorm_dask.registration.bands.measuring import WOBBLE_LINES
from geonorm_dask.registration.points import Points

_FEW, _GOLDEN = 16, 0.381966


def starting_shift(base: xr.DataArray, moving: xr.DataArray) -> BandShift:
    """Through the ground if both have a model. Else the two cover the same ground if their sizes are in proportion."""
    ours, theirs = invertible_geometry(base), invertible_geometry(moving)
    if ours is None or theirs is None or (not ours.looks and ours == theirs):
        return in_proportion(base, moving)
    scanned = ours.looks is not None
    places = _places(base.shape, scanned)
    wkt = ours.direct_crs
    targets = np.transpose(theirs.from_crs(*ours.to_crs(places[:, 0], places[:, 1], wkt), wkt))
    if (seen := np.isfinite(targets).all(axis=1)).sum() < _FEW:
        raise Unmatched("by their geometry, the two share no ground")
    affine = np.linalg.lstsq(np.column_stack([places[seen], np.ones(seen.sum())]), targets[seen])[0].T
    plain = BandShift(np.ascontiguousarray(affine))
    if not scanned:
        return plain
    model = Model(plain, pixel_shape(base), moving.shape[0], Terms(WOBBLE_LINES, profile=True))
    return on_a_worker("fit", partial(fit_shift, model, Points.exact(places[seen], targets[seen], 0.05)))[0]


def in_proportion(base: xr.DataArray, moving: xr.DataArray) -> BandShift:
    ratios = np.divide(moving.shape, base.shape)
    scale = ratios.mean() if abs(ratios[0] / ratios[1] - 1) < 0.01 and abs(np.log(ratios[0])) > 0.2 else 1.0
    return BandShift(np.array([[scale, 0, (scale - 1) / 2], [0, scale, (scale - 1) / 2]]))


def _places(shape: tuple[int, ...], every_line: bool) -> np.ndarray:
    rows = np.arange(0, shape[0], 2.0) if every_line else np.linspace(0, shape[0] - 1, 2 * _FEW)
    columns = np.arange(4 if every_line else _FEW) + np.arange(len(rows))[:, None] * _GOLDEN % 1
    return np.stack(np.broadcast_arrays(rows[:, None], columns / columns.shape[1] * (shape[1] - 1)), -1).reshape(-1, 2)
