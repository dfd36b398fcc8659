"""Thermal arrays after Svetelkin 2009: calibration by two reference views (15), and fusion of several rows (16)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.blocks import Window, map_tiles
from geonorm_dask.core.compiling import kernel
from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.core.images import STORAGE_KEYS, Image, bands, check_image, decoded, lazy_pixels, with_history
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.metadata import read_geometry, with_geometry

# Relative to the median detector.
_LEAST_RESPONSE, _MOST_RESPONSE, _MOST_NOISE = 0.3, 3.0, 8.0
_LEAST_CONTRAST = 5.0
# Detectors beyond the nearest count this little, so that they only matter where the nearest have failed.
_FALLBACK, _FALLBACK_REACH = 0.002, 1.6
_MOST_ROWS = 64


@dataclass(frozen=True, eq=False)
class DetectorCalibration:
    """`gain * count + offset` for each detector, and its noise after that. A failed detector has NaN in all three."""

    gain: np.ndarray
    offset: np.ndarray
    noise: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        return np.isnan(self.gain)

    def apply(self, data: xr.DataArray) -> xr.DataArray:
        """Lazy. If the image has more rows than there are detectors, they take turns."""
        counts = _stacked(data)
        pixels = lazy_pixels(counts)
        gain, offset = (_for_rows(part, counts).astype(pixels.dtype)[..., None] for part in (self.gain, self.offset))
        result = counts.copy(deep=False, data=pixels * gain + offset)
        result.encoding = {key: value for key, value in counts.encoding.items() if key not in STORAGE_KEYS}
        return with_history(result, "two-point calibration")

    def to_dict(self) -> Content:
        """A summary in JSON's types."""
        return {"detectors": self.gain.size, "failed": int(self.failed.sum())}

    def __str__(self) -> str:
        return f"{self.failed.sum()} of {self.gain.size} detectors have failed"


