"""`navigate`: choosing a band, measuring it, and saying how far to trust the result."""

from contextlib import suppress
from datetime import datetime
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError, check_choice, warn
from geonorm_dask.core.images import Image, bands, decoded, holds_classes, layers, lazy_pixels
from geonorm_dask.geometry.view import Pointing
from geonorm_dask.navigation.disk_search import WIDE_ARC
from geonorm_dask.navigation.limb import measure_limb
from geonorm_dask.navigation.model import FRAME_NAMES, POINTING_NAMES, NotFound, Solution, ViewModel
from geonorm_dask.navigation.overview import make_overview
from geonorm_dask.navigation.result import Navigation

METHODS = ("auto", "limb", "none")

_MOST_BANDS_TRIED = 4
_DOUBTFUL_PIXELS = 3.0


def navigate(data: Image, method: str = "auto", *, band: str | int | None = None, strict: bool = False) -> Navigation:
    """Measure where an image of the Earth's disk really looks. This computes.

    Parameters
    ----------
    data
        An image with a geostationary header, or a picture opened with the satellite's longitude.
    method
        "limb", "none" to keep the header's geometry, or "auto" for the best that the image allows.
    band
        The band to measure: a name, or a number from 1. By default thermal bands are tried first.
    strict
        Raise an error, where there would be a warning, if the result is not measured or is doubtful.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> scene = gn.open("disk.png", longitude=128.2)
    >>> navigation = gn.navigate(scene)
    >>> navigation.status
    'measured'
    >>> image = gn.warp(navigation.apply(scene), crs="EPSG:4326", resolution=0.1)
    """
    check_choice("navigation method", method, METHODS)
    candidates, time = _candidate_bands(data, band), _start_time(data)
    model = ViewModel.of(candidates[0])
    if method == "none":
        if not model.has_header:
            raise GeonormError("A picture with no header gets its scale from the limb, so it must be navigated.")
        return Navigation("nominal", "none", _pointing(model.start()), time=time)
    try:
        navigation = _first_measured(candidates, time)
    except NotFound as failure:
        if not model.has_header:
            raise GeonormError(
                f"No disk was found: {failure}. The picture has no header to fall back on. "
                "Check that it shows the Earth against space."
            ) from failure
        reason = f"No disk was found: {failure}. The header's geometry is kept."
        navigation = Navigation("nominal", "none", _pointing(model.start()), warnings=(reason,), time=time)
    for message in navigation.warnings:
        if strict:
            raise GeonormError(f"{message} Refused, because --strict was asked for.")
        warn(message)
    return navigation


def _first_measured(candidates: list[xr.DataArray], time: datetime | None) -> Navigation:
    for array in candidates[:-1]:
        with suppress(NotFound):
            return _measure(array, time)
    return _measure(candidates[-1], time)


def _measure(array: xr.DataArray, time: datetime | None) -> Navigation:
    model, pixels = ViewModel.of(array), _plane(array)
    solution, limb = measure_limb(pixels, model, make_overview(pixels))
    warnings = []
    if not model.has_header and limb.arc < WIDE_ARC:
        warnings.append(f"Only {limb.arc:.0f} degrees of the limb were found, so the scale is poorly known.")
    return _result(model, solution, warnings, method="limb", limb=limb, time=time)


def _result(model: ViewModel, solution: Solution, warnings: list[str], **details: Any) -> Navigation:
    values = solution.values
    uncertainty = model.uncertainty(values, solution.names, solution.covariance)
    # Pixels finer than 4 km are judged as if they were that large.
    if uncertainty > _DOUBTFUL_PIXELS * max(1, 112e-6 / min(model.view(values).pixel_angles)):
        warnings.append(f"The navigation is uncertain by {uncertainty:.1f} px. Check it against the shorelines.")
    return Navigation(
        "measured",
        pointing=_pointing(values),
        sigmas={name: solution.sigma(name) for name in solution.names},
        frame=None if model.has_header else (values[FRAME_NAMES[0]], values[FRAME_NAMES[1]]),
        correction=model.distance(values, {**values, **{name: model.start()[name] for name in POINTING_NAMES}}),
        uncertainty=uncertainty,
        warnings=tuple(warnings),
        **details,
    )


def _pointing(values: dict[str, float]) -> Pointing:
    return Pointing(**{name: float(values[name]) for name in POINTING_NAMES})


def _start_time(data: Image) -> datetime | None:
    with suppress(KeyError, ValueError):
        return datetime.fromisoformat(str(data.attrs["start_time"]))
    return None


def _candidate_bands(data: Image, wanted: str | int | None) -> list[xr.DataArray]:
    """The bands worth measuring, the most promising first."""
    arrays = [array for layer in layers(data) for array in bands(layer)]
    if len(arrays) == 1 and "band" in arrays[0].dims:
        names = [str(name) for name in arrays[0]["band"].values]
        if wanted is None and sorted(names) == ["blue", "green", "red"]:
            return arrays
        arrays = [arrays[0].isel(band=index).rename(name) for index, name in enumerate(names)]
    if wanted is None:
        return sorted(arrays, key=_promise)[:_MOST_BANDS_TRIED]
    names = [str(array.name) for array in arrays]
    if (isinstance(wanted, int) or wanted not in names) and str(wanted) in map(str, range(1, len(names) + 1)):
        return [arrays[int(wanted) - 1]]
    check_choice("band", wanted, names)
    return [arrays[names.index(str(wanted))]]


def _promise(array: xr.DataArray) -> tuple[bool, float]:
    """The 11 micrometre window sees the whole limb, and the coasts, by day and by night."""
    wavelength = np.nan
    for found in (
        array.attrs.get("wavelength"),
        array.attrs.get("band_wavelength"),
        array.coords.get("band_wavelength"),
    ):
        with suppress(TypeError, ValueError):
            if found is not None:
                wavelength = float(np.median(np.asarray(_numbers(found), float)))
    return holds_classes(array), 3.0 if np.isnan(wavelength) else abs(wavelength - 10.8)


def _numbers(wavelength: Any) -> Any:
    if isinstance(wavelength, str):  # satpy's range, as a file holds it
        return wavelength.strip("[]").split(",")[:3]
    return wavelength[:3] if isinstance(wavelength, tuple | list) else wavelength


def _plane(array: xr.DataArray) -> da.Array:
    """One plane of floats: a colour picture's brightness."""
    array = decoded(array)
    for name in array.dims[:-2]:
        if name != "band" and array.sizes[name] > 1:
            raise GeonormError(f"Navigation takes one frame, and {name!r} has {array.sizes[name]}. Select one.")
    pixels = lazy_pixels(array)
    return pixels if pixels.ndim == 2 else pixels.mean(axis=tuple(range(pixels.ndim - 2)))
