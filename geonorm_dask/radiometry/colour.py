"""Colour from co-registered bands, after Svetelkin 2009: modulation (13) and chroma smoothing (14)."""

import math

import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.images import (
    STORAGE_KEYS,
    Image,
    band_positions,
    decoded,
    lazy_pixels,
    storage_keys,
    with_history,
)
from geonorm_dask.core.stacks import named_bands, placing_coordinates
from geonorm_dask.geometry.earth.crs import to_wkt
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.metadata import grid_of, on_other_grids, with_geometry
from geonorm_dask.radiometry.spectra import COLOURS, Sensitivities, synthesis_weights
from geonorm_dask.warping import warp

METHODS = ("auto", "weighted", "modulation", "paper", "chroma", "plain")

_LUMA = 0.299, 0.587, 0.114
_USUAL_SIZE, _LARGEST_SIZE = 11, 129
_HIGHEST_RATIO = 100
# Sides of the squares within which detail is taken, and over which it is compared.
_WEIGHT_SIZES = 3, 11


def colorize(
    data: Image,
    *,
    red: str | int | None = None,
    green: str | int | None = None,
    blue: str | int | None = None,
    pan: str | int | None = None,
    method: str = "auto",
    size: int | None = None,
    sensitivities: Sensitivities | None = None,
) -> xr.DataArray:
    """Red, green and blue from co-registered bands, as sharp as the panchromatic one if there is one. Lazy.

    Parameters
    ----------
    data
        The bands. The colours may be coarser than `pan`.
    red, green, blue, pan
        Names, or numbers from 1. By default the bands that have those names, or else the only three in order.
    method
        "modulation" multiplies blurred colours by the detail of `pan`, and "weighted" by as much of it as each
        colour shares nearby. "paper" is formula (13) as printed,
        which takes `pan` for green. "chroma" blurs the colour and keeps the brightness, (14). "plain" only
        stacks. "auto" is "weighted" for colours coarser than `pan`, else "modulation", or "chroma" with no `pan`.
    size
        The odd side of the blur in pixels: about three times the widest fringe. By default 11, or 1 for
        colours that are coarser than `pan` already.
    sensitivities
        To synthesise missing colours: for each band by name, (shortest, longest) or (wavelengths, responses),
        or a CSV file with a column `wavelength`. The bands must then share one unit.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> gn.colorize(gn.open("strip.nc")).band.values.tolist()
    ['red', 'green', 'blue']
    """
    check_choice("colour method", method, METHODS)
    bands = named_bands(data)
    names = _roles(list(bands), {"red": red, "green": green, "blue": blue, "pan": pan})
    if method in ("weighted", "modulation", "paper") and "pan" not in names:
        raise GeonormError(f"The method {method} needs a panchromatic band. Name it with --pan.")
    given = {role: decoded(bands[name]) for role, name in names.items()}
    like = given.get("pan", max(given.values(), key=lambda band: band.size))
    coarsest = min(given.values(), key=lambda band: band.size)
    size = (1 if coarsest.size < like.size / 2 else _USUAL_SIZE) if size is None else size
    method = (
        method if method != "auto" else "chroma" if "pan" not in names else "modulation" if size > 1 else "weighted"
    )
    if not (1 <= size <= _LARGEST_SIZE and size % 2):
        raise GeonormError(f"The blur's size is an odd number from 1 to {_LARGEST_SIZE}, not {size}.")
    pixels = {role: _on_pixels_of(band, like, "cubic") for role, band in given.items()}
    sharp = pixels.get("pan")
    if sharp is not None and method in ("weighted", "modulation"):
        # To be the colours' equal, it goes through their pixels.
        pixels["pan"] = _on_pixels_of(coarsest.copy(data=_on_pixels_of(like, coarsest, "average")), like, "cubic")
    colours = [_colour(role, pixels, names, sensitivities, method) for role in COLOURS]
    planes = da.stack([*colours, *([] if sharp is None else [pixels["pan"], sharp])]).rechunk({0: -1}, method="tasks")
    return with_history(_as_image(_mixed(planes, method, size), like, given), f"colorize, method {method}, size {size}")


def _roles(names: list[str], wanted: dict[str, str | int | None]) -> dict[str, str]:
    roles = {role: names[band_positions(names, [band])[0]] for role, band in wanted.items() if band is not None}
    roles |= {
        name.lower(): name for name in names if name.lower() in wanted.keys() - roles and name not in roles.values()
    }
    rest = [name for name in names if name not in roles.values()]
    if not roles.keys() & COLOURS.keys() and len(rest) == 3:
        roles |= dict(zip(COLOURS, rest, strict=True))
    if not roles.keys() & COLOURS.keys():
        raise GeonormError(f"Say which of {', '.join(names)} are the colours, with --red, --green and --blue.")
    return roles


