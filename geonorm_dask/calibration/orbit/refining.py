"""`refine_orbit`."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from geonorm_dask.calibration.orbit import fitting, motion
from geonorm_dask.calibration.orbit.fitting import Receiver, Solution
from geonorm_dask.calibration.orbit.sketching import sketch
from geonorm_dask.calibration.smoothing import MOST_EPOCHS
from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.core.times import elapsed
from geonorm_dask.core.types import Content, TableSource
from geonorm_dask.io.tables.orbit_files import orbit_states, read_orbit
from geonorm_dask.io.tables.table import in_order, moments

FORMAT_VERSION = 1

_LEAST_FIXES, _LONGEST_STEP = 16, 30.0
_NAMES = "x", "y", "z", "vx", "vy", "vz"


def refine_orbit(
    fixes: TableSource | Sequence[TableSource], *, step: float | None = None, satellite: str | None = None
) -> xr.Dataset:
    """Fit an orbit to GNSS fixes. The time and memory grow in proportion to their number.

    Parameters
    ----------
    fixes
        A CSV, SP3 or Sentinel orbit file, or a table of time, x, y, z and perhaps vx, vy, vz: UTC and Earth-fixed
        metres. A list holds one for each receiver.
    step
        Seconds between the states that are returned. By default they are at the times of the fixes.
    satellite
        Which one to read from an SP3 file that has several.

    Returns
    -------
    A table along `time` that `assemble` and `normalize` take as `orbit`, with `sigma_radial`, `sigma_along`,
    `sigma_cross` and `outlier`. Its attribute `geonorm_orbit` is JSON on the forces and on each receiver's noise.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> bool(gn.refine_orbit("fixes.csv").sigma_radial.max() < 2)
    True
    """
    tables = fixes if isinstance(fixes, Sequence) and not isinstance(fixes, str) else [fixes]
    sources = [_read(source, satellite) for source in tables]
    if not sources or not (step is None or 1e-3 <= step < np.inf):
        raise GeonormError(f"Give one or more tables of fixes, and a step of a millisecond or more, not {step}.")
    given = np.unique(np.concatenate([times for times, _ in sources]))
    start, span = given[0], float(elapsed(given[0], given[-1:])[0])
    if max(len(given), span / min(step or np.inf, _LONGEST_STEP)) > MOST_EPOCHS:
        raise GeonormError(
            f"{start} to {given[-1]} is over {MOST_EPOCHS:,} epochs. Check the times, or fit it in parts."
        )
    wanted = given if step is None else np.arange(start, given[-1] + 1, np.timedelta64(round(step * 1e9), "ns"))
    seconds = _filled(elapsed(start, np.union1d(given, wanted)))
    receivers = [_receiver(np.searchsorted(seconds, elapsed(start, times)), states) for times, states in sources]
    bodies = motion.sun_and_moon(start.astype("M8[us]").item(), (seconds[1:] + seconds[:-1]) / 2)
    positions = np.full((len(seconds), 3), np.nan)
    for receiver in reversed(receivers):
        positions[receiver.epochs] = receiver.positions
    path = sketch(seconds, positions, bodies)
    for receiver in receivers:
        _check_velocities(receiver, path)
    return _table(
        fitting.fit(seconds, path, bodies, receivers), wanted, np.searchsorted(seconds, elapsed(start, wanted))
    )


def _read(source: TableSource, satellite: str | None) -> tuple[np.ndarray, np.ndarray]:
    table = read_orbit(source, satellite)
    times, states = moments(table), orbit_states(table, "earth")
    times, states = in_order(times, np.pad(states, ((0, 0), (0, 6 - states.shape[1])), constant_values=np.nan))
    distances = np.linalg.norm(states[:, :3], axis=1)
    # A receiver that has no fix writes zeros.
    if (present := distances > 0).sum() < _LEAST_FIXES:
        raise GeonormError(f"An orbit needs {_LEAST_FIXES} fixes or more, and there are {present.sum()}.")
    if not 6.45e6 < (usual := np.median(distances[present])) < 3e8:
        hint = "These look like kilometres" if 6.45e3 < usual < 3e5 else "That is no orbit"
        raise GeonormError(
            f"The fixes are {usual:.6g} from the Earth's centre. {hint}: give metres, or state the unit, as in x (km)."
        )
    states[~((distances > 6.4e6) & (distances < 1e9))] = np.nan
    return times, states


def _receiver(epochs: np.ndarray, states: np.ndarray) -> Receiver:
    known = np.isfinite(states[:, 0])
    return Receiver(epochs[known], states[known, :3], states[known, 3:], np.ones(known.sum(), bool))


def _filled(seconds: np.ndarray) -> np.ndarray:
    """With more epochs wherever a step is too long for its forces to be taken as steady."""
    counts = np.r_[0, np.cumsum(np.ceil(np.diff(seconds) / _LONGEST_STEP - 1e-6).clip(1))]
    return np.interp(np.arange(counts[-1] + 1), counts, seconds)


def _check_velocities(receiver: Receiver, path: np.ndarray) -> None:
    misses = np.linalg.norm(receiver.velocities - path[receiver.epochs, 3:], axis=1)
    if np.isfinite(misses).any() and (miss := np.nanmedian(misses)) > 30:
        raise GeonormError(
            f"The velocities differ from the change of position by {miss:.0f} m/s. "
            "Give Earth-fixed metres a second, not kilometres or decimetres, or leave them out."
        )


def _table(found: Solution, times: np.ndarray, epochs: np.ndarray) -> xr.Dataset:
    states = found.states[epochs]
    axes, outlier = motion.orbital_axes(states), np.zeros(len(found.states), bool)
    variances = np.einsum("tia,tij,tja->at", axes, found.smoothed.covariances[epochs, :3, :3], axes)
    for receiver in found.receivers:
        outlier[receiver.epochs[~receiver.kept]] = True
    names = *_NAMES, "sigma_radial", "sigma_along", "sigma_cross", "outlier"
    values = *states.T, *np.sqrt(variances.clip(0)), outlier[epochs]
    variables = {name: ("time", column) for name, column in zip(names, values, strict=True)}
    return xr.Dataset(variables, {"time": times}, {"geonorm_orbit": json.dumps(_summary(found))})


def _summary(found: Solution) -> Content:
    means, doubts = found.smoothed.means[0], []
    up = found.states[:, :3] / np.linalg.norm(found.states[:, :3], axis=1, keepdims=True)
    if np.linalg.norm(np.diff(up, axis=0), axis=1).sum() < 2:
        doubts.append("The fixes cover under a third of a revolution. The fit gains little, and its sigmas are rough.")
    elif found.looseness > fitting.LOOSENESS[2]:
        doubts.append("The fixes show a force that is not modelled, such as a manoeuvre. Fit each side of it apart.")
    receivers = []
    for number, receiver in enumerate(found.receivers):
        assert receiver.noise
        if (share := 1 - receiver.kept.mean()) > 0.15:
            doubts.append(f"{share:.0%} of the fixes of receiver {number + 1} are outliers.")
        receivers.append(
            {
                "fixes": len(receiver.kept),
                "outliers": int((~receiver.kept).sum()),
                "covariance": receiver.noise.covariance.tolist(),
                "correlation_time": receiver.noise.memory if receiver.noise.white < 0.9 else 0.0,
                "white_share": receiver.noise.white,
                "offset": means[fitting.offset_of(number)].tolist(),
            }
        )
    for doubt in doubts:
        warn(doubt)
    return {
        "format_version": FORMAT_VERSION,
        "pole": (np.degrees(means[motion.POLE] + fitting.MEAN_POLE) * (3600, -3600)).tolist(),
        "drag": float(means[motion.DRAG]),
        "other_accelerations": found.looseness,
        "receivers": receivers,
        "warnings": doubts,
    }
