"""`refine_attitude`."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from geonorm_dask.calibration.attitude import fitting
from geonorm_dask.calibration.attitude.fitting import BIAS, GAIN, PRIOR, STATES, Solution, Tracker
from geonorm_dask.calibration.smoothing import MOST_EPOCHS
from geonorm_dask.core.errors import GeonormError, check_choice, warn
from geonorm_dask.core.times import elapsed
from geonorm_dask.core.types import Content, TableSource
from geonorm_dask.geometry.earth import frames
from geonorm_dask.io.tables.table import Table, columns, in_order, moments, read_table

FORMAT_VERSION = 1

_LEAST_READINGS, _MOST_RATES = 12, 3_000_000
# Seconds after which there is a state even with no reading, so that the uncertainty shows a tracker's gaps.
_LONGEST_STEP = 5.0
_PARTS = "qx", "qy", "qz", "qw"


def refine_attitude(
    trackers: TableSource | Sequence[TableSource],
    gyros: TableSource,
    *,
    order: str | None = None,
    direction: str = "to-frame",
    frame: str = "inertial",
    mounting: Sequence[float] = (0.0, 0.0, 0.0),
) -> xr.Dataset:
    """Smooth star trackers and gyros together. The time and memory grow in proportion to their readings.

    Parameters
    ----------
    trackers
        A CSV file or a table of time and qx, qy, qz, qw, or a list with one for each tracker. Signs do not matter.
    gyros
        The same of time and wx, wy, wz: degrees a second about the platform's axes, against the stars.
    order
        "xyzw" or "wxyz", which is needed if the columns are only numbered: q0 to q3, or q1 to q4.
    direction
        "to-frame" if a quaternion turns the tracker's vectors into the frame's, and else "from-frame".
    frame
        "inertial" (GCRS, J2000) or "earth" (fixed).
    mounting
        The first tracker's roll, pitch and yaw on the platform, in degrees. Those of the others are found.

    Returns
    -------
    A table along `time` that `assemble` and `normalize` take as `attitude`: qx, qy, qz, qw from the platform to
    `frame`, and `sigma_x`, `sigma_y`, `sigma_z` in degrees. Its attribute `geonorm_attitude` is JSON on the sensors.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> bool(gn.refine_attitude("tracker.csv", "gyros.csv").sigma_x.max() < 1e-3)
    True
    """
    check_choice("frame", frame, ("inertial", "earth"))
    check_choice("direction", direction, ("to-frame", "from-frame"))
    gyro_times, rates = _rates(read_table(gyros, "gyro table"))
    sources = trackers if isinstance(trackers, Sequence) and not isinstance(trackers, str) else [trackers]
    seen = [_quaternions(read_table(source, "tracker table"), order, gyro_times) for source in sources]
    if not seen or np.shape(mounting) != (3,) or not np.isfinite(mounting).all():
        raise GeonormError("Give one or more trackers, and the first one's mounting as three angles.")
    stamps = np.unique(np.concatenate([gyro_times, *(times for times, _ in seen)]))
    seconds = elapsed(stamps[0], stamps)
    # Any frame that does not turn serves as the inertial one.
    spin = Rotation.from_rotvec(np.outer(seconds, frames.SPIN * (frame == "earth")))
    sensors = []
    for times, turns in seen:
        places = np.searchsorted(stamps, times)
        sensors.append(Tracker(places, spin[places] * (turns if direction == "to-frame" else turns.inv()), None))
    sensors[0].mounting = Rotation.from_euler("xyz", mounting, degrees=True)
    regular = np.searchsorted(seconds, np.r_[np.arange(0, seconds[-1], _LONGEST_STEP), seconds[-1]])
    if len(nodes := np.unique(np.concatenate([regular, *(sensor.places for sensor in sensors)]))) > MOST_EPOCHS:
        raise GeonormError(f"The trackers have over {MOST_EPOCHS:,} epochs. Fit them in parts.")
    found = fitting.fit(seconds, seconds[np.searchsorted(stamps, gyro_times)], rates, sensors, nodes)
    values = (
        *fitting.unflipped(spin.inv() * found.attitudes).T,
        *np.degrees(found.sigmas).T,
        np.full(len(stamps), frame),
    )
    names = *_PARTS, "sigma_x", "sigma_y", "sigma_z", "frame"
    variables = {name: ("time", column) for name, column in zip(names, values, strict=True)}
    return xr.Dataset(variables, {"time": stamps}, {"geonorm_attitude": json.dumps(_summary(found, sensors))})


def _rates(table: Table) -> tuple[np.ndarray, np.ndarray]:
    times, rates = in_order(moments(table), columns(table, ("wx", "wy", "wz"), "deg/s"))
    times, rates = times[known := np.isfinite(rates).all(axis=1)], rates[known]
    if not _LEAST_READINGS <= len(times) <= _MOST_RATES:
        raise GeonormError(f"The gyros need {_LEAST_READINGS} to {_MOST_RATES:,} readings, and have {len(times):,}.")
    if (steps := np.diff(elapsed(times[0], times))).max() > 20 * np.median(steps):
        raise GeonormError(f"The gyros stop for {steps.max():g} s after {times[steps.argmax()]}. Fit each side apart.")
    return times, np.radians(rates)


def _quaternions(table: Table, order: str | None, gyro_times: np.ndarray) -> tuple[np.ndarray, Rotation]:
    names = list(_PARTS)
    if order is not None:
        check_choice("order", order, ("xyzw", "wxyz"))
    if "qw" not in table and "q1" in table:
        if order is None:
            raise GeonormError("The tracker's columns do not say which is the scalar. Give --order xyzw or wxyz.")
        names = [f"q{order.index(part) + ('q0' not in table)}" for part in "xyzw"]
    times, values = in_order(moments(table), columns(table, names))
    if (sound := np.abs(np.linalg.norm(values, axis=1) - 1) < 1e-3).sum() < 0.2 * len(values):
        raise GeonormError("The tracker's quaternions do not have a length of 1.")
    if (used := sound & (times >= gyro_times[0]) & (times <= gyro_times[-1])).sum() < _LEAST_READINGS:
        raise GeonormError(
            f"A tracker has {used.sum()} readings while the gyros run, from {gyro_times[0]} to {gyro_times[-1]}, "
            f"and needs {_LEAST_READINGS}."
        )
    if used.sum() < 0.95 * sound.sum():
        warn(f"{sound.sum() - used.sum()} readings of a tracker are from before or after the gyros', and are left out.")
    return times[used], Rotation.from_quat(values[used])


def _summary(found: Solution, trackers: list[Tracker]) -> Content:
    sigmas = np.sqrt(np.diag(found.covariance))
    if (np.abs(found.errors) > 5 * PRIOR[3:]).any() or found.angle_walk > 2e-4:
        raise fitting.disagreement()
    names = [f"{kind} {axis}" for kind in ("bias", "scale") for axis in "xyz"]
    gained = np.r_[(sigmas[BIAS] / PRIOR[BIAS]), (sigmas[GAIN] / PRIOR[GAIN])[::4]]
    mountings = np.r_[0, 0, 0, sigmas[STATES:]].reshape(-1, 3)
    return {
        "format_version": FORMAT_VERSION,
        "bias": np.degrees(found.errors[:3]).tolist(),
        "bias_sigma": np.degrees(sigmas[BIAS]).tolist(),
        "scale": found.errors[3::4].tolist(),
        "scale_sigma": sigmas[GAIN][::4].tolist(),
        "angle_walk": float(np.degrees(found.angle_walk)),
        "undetermined": [name for name, share in zip(names, gained, strict=True) if share > 0.5],
        "trackers": [_described(tracker, sigma) for tracker, sigma in zip(trackers, mountings, strict=True)],
    }


def _described(tracker: Tracker, sigma: np.ndarray) -> Content:
    assert tracker.kept is not None and tracker.covariance is not None and tracker.mounting is not None
    return {
        "readings": len(tracker.kept),
        "outliers": int((~tracker.kept).sum()),
        "noise": np.degrees(np.sqrt(np.diag(tracker.covariance))).tolist(),
        "mounting": tracker.mounting.as_euler("xyz", degrees=True).tolist(),
        "mounting_sigma": np.degrees(sigma).tolist(),
    }
