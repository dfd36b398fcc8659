"""The fit (1) of Egoshkin (2019), with whitening and several receivers (3), as one chain of states."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geonorm_dask.calibration.noise import Noise, identify, robust_covariance, whitener, without_spikes
from geonorm_dask.calibration.orbit import motion
from geonorm_dask.calibration.orbit.motion import DRAG, MEMORY, OTHERS, STATES, WANDER
from geonorm_dask.calibration.orbit.sketching import no_orbit
from geonorm_dask.calibration.smoothing import Chain, Readings, Smoothed, smooth

#: Metres a second squared of what the forces leave out. The first is usual; a looser one must be clearly likelier.
LOOSENESS = (2.5e-8, 2e-7, 2e-6, 2e-5, 3e-4)

_CLEARLY = 6.0
_LEAST_METRES, _LEAST_SPEED, _WORST_METRES = 0.01, 1e-4, 2000.0
# Spreads beforehand, in the order of the state. That of the pole is 0.15 arcseconds, and drag is in m2/kg.
_PRIOR = np.array([*[1e3] * 3, *[3.0] * 3, 7e-7, 7e-7, 7e-8, 0.03])
_OFFSET, _NO_OFFSET = 5.0, 1e-3
#: Radians about which the pole has wandered this century: 0.1 arcseconds towards Greenwich and 0.35 towards 90 W.
MEAN_POLE = np.radians([0.1, -0.35]) / 3600


@dataclass(frozen=True)
class Receiver:
    """Its fixes at some epochs, which of them count, and their noise in the orbital frame."""

    epochs: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    kept: np.ndarray
    offset_sigmas: tuple[float, ...] = (_OFFSET,) * 3
    noise: Noise | None = None
    speed_noise: Noise | None = None
    speeds_kept: np.ndarray | None = None


class Solution(NamedTuple):
    """After the states of motion, each receiver has three of its correlated error and three of its offset."""

    states: np.ndarray
    smoothed: Smoothed
    receivers: list[Receiver]
    looseness: float


def offset_of(number: int) -> slice:
    return slice(STATES + 6 * number + 3, STATES + 6 * number + 6)


class _Linearised:
    """The motion about a path. Each step starts from the path anew, so its errors never build up."""

    def __init__(self, seconds: np.ndarray, path: np.ndarray, bodies: np.ndarray) -> None:
        self.seconds, self.path, self.durations = seconds, path, np.diff(seconds)
        ends = motion.advance(path[:-1], self.durations, bodies)
        middles = motion.advance(path[:-1], self.durations / 2, bodies, 2)
        self.defects, self.axes = ends - path[1:], motion.orbital_axes(path)
        self.transitions = motion.transitions(middles, self.durations, bodies[:, 0])
        self.defects += self.transitions[:, :6, motion.POLE] @ MEAN_POLE

    def errors(self, receiver: Receiver, states: np.ndarray) -> np.ndarray:
        """(fix, position or velocity, axis) in the orbital frame."""
        misses = np.stack([receiver.positions, receiver.velocities], axis=1) - states[receiver.epochs].reshape(-1, 2, 3)
        return np.asarray(misses @ self.axes[receiver.epochs])

    def judged(self, receiver: Receiver, states: np.ndarray, outliers: bool) -> Receiver:
        errors, seconds, kept = self.errors(receiver, states), self.seconds[receiver.epochs], receiver.kept
        places, speeds = errors[:, 0] - np.median(errors[:, 0], axis=0), errors[:, 1]
        if outliers:
            kept = robust_covariance(places, _LEAST_METRES)[1] & without_spikes(places, _LEAST_METRES)
        receiver = replace(receiver, kept=kept, noise=identify(seconds[kept], places[kept], _LEAST_METRES))
        if (usable := kept & np.isfinite(speeds).all(axis=1)).sum() < 8:
            return receiver
        usable[usable] = robust_covariance(speeds[usable], _LEAST_SPEED)[1]
        return replace(
            receiver, speeds_kept=usable, speed_noise=identify(seconds[usable], speeds[usable], _LEAST_SPEED)
        )

    def solve(self, receivers: list[Receiver], looseness: float, drag: float, speeds: bool = False) -> Solution:
        sigmas = np.r_[_PRIOR, 0.3 * abs(drag) + 2e-4, [looseness] * 3]
        memories = np.r_[np.full(WANDER, np.inf), [MEMORY] * (OTHERS.stop - WANDER)]
        for receiver in receivers:
            assert receiver.noise
            sigmas = np.r_[sigmas, 1, 1, 1, receiver.offset_sigmas]
            memories = np.r_[memories, [receiver.noise.memory] * 3, [np.inf] * 3]
        decays = np.exp(-self.durations[:, None] / memories)
        chain = Chain(self.transitions, decays[:, STATES:], self.defects, (1 - decays**2) * sigmas**2, sigmas**2)
        parts = [self._positions(receiver, number, len(sigmas)) for number, receiver in enumerate(receivers)]
        parts += [self._velocities(item, len(sigmas)) for item in receivers if speeds and item.speed_noise]
        smoothed = smooth(chain, Readings.of(parts))
        # Whitening scaled the likelihood, which matters when two noises are compared.
        scaling = sum(-len(rows) * np.linalg.slogdet(rows[0, :, :3])[1] for _, rows, _ in parts[: len(receivers)])
        smoothed = smoothed._replace(cost=smoothed.cost + scaling)
        return Solution(self.path + smoothed.means[:, :6], smoothed, receivers, looseness)

    def solve_stretched(self, receivers: list[Receiver], looseness: float, drag: float, speeds: bool) -> Solution:
        """A short arc takes up the slow part of the noise, so a larger and slower one is tried while it is likelier."""
        best = self.solve(receivers, looseness, drag, speeds)
        for _ in range(4):
            receivers = [replace(item, noise=item.noise and item.noise.stretched()) for item in receivers]
            if (found := self.solve(receivers, looseness, drag, speeds)).smoothed.cost > best.smoothed.cost:
                break
            best = found
        return best

    def _positions(self, receiver: Receiver, number: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert receiver.noise
        epochs, (covariance, _, white) = receiver.epochs[receiver.kept], receiver.noise
        rows, whiten, offset = np.zeros((len(epochs), 3, size)), whitener(covariance * white), offset_of(number)
        rows[..., :3], rows[..., offset] = whiten @ self.axes[epochs].swapaxes(1, 2), whiten
        rows[..., offset.start - 3 : offset.start] = np.eye(3) * np.sqrt((1 - white) / white)
        return epochs, rows, self.errors(receiver, self.path)[receiver.kept, 0] @ whiten.T

    def _velocities(self, receiver: Receiver, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """They say little beside the positions, so their correlation only lessens their weight."""
        assert receiver.speed_noise
        epochs, (covariance, memory, white) = receiver.epochs[receiver.speeds_kept], receiver.speed_noise
        alike = white + (1 - white) / np.tanh(np.median(np.diff(self.seconds[epochs])) / memory / 2)
        rows, whiten = np.zeros((len(epochs), 3, size)), whitener(covariance * alike)
        rows[..., 3:6] = whiten @ self.axes[epochs].swapaxes(1, 2)
        return epochs, rows, self.errors(receiver, self.path)[receiver.speeds_kept, 1] @ whiten.T


def fit(seconds: np.ndarray, path: np.ndarray, bodies: np.ndarray, receivers: list[Receiver]) -> Solution:
    # Nothing tells the first receiver's offset along the track from a shift of the orbit.
    drag, receivers = 0.01, [replace(receivers[0], offset_sigmas=(_OFFSET, _NO_OFFSET, _OFFSET)), *receivers[1:]]
    for _ in range(2):  # a loose fit follows any manoeuvre, and so shows the true outliers
        linear = _Linearised(seconds, path, bodies)
        receivers = [linear.judged(receiver, path, outliers=True) for receiver in receivers]
        if min(np.sqrt(np.trace(item.noise.covariance)) for item in receivers if item.noise) > _WORST_METRES:
            raise no_orbit()
        path = linear.solve(receivers, LOOSENESS[-2], drag).states
    linear = _Linearised(seconds, path, bodies)
    best = _likeliest(linear, [linear.judged(receiver, path, outliers=True) for receiver in receivers], drag)
    for speeds in (False, True):
        receivers = [linear.judged(receiver, best.states, outliers=True) for receiver in best.receivers]
        if speeds:
            receivers[0] = replace(receivers[0], offset_sigmas=_sigmas_if_shown(best.smoothed, offset_of(0)))
        best = linear.solve_stretched(receivers, best.looseness, best.smoothed.means[0, DRAG], speeds)
    return best


def _sigmas_if_shown(smoothed: Smoothed, offset: slice) -> tuple[float, ...]:
    """An offset that could well have been seen, and was not, is held at zero. Fitting it would only add noise."""
    means, sigmas = smoothed.means[-1, offset], np.sqrt(np.diag(smoothed.covariances[-1])[offset])
    return tuple(np.where((np.abs(means) > 3 * sigmas) | (sigmas > _OFFSET / 4), _OFFSET, _NO_OFFSET).tolist())


def _likeliest(linear: _Linearised, receivers: list[Receiver], drag: float) -> Solution:
    """Loose forces and long-lived noise explain much the same, so each looseness gets the noise that suits it."""
    best = None
    for looseness in LOOSENESS:
        first = linear.solve(receivers, looseness, drag)
        suited = [linear.judged(receiver, first.states, outliers=False) for receiver in receivers]
        found = linear.solve_stretched(suited, looseness, first.smoothed.means[0, DRAG], False)
        if best is None or found.smoothed.cost < best.smoothed.cost - _CLEARLY:
            best = found
    assert best is not None
    return best
