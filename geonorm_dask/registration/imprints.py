"""What a sensor puts into all its frames, and must not be matched: stripes, a fixed pattern, borders, captions."""

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import fft, ndimage

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.errors import collected_warnings
from geonorm_dask.core.images import lazy_pixels
from geonorm_dask.matching.features import block_means
from geonorm_dask.radiometry.stripes.destriping import destripe
from geonorm_dask.radiometry.stripes.measuring import examine

#: For the message of a refusal.
CAUSE = "only the sensor's own pattern, a border or a caption matches, and the ground does not"

_SIDE, _LEAST_SIDE, _MOST_WINDOWS = 1024, 160, 3
# An imprint matches at a whole number of pixels: within so much of it, at this share of the tie points.
_NEARLY_WHOLE, _LOCKED_SHARE = 0.3, 0.5
_REDUCTIONS = 4, 8
# Unrelated frames of one real camera reach 2.8 sigmas, and true pairs of different sensors have 4.4 or more.
_SURE = 3.6
# Pixels that differ by under this share of the contrast are copies. Too many of them are the picture itself.
_COPY, _MOST_COPIED = 0.01, 0.3


def without_stripes(first: da.Array, second: da.Array) -> tuple[da.Array, da.Array]:
    """Computes. Both are destriped if both have stripes in their middles, which would then match one another."""
    if not (_is_striped(second) and _is_striped(first)):
        return first, second
    with collected_warnings():  # they would speak of an image that the caller never gets
        first, second = (lazy_pixels(destripe(xr.DataArray(pixels), repair=False)) for pixels in (first, second))
    return first, second


def _is_striped(pixels: da.Array) -> bool:
    window = _around(np.divide(pixels.shape, 2), Window.whole(pixels.shape))
    return examine(pixels[window.within()], None, None, repair=False).evidence.significant


def _around(middle: np.ndarray, within: Window) -> Window:
    top, left = (
        max(min(int(place) - _SIDE // 2, stop - _SIDE), start)
        for place, (start, stop) in zip(middle, (within[:2], within[2:]), strict=True)
    )
    return Window(top, top + _SIDE, left, left + _SIDE).intersection(within)


def is_imprint(first: da.Array, second: da.Array, places: np.ndarray, targets: np.ndarray, coarseness: int = 1) -> bool:
    """Whether tie points, in each image's own pixels, match pixel for pixel while the broad shapes do not.

    Computes, on a few windows, if they do match so. `coarseness` is how much less exact the points are than fine ones.
    """
    known = np.isfinite(places + targets).all(axis=1)
    places, offsets = places[known], (targets - places)[known]
    if not len(places):
        return False
    locked = np.abs(offsets - np.rint(np.median(offsets, axis=0))) < _NEARLY_WHOLE * coarseness
    if locked.mean(axis=0).max() < _LOCKED_SHARE:
        return False
    seen = set()
    for middle in places[(2 * np.arange(_MOST_WINDOWS) + 1) * len(places) // (2 * _MOST_WINDOWS)]:
        near = np.abs(places - middle).max(axis=1) < _SIDE / 2
        down, right = np.rint(np.median(offsets[near], axis=0)).astype(int).tolist()
        window = _around(
            middle, Window.whole(first.shape).intersection(Window.whole(second.shape).moved(-down, -right))
        )
        if min(window.shape) >= _LEAST_SIDE and window not in seen:
            seen.add(window)
            if _likeness(*dask.compute(first[window.within()], second[window.moved(down, right).within()])) > _SURE:
                return False
    return bool(seen)


def _likeness(first: np.ndarray, second: np.ndarray) -> float:
    """How far the edges of two overviews agree in their directions, in sigmas of that at all other shifts."""
    sigmas = []
    for factor in _REDUCTIONS:
        ours, theirs = (block_means(np.array(part, np.float32, order="C"), factor, factor) for part in (first, second))
        copied = _copied(ours, theirs)
        ours, theirs = (fft.fft2(_edges(np.where(copied, np.nan, part))) for part in (ours, theirs))
        surface = fft.ifft2(ours.conj() * theirs).real
        sigmas.append(surface[0, 0] / (1.48 * np.median(np.abs(surface)) + 1e-30))
    return float(max(sigmas))


def _copied(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Captions and frames, with the pixels beside them."""
    known = np.isfinite(first + second)
    same = np.abs(first - second) <= _COPY * (np.std(first[known]) if known.any() else 0)
    copied = ndimage.binary_opening(np.pad(same, 2, "edge"), np.ones((3, 3)))[2:-2, 2:-2]
    return np.asarray(ndimage.maximum_filter(copied, 3) & (copied.sum() < _MOST_COPIED * known.sum()))


def _edges(pixels: np.ndarray) -> np.ndarray:
    """Doubled angles, so that contrast may be reversed, and without what runs along a whole row or column."""
    down, across = map(np.ma.masked_invalid, np.gradient(ndimage.gaussian_filter(pixels.astype("f8"), 0.7, radius=1)))
    slopes = down - np.ma.median(down, axis=1, keepdims=True) + 1j * (across - np.ma.median(across, axis=0))
    if not slopes.count():
        return np.zeros(pixels.shape, complex)
    edges = slopes**2 / (abs(slopes) ** 2 + np.quantile(np.abs(slopes.compressed()), 0.7) ** 2 + 1e-60)
    return np.asarray((edges - edges.mean()).filled(0))
