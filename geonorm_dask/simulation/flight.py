"""Where a simulated instrument truly is and looks, and the telemetry that tells only part of it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from geonorm_dask.geometry.sensors.scanner.instrument import Instrument
from geonorm_dask.geometry.sensors.scanner.optics import LookAngles, Mirror
from geonorm_dask.simulation.faults import Faults

RADII = np.array([6378137.0, 6378137.0, 6356752.314245])
_GRAVITY, _SPIN, _LIGHT = 3.986004418e14, 7.292115e-5, 299_792_458.0
_READINGS = 512
# The paper's axes, as columns in the instrument's: its X is the line of sight, and its Z the direction of the scan.
_PAPER_AXES = np.array([[0.0, 0.0, 1.0], [0.0, -1.0, 0.0], [1.0, 0.0, 0.0]])


class Orbit(NamedTuple):
    """Kepler's elements in metres and degrees. `anomaly` is the mean anomaly in the middle of the frame."""

    axis: float
    eccentricity: float
    inclination: float
    perigee: float
    anomaly: float


ORBITS = {
    "geostationary": Orbit(42_164_170.0, 2e-4, 0.05, 0.0, 50.0),
    "elliptical": Orbit(26_560_000.0, 0.72, 63.4, 270.0, 240.0),  # two hours after its apogee
    "low": Orbit(7_078_000.0, 1e-3, 98.2, 0.0, 137.0),
}


class Recorded(TypedDict):
    """Arguments for `assemble`."""

    orbit: dict[str, np.ndarray]
    attitude: dict[str, np.ndarray]
    sweep_angles: NotRequired[np.ndarray]
    step_angles: NotRequired[np.ndarray]


