"""`estimate_psf`."""

import numpy as np
import xarray as xr
from scipy import ndimage

from geonorm_dask.core.blocks import Window, grown, measure_windows, tiles
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Image
from geonorm_dask.core.planes import planes

_LEAST_CONTRAST, _MOST_IN_A_TILE, _LEAST_LIKENESS = 15.0, 50, 0.9


def estimate_psf(data: Image, size: int = 15) -> xr.DataArray:
    """The point spread function, from stars or other lone points on an even ground in the first band. Computes.

    `size` is its odd side, which must hold all of it. Its attribute `points` says how many were used.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> from geonorm_dask.restoration import estimate_psf
    >>> estimate_psf(gn.open("stars.tif")).shape
    (15, 15)
    """
    if not (5 <= size <= 129 and size % 2):
        raise GeonormError(f"The size of a PSF is an odd number from 5 to 129, not {size}.")
    pixels = next(planes(data))[2]
    jobs = [(grown(tile, size), size) for tile in tiles(pixels.shape)]
    found = np.reshape(
        [chip for chips in measure_windows("points", pixels, _chips, jobs) for chip in chips], (-1, size, size)
    )
    if len(found):
        shapes = found / np.linalg.norm(found, axis=(1, 2), keepdims=True)
        typical = np.median(shapes, axis=0)
        found = found[np.tensordot(shapes, typical / np.linalg.norm(typical)) > _LEAST_LIKENESS]
    if not len(found):
        raise GeonormError(f"No lone point stands out from an even ground within {size} pixels. Give --psf or --smear.")
    # Bright points count for more. As in the paper, what is not above the ground is cut off.
    total = np.tensordot(found.sum(axis=(1, 2)), found, 1)
    total[total < 2 * np.sqrt(np.mean(_rim(total) ** 2))] = 0
    return xr.DataArray(
        (total / total.sum()).astype(np.float32), dims=("y", "x"), name="psf", attrs={"points": len(found)}
    )


def _rim(chip: np.ndarray) -> np.ndarray:
    return np.concatenate([chip[0], chip[-1], chip[1:-1, 0], chip[1:-1, -1]])


def _chips(pixels: np.ndarray, _: Window, size: int) -> list[np.ndarray]:
    """Without their ground, and centred on their centroids."""
    values, half, chips = np.where(np.isfinite(pixels), pixels, -np.inf), size // 2, []
    peaks = (
        np.argwhere(
            (values == ndimage.maximum_filter(values, size))[size:-size, size:-size]
            & np.isfinite(pixels[size:-size, size:-size])
        )
        + size
    )
    heights = values[tuple(peaks.T)] - np.nan_to_num(pixels[tuple((peaks - half).T)], nan=np.inf)
    for row, column in peaks[np.argsort(-heights)[: 10 * _MOST_IN_A_TILE]]:
        wide = pixels[row - size + 1 : row + size, column - size + 1 : column + size].astype(np.float64)
        chip = wide[half : half + size, half : half + size]
        ground, peak = np.median(_rim(chip)), chip[half, half]
        # A saturated point has a flat top, and a hot pixel no flanks.
        flanks = np.sort(chip[half - 1 : half + 2, half - 1 : half + 2], axis=None)[-3:-1] - ground
        if (
            np.isfinite(wide).all()
            and peak - ground > _LEAST_CONTRAST * _rim(chip).std()
            and 0.05 * (peak - ground) < flanks[1]
            and flanks[0] < peak - ground
        ):
            middle = np.array(ndimage.center_of_mass(np.maximum(chip - ground - 0.1 * (peak - ground), 0))) - half
            chips.append(
                ndimage.shift(wide - ground, -middle, order=5, mode="nearest")[half : half + size, half : half + size]
            )
    return chips[:_MOST_IN_A_TILE]
