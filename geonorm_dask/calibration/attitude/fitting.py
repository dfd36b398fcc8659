"""The fit (2) of Egoshkin (2019) with several trackers (3). Its epochs are the trackers'; the gyros fill between."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from geonorm_dask.calibration.attitude.gyros import Track, integrate
from geonorm_dask.calibration.noise import robust_covariance, running_median, whitener, without_spikes
from geonorm_dask.calibration.smoothing import Chain, Readings, Smoothed, smooth
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.geometry.sensors.scanner.telemetry import without_flips

#: The state: the attitude's error, the gyros' bias and gain, and the mounting of each tracker after the first.
BIAS, GAIN, STATES = slice(3, 6), slice(6, 15), 15
#: Spreads beforehand, in radians and seconds.
PRIOR = np.r_[[1e-2] * 3, [3e-4] * 3, (1e-3 + 4e-3 * np.eye(3)).ravel()]

_LEAST_NOISE, _WORST_NOISE = 2e-8, 3e-3
# The gyros' random walks that are tried: of the angle in radians by the root of a second, and of the bias likewise.
_ANGLE_WALKS, _BIAS_WALKS = np.geomspace(3e-8, 1e-3, 10), np.geomspace(1e-11, 1e-6, 6)


@dataclass
class Tracker:
    """`readings` and `mounting` turn its vectors into the inertial frame and the platform's."""

    places: np.ndarray  # among all the times
    readings: Rotation
    mounting: Rotation | None
    covariance: np.ndarray | None = None
    kept: np.ndarray | None = None


class Solution(NamedTuple):
    attitudes: Rotation
    sigmas: np.ndarray
    errors: np.ndarray  # the gyros' bias and gain
    covariance: np.ndarray
    angle_walk: float


