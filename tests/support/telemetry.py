"""Real orbits and attitude histories, with simulated receivers, trackers and gyros."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.interpolate import make_lsq_spline
from scipy.spatial.transform import Rotation

import geonorm_dask as gn
from geonorm_dask.calibration.orbit import gravity, motion
from geonorm_dask.io.tables.orbit_files import read_orbit
from tests.support.real import DATA

NAMES, SPIN = ("x", "y", "z", "vx", "vy", "vz"), np.array([0, 0, 7.292115e-5])
START, ARCSECOND = np.datetime64("2024-03-20T07:00:00", "ns"), np.pi / 648000


def stamps(seconds, start=START):
    return start + np.rint(np.asarray(seconds) * 1e6).astype("m8[us]")


def real_orbit(name, first=0, count=1801):
    """Times and states."""
    if name == "GRACE-A":
        states = pd.read_csv(DATA / "orbit" / "grca_truth.csv", header=None).values[:, 2:].astype(float)
        times = stamps(10 * np.arange(len(states)) - 15, np.datetime64("2010-07-27", "ns"))
        states = states * np.repeat([1e3, 0.1], 3)
    else:
        table = read_orbit(sorted((DATA / "orbit").glob({"Sentinel-1A": "S1A*.EOF", "Sentinel-3A": "*.sp3"}[name]))[0])
        times, states = table["time"], np.transpose([table[key] for key in NAMES])
    return times[first:][:count], states[first:][:count]


def axes_of(states):
    up = states[:, :3] / np.linalg.norm(states[:, :3], axis=1, keepdims=True)
    across = np.cross(up, states[:, 3:] + np.cross(SPIN, states[:, :3]))
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.stack([up, np.cross(across, up), across], axis=1)


def fixes(times, states, seed=0, scale=1.0, memory=120, speeds=None, gap=600, offset=(0, 0, 0)):
    """4.1 m vertically and 2.4 m horizontally, with 1% of outliers and a gap."""
    random, seconds = np.random.default_rng(seed), (times - times[0]) / np.timedelta64(1, "s")
    kept = np.exp(-np.median(np.diff(seconds)) / memory)
    drawn = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=(len(times) + 500, 3)), axis=0)[500:]
    errors = drawn * scale * np.array([4.1, 1.7, 1.7]) + offset
    errors += (
        random.normal(size=errors.shape)
        * (random.random((len(times), 1)) < 0.01)
        * 10 ** random.uniform(1, 4, (len(times), 1))
    )
    values = states[:, :3] + np.einsum("ta,tai->ti", errors, axes_of(states))
    if speeds:
        values = np.hstack([values, states[:, 3:] + speeds * random.normal(size=values.shape)])
    present = np.abs(seconds - 0.4 * seconds[-1] - gap / 2) >= gap / 2
    return {"time": times[present], **dict(zip(NAMES, values[present].T, strict=False))}


def orbit_errors(found, times, states):
    """Up, along and across."""
    states = states[np.searchsorted(times, np.asarray(found["time"]))]
    return np.einsum("tai,ti->ta", axes_of(states), np.transpose([found[key] for key in "xyz"]) - states[:, :3])


def horizontal_and_vertical(found, times, states):
    squares = (orbit_errors(found, times, states) ** 2).mean(axis=0)
    return np.sqrt([squares[1] + squares[2], squares[0]])


def flown(seconds, perigee, apogee, inclination, extra=lambda *_: 0):
    """By SciPy in a frame that does not turn. Only the field and the places of the Sun and Moon are the product's."""
    low, axis = 6378e3 + perigee, 6378e3 + (perigee + apogee) / 2
    speed, tilt = np.sqrt(gravity.GM * (2 / low - 1 / axis)), np.radians(inclination)
    minutes = np.arange(0, seconds[-1] + 120, 60.0)
    bodies = motion.sun_and_moon(START.astype("M8[us]").item(), minutes)

    def rate(time, state):
        cosine, sine = np.cos(SPIN[2] * time), np.sin(SPIN[2] * time)
        turn = np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
        here, (index, share) = state[:3] @ turn, divmod(time / 60, 1)
        force = gravity.pull(here, gravity.field(), 120)
        for mass, body in zip(
            (1.327e20, 4.903e12), bodies[int(index)] * (1 - share) + bodies[int(index) + 1] * share, strict=True
        ):
            force += mass * ((body - here) / np.linalg.norm(body - here) ** 3 - body / np.linalg.norm(body) ** 3)
        return np.r_[state[3:], turn @ force + extra(time, state)]

    start = [low, 0, 0, 0, speed * np.cos(tilt), speed * np.sin(tilt)]
    states = solve_ivp(rate, (0, seconds[-1]), start, "DOP853", seconds, rtol=1e-11, atol=1e-6, max_step=120).y.T
    back = Rotation.from_rotvec(-np.outer(seconds, SPIN))
    return stamps(seconds), np.hstack(
        [back.apply(states[:, :3]), back.apply(states[:, 3:] - np.cross(SPIN, states[:, :3]))]
    )


