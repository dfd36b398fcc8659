"""The turn that gyros measure, and how their errors would change it."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from geonorm_dask.core.compiling import kernel


class Track(NamedTuple):
    """The turn from the platform to where it first was, and what an error of the gyros adds from node to node."""

    turns: Rotation
    sensitivities: np.ndarray  # (step, axis, 12): to three biases, and to the nine terms of the gain


def integrate(seconds: np.ndarray, rates: np.ndarray, times: np.ndarray, nodes: np.ndarray) -> Track:
    """`rates` are radians a second at `seconds`, all of which are among `times`. `nodes` are places in those."""
    spline = make_interp_spline(seconds, rates, 3)
    here, durations = spline(times), np.diff(times)[:, None]
    # Simpson's rule, and the term by which turns about a moving axis do not simply add.
    steps = (here[:-1] + 4 * spline((times[1:] + times[:-1]) / 2) + here[1:]) * durations / 6
    steps += np.cross(here[:-1], here[1:]) * durations**2 / 12
    turns = Rotation.from_quat(_products(np.ascontiguousarray(Rotation.from_rotvec(steps).as_quat())))
    return Track(turns, _sensitivities(turns.as_matrix(), np.ascontiguousarray(here), times, nodes))


@kernel
def _sensitivities(matrices: np.ndarray, rates: np.ndarray, times: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """By trapezoids."""
    found = np.zeros((len(nodes) - 1, 3, 12))
    for step in range(len(found)):
        first, last = nodes[step], nodes[step + 1]
        for k in range(first, last + 1):
            duration = (times[min(k + 1, last)] - times[max(k - 1, first)]) / 2
            for i in range(3):
                for j in range(3):
                    found[step, i, j] += matrices[k, i, j] * duration
                    for m in range(3):
                        found[step, i, 3 + 3 * j + m] += matrices[k, i, j] * rates[k, m] * duration
    return found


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
