"""Measuring one band: the limb, then the shorelines from the best start that works."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from geonorm_dask.core.fitting import Values
from geonorm_dask.navigation.coast.diagnosis import diagnose
from geonorm_dask.navigation.coast.matching import CoastMeasurer, CoastResult, MapErrors
from geonorm_dask.navigation.coast.search import search_coasts
from geonorm_dask.navigation.limb.disk_search import WIDE_ARC
from geonorm_dask.navigation.limb.finding import Limb, measure_limb
from geonorm_dask.navigation.model import NotFound, Solution, ViewModel
from geonorm_dask.navigation.overview import Overview, make_overview

# An image up to this size is read once and held, since navigation passes over it several times.
_HELD_BYTES = 256 * 2**20
# A forecast that is this good, in pixels, takes the place of the coarse search.
_GOOD_FORECAST = 3.0


@dataclass(frozen=True)
class Measurement:
    """What one band gave. `failure` says why it gave no more, and `fault` what is wrong with the input."""

    model: ViewModel
    limb: tuple[Solution, Limb] | None = None
    coasts: CoastResult | None = None
    failure: str = ""
    fault: str | None = None


class Hints(NamedTuple):
    """What earlier frames say about this one."""

    forecast: Solution | None
    map_errors: MapErrors


class _Start(NamedTuple):
    prior: Solution
    values: Values
    doubt: float
    prominence: float


def held(pixels: da.Array) -> da.Array:
    return pixels.persist() if pixels.nbytes <= _HELD_BYTES else pixels


def measure_band(pixels: da.Array, model: ViewModel, method: str, matcher: str, hints: Hints) -> Measurement:
    """Computes."""
    pixels = held(pixels)
    overview, found = make_overview(pixels), Measurement(model)
    if method != "coast" or not model.has_header:
        try:
            found = replace(found, limb=measure_limb(pixels, model, overview))
        except NotFound as failure:
            found = replace(found, failure=f"No disk was found: {failure}")
    if method == "limb":
        return found

    limb, why = found.limb and found.limb[0], "the image shows too little shoreline"
    with suppress(NotFound):
        for start in _starts(overview, model, limb, hints.forecast):
            measurer = CoastMeasurer(pixels, overview.lost_lines, model, start.prior, matcher, hints.map_errors)
            try:
                coasts = measurer.measure(start.values, start.doubt, start.prominence)
            except NotFound as failure:
                why = str(failure)
            else:
                return replace(found, model=coasts.model, coasts=coasts)
    if limb is None and not model.has_header:
        return found
    fault = (
        diagnose(overview, model.view(limb.values)) if limb and found.limb and found.limb[1].arc >= WIDE_ARC else None
    )
    return replace(found, failure=f"The shorelines could not be matched: {why}", fault=fault)


def _starts(overview: Overview, model: ViewModel, limb: Solution | None, forecast: Solution | None) -> Iterator[_Start]:
    """Where to begin matching, the cheapest first."""
    header = Solution(model.start(), (), np.zeros((0, 0)))
    if forecast is not None:
        doubt = model.uncertainty(forecast.values, forecast.names, forecast.covariance)
        if doubt < _GOOD_FORECAST:
            prior = limb or (header if model.has_header else replace(header, values=forecast.values))
            yield _Start(prior, forecast.values, 3 * doubt, 0.0)
    if limb is not None:
        vote = search_coasts(overview, model, limb.values, "position")
        yield _Start(limb, vote.values, vote.factor, vote.prominence)
    # A limb that is well known leaves no room for a wider search; a provider's mask may have misled it.
    if model.has_header or (
        limb and model.uncertainty(limb.values, limb.names, limb.covariance) > math.prod(overview.factors) ** 0.5
    ):
        prior = header if model.has_header or limb is None else limb
        for search in ("near", "far"):
            vote = search_coasts(overview, model, prior.values, search)
            yield _Start(prior, vote.values, vote.factor, vote.prominence)
