"""`navigate`: measuring, falling back on a forecast or the header, and saying which it was."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import xarray as xr

from geonorm_dask.core.errors import GeonormError, check_choice, warn
from geonorm_dask.core.images import Image
from geonorm_dask.core.times import parse_time
from geonorm_dask.navigation.bands import candidate_bands, one_plane
from geonorm_dask.navigation.coast.chips import MATCHERS
from geonorm_dask.navigation.forecast.history import History
from geonorm_dask.navigation.limb.disk_search import WIDE_ARC
from geonorm_dask.navigation.measuring import Hints, Measurement, measure_band
from geonorm_dask.navigation.model import Solution, ViewModel
from geonorm_dask.navigation.raw import measure_raw, model_of
from geonorm_dask.navigation.result import Navigation, navigation_from, solution_of

METHODS = ("auto", "limb", "coast", "history", "none")

# Pixels of uncertainty that call for a warning. Pixels finer than 4 km are judged as if they were that large.
_DOUBTFUL_PIXELS = 3.0
_WHAT_TO_CHECK = "Check the longitude and the sweep axis, that the picture is not mirrored, and the cloud cover."


def navigate(
    data: Image,
    method: str = "auto",
    *,
    band: str | int | None = None,
    matcher: str = "gradient",
    history: History | str | os.PathLike[str] | None = None,
    temperatures: Mapping[str, float] | None = None,
    strict: bool = False,
) -> Navigation:
    """Measure where an image of the Earth really looks. This computes.

    Parameters
    ----------
    data
        An image with a geostationary header, raw scans of the disk, or a picture opened with the satellite's longitude.
    method
        "auto" for the limb and then the shorelines, "limb" or "coast" for one of them, "history"
        for the history's smoothed value without measuring, or "none" to keep the header's geometry.
    band
        The band to measure: a name, or a number from 1. By default thermal bands are tried first.
    matcher
        How landmarks are matched: by "gradient", or by the papers' binary "mask".
    history
        Earlier frames of this instrument, or their file. Its forecast narrows the search and stands
        in when nothing can be measured, and a measured result is added to it.
    temperatures
        Readings by name, which the history's forecast may use.
    strict
        Raise an error instead of each warning, so that only a sound measurement is returned.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> scene = gn.open("disk.png", longitude=128.2)
    >>> navigation = gn.navigate(scene)
    >>> navigation.status, navigation.method
    ('measured', 'coast')
    >>> image = gn.warp(navigation.apply(scene), crs="EPSG:4326", resolution=0.1)
    """
    check_choice("navigation method", method, METHODS)
    check_choice("matcher", matcher, MATCHERS)
    candidates, time = candidate_bands(data, band), _start_time(data)
    model = model_of(candidates[0])
    if method == "none":
        if not model.has_header:
            raise GeonormError("A picture with no header gets its scale from the limb, so it must be navigated.")
        return replace(navigation_from(model, None, "nominal", "none"), time=time)

    history = history if history is None or isinstance(history, History) else History(history)
    _check_history(history, model, time, needed=method == "history")
    if history is not None and time is not None and method == "history":
        return _from_history(history, time, temperatures, strict)
    hints = Hints(None, {}) if history is None or time is None else _hints(history, time, temperatures)
    array, found = _best_band(candidates, method, matcher, hints)
    navigation = _conclude(found, method, hints.forecast)
    warnings = (*_doubts(navigation, model), *navigation.warnings)
    navigation = replace(navigation, time=time, band=None if array.name is None else str(array.name), warnings=warnings)
    for message in warnings:
        if strict:
            raise GeonormError(f"{message} Refused, because --strict was asked for.")
        warn(message)
    if history is not None and navigation.status == "measured":
        history.add(navigation, temperatures)
    return navigation


def _start_time(data: Image) -> datetime | None:
    with suppress(KeyError, GeonormError):
        return parse_time(data.attrs["start_time"])
    return None


def _check_history(history: History | None, model: ViewModel, time: datetime | None, needed: bool) -> None:
    if history is None:
        if needed:
            raise GeonormError("Navigating by the history needs one. Give --history FILE.")
        return
    if time is None:
        raise GeonormError("A navigation history needs the frame's time, and the file does not say. Give --time.")
    history.check(navigation_from(model, None, "nominal", "none"))


def _from_history(
    history: History, time: datetime, temperatures: Mapping[str, float] | None, strict: bool
) -> Navigation:
    navigation = history.estimate(time, temperatures)
    if strict and navigation.status != "measured":
        raise GeonormError("The history has no measurement of this frame. Refused, because --strict was asked for.")
    return navigation


def _hints(history: History, time: datetime, temperatures: Mapping[str, float] | None) -> Hints:
    forecast = solution_of(history.predict(time, temperatures)) if history.can_predict(time) else None
    return Hints(forecast, history.map_errors(time))


def _best_band(
    candidates: list[xr.DataArray], method: str, matcher: str, hints: Hints
) -> tuple[xr.DataArray, Measurement]:
    tried = []
    for array in candidates:
        measure: Any = measure_raw if (model := model_of(array)).is_raw else measure_band
        found = measure(one_plane(array), model, method, matcher, hints)
        if found.coasts or found.fault or (found.limb and method == "limb"):
            return array, found
        tried.append((array, found))
    return next((pair for pair in tried if pair[1].limb), tried[0])


def _conclude(found: Measurement, method: str, forecast: Solution | None) -> Navigation:
    model, limb = found.model, found.limb and found.limb[1]
    if coasts := found.coasts:
        navigation = navigation_from(model, coasts.solution, "measured", "coast", coasts.free)
        return replace(navigation, limb=limb, coast=coasts.coast, landmarks=coasts.landmarks)
    if found.limb and method == "limb":
        return replace(navigation_from(model, found.limb[0], "measured", "limb"), limb=limb)
    if found.fault:
        message = f"The shorelines do not match: {found.fault}. Check the longitude and which way up the picture is."
        if not model.has_header:
            raise GeonormError(message)
        return replace(navigation_from(model, None, "nominal", "none"), warnings=(message,))

    if forecast is not None and not (found.limb and _disagree(model, found.limb[0], forecast)):
        navigation = navigation_from(model, forecast, "predicted", "history")
        outcome = "The correction is predicted from other frames."
    elif found.limb:
        # The limb shows where the Earth is, but not which side of it. So this is not called measured.
        navigation = navigation_from(model, found.limb[0], "nominal", "limb")
        outcome = f"The limb has centred the disk, but the satellite's position is unconfirmed. {_WHAT_TO_CHECK}"
    elif model.has_header:
        navigation = navigation_from(model, None, "nominal", "none")
        outcome = f"The header's geometry is kept. {_WHAT_TO_CHECK * (method != 'limb')}".strip()
    else:
        raise GeonormError(
            f"{found.failure}. The picture has no header to fall back on. Check that it shows the Earth against space."
        )
    return replace(navigation, limb=limb, warnings=(f"{found.failure}. {outcome}",))


def _disagree(model: ViewModel, limb: Solution, forecast: Solution) -> bool:
    """Whether the disk has plainly moved since the forecast's frames."""
    moved = {**forecast.values, "roll": limb.values["roll"], "pitch": limb.values["pitch"]}
    doubts = [model.uncertainty(item.values, item.names, item.covariance) for item in (limb, forecast)]
    return model.distance(forecast.values, moved) > 1 + 2 * doubts[0] + min(2 * doubts[1], 2)


def _doubts(navigation: Navigation, model: ViewModel) -> list[str]:
    doubts, told = [], model.viewpoint.sweep
    if navigation.viewpoint and navigation.viewpoint.sweep != told:
        sweep = navigation.viewpoint.sweep
        doubts.append(f"The shorelines fit the sweep axis {sweep}, not {told}, so that is used. Give --sweep {sweep}.")
    if navigation.method == "limb" and navigation.limb and navigation.frame and navigation.limb.arc < WIDE_ARC:
        doubts.append(f"Only {navigation.limb.arc:.0f} degrees of the limb were found, so the scale is poorly known.")
    if (navigation.uncertainty or 0) > _DOUBTFUL_PIXELS * max(1, 0.0064 / navigation.pixel_angle):
        doubts.append(f"The navigation is uncertain by {navigation.uncertainty:.1f} px. Look at it with --report.")
    return doubts