def thick_air(time, state):
    """About 1e-5 m/s2 at 270 km, twice as strong by day as by night, and gusty."""
    distance, wind = np.linalg.norm(state[:3]), state[3:] - np.cross(SPIN, state[:3])
    density = 5e-11 * np.exp((6648e3 - distance) / 42e3) * (1 + 0.35 * state[0] / distance + 0.1 * np.sin(time / 310))
    return -0.5 * 0.007 * density * np.linalg.norm(wind) * wind


def real_attitude(name):
    """A smooth function of seconds through a real history, and its length."""
    file, tag = {
        "WorldView-1": ("rpc_WV1.xml", "ATTLIST"),
        "Pleiades": ("PHR*", "Q_VALUES"),
        "Sentinel-1A": ("s1a*", "attitude"),
    }[name]
    items = list(ElementTree.parse(next((DATA / "orbit").glob(file))).iter(tag))
    if name == "Sentinel-1A":
        values, step = np.array([[item.findtext(f"q{k}") for k in range(4)] for item in items], float), 1.0
    else:
        values = np.array([item.text.split() for item in items], float)
        values, step = (values[:, 1:5], 0.02) if name == "WorldView-1" else (np.roll(values, -1, axis=1), 0.125)
    seconds = step * np.arange(len(values))
    spline = make_lsq_spline(seconds, values, np.pad(np.linspace(0, seconds[-1], len(values) // 6), 5, "edge"), 5)
    return lambda times: Rotation.from_quat(spline(times)), seconds[-1]


def slews(seconds):
    return Rotation.from_euler(
        "xyz", np.sin(seconds[:, None] / (31, 47, 73)) * (0.5, 0.4, 0.6) + np.outer(seconds, (0, 1e-3, 0))
    )


def tracker(history, duration, seed=0, rate=4, mounting=(0, 0, 0), first=0.0):
    """3 arcseconds across its axis and 20 about it, with 1% of outliers and any signs."""
    random, seconds = np.random.default_rng(seed), np.arange(first, duration, 1 / rate)
    errors = random.normal(size=(len(seconds), 3)) * (3, 3, 20) * ARCSECOND
    errors *= np.where(random.random((len(seconds), 1)) < 0.01, 300, 1)
    turns = history(seconds) * Rotation.from_euler("xyz", mounting, degrees=True) * Rotation.from_rotvec(errors)
    values = turns.as_quat() * random.choice([-1, 1], (len(seconds), 1))
    return {"time": stamps(seconds), **dict(zip(("qx", "qy", "qz", "qw"), values.T, strict=True))}


BIAS, SCALE = np.array([2.0, -1.0, 3.0]) / 3600, np.array([5e-4, -8e-4, 3e-4])


def gyros(history, duration, seed=0, rate=50):
    """A random walk of 0.003 degrees in the root of an hour."""
    seconds = np.arange(0, duration + 1e-9, 1 / rate)
    rates = (history(seconds - 1e-4).inv() * history(seconds + 1e-4)).as_rotvec(degrees=True) / 2e-4
    rates = (
        rates * (1 + SCALE) + BIAS + np.random.default_rng(seed + 99).normal(size=rates.shape) * 5e-5 * np.sqrt(rate)
    )
    return {"time": stamps(seconds), **dict(zip(("wx", "wy", "wz"), rates.T, strict=True))}


def attitude_errors(table, history):
    """Arcseconds about the platform's axes."""
    turns = Rotation.from_quat(np.transpose([table[key] for key in ("qx", "qy", "qz", "qw")]))
    return (history((np.asarray(table["time"]) - START) / np.timedelta64(1, "s")).inv() * turns).as_rotvec() / ARCSECOND


def attitude_gain(history, duration, seed):
    """The tracker's RMS error without its outliers, over the result's."""
    found = gn.refine_attitude(tracker(history, duration, seed), gyros(history, duration, seed))
    return np.sqrt(418 / (attitude_errors(found, history) ** 2).sum(axis=1).mean())