@dataclass(frozen=True)
class Flight:
    instrument: Instrument
    scans: int
    orbit: Orbit
    longitude: float
    faults: Faults

    @property
    def duration(self) -> float:
        law = self.instrument.scan
        return (self.scans - 1) * law.period + (law.duration if self.instrument.scans else law.period)

    @property
    def pixel_angle(self) -> float:
        """Of the coarsest group, in degrees."""
        return math.degrees(
            max(abs(group.pitch) for group in self.instrument.groups.values()) / self.instrument.focal_length
        )

    def _inertial(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        axis, e, inclination, perigee, anomaly = self.orbit
        rate = math.sqrt(_GRAVITY / axis**3)
        mean = math.radians(anomaly) + rate * (seconds - self.duration / 2)
        eccentric = mean + e * np.sin(mean)
        for _ in range(6):
            eccentric = eccentric - (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
        sine, cosine, flat = np.sin(eccentric), np.cos(eccentric), math.sqrt(1 - e * e)
        plane = Rotation.from_euler("zx", [perigee, inclination], degrees=True).as_matrix()[:, :2].T
        velocities = np.stack([-sine, flat * cosine], -1) * (axis * rate / (1 - e * cosine))[..., None]
        return axis * np.stack([cosine - e, flat * sine], -1) @ plane, velocities @ plane

    def states(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In Earth-fixed axes: the position, the velocity over the ground, and that among the stars."""
        x, y, _ = self._inertial(np.array(self.duration / 2))[0]
        angle = math.radians(self.longitude) - math.atan2(y, x) - _SPIN * (seconds - self.duration / 2)
        positions, velocities = (_about(2, angle) @ part[..., None] for part in self._inertial(seconds))
        return positions[..., 0], velocities[..., 0] - np.cross((0, 0, _SPIN), positions[..., 0]), velocities[..., 0]

    def _attitude(self, seconds: np.ndarray) -> np.ndarray:
        """The slow sway that the telemetry reports, in degrees."""
        return 0.002 * np.sin(seconds[..., None] / (21.0, 33.0, 47.0) + (0.0, 1.0, 2.0))

    def _angles(self, scans: np.ndarray, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the encoders report. A mirror ripples along each scan, and stops a little off each step."""
        law, uneven = self.instrument.scan, self.instrument.kind == "mirror"
        ripple = np.sin(2 * np.pi * 12 * phases + scans)
        sweep = law.sweep[0] + (law.sweep[1] - law.sweep[0]) * phases + 0.001 * uneven * ripple
        return sweep, law.first_step + law.step * scans + uneven * (0.003 * np.sin(2.4 * scans) + 0.0005 * ripple)

    def telemetry(self) -> Recorded:
        fixes, readings = (np.arange(-4, self.duration / step + 5) * step for step in (10.0, 2.0))
        positions, velocities, _ = self.states(fixes)
        found: Recorded = {
            "orbit": dict(
                zip(("time", "x", "y", "z", "vx", "vy", "vz"), (fixes, *positions.T, *velocities.T), strict=True)
            ),
            "attitude": dict(
                zip(("time", "roll", "pitch", "yaw"), (readings, *self._attitude(readings).T), strict=True)
            ),
        }
        if self.instrument.kind == "mirror":
            angles = self._angles(np.arange(self.scans)[:, None], (np.arange(_READINGS) + 0.5) / _READINGS)
            found["sweep_angles"], found["step_angles"] = angles
        return found

    def cameras(self, channel: str, scans: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each moment's position, velocity over that of light, and matrix from the focal plane to the Earth."""
        law, count = self.instrument.scan, self.instrument.group_of(channel).samples
        phases = (samples + 0.5) / count
        seconds = law.period * phases + 0 * scans
        if self.instrument.scans:
            seconds = law.period * scans + law.duration * np.where(
                law.bidirectional & (scans % 2 == 1), 1 - phases, phases
            )
        positions, ground_speeds, velocities = self.states(seconds)
        axes = self._orbital_axes(positions, ground_speeds if self.instrument.yaw_steering else velocities)
        axes = (
            axes
            @ _turn(self._attitude(seconds))
            @ _turn(np.array(self.instrument.mounting))
            @ _turn(self._unreported(seconds))
        )
        return positions, ground_speeds / _LIGHT * self.instrument.aberration, axes @ self._optics(scans, phases)

    def _orbital_axes(self, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        up = positions.copy()
        for _ in range(5 if self.instrument.nadir == "geodetic" else 0):
            e2, sine = 1 - (RADII[2] / RADII[0]) ** 2, up[..., 2] / np.linalg.norm(up, axis=-1)
            up[..., 2] = positions[..., 2] + e2 * RADII[0] * sine / np.sqrt(1 - e2 * sine**2)
        up /= np.linalg.norm(up, axis=-1, keepdims=True)
        forward = velocities - up * (velocities * up).sum(-1, keepdims=True)
        forward /= np.linalg.norm(forward, axis=-1, keepdims=True)
        return np.stack([forward, np.cross(forward, up), -up], axis=-1)

    def _unreported(self, seconds: np.ndarray) -> np.ndarray:
        faults = self.faults
        # Two tones, which a push-broom meets every few hundred lines.
        periods = (
            np.array([410.0, 1130.0]) * self.instrument.scan.period
            if not self.instrument.scans
            else np.array([7.3, 31.0])
        )
        wobble = np.sin(2 * np.pi * seconds[..., None, None] / periods + self._wobble_phases).mean(axis=-1) * (1, 1, 0)
        drift = (seconds[..., None] / self.duration - 0.5) * faults.drift
        return np.asarray(faults.pointing + drift + faults.sizes["wobble"] * self.pixel_angle * wobble)

    @cached_property
    def _wobble_phases(self) -> np.ndarray:
        return self.faults.random("wobble").uniform(0, 2 * np.pi, (3, 2))

    def _optics(self, scans: np.ndarray, phases: np.ndarray) -> np.ndarray:
        kind, (sweep, step) = self.instrument.kind, self._angles(scans, phases)
        if kind == "push-broom":
            return np.eye(3)
        sweep, step = self.instrument.scan.true_sweeps(sweep), step * self.instrument.scan.step_gain
        error = self.faults.sizes["mirror"] * self.pixel_angle * np.sin(2 * np.pi * 7 * phases + 1)
        sweep, step = np.radians(sweep + error / self.instrument.sweep_factor), np.radians(step)
        if kind == "spinner":
            return np.asarray(_about(1, sweep) @ _about(0, -step))
        if kind == "cross-track":
            return np.asarray(_about(0, -sweep) @ _about(1, step) @ np.eye(3)[[1, 0, 2]])
        if self.instrument.mirror != Mirror():
            return _gimballed(self.instrument.mirror, sweep, step)
        # Gektin et al. 2011, (1) and (2). A detector is placed by where it looks when the mirror rests.
        return np.asarray(_reflection(math.pi / 4 + sweep, step) @ _reflection(np.array(math.pi / 4), np.array(0.0)))

    def focal_points(self, channel: str, detectors: np.ndarray) -> np.ndarray:
        group = self.instrument.group_of(channel)
        own, arrays = (
            group.channels[channel],
            np.array([(array.along, array.across, array.rotation) for array in group.arrays]),
        )
        array = np.floor((detectors + 0.5) / group.elements).astype(int)
        along, across, rotation = (arrays[array] + (own.along, own.across, own.rotation)).T
        offsets = (detectors - array * group.elements - (group.elements - 1) / 2) * group.pitch
        shift = self.channel_offset(channel) * abs(group.pitch)
        x, y = along + offsets * np.sin(np.radians(rotation)), across + offsets * np.cos(np.radians(rotation))
        if own.look_angles:
            places = _looked_up(own.look_angles, group.elements, detectors, own.rotation)
            x, y = (places * self.instrument.focal_length + (own.along, own.across)).T
        return np.stack([x + shift[0], y + shift[1], np.full_like(x, self.instrument.focal_length)], axis=-1)

    def channel_offset(self, channel: str) -> np.ndarray:
        """The first channel is where the instrument file says, and the others are off from it."""
        return self.faults.offset(channel) * (channel != self.instrument.channels[0])

    def ground(self, channel: str, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longitude and latitude that pixels truly see, or NaN in space."""
        lines, samples = (rows, columns) if self.instrument.scans else (columns, rows)
        count = self.instrument.group_of(channel).detectors
        scans = np.floor((lines + 0.5) / count)
        positions, speeds, matrices = self.cameras(channel, scans, samples)
        rays = (matrices @ self.focal_points(channel, lines - scans * count)[..., None])[..., 0]
        start, step = positions / RADII, (rays / np.linalg.norm(rays, axis=-1, keepdims=True) - speeds) / RADII
        square, half = (step**2).sum(-1), (start * step).sum(-1)
        with np.errstate(invalid="ignore"):
            length = (-half - np.sqrt(half**2 - square * ((start**2).sum(-1) - 1))) / square
        x, y, z = (start + step * length[..., None]).T
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z * RADII[0] / RADII[2], np.hypot(x, y)))


def _looked_up(table: LookAngles, elements: int, detectors: np.ndarray, rotation: float) -> np.ndarray:
    """The tangents of detectors' look angles, with each array turned about the point between its ends."""
    numbers, found = np.array(table.detector or range(len(table.along))), np.empty((len(detectors), 2))
    arrays = np.floor((detectors + 0.5) / elements).clip(0, numbers[-1] // elements)
    for array in np.unique(arrays):
        own = numbers // elements == array
        nodes = np.tan(np.radians([table.along, table.across])).T[own]
        middle = (nodes[0] + nodes[-1]) / 2
        places = CubicSpline(numbers[own], nodes - middle)(detectors[arrays == array])
        found[arrays == array] = middle + places @ _about(2, np.radians(rotation))[:2, :2]
    return found


def _gimballed(mirror: Mirror, sweep: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The matrices of a mirror that is turned about its inner axis, and then with that about its outer one."""
    sweep, step = np.broadcast_arrays(sweep, step)
    sweeps, steps = (
        Rotation.from_rotvec(np.outer(angles, axis) / math.hypot(*axis))
        for angles, axis in ((sweep, mirror.sweep_axis), (step, mirror.step_axis))
    )
    rest = np.divide(mirror.telescope, math.hypot(*mirror.telescope)) + np.array([0, 0, 1])
    rest /= np.linalg.norm(rest)
    normals = (steps * sweeps if mirror.outer == "step" else sweeps * steps).apply(rest).reshape(*sweep.shape, 3)
    return np.asarray(_mirrored(normals) @ _mirrored(rest))


def _about(axis: int, angles: np.ndarray) -> np.ndarray:
    matrices, (i, j) = np.zeros((*np.shape(angles), 3, 3)), ((axis + 1) % 3, (axis + 2) % 3)
    matrices[..., axis, axis], matrices[..., i, i], matrices[..., j, i] = 1, np.cos(angles), np.sin(angles)
    matrices[..., j, j], matrices[..., i, j] = matrices[..., i, i], -matrices[..., j, i]
    return matrices


def _turn(degrees: np.ndarray) -> np.ndarray:
    roll, pitch, yaw = np.moveaxis(np.radians(degrees), -1, 0)
    return np.asarray(_about(2, yaw) @ _about(1, pitch) @ _about(0, roll))


def _reflection(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    normal = np.stack([np.cos(alpha), -np.sin(beta) * np.sin(alpha), np.cos(beta) * np.sin(alpha)], -1) @ _PAPER_AXES.T
    return _mirrored(normal)


def _mirrored(normal: np.ndarray) -> np.ndarray:
    return np.asarray(np.eye(3) - 2 * normal[..., :, None] * normal[..., None, :])
