"""A first path through the fixes, good to tens of metres, about which the fit is linear."""

import numpy as np

from geonorm_dask.calibration.orbit import motion
from geonorm_dask.calibration.orbit.gravity import GM
from geonorm_dask.core.errors import GeonormError

_DEGREE, _JOSTLING = 4, 1e-5
_FIRST_FIXES, _MOST_SKIPPED = 40, 8


def sketch(seconds: np.ndarray, fixes: np.ndarray, bodies: np.ndarray) -> np.ndarray:
    """States at every epoch. `fixes` is NaN where there is none."""
    # The first fix may be wrong, so the start is reached backwards from a later one.
    last = np.flatnonzero(np.isfinite(fixes[:, 0]))[:_FIRST_FIXES][-1]
    early = seconds[last::-1], fixes[last::-1], bodies[:last][::-1].copy()
    return _follow(seconds, fixes, bodies, _follow(*early, None)[-1])


def _guess(seconds: np.ndarray, fixes: np.ndarray, epoch: int) -> tuple[np.ndarray, np.ndarray]:
    """A state and its covariance from a fix and the nearest that is some seconds off."""
    near = slice(max(epoch - 2000, 0), epoch + 2000)
    apart = np.where(np.isfinite(fixes[near, 0]), seconds[near] - seconds[epoch], np.inf)
    other = np.argmin(
        np.where(
            np.abs(apart) > 0.5, np.abs(apart) * np.where(np.arange(len(apart)) + near.start > epoch, 1, 1.5), np.inf
        )
    )
    here, duration = fixes[epoch], apart[other]
    velocity = (fixes[near][other] - here) / duration + GM * here / np.linalg.norm(here) ** 3 * duration / 2
    return np.r_[here, velocity], np.diag([1e6] * 3 + [1e5] * 3)


def _follow(seconds: np.ndarray, fixes: np.ndarray, bodies: np.ndarray, start: np.ndarray | None) -> np.ndarray:
    """An extended Kalman filter that skips outliers, and starts afresh when it has lost the fixes."""
    state, spread = _guess(seconds, fixes, 0) if start is None else (start, np.diag([1e4] * 3 + [1.0] * 3))
    states, noise, skipped, restarts = np.empty((len(seconds), 6)), 30.0, 0, 0
    for k, duration in enumerate(np.diff(seconds, prepend=seconds[0])):
        if k:
            ahead = motion.advance(state[None], np.array([duration]), bodies[k - 1 : k], _DEGREE)[0]
            step = motion.exponential(motion.free_rates((state + ahead)[None, :3] / 2)[0] * duration)
            state, spread = ahead, step @ spread @ step.T + np.diag([0, 0, 0, 1, 1, 1]) * _JOSTLING * abs(duration)
        if np.isfinite(miss := fixes[k] - state[:3]).all():
            inverse = np.linalg.inv(spread[:3, :3] + noise**2 * np.eye(3))
            skipped = skipped + 1 if (square := miss @ inverse @ miss) > 36 else 0
            noise = max(noise * min(max(square / 3, 0.3), 12) ** 0.05, 10.0)
            if not skipped:
                gain = spread[:, :3] @ inverse
                state, spread = state + gain @ miss, spread - gain @ spread[:3]
                spread = (spread + spread.T) / 2
            elif skipped > _MOST_SKIPPED:
                (state, spread), skipped, restarts = _guess(seconds, fixes, k), 0, restarts + 1
        states[k] = state
    if not np.isfinite(states).all() or restarts > 3 + np.isfinite(fixes[:, 0]).sum() / 50:
        raise no_orbit()
    return states


def no_orbit() -> GeonormError:
    return GeonormError("The fixes follow no orbit. They must be Earth-fixed, not inertial, and their times right.")