def _for_rows(values: np.ndarray, counts: xr.DataArray) -> np.ndarray:
    """A value for each detector, repeated for each of the image's rows."""
    if values.shape[:-1] != counts.shape[:-2] or counts.shape[-2] % values.shape[-1]:
        raise GeonormError(f"The calibration is for {values.shape} detectors, and the image has {counts.shape[:-1]}.")
    return np.tile(values, counts.shape[-2] // values.shape[-1])


class _Fusion(NamedTuple):
    """A block of the output, and the window of the counts under it."""

    block: Window
    window: Window
    places: np.ndarray
    quality: np.ndarray
    factor: int


def _stacked(image: Image) -> xr.DataArray:
    """A dataset's bands are the rows of one array."""
    check_image(image)
    if isinstance(image, xr.DataTree):
        raise GeonormError("The rows of a thermal array must all have one size.")
    found = [decoded(band) for band in bands(image)]
    return found[0] if len(found) == 1 else xr.concat(found, "band", combine_attrs="drop_conflicts")


def calibrate_detectors(
    cold: xr.DataArray, hot: xr.DataArray, *, values: tuple[float, float] | None = None, period: int | None = None
) -> DetectorCalibration:
    """Each detector's gain, offset and noise from its views of two even sources. Computes, and holds both views.

    Parameters
    ----------
    cold, hot
        A row for each detector, with two or more samples. A leading dimension is the rows of the array.
    values
        What the two sources should read, such as their radiances. By default the good detectors' means.
    period
        The detectors of one scan, if the views hold several scans to be pooled.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> from geonorm_dask.radiometry import calibrate_detectors
    >>> counts = gn.open("array.nc")
    >>> calibrate_detectors(counts[..., :32], counts[..., 32:64]).gain.shape
    (4, 48)
    """
    (low, low_variance), (high, high_variance) = (_statistics(view, period) for view in (cold, hot))
    if low.shape != high.shape:
        raise GeonormError(f"The cold view has {low.shape} detectors and the hot one {high.shape}.")
    response, noise = high - low, np.sqrt((low_variance + high_variance) / 2)
    known = np.isfinite(response + noise)
    usual, usual_noise = (np.median(part[known]) if known.any() else 0.0 for part in (response, noise))
    if not abs(usual) > _LEAST_CONTRAST * usual_noise:
        raise GeonormError("The hot view hardly differs from the cold one. Check where the references are.")
    share = response / usual
    good = (share > _LEAST_RESPONSE) & (share < _MOST_RESPONSE)
    good &= (noise <= _MOST_NOISE * usual_noise * share) | (usual_noise == 0)
    if good.mean() < 0.9:
        warn(f"{np.count_nonzero(~good)} of {good.size} detectors have failed. Check that the references are even.")
    first, second = values or (low[good].mean(), high[good].mean())
    if not (np.isfinite(first + second) and first != second):
        raise GeonormError(f"The sources need two different values, not {first} and {second}.")
    gain = (second - first) / np.where(good, response, np.nan)
    # A view that happens to be constant does not make its detector perfect.
    return DetectorCalibration(gain, first - gain * low, np.abs(gain) * np.maximum(noise, usual_noise / 3))


def _statistics(view: Image, period: int | None) -> tuple[np.ndarray, np.ndarray]:
    values = np.asarray(_stacked(view), np.float64)
    if values.shape[-1] < 2:
        raise GeonormError("A reference view needs two or more samples of each detector.")
    if period is not None and (period < 1 or values.shape[-2] % period):
        raise GeonormError(f"The view's {values.shape[-2]} rows are no whole number of scans of {period}.")
    scans = values.reshape(*values.shape[:-2], -1, period or values.shape[-2], values.shape[-1])
    masked = np.ma.masked_invalid(scans)
    return masked.mean(axis=(-3, -1)).filled(np.nan), masked.var(axis=-1, ddof=1).mean(axis=-2).filled(np.nan)


def fuse_rows(
    counts: xr.DataArray,
    offsets: Sequence[tuple[float, float]],
    calibration: DetectorCalibration | None = None,
    *,
    factor: int = 2,
) -> xr.DataArray:
    """One image from the rows of a detector array, each detector weighted by its quality. Lazy.

    Parameters
    ----------
    counts
        An image from each row of the array, along the first dimension.
    offsets
        For each, where its pixel (0, 0) lies, as (row, column) in pixels from any common origin.
    calibration
        It is applied first. A detector's weight is its inverse noise variance, and failed ones are left out.
    factor
        Row i of the result lies at i / factor in the first image.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> from geonorm_dask.radiometry import fuse_rows
    >>> fuse_rows(gn.open("array.nc")[..., 64:], [(0, 0), (0.5, 2), (0, 4), (0.5, 6)]).shape
    (96, 100)
    """
    counts = _stacked(counts)
    places = np.asarray(offsets, np.float64)
    if counts.ndim != 3 or places.shape != (len(counts), 2) or not np.isfinite(places).all():
        raise GeonormError(
            f"Give a stack of images and a (row, column) offset for each, not {counts.shape} and {offsets}."
        )
    if not (1 <= factor <= 8 and len(counts) <= _MOST_ROWS and (np.ptp(places, axis=0) < counts.shape[1:]).all()):
        raise GeonormError(f"The factor is from 1 to 8, and up to {_MOST_ROWS} images must overlap one another.")
    quality = np.ones(counts.shape[:2])
    if calibration is not None:
        noise, counts = _for_rows(calibration.noise, counts), calibration.apply(counts)
        quality = np.nan_to_num((np.nanmedian(noise) / noise) ** 2 if np.nanmin(noise) > 0 else noise + 1)
    fused = _fuse(lazy_pixels(counts).rechunk({0: -1}), places - places[0], quality, factor)
    geometry, first = read_geometry(counts), counts[0].drop_vars(list(counts.coords), errors="ignore")
    result = xr.DataArray(fused, dims=("y", "x"), name=first.name, attrs=first.attrs)
    finer = geometry and geometry.resampled(0, 0, fused.shape, (1 / factor, 1))
    return with_history(with_geometry(result, finer), f"fuse {len(places)} rows")


def _fuse(pixels: da.Array, places: np.ndarray, quality: np.ndarray, factor: int) -> da.Array:
    lowest, highest = places.min(axis=0), places.max(axis=0)

    def job(block: Window) -> tuple[list[Window], _Fusion]:
        top, bottom = math.floor(block.top / factor - highest[0]) - 2, math.ceil(block.bottom / factor - lowest[0]) + 2
        window = Window(top, bottom, block.left - math.ceil(highest[1]), block.right - math.floor(lowest[1]) + 1)
        window = window.intersection(Window.whole(pixels.shape))
        return [window], _Fusion(block, window, places, quality[:, window.top : window.bottom], factor)

    return map_tiles("fuse-rows", [pixels], _fuse_block, job, (pixels.shape[1] * factor, pixels.shape[2]))


def _fuse_block(pixels: np.ndarray, job: _Fusion) -> np.ndarray:
    block, window, places, quality, factor = job
    out = np.empty(block.shape, pixels.dtype)
    _weigh(np.ascontiguousarray(pixels), places, quality, factor, block.top, block.left, window.top, window.left, out)
    return out


@kernel
def _weigh(
    pixels: np.ndarray,
    places: np.ndarray,
    quality: np.ndarray,
    factor: int,
    top: int,
    left: int,
    first_row: int,
    first_column: int,
    out: np.ndarray,
) -> None:
    """A weighted straight line through the nearby detectors, so that uneven weights do not shift the picture."""
    height, width = pixels.shape[1:]
    sums = np.empty((5, out.shape[1]))
    for row in range(len(out)):
        sums[:] = 0
        for image in range(len(pixels)):
            here, shift = (top + row) / factor - places[image, 0], math.floor(-places[image, 1])
            share, start = -places[image, 1] - shift, left + shift - first_column
            for line in range(max(math.floor(here) - 1 - first_row, 0), min(math.floor(here) + 3 - first_row, height)):
                apart = line + first_row - here
                nearness = max(1 - factor * abs(apart), 0) + _FALLBACK * max(1 - abs(apart) / _FALLBACK_REACH, 0) ** 2
                weight, values = nearness * quality[image, line], pixels[image, line]
                for m in range(max(-start, 0), min(out.shape[1], width - start - (share > 0)) if weight > 0 else 0):
                    value = np.float64(values[start + m])
                    value += share * (values[start + m + 1] - value) if share > 0 else 0.0
                    if abs(value) < np.inf:
                        for k, term in enumerate((1.0, apart, apart * apart, value, apart * value)):
                            sums[k, m] += weight * term
        for m in range(out.shape[1]):
            centre, mean = sums[1, m] / sums[0, m], sums[3, m] / sums[0, m]
            slope = (sums[4, m] / sums[0, m] - centre * mean) / (sums[2, m] / sums[0, m] - centre**2 + 0.01)
            out[row, m] = mean - slope * centre
