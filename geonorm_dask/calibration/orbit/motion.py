"""Motion in the Earth-fixed frame under the forces that are known, and how the others would change it."""

from datetime import datetime

import erfa
import numpy as np
from scipy.interpolate import CubicSpline

from geonorm_dask.calibration.orbit.gravity import GM, RADIUS, field, pull
from geonorm_dask.core.compiling import kernel
from geonorm_dask.geometry.earth import frames

#: The state: position, velocity, the pole's two angles, sunlight, drag, drag's wander, and three other accelerations.
POLE, SUNLIGHT, DRAG, WANDER, OTHERS, STATES = slice(6, 8), 8, 9, 10, slice(11, 14), 14
#: Seconds in which the wander and the other accelerations are forgotten.
MEMORY = 900.0

_SPIN = float(frames.SPIN[2])
_SUN_AND_MOON, _LOVE_NUMBER = (1.32712440e20, 4.9028001e12), 0.30
_LONGEST_STEP = 15.0
# Kilometres, and kilograms in a cubic metre, of the U.S. Standard Atmosphere. Only the shape matters.
_AIR = (
    np.array([100, 150, 200, 300, 400, 500, 700, 1000, 5000]),
    np.log([5.6e-7, 2.1e-9, 2.5e-10, 1.9e-11, 2.8e-12, 5.2e-13, 3.1e-14, 3.6e-15, 1e-22]),
)


def sun_and_moon(start: datetime, seconds: np.ndarray) -> np.ndarray:
    """(time, body, axis), Earth-fixed."""
    coarse = np.arange(seconds.min() - 1800, seconds.max() + 2700, 900)
    dates = frames.julian_dates(start, coarse + 69)
    inertial = np.stack([-erfa.epv00(*dates)[0]["p"], erfa.moon98(*dates)["p"]], axis=1) * erfa.DAU
    fixed = np.einsum("tij,tbj->tbi", frames.inertial_to_earth(start, coarse, 0.0), inertial)
    return np.ascontiguousarray(CubicSpline(coarse, fixed)(seconds))


def advance(states: np.ndarray, durations: np.ndarray, bodies: np.ndarray, degree: int = 120) -> np.ndarray:
    """Each state after its own short while, in which the Sun and the Moon stand still."""
    return _advance(np.ascontiguousarray(states), np.ascontiguousarray(durations), bodies, field(), degree)


@kernel
def _rate(state: np.ndarray, bodies: np.ndarray, terms: np.ndarray, degree: int) -> np.ndarray:
    rate, force = np.empty(6), pull(state, terms, degree)
    force[0] += _SPIN * (_SPIN * state[0] + 2 * state[4])
    force[1] += _SPIN * (_SPIN * state[1] - 2 * state[3])
    square = state[0] ** 2 + state[1] ** 2 + state[2] ** 2
    for k in range(2):
        body, mass = bodies[k], _SUN_AND_MOON[k]
        far = body[0] ** 2 + body[1] ** 2 + body[2] ** 2
        product = body[0] * state[0] + body[1] * state[1] + body[2] * state[2]
        tide = 1.5 * _LOVE_NUMBER * mass / far**1.5 * (RADIUS**2 / square) ** 2.5
        for i in range(3):
            force[i] += mass * ((body[i] - state[i]) / (far - 2 * product + square) ** 1.5 - body[i] / far**1.5)
            force[i] += tide * ((1 - 5 * product**2 / (far * square)) * state[i] + 2 * product / far * body[i])
    for i in range(3):
        rate[i], rate[i + 3] = state[i + 3], force[i]
    return rate


@kernel
def _advance(
    states: np.ndarray, durations: np.ndarray, bodies: np.ndarray, terms: np.ndarray, degree: int
) -> np.ndarray:
    """By the classical Runge-Kutta steps."""
    found = states.copy()
    for k in range(len(found)):
        state, count = found[k], int(abs(durations[k]) / (_LONGEST_STEP + 1e-6)) + 1
        step = durations[k] / count
        for _ in range(count):
            trial, first = state.copy(), state.copy()
            for lead, weight in ((0.5, 1 / 6), (0.5, 1 / 3), (1.0, 1 / 3), (0.0, 1 / 6)):
                rate = _rate(trial, bodies[k], terms, degree)
                for i in range(6):
                    trial[i] = first[i] + lead * step * rate[i]
                    state[i] += weight * step * rate[i]
    return found


def orbital_axes(states: np.ndarray) -> np.ndarray:
    """Columns: up, along the track and across it."""
    up = frames.unit(states[:, :3])
    across = frames.unit(np.cross(up, states[:, 3:] + np.cross(frames.SPIN, states[:, :3])))
    return np.stack([up, np.cross(across, up), across], axis=2)


def free_rates(positions: np.ndarray, size: int = 6) -> np.ndarray:
    """How fast small errors of position and velocity feed each other."""
    rates, turning = np.zeros((len(positions), size, size)), np.array([[0, -_SPIN, 0], [_SPIN, 0, 0], [0, 0, 0]])
    squares = (positions**2).sum(axis=1)[:, None, None]
    gradient = GM / squares**1.5 * (3 * positions[:, :, None] * positions[:, None] / squares - np.eye(3))
    rates[:, :3, 3:6], rates[:, 3:6, :3], rates[:, 3:6, 3:6] = np.eye(3), gradient - turning @ turning, -2 * turning
    return rates


def exponential(steps: np.ndarray) -> np.ndarray:
    """Of matrices that change little in a step."""
    total = unit = np.eye(steps.shape[-1])
    for order in (4, 3, 2, 1):
        total = unit + steps @ total / order
    return total


def transitions(middles: np.ndarray, durations: np.ndarray, sun: np.ndarray) -> np.ndarray:
    """Of the whole state, from the positions and velocities in the middles of the steps."""
    positions, velocities = middles[:, :3], middles[:, 3:]
    rates = free_rates(positions, STATES)
    for column, tilt in enumerate(_SPIN * np.eye(3)[:2], POLE.start):
        carried = 2 * velocities + np.cross(frames.SPIN, positions)
        rates[:, 3:6, column] = -np.cross(tilt, carried) - np.cross(frames.SPIN, np.cross(tilt, positions))
    toward = frames.unit(sun)
    lit = ((toward * positions).sum(axis=1) > 0) | (np.linalg.norm(np.cross(toward, positions), axis=1) > RADIUS)
    rates[:, 3:6, SUNLIGHT] = -toward * lit[:, None]
    density = np.exp(np.interp(frames.geodetic_of(positions)[2] / 1e3, *_AIR))
    rates[:, 3:6, DRAG] = -0.5 * (density * np.linalg.norm(velocities, axis=1))[:, None] * velocities
    rates[:, 3:6, WANDER], rates[:, 3:6, OTHERS] = rates[:, 3:6, DRAG], orbital_axes(middles)
    rates[:, range(WANDER, STATES), range(WANDER, STATES)] = -1 / MEMORY
    return exponential(rates * durations[:, None, None])
