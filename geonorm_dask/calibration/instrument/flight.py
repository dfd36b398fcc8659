"""`calibrate_flight`: an instrument from the agreement of its own scans and channels (Egoshkin 2019, chapter 3)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from geonorm_dask.calibration.instrument.fitting import Evidence, fit_instrument
from geonorm_dask.calibration.instrument.result import InstrumentCalibration
from geonorm_dask.calibration.instrument.sightings import bands_of
from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.core.images import Image
from geonorm_dask.core.types import PathLike
from geonorm_dask.geometry.sensors.scanner.instrument import Instrument
from geonorm_dask.io.raw.revising import revised
from geonorm_dask.matching.looks import Band, per_pixel
from geonorm_dask.matching.overlaps import Ties, ground, off_target, tie

_LEAST_TIES, _MANY_IMPRINTED = 60, 0.2
# No match is better than this many pixels, whatever its own fit says.
_BEST_MATCH = 0.04


def calibrate_flight(
    raw: Image, *, instrument: Instrument | PathLike | None = None, search: int = 6
) -> InstrumentCalibration:
    """Fit the focal plane, the mounting and the sweep's harmonic error, with no ground control. This computes.

    Parameters
    ----------
    raw
        A whole raw acquisition. Its first channel stays where it is.
    instrument
        Where to start from, in place of its own.
    search
        How many pixels the scans and channels may be off.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> from geonorm_dask.calibration import calibrate_flight
    >>> "mounting.pitch" in calibrate_flight(gn.open("raw.zarr")).undetermined
    True
    """
    if not 1 <= search <= 64:
        raise GeonormError(f"The search is from 1 to 64 pixels, not {search}.")
    bands = bands_of(revised(raw, instrument))
    tried = [tie(*pair, search, verified=True) for pair in _pairs(list(bands.values()))]
    ties, imprinted = [found for found in tried if len(found.here)], sum(found.imprinted for found in tried)
    if imprinted > _MANY_IMPRINTED * sum(len(found.here) for found in ties):
        cause = f"{imprinted} matches are of the sensor's own pattern and not of the ground. Run `destripe` first."
        if sum(len(found.here) for found in ties) < _LEAST_TIES:
            raise GeonormError(f"Too few tie points are left: {cause}")
        warn(f"{cause} They were left out.")
    if (count := sum(len(item.here) for item in ties)) < _LEAST_TIES:
        raise GeonormError(
            f"Only {count} tie points were found, and {_LEAST_TIES} are needed. "
            "It takes overlapping scans or several channels, a scene with detail, and perhaps a wider --search."
        )
    covariances = np.concatenate([item.covariances for item in ties]) + _BEST_MATCH**2 * np.eye(2)
    phases = np.hstack([[item.first.phases(item.here), item.second.phases(item.there)] for item in ties]).T
    evidence = Evidence(_misfit_of(ties), np.linalg.inv(np.linalg.cholesky(covariances)), phases)
    return fit_instrument(ties[0].first.view.acquisition.instrument, list(bands), evidence, absolute=False)


def _pairs(bands: list[Band]) -> list[tuple[Band, Band]]:
    """Each with itself, the next, and one far off in the focal plane, which shows the longer waves."""
    numbers = {(index, index) for index in range(len(bands))} | set(pairwise(range(len(bands))))
    for index, band in enumerate(bands):
        alike = [other for other, item in enumerate(bands) if item.view.group == band.view.group]
        far = max(
            alike, key=lambda other: abs(bands[other].view.detectors.arrays[0, 0] - band.view.detectors.arrays[0, 0])
        )
        numbers.add((min(index, far), max(index, far)))
    pairs = [(bands[one], bands[other]) for one, other in sorted(numbers)]
    return [(one, other) if one.view.pixel_angle >= other.view.pixel_angle else (other, one) for one, other in pairs]


def _misfit_of(ties: list[Ties]) -> Callable[[Instrument], np.ndarray]:
    inverses = [
        per_pixel(partial(off_target, item.second, points=ground(item.first, item.here)), item.there) for item in ties
    ]

    def misfit(instrument: Instrument) -> np.ndarray:
        acquisition = replace(ties[0].first.view.acquisition, instrument=instrument)
        misses = [
            off_target(item.second, item.there, ground(item.first, item.here, acquisition), acquisition)
            for item in ties
        ]
        # In the pixels of this instrument, or a finer pitch would seem to fit better.
        ratios = [item.second.view.group.pitch / instrument.group_of(item.second.view.channel).pitch for item in ties]
        scaled = np.concatenate([inverse * [[ratio], [1]] for inverse, ratio in zip(inverses, ratios, strict=True)])
        return np.asarray(np.einsum("pij,pj->pi", scaled, np.concatenate(misses)))

    return misfit