def fit(
    times: np.ndarray, seconds: np.ndarray, rates: np.ndarray, trackers: list[Tracker], nodes: np.ndarray
) -> Solution:
    """`nodes` are the places among `times` that have a state. The trackers are updated."""
    errors, track = np.zeros(12), integrate(seconds, rates, times, nodes)
    path, walks = _first_path(times, track, trackers)[nodes], (1e-5, 1e-9)
    for number in range(4):
        for tracker in trackers:
            _judge(tracker, path[np.searchsorted(nodes, tracker.places)], track if number == 0 else None)
        chain, readings = (
            _chain(times[nodes], track, nodes, path, len(trackers), errors),
            _readings(trackers, nodes, path),
        )
        if number in (0, 2):
            walks = _likeliest(chain, readings, walks)
        found = smooth(_jostled(chain, *walks), readings)
        path = path * Rotation.from_rotvec(found.means[:, :3])
        for index, tracker in enumerate(trackers[1:]):
            tracker.mounting = tracker.mounting * Rotation.from_rotvec(found.means[-1, STATES + 3 * index :][:3])
        errors = found.means[:, 3:STATES].mean(axis=0)
        track = integrate(seconds, (rates - errors[:3]) @ (np.eye(3) - errors[3:].reshape(3, 3)).T, times, nodes)
    return Solution(
        *_everywhere(times, track, nodes, path, found), errors, found.covariances[len(nodes) // 2], walks[0]
    )


def _first_path(times: np.ndarray, track: Track, trackers: list[Tracker]) -> Rotation:
    """The gyros' track, turned by its slow difference from the first tracker. That also finds the other mountings."""
    first = trackers[0]
    assert first.mounting is not None
    offsets = first.readings * first.mounting.inv() * track.turns[first.places].inv()
    path = _between(times, times[first.places], _median(offsets, 9)) * track.turns
    for tracker in trackers[1:]:
        seen = path[tracker.places].inv() * tracker.readings
        tracker.mounting = _nearest_turn(np.median(seen.as_matrix(), axis=0))
    return path


def _median(turns: Rotation, width: int) -> Rotation:
    return _nearest_turn(running_median(turns.as_matrix(), width))


def _nearest_turn(matrices: np.ndarray) -> Rotation:
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return Rotation.from_matrix(left @ right)


def _between(times: np.ndarray, known: np.ndarray, turns: Rotation) -> Rotation:
    """For turns that change little."""
    return Rotation.from_quat(np.transpose([np.interp(times, known, part) for part in unflipped(turns).T]))


def unflipped(turns: Rotation) -> np.ndarray:
    """Quaternions with no jumps of sign."""
    values = without_flips(turns.as_quat())
    return -values if values[0, 3] < 0 else values


def _misses(tracker: Tracker, path: Rotation) -> np.ndarray:
    return np.asarray(((path * tracker.mounting).inv() * tracker.readings).as_rotvec())


def _judge(tracker: Tracker, path: Rotation, track: Track | None) -> None:
    """At first the path holds the tracker's own noise, so its steps are compared with the gyros' instead."""
    misses = _misses(tracker, path)
    if track is None:
        tracker.covariance, tracker.kept = robust_covariance(misses, _LEAST_NOISE)
        return
    turns = track.turns[tracker.places] * tracker.mounting
    steps = ((turns[:-1].inv() * turns[1:]).inv() * tracker.readings[:-1].inv() * tracker.readings[1:]).as_rotvec()
    noise = robust_covariance(steps - np.median(steps, axis=0), _LEAST_NOISE)[0] / 2
    if np.trace(noise) > _WORST_NOISE**2:
        raise disagreement()
    tracker.covariance, tracker.kept = noise, without_spikes(misses, np.sqrt(np.trace(noise)) / 2)


def disagreement() -> GeonormError:
    return GeonormError(
        "The trackers and the gyros do not turn alike. Check the quaternions' order, direction and frame, "
        "the first tracker's mounting, and that the rates are in degrees a second."
    )


def _chain(
    seconds: np.ndarray, track: Track, nodes: np.ndarray, path: Rotation, count: int, errors: np.ndarray
) -> Chain:
    """Its variances are only the steps' durations as yet. The track has `errors` taken out already."""
    turns = track.turns[nodes]
    steps, size = turns[:-1].inv() * turns[1:], STATES + 3 * (count - 1)
    transitions = np.tile(np.eye(STATES), (len(steps), 1, 1))
    transitions[:, :3, :3] = steps.inv().as_matrix()
    transitions[:, :3, 3:] = -turns[1:].inv().as_matrix() @ track.sensitivities
    defects = (path[1:].inv() * path[:-1] * steps).as_rotvec() - transitions[:, :3, 3:] @ errors
    prior = np.r_[PRIOR, [1e-2] * (size - STATES)] ** 2
    return Chain(transitions, np.ones((len(steps), size - STATES)), defects, np.diff(seconds)[:, None], prior)


def _jostled(chain: Chain, angle: float, bias: float) -> Chain:
    return chain._replace(
        variances=chain.variances * np.r_[[angle] * 3, [bias] * 3, np.zeros(len(chain.prior) - 6)] ** 2
    )


def _readings(trackers: list[Tracker], nodes: np.ndarray, path: Rotation) -> Readings:
    parts = []
    for number, tracker in enumerate(trackers):
        assert tracker.covariance is not None and tracker.mounting is not None
        epochs, whiten = np.searchsorted(nodes, tracker.places), whitener(tracker.covariance)
        rows = np.zeros((len(epochs), 3, STATES + 3 * (len(trackers) - 1)))
        rows[..., :3] = whiten @ tracker.mounting.inv().as_matrix()
        if number:
            rows[..., STATES + 3 * number - 3 : STATES + 3 * number] = whiten
        parts.append(
            (epochs[tracker.kept], rows[tracker.kept], _misses(tracker, path[epochs])[tracker.kept] @ whiten.T)
        )
    return Readings.of(parts)


def _likeliest(chain: Chain, readings: Readings, walks: tuple[float, float]) -> tuple[float, float]:
    def cost(angle: float, bias: float) -> float:
        return smooth(_jostled(chain, angle, bias), readings, backwards=False).cost

    angle = min(_ANGLE_WALKS, key=lambda angle: cost(angle, walks[1]))
    return float(angle), float(min(_BIAS_WALKS, key=lambda bias: cost(angle, bias)))


def _everywhere(
    times: np.ndarray, track: Track, nodes: np.ndarray, path: Rotation, found: Smoothed
) -> tuple[Rotation, np.ndarray]:
    sigmas = np.sqrt(np.einsum("tii->it", found.covariances[:, :3, :3]).clip(0))
    attitudes = _between(times, times[nodes], path * track.turns[nodes].inv()) * track.turns
    return attitudes, np.transpose([np.interp(times, times[nodes], part) for part in sigmas])
