"""`preview`: a quick look at an image of any size."""

import io
import math
import os
from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import xarray as xr
from PIL import Image as Picture

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Image, all_bands, band_positions, decoded, is_measurement, lazy_pixels, pixel_shape
from geonorm_dask.core.thinning import every, thinned
from geonorm_dask.io.writers.staging import check_suffix, staged

_LARGEST_SIZE = 8192
_COLOURS = ["red", "green", "blue"]


@dataclass(frozen=True, eq=False, repr=False)
class Preview:
    """`image` holds one band or three at every `step`th pixel, in memory and with its geometry."""

    image: xr.DataArray
    step: int

    def __repr__(self) -> str:
        return f"Preview of {' x '.join(map(str, self.image.shape[-2:]))} pixels, one in {self.step} each way"

    def picture(self) -> Picture.Image:
        """Stretched to 8 bits, with nodata black."""
        values = self.image.values
        low, high = np.nanpercentile(values, [0.5, 99.5]) if np.isfinite(values).any() else (0.0, 1.0)
        shown = np.nan_to_num(np.clip((values - low) / ((high - low) or 1), 0, 1))
        return Picture.fromarray(
            (255 * (np.moveaxis(shown, 0, -1) ** 0.75 if shown.ndim == 3 else shown)).astype(np.uint8)
        )

    def _repr_jpeg_(self) -> bytes:
        self.picture().save(buffer := io.BytesIO(), "jpeg", quality=85)
        return buffer.getvalue()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a .png or .jpg picture."""
        check_suffix(path, (".png", ".jpg", ".jpeg"))
        with staged(path, overwrite) as draft:
            self.picture().save(draft)


def preview(data: Image, size: int = 800, *, bands: list[str | int] | None = None) -> Preview:
    """Compute a reduced copy, which a notebook shows as a picture.

    An opened raster is read sparsely, and the result of `warp`, `normalize` or `register` is made at the reduced
    scale only. Anything else is computed block by block and thinned, so preview first and do arithmetic after.

    Parameters
    ----------
    size
        The most pixels along the longer side.
    bands
        One or three variables, by name or number from 1. By default red, green and blue, or else the first.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> gn.preview(gn.warp(gn.open("disk.nc"), crs="EPSG:4326", resolution=0.01, bounds=(60, -60, 180, 60)), 600)
    Preview of 600 x 600 pixels, one in 20 each way
    """
    if not 1 <= size <= _LARGEST_SIZE:
        raise GeonormError(f"A preview has 1 to {_LARGEST_SIZE} pixels a side, not {size}.")
    arrays = _chosen(all_bands(data), bands)
    shape = pixel_shape(arrays[0])
    step = math.ceil(max(shape) / size)
    planes = [_first_planes(thinned(lazy_pixels(decoded(array)), step), len(arrays) == 1) for array in arrays]
    values = np.concatenate(dask.compute(*planes))
    frame = arrays[0][(0,) * (arrays[0].ndim - 2) + tuple(every(step, length) for length in shape)]
    image = (
        frame.copy(data=values[0])
        if len(values) == 1
        else xr.concat([frame.copy(data=plane) for plane in values], "colour")
    )
    return Preview(image, step)


def _chosen(arrays: list[xr.DataArray], wanted: list[str | int] | None) -> list[xr.DataArray]:
    names = [str(array.name) for array in arrays]
    if wanted is None and not set(_COLOURS) <= set(names):
        return [next(filter(is_measurement, arrays), arrays[0])]
    arrays = [arrays[index] for index in band_positions(names, wanted or _COLOURS)]
    if len(arrays) not in (1, 3) or len({pixel_shape(array) for array in arrays}) > 1:
        raise GeonormError("A preview shows one band, or three of one size.")
    return arrays


def _first_planes(pixels: da.Array, colour: bool) -> da.Array:
    while pixels.ndim > 3:
        pixels = pixels[0]
    return pixels[None] if pixels.ndim == 2 else pixels if colour and len(pixels) == 3 else pixels[:1]
