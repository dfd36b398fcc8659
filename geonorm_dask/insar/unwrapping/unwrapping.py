"""`unwrap`."""

import json
import math

import dask
import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.cluster import stage
from geonorm_dask.core.errors import GeonormError, check_choice, warn
from geonorm_dask.core.images import Image, with_history
from geonorm_dask.core.types import Content
from geonorm_dask.core.voids import nearest_filled
from geonorm_dask.insar.unwrapping import coarse, joining
from geonorm_dask.insar.unwrapping.flows import TURN
from geonorm_dask.insar.unwrapping.inputs import Inputs, gather
from geonorm_dask.insar.unwrapping.joining import Joined, with_halo
from geonorm_dask.insar.unwrapping.tile import Recipe, Tile, trend_of, unwrap_tile
from geonorm_dask.insar.unwrapping.trend import estimate_trend

FORMAT_VERSION = 1
GOOD, DOUBTFUL, NODATA = range(3)

_KEPT_PIXELS = 7_000_000


def unwrap(
    phase: Image,
    *,
    coherence: Image | None = None,
    dem: Image | None = None,
    height_of_ambiguity: float | None = None,
    looks: float | None = None,
    method: str = "auto",
    congruent: bool = False,
) -> xr.Dataset:
    """Unwrap a phase. Every tile is unwrapped now, to reconcile them all; the result is lazy.

    Parameters
    ----------
    phase
        Radians, a complex interferogram, or a result of `insar.interferogram`, which brings all else with it.
    coherence
        From 0 to 1, on the same pixels. Without it the phase's own smoothness serves.
    dem, height_of_ambiguity
        Heights on a map or on the same pixels, and the metres that add one cycle, to within 15%.
    looks
        How many independent looks a pixel is the mean of. By default 5.
    method
        "auto", or "paper" for the least squares of Egoshkin 2019.
    congruent
        Whether to add only whole cycles. That is always so without a DEM; with one, the result is else denoised.

    Returns
    -------
    `phase`; `component`, which numbers the connected areas by size, with 0 for none; `quality`, which is 0 for good,
    1 for doubtful and 2 for nodata; and with a DEM, `height`.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import geonorm_dask as gn
    >>> ramp = xr.DataArray(np.add(*np.indices((64, 64))) / 2 % (2 * np.pi))
    >>> round(float(np.ptp(gn.unwrap(ramp).phase.values)))
    63
    """
    check_choice("unwrapping method", method, ("auto", "paper"))
    inputs = gather(phase, coherence, dem, height_of_ambiguity)
    if not 1 <= (looks := float(phase.attrs.get("looks", 5)) if looks is None else looks) < math.inf:
        raise GeonormError(f"The looks are 1 or more, not {looks}.")
    stack, shape = inputs.stack, inputs.stack.shape[1:]
    trend = None if inputs.rate is None else tuple(estimate_trend(stack[0], stack[2], inputs.rate).tolist())
    recipe, layout = Recipe(method, looks, congruent, trend), joining.layout(shape)
    jobs = [
        (stack[(window := with_halo(core, shape)).within()], core, window, recipe) for row in layout for core in row
    ]
    with stage("unwrap"):
        if trend is None and method == "auto":
            parts = iter(dask.compute(*(dask.delayed(coarse.summarise, pure=True)(*job) for job in jobs)))
            cuts = coarse.long_cuts(np.block([[next(parts) for _ in row] for row in layout]))
            jobs = [(*job[:3], recipe._replace(cuts=coarse.under(cuts, job[2]))) for job in jobs]
        survey = dask.delayed(joining.survey, pure=True)
        surveys = dask.compute(*(survey(*job, math.prod(shape) <= _KEPT_PIXELS) for job in jobs))
    joined = joining.join(list(surveys), trend is not None)
    if math.isnan(joined.share):
        raise GeonormError("The phase is all nodata.")
    if joined.share < 0.2:
        warn(f"Only {joined.share:.0%} of the phase could be unwrapped with confidence.")
    blocks = iter(
        da.from_delayed(
            dask.delayed(_finish, pure=True)(*job, item.whole, cycles, components, joined.terms),
            (3, *job[1].shape),
            np.float32,
        )
        for job, item, cycles, components in zip(jobs, surveys, joined.cycles, joined.components, strict=True)
    )
    result = _dataset(inputs, da.block([[next(blocks) for _ in row] for row in layout]), recipe, joined)
    return with_history(result, f"unwrap, method {method}")


def _finish(
    inputs: np.ndarray,
    core: Window,
    window: Window,
    recipe: Recipe,
    tile: Tile | None,
    cycles: np.ndarray,
    components: np.ndarray,
    terms: np.ndarray,
) -> np.ndarray:
    """The phase, the component, and what the whole trend leaves of the phase."""
    residual, pieces = (part[core.within(window)] for part in tile or unwrap_tile(inputs, window, recipe))
    residual, heights = residual + float(TURN) * cycles[pieces], nearest_filled(inputs[2])[core.within(window)]
    phase = residual + trend_of(core, heights, recipe.trend) if recipe.trend else residual
    return np.array([phase, components[pieces], residual - terms[0] - trend_of(core, heights, terms[1:])], np.float32)


def _dataset(inputs: Inputs, found: da.Array, recipe: Recipe, joined: Joined) -> xr.Dataset:
    phase, component, left = found
    quality = da.where(da.isnan(phase), NODATA, da.where(component > 0, GOOD, DOUBTFUL)).astype(np.uint8)
    variables = {
        "phase": (phase, {"units": "rad"}),
        "component": (component.astype(np.int32), {}),
        "quality": (quality, {"flag_values": [GOOD, DOUBTFUL, NODATA], "flag_meanings": "good doubtful nodata"}),
    }
    count = max(int(part.max()) for part in joined.components)
    summary: Content = {"format_version": FORMAT_VERSION, "components": count, "trusted_share": joined.share}
    if recipe.trend and inputs.rate:
        *ramp, rate = (recipe.trend + joined.terms[1:]).tolist()
        summary |= {"ramp": ramp, "height_of_ambiguity": 2 * np.pi / rate}
        variables["height"] = (inputs.stack[2] + left * inputs.stretch / np.float32(rate), {"units": "m"})
        variables["phase"] = (phase - inputs.added, {"units": "rad"})
    like = inputs.like
    bands = {
        name: like.copy(deep=False, data=pixels).drop_attrs(deep=False).assign_attrs(attributes)
        for name, (pixels, attributes) in variables.items()
    }
    for band in bands.values():
        band.encoding = {key: value for key, value in like.encoding.items() if key == "grid_mapping"}
    return xr.Dataset(bands, attrs={"geonorm_unwrap": json.dumps(summary)})
