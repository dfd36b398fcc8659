"""The turn that gyros measure, and how their errors would change it."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from geonorm_dask.core.compiling import kernel


class Track(NamedTuple):
    """At each time: the turn from the platform to where it first was, and what an error of the gyros has added."""

    turns: Rotation
    sensitivities: np.ndarray  # (time, axis, 12): to three biases, and to the nine terms of the gain


def integrate(seconds: np.ndarray, rates: np.ndarray, times: np.ndarray) -> Track:
    """`rates` are radians a second at `seconds`, all of which are among `times`."""
    spline = make_interp_spline(seconds, rates, 3)
    here, durations = spline(times), np.diff(times)[:, None]
    # Simpson's rule, and the term by which turns about a moving axis do not simply add.
    steps = (here[:-1] + 4 * spline((times[1:] + times[:-1]) / 2) + here[1:]) * durations / 6
    steps += np.cross(here[:-1], here[1:]) * durations**2 / 12
    turns = Rotation.from_quat(_products(np.ascontiguousarray(Rotation.from_rotvec(steps).as_quat())))
    matrices = turns.as_matrix()
    gains = (matrices[..., None] * here[:, None, None]).reshape(-1, 3, 9)
    return Track(turns, cumulative_trapezoid(np.concatenate([matrices, gains], axis=2), times, axis=0, initial=0))


@kernel
def _products(steps: np.ndarray) -> np.ndarray:
    found = np.zeros((len(steps) + 1, 4))
    found[0, 3] = 1
    for k in range(len(steps)):
        a, b = found[k], steps[k]
        for i in range(3):
            j, m = (i + 1) % 3, (i + 2) % 3
            found[k + 1, i] = a[3] * b[i] + b[3] * a[i] + a[j] * b[m] - a[m] * b[j]
        found[k + 1, 3] = a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2]
    return found