def _colour(
    role: str, pixels: dict[str, da.Array], names: dict[str, str], sensitivities: Sensitivities | None, method: str
) -> da.Array:
    if role in pixels or (role == "green" and method == "paper"):
        return pixels.get(role, pixels.get("pan"))
    if sensitivities is None or len(pixels) < 2:
        raise GeonormError(
            f"There is no {role} band. Name it, or give --sensitivities to synthesise it from two or more others."
        )
    weights = synthesis_weights(sensitivities, [names[known] for known in pixels], role)
    return sum(float(weight) * part for weight, part in zip(weights, pixels.values(), strict=True))


def _on_pixels_of(band: xr.DataArray, like: xr.DataArray, resampling: str) -> da.Array:
    """Bands without a map grid are taken to cover the same ground."""
    if band.shape == like.shape and not on_other_grids(band, like):
        return lazy_pixels(band)
    if not (grid_of(band) and grid_of(like)):
        if abs(math.log(band.shape[0] / like.shape[0] * like.shape[1] / band.shape[1])) > 0.02:
            raise GeonormError(
                f"Bands of {band.shape} and {like.shape} pixels have no common grid. Co-register them first."
            )
        band, like = (_on_unit_square(part) for part in (band, like))
    return lazy_pixels(warp(band, like, resampling=resampling))


def _on_unit_square(band: xr.DataArray) -> xr.DataArray:
    height, width = band.shape
    grid = Grid(to_wkt("EPSG:3857"), (1 / width, 0.0, 0.0, 0.0, -1 / height, 1.0), (height, width))
    return with_geometry(xr.DataArray(lazy_pixels(band), dims=("y", "x")), grid)


def _mixed(planes: da.Array, method: str, size: int) -> da.Array:
    if method == "plain":
        return planes[:3]
    reach = {
        0: 0,
        **{
            axis: min(size // 2 + sum(_WEIGHT_SIZES) // 2 * (method == "weighted"), planes.shape[axis])
            for axis in (1, 2)
        },
    }
    meta = np.empty((0, 0, 0), planes.dtype)
    return planes.map_overlap(_mix, depth=reach, boundary="none", method=method, size=size, meta=meta)[:3]


def _blurred(planes: np.ndarray, size: int) -> np.ndarray:
    """Over the pixels that all planes have. Direct sums, unlike running ones, do not depend on where a block begins."""
    valid = np.isfinite(planes).all(axis=0)
    sums = np.concatenate([np.where(valid, planes, 0), valid[None]])
    for axis in (1, 2) if size > 1 else ():
        sums = ndimage.correlate1d(sums, np.ones(size), axis, mode="constant")
    return np.asarray(np.where(valid, sums[:-1] / np.maximum(sums[-1], 1), np.nan))


def _mix(planes: np.ndarray, method: str, size: int) -> np.ndarray:
    out = planes.copy()
    if method == "chroma":
        luma = sum(weight * plane for weight, plane in zip(_LUMA, planes, strict=False))
        out[:3] = luma + _blurred(planes[:3] - luma, size)
        return out
    soft, sharp = _blurred(planes[:4], size), planes[4]
    level = (sharp + soft[0] + soft[2]) / 3 if method == "paper" else soft[3]
    detail = _ratio(sharp, level) - 1
    out[:3] = soft[:3] * (1 + detail * (_shares(soft) if method == "weighted" else 1))
    out[1] = sharp if method == "paper" else out[1]
    return out


def _ratio(values: np.ndarray, level: np.ndarray) -> np.ndarray:
    """It means nothing about zero, so there the colours stay as they are."""
    return np.asarray(np.divide(values, level, out=np.ones_like(level), where=level > 0).clip(0, _HIGHEST_RATIO))


def _shares(soft: np.ndarray) -> np.ndarray:
    """The regression of each colour's finest detail on that of the equally soft panchromatic band."""
    details = _ratio(soft, _blurred(soft, _WEIGHT_SIZES[0])) - 1
    sums = _blurred(details * details[3], _WEIGHT_SIZES[1]) + 1e-12
    return np.asarray((sums[:3] / sums[3]).clip(0, 1.5))


def _as_image(pixels: da.Array, like: xr.DataArray, given: dict[str, xr.DataArray]) -> xr.DataArray:
    first = next(given[role] for role in COLOURS if role in given)
    attributes = {
        key: value
        for key, value in like.attrs.items()
        if key == "channel" or all(repr(value) == repr(band.attrs.get(key)) for band in given.values())
    }
    result = xr.DataArray(
        pixels, {**placing_coordinates(like), "band": list(COLOURS)}, ("band", *like.dims), "colour", attributes
    )
    alike = all(
        storage_keys(band).get(key) == storage_keys(first).get(key)
        for band in given.values()
        for key in ("dtype", "scale_factor", "add_offset")
    )
    result.encoding = {
        key: value for key, value in first.encoding.items() if key == "grid_mapping" or (alike and key in STORAGE_KEYS)
    }
    return result
