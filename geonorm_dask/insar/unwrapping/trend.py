"""The phase's scale to height and its ramp, before unwrapping (Egoshkin 2019, (14) to (16)).

The paper's averages of slopes fail where the fringes alias. The peak of the residual's spectrum, which is where
its (16) is best met, does not.
"""

import dask.array as da
import numpy as np
from scipy import fft

from geonorm_dask.core.blocks import measure_pairs, spread_windows
from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.insar.unwrapping.default import phasors

_SIDE, _BLOCK = 256, 4
_SCALES = 1 + np.linspace(-0.15, 0.15, 31)
# How many times stronger the peak must be to overrule what was stated.
_CLEARLY = 3.0


def estimate_trend(phase: da.Array, heights: da.Array, rate: float) -> np.ndarray:
    """Computes, on nine fragments. Radians for each row, column and metre; `rate` is the last as it was stated."""
    rates = np.r_[rate * _SCALES, -rate * _SCALES[::2], 0]
    jobs = [(window, window, rates) for window in spread_windows(phase.shape, _SIDE)]
    power = np.sum(measure_pairs("trend", phase, heights, _spectra, jobs), axis=0)
    peaks, stated = power.max(axis=(1, 2)), len(_SCALES) // 2
    best, contrary = int(peaks[: len(_SCALES)].argmax()), int(peaks[len(_SCALES) : -1].argmax()) + len(_SCALES)
    if peaks[-1] > _CLEARLY * max(peaks[best], peaks[contrary]):
        raise GeonormError(
            "The phase does not follow the DEM: its relief seems to be taken out already. Leave out --dem."
        )
    if peaks[contrary] > _CLEARLY * peaks[best]:
        warn("The phase falls with height where it was said to rise, so the height of ambiguity's sign is changed.")
        best = contrary
    elif peaks[best] < 1.2 * peaks[stated]:
        best = stated
    if peaks[best] < 12 * np.median(power[best]):
        warn("The phase hardly follows the DEM. Check the DEM and the height of ambiguity.")
        return np.array([0, 0, rate])
    slopes = fft.fftfreq(power.shape[1], _BLOCK)[list(np.unravel_index(power[best].argmax(), power[best].shape))]
    return np.r_[2 * np.pi * slopes, rates[best]]


def _spectra(phase: np.ndarray, heights: np.ndarray, rates: np.ndarray) -> np.ndarray:
    known, side = np.isfinite(phase + heights), _SIDE // _BLOCK
    phase, heights = (np.where(known, part, 0).astype(np.float32) for part in (phase, heights))
    blocks = [
        (phasors(phase - np.float32(rate) * heights) * known).reshape(side, _BLOCK, -1).sum(axis=1) for rate in rates
    ]
    return np.asarray(np.abs(fft.fft2(np.reshape(blocks, (-1, side, side, _BLOCK)).sum(axis=3), (2 * side,) * 2)) ** 2)
