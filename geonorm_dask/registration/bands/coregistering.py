"""`coregister`."""

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError, check_choice, warn
from geonorm_dask.core.images import Image, band_positions, decoded, is_measurement, lazy_pixels
from geonorm_dask.core.stacks import named_bands
from geonorm_dask.core.types import TableSource
from geonorm_dask.io.tables.table import columns, read_table
from geonorm_dask.registration.bands.alignment import FEW_CHECKS, Alignment, Band, Settings, Unmatched
from geonorm_dask.registration.bands.measuring import MODELS, align
from geonorm_dask.registration.bands.pair import Pair
from geonorm_dask.registration.bands.result import Coregistration
from geonorm_dask.registration.bands.scanners import FOCAL_PLANE, align_channel, channel_of, scans_overlap
from geonorm_dask.registration.bands.start import in_proportion, starting_shift

_LONGEST_SEARCH, _MOST_RELIEF, _LEAST_SIDE = 16_384, 128, 48


def coregister(
    data: Image,
    base: str | int = 1,
    *,
    model: str = "smooth",
    search: int = 1024,
    relief: int = 16,
    tolerance: float = 0.5,
    rates: TableSource | None = None,
    strict: bool = False,
) -> Coregistration:
    """Measure how each band of a strip lies against its base band. Computes, in three or four passes.

    Parameters
    ----------
    data
        Two or more bands, whose rows follow one another along the track. Their sizes may differ.
    base
        A band's name, or its number from 1.
    model
        "smooth" is an affine, a wobble for each line, and relief from all pixels. "mesh" has the relief
        on triangles between tie points, as in Svetelkin 2009. "affine" has neither wobble nor relief.
    search
        How far to look, in pixels from where the bands' geometry puts them.
    relief
        How far relief and wobble may take a place from the ground around it, in pixels.
    tolerance
        Pixels. The mesh is densified to this, and check points that miss by more bring a warning.
    rates
        The platform's angular rates in any unit: a CSV file or a table with `line`, `roll` and `pitch`.
    strict
        Refuse if any band cannot be aligned. Otherwise it stays where it is, with a warning, unless all fail.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> strip = gn.open("strip.nc")
    >>> found = gn.coregister(strip, base="green")
    >>> [round(pixels) for pixels in found.to_dict()["bands"]["red"]["offset"]]
    [40, -7]
    >>> found.apply(strip).red.shape
    (400, 400)
    """
    settings = _settings(model, search, relief, tolerance)
    bands = named_bands(data)
    name = list(bands)[band_positions(list(bands), [base])[0]]
    others = {other: band for other, band in bands.items() if other != name and is_measurement(band)}
    _check_bands({name: bands[name], **others})
    alignments, offsets, strips = {}, {}, {}
    for other, band in others.items():
        if scans_overlap(bands[name]) or scans_overlap(band):
            alignments[other], offsets[channel_of(band).channel] = align_channel(bands[name], band, other, settings)
            continue
        pair = Pair(lazy_pixels(decoded(bands[name])), lazy_pixels(decoded(band)), other)
        known = None if rates is None else _rates(rates, band.shape[0])
        try:
            strips[other] = Band(pair, starting_shift(bands[name], band), known)
        except Unmatched as cause:
            alignments[other] = Alignment.failed(in_proportion(bands[name], band), band.shape, cause)
    alignments |= zip(strips, align(list(strips.values()), settings), strict=True)
    alignments = {other: alignments[other] for other in others}
    failures = [found.failure.refusal(other) for other, found in alignments.items() if found.failure]
    if failures and (strict or len(failures) == len(alignments)):
        raise failures[0]
    doubts = [text for other, found in alignments.items() if (text := _doubt(other, found, tolerance))]
    for text in doubts:
        warn(text)
    return Coregistration(
        name, FOCAL_PLANE if offsets else model, tuple(doubts), bands[name].shape, alignments, offsets
    )


def _settings(model: str, search: int, relief: int, tolerance: float) -> Settings:
    check_choice("model", model, MODELS)
    if not (1 <= search <= _LONGEST_SEARCH and 4 <= relief <= _MOST_RELIEF and tolerance > 0):
        raise GeonormError(
            f"The search is from 1 to {_LONGEST_SEARCH} pixels, the relief from 4 to {_MOST_RELIEF}, and the "
            f"tolerance above 0; not {search}, {relief} and {tolerance}."
        )
    return Settings(model, int(search), int(relief), tolerance)


def _check_bands(bands: dict[str, xr.DataArray]) -> None:
    if len(bands) < 2:
        raise GeonormError("Co-registration needs two or more bands, and the image has one. Give all their files.")
    for name, band in bands.items():
        if min(band.shape) < _LEAST_SIDE:
            raise GeonormError(f"Band {name} has {band.shape} pixels, and matching needs {_LEAST_SIDE} each way.")


def _rates(given: TableSource, count: int) -> np.ndarray:
    # Each column's scale is fitted, so its unit does not matter.
    lines, *angles = columns(read_table(given, "table of rates"), ("line", "roll", "pitch"), blanks=False).T
    if not (len(lines) > 1 and np.isfinite([lines, *angles]).all() and (np.diff(lines) > 0).all()):
        raise GeonormError("The rates need two or more rows with rising line numbers and no gaps.")
    return np.array([np.interp(np.arange(count), lines, angle) for angle in angles])


def _doubt(name: str, found: Alignment, tolerance: float) -> str | None:
    if found.failure:
        return f"Band {name} is NOT aligned, and stays where its geometry has it: {found.failure}."
    if found.fallback:
        return f"Band {name} is aligned only to about {found.error:.1f} px, by an affine through {found.fallback}."
    residuals = found.check_residuals
    if len(residuals) < FEW_CHECKS:
        return f"Band {name} has only {len(residuals)} check points, so its accuracy is unknown."
    if (miss := np.quantile(residuals, 0.68)) > tolerance:
        return f"A third of band {name}'s check points miss by over {miss:.2f} px. Look at the report."
    return None
