"""The gate that keeps a bad frame from being published."""

import dask
import dask.array as da
import numpy as np

from geonorm_dask.core.images import Image, all_bands, decoded, is_measurement, lazy_pixels
from geonorm_dask.navigation import Navigation
from geonorm_dask.service.campaigns.recipe import Recipe
from geonorm_dask.service.campaigns.work.faults import Rejected
from geonorm_dask.service.previews import Preview

_GOOD_ENOUGH = {"measured": ("measured",), "predicted": ("measured", "predicted")}
# Resampling a constant leaves it constant only to the last few bits.
_LEAST_CONTRAST = 1e-6


def check_navigation(found: Navigation | None, recipe: Recipe) -> None:
    status = found.status if found else "not made"
    if recipe.require and status not in _GOOD_ENOUGH[recipe.require]:
        raise Rejected(f"The navigation is {status}, and `require` asks for {recipe.require}.")
    uncertainty = found.uncertainty if found else None
    if recipe.max_uncertainty and not (uncertainty is not None and uncertainty <= recipe.max_uncertainty):
        known = "unknown" if uncertainty is None else f"{uncertainty:.2f} px"
        raise Rejected(f"The navigation's uncertainty is {known}, and `max_uncertainty` is {recipe.max_uncertainty:g}.")


def valid_share(image: Image, sample: Preview, recipe: Recipe) -> float:
    """From a sample of its pixels. Computes on all of them if that is blank."""
    values = sample.image.values.reshape(-1, *sample.image.shape[-2:])
    share = float(np.isfinite(values).any(axis=0).mean())
    if not any(_varies(np.fmin.reduce(plane, None), np.fmax.reduce(plane, None)) for plane in values):
        _check_not_blank(image)
    if share < recipe.min_valid:
        raise Rejected(f"Only {share:.1%} of the pixels are valid, and `min_valid` is {recipe.min_valid:g}.")
    return share


def _varies(low: float, high: float) -> bool:
    return bool(high - low > _LEAST_CONTRAST * max(abs(low), abs(high)))


def _check_not_blank(image: Image) -> None:
    bands = all_bands(image)
    planes = [lazy_pixels(decoded(band)) for band in [band for band in bands if is_measurement(band)] or bands]
    # Band by band, or one of a single colour would pass.
    ends = [(plane, np.isfinite(plane), (-2, -1)) for plane in planes]
    (ranges,) = dask.compute(
        [
            (da.where(valid, plane, np.inf).min(axes), da.where(valid, plane, -np.inf).max(axes))
            for plane, valid, axes in ends
        ]
    )
    pairs = [
        pair
        for lows, highs in ranges
        for pair in zip(np.ravel(lows), np.ravel(highs), strict=True)
        if pair[0] <= pair[1]
    ]
    if not pairs:
        raise Rejected("The result has no valid pixel. Check the input, its nodata value and the grid.")
    if not any(_varies(*pair) for pair in pairs):
        raise Rejected(f"The picture is blank: every valid pixel is {pairs[0][0]:g}.")
