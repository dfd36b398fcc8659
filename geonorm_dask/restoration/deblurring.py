"""`deblur`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geonorm_dask.core.blocks import Window, grown, map_tiles
from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.images import AnyImage, Image, decoded, lazy_pixels, with_history
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.planes import map_planes, planes
from geonorm_dask.core.types import Slices
from geonorm_dask.geometry.metadata import on_other_grids, scans_of
from geonorm_dask.restoration import matching
from geonorm_dask.restoration.blurs import Blur, tdi_smear
from geonorm_dask.restoration.filters import restore
from geonorm_dask.restoration.spectra import Spectrum, fit_spectrum
from geonorm_dask.warping import warp

METHODS = ("auto", "paper")

_LONGEST_BLUR, _LEAST_SIDE = 400, 16
# A tile is made smaller while the smear changes by more than this many pixels across it.
_STEADY_SMEAR, _SMALLEST_TILE = 0.2, 128


def deblur(
    data: AnyImage,
    *,
    smear: float | None = None,
    angle: float = 0.0,
    psf: Image | ArrayLike | None = None,
    tdi: int | None = None,
    match: Image | None = None,
    method: str = "auto",
    noise: float | None = None,
    quality: float = 1.0,
) -> AnyImage:
    """Undo a known blur, or give an image the sharpness of another. A sample is measured; the result is lazy.

    Parameters
    ----------
    smear, angle
        A straight smear in pixels, and its degrees from increasing column towards increasing row.
    psf
        A point spread function, as an image or an array with its centre in its middle. It may go with a smear.
    tdi
        The stages of a push-broom's time-delay integration. Its smear is then predicted for each place.
    match
        In place of any blur: an image of the same ground, with one band or as many as `data`.
    method
        "auto", or "paper" for formulas (23) and (24) of Egoshkin 2019.
    noise
        Its standard deviation. By default it is estimated.
    quality
        The paper's mu. Below 1 it weakens the ghosts of a smear, and lets more noise through.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> gn.deblur(gn.open("base.tif"), smear=4.5, angle=30).shape
    (400, 400)
    """
    check_choice("deblurring method", method, METHODS)
    if (match is None) == (smear is None and psf is None and tdi is None) or (smear is not None and tdi is not None):
        raise GeonormError("Give one of --smear and --tdi, or --psf, or both kinds; or else --match alone.")
    bands = {name: band for name, band, _ in planes(data)}
    if not bands or min(min(band.shape[-2:]) for band in bands.values()) < _LEAST_SIDE:
        raise GeonormError(f"Deblurring needs bands of measurements with {_LEAST_SIDE} pixels or more each way.")
    if match is not None:
        return with_history(map_planes(data, _matcher(bands, match, method)), f"deblur, match, method {method}")
    if not (0 < quality <= 10 and (noise is None or 0 < noise < math.inf) and math.isfinite(angle)):
        raise GeonormError(f"The quality is above 0 and up to 10, and the noise above 0; not {quality} and {noise}.")
    kernel = None if psf is None else _checked_psf(psf)

    def one_plane(name: str, pixels: da.Array) -> da.Array:
        smears = _tdi_smears(bands[name], tdi) if tdi is not None else _steady_smear(smear or 0.0, angle)
        return _deblurred(pixels, smears, kernel, noise, quality if method == "paper" else None)

    return with_history(map_planes(data, one_plane), f"deblur, method {method}")


Smears = Callable[[float, float], tuple[float, float]]


def _steady_smear(length: float, angle: float) -> Smears:
    if not 0 <= length <= _LONGEST_BLUR:
        raise GeonormError(f"The smear is from 0 to {_LONGEST_BLUR} pixels, not {length}.")
    return lambda *_: (length * math.sin(math.radians(angle)), length * math.cos(math.radians(angle)))


def _tdi_smears(band: xr.DataArray, stages: int) -> Smears:
    if not ((view := scans_of(band)) and view.transposed and stages >= 1):
        raise GeonormError("--tdi is one or more stages, and needs the raw acquisition of a push-broom.")
    return lambda row, column: tdi_smear(view, stages, row, column)


class _Restoring(NamedTuple):
    inner: Slices
    blur: Blur
    spectrum: Spectrum
    quality: float | None


def _checked_psf(given: Image | ArrayLike) -> np.ndarray:
    if isinstance(given, Image):
        given = next((pixels for *_, pixels in planes(given)), np.zeros(0))
    if np.ndim(given) != 2 or max(np.shape(given)) > _LONGEST_BLUR:
        raise GeonormError(f"A PSF is one band of up to {_LONGEST_BLUR} pixels each way, not {np.shape(given)}.")
    values = np.nan_to_num(np.asarray(given, np.float64), posinf=0, neginf=0)
    if not values.sum() > 0.2 * np.abs(values).sum():
        raise GeonormError("The PSF must be bright on a ground of zero, and this one does not add up to much.")
    return np.asarray(values / values.sum(), np.float32)


def _deblurred(
    pixels: da.Array, smears: Smears, psf: np.ndarray | None, noise: float | None, quality: float | None
) -> da.Array:
    height, width = pixels.shape
    sampled = np.array(
        [[smears(row, column) for column in np.linspace(0, width - 1, 5)] for row in np.linspace(0, height - 1, 9)]
    )
    usual, longest = Blur(tuple(np.median(sampled, axis=(0, 1)).tolist()), psf), np.abs(sampled).max(axis=(0, 1))
    if (Blur(tuple(longest), psf).size > np.minimum(_LONGEST_BLUR, pixels.shape)).any():
        raise GeonormError(f"The blur is longer than the image or than {_LONGEST_BLUR} pixels: {longest.round(1)}.")
    slope = max(np.abs(np.diff(sampled, axis=0)).max() * 8 / height, np.abs(np.diff(sampled, axis=1)).max() * 4 / width)
    side = int(np.clip(2 ** math.floor(math.log2(_STEADY_SMEAR / (slope + 1e-9))), _SMALLEST_TILE, BLOCK_SIDE))
    spectrum, halo = fit_spectrum(pixels, usual, noise), _halo(Blur(tuple(longest), psf).size.max())

    def job(tile: Window) -> tuple[list[Window], _Restoring]:
        window = grown(tile, halo).intersection(Window.whole(pixels.shape))
        blur = Blur(smears((tile.top + tile.bottom - 1) / 2, (tile.left + tile.right - 1) / 2), psf)
        return [window], _Restoring(tile.within(window), blur, spectrum, quality)

    return map_tiles("deblur", [pixels], _restore_tile, job, pixels.shape, side)


def _halo(length: float) -> int:
    """A short blur is undone more fully, and so its filter reaches further for its length."""
    return int(min(6 * length + 48, 2 * length + 100))


def _restore_tile(pixels: np.ndarray, job: _Restoring) -> np.ndarray:
    return np.ascontiguousarray(restore(pixels, job.blur, job.spectrum, job.quality)[job.inner])


def _matcher(bands: dict[str, xr.DataArray], match: Image, method: str) -> Callable[[str, da.Array], da.Array]:
    others = list(planes(match))
    if len(others) not in (1, len(bands)):
        raise GeonormError(f"The image to match has {len(others)} bands, and must have 1 or {len(bands)}.")

    def one_plane(name: str, pixels: da.Array) -> da.Array:
        _, band, theirs = others[list(bands).index(name) % len(others)]
        if on_other_grids(bands[name], band):
            plane = decoded(band)[(0,) * (band.ndim - 2)].copy(data=theirs)
            theirs = lazy_pixels(warp(plane, bands[name], resampling="lanczos"))
        if theirs.shape != pixels.shape:
            raise GeonormError(
                f"The image to match has {theirs.shape} pixels and {name} {pixels.shape}, with no map grids."
            )
        kernel = matching.matching_filter(pixels, theirs, method == "paper")

        def job(tile: Window) -> tuple[list[Window], tuple[Slices, np.ndarray]]:
            window = grown(tile, matching.SIDE).intersection(Window.whole(pixels.shape))
            return [window], (tile.within(window), kernel)

        return map_tiles("match", [pixels], _filter_tile, job, pixels.shape)

    return one_plane


def _filter_tile(pixels: np.ndarray, job: tuple[Slices, np.ndarray]) -> np.ndarray:
    return np.ascontiguousarray(matching.filtered(pixels, job[1])[job[0]])
