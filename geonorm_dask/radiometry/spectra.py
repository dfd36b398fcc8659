"""Estimating a band that was not taken, from those that were and all their spectral sensitivities."""

import os
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.tables.table import columns, read_table

#: Micrometres. A colour has this band unless the sensitivities give another.
COLOURS = {"red": (0.62, 0.69), "green": (0.52, 0.59), "blue": (0.45, 0.52)}

Sensitivities = Mapping[str, ArrayLike] | str | os.PathLike[str]

# Micrometres over which the spectra of the ground stay alike.
_SMOOTHNESS = 0.25
# What each band has of its own: noise, misregistration and narrow features. Without it the weights swing widely.
_NOISE = 0.03


def synthesis_weights(sensitivities: Sensitivities, known: list[str], wanted: str) -> np.ndarray:
    """The best linear estimate for spectra that are smooth and of unknown level. The weights add up to one."""
    known = [name.lower() for name in known]
    curves = {name: _curve(name, value) for name, value in {**COLOURS, **_by_band(sensitivities)}.items()}
    if missing := [name for name in (*known, wanted) if name not in curves]:
        raise GeonormError(f"The sensitivities lack {', '.join(missing)}: they have {', '.join(curves)}.")

    def likeness(one: str, other: str) -> float:
        (here, ours), (there, theirs) = curves[one], curves[other]
        apart = np.abs(here[:, None] - there) / _SMOOTHNESS * np.sqrt(3)
        return float(ours @ ((1 + apart) * np.exp(-apart)) @ theirs)

    system = np.pad(
        [[likeness(one, other) + _NOISE * (one == other) for other in known] for one in known],
        (0, 1),
        constant_values=1,
    )
    system[-1, -1] = 0
    return np.linalg.solve(system, [*(likeness(name, wanted) for name in known), 1])[:-1]


def _by_band(given: Sensitivities) -> Mapping[str, ArrayLike]:
    if isinstance(given, Mapping):
        return {str(name).lower(): value for name, value in given.items()}
    table = read_table(given, "sensitivities")
    return {name: columns(table, ("wavelength", name), ("um", None)).T for name in table if name != "wavelength"}


def _curve(name: str, given: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Even wavelengths in micrometres, and weights that add up to one."""
    try:
        pair = np.asarray(given, np.float64)
        wavelengths, responses = (pair, np.ones(2)) if pair.shape == (2,) else pair
        order = np.argsort(wavelengths)
        even = np.linspace(wavelengths.min(), wavelengths.max(), 400)
        weights = np.interp(even, wavelengths[order], np.nan_to_num(responses[order]).clip(0))
    except (TypeError, ValueError) as error:
        raise GeonormError(
            f"The sensitivity of {name} must be (shortest, longest) or (wavelengths, responses)."
        ) from error
    if not (weights.sum() > 0 and even[0] > 0):
        raise GeonormError(f"The sensitivity of {name} has no response at any wavelength.")
    return even / (1000 if even[0] > 100 else 1), weights / weights.sum()
