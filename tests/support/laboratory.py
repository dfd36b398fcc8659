"""Frames of a hole grid and runs of a goniometer, through the simulator's optics."""

import numpy as np
import xarray as xr
from scipy.special import erf

import geonorm_dask as gn
from geonorm_dask.geometry.sensors.scanner.instrument import Instrument
from geonorm_dask.simulation.flight import _about, _turn
from tests.support.raw import START, flight_of

CELL, SIDE = np.radians(0.16), 14
STAND = {"along": [-2.0, 2.0, -2.0, 2.0], "across": [-1.5, -1.5, 1.5, 1.5]}


def scanner(spoilt=False):
    """The spoilt one looks over two cells aside, and its scales are 3% and 2% off."""
    channels = {"a": {}, "b": {"along": 0.3}}
    group = {"samples": 600, "elements": 64, "pitch": 0.0133, "channels": channels}
    scan, mounting = {"period": 10, "duration": 9, "sweep": (-2, 2), "first_step": -3, "step": 0.6}, (0, 0, 0)
    if spoilt:
        scan |= {"sweep_gain": 1.03, "step_gain": 0.995, "harmonics": [{"period": 0.9, "sine": 0.004}]}
        group |= {"pitch": 0.01357, "channels": {"a": {"rotation": 0.8}, "b": {"along": 0.33, "across": -0.02}}}
        mounting = (0.2, -0.37, 0.5)
    return Instrument(kind="mirror", scan=scan, groups={"all": group}, mounting=mounting)


def _distortion(squares):
    return 1 + 6 * squares


def survey():
    i, j = np.mgrid[-SIDE : SIDE + 1 : 7, -SIDE : SIDE + 1 : 7].reshape(2, -1)
    x, y = np.array([i, j]) * CELL * _distortion((i**2 + j**2) * CELL**2)
    return {"i": i, "j": j, "along": np.degrees(np.arctan(x)), "across": np.degrees(np.arctan(y / np.hypot(1, x)))}


def cells(flight, channel, rows, columns, along, across):
    """Where on the plate, in cells, pixels truly look."""
    scans = np.floor((rows + 0.5) / 64)
    matrices = _turn(np.array(flight.instrument.mounting)) @ flight._optics(scans, (columns + 0.5) / 600)
    rays = (matrices @ flight.focal_points(channel, rows - 64 * scans)[..., None])[..., 0]
    rays = rays @ (_about(1, np.radians(along)) @ _about(0, -np.radians(across)))
    plate = seen = rays[:, :2] / rays[:, 2:]
    for _ in range(8):
        plate = seen / _distortion((plate**2).sum(axis=1, keepdims=True))
    return plate / CELL


def grid_frames(stand=STAND):
    """The true flight, and raw frames that carry the instrument as it was designed."""
    flight, random, frames = flight_of(scanner(spoilt=True)), np.random.default_rng(0), []
    rows, columns = np.indices(shape := flight.instrument.shape("a", flight.scans), dtype=float).reshape(2, -1)
    for turn in zip(*stand.values(), strict=True):
        counts = {}
        for name in "ab":
            plate = cells(flight, name, rows, columns, *turn)
            hole = np.abs(np.rint(plate))
            radius = np.where(hole[:, 0] == hole[:, 1], 0.13, 0.21)
            light = (1 + erf((radius - np.hypot(*(plate - np.rint(plate)).T)) / 0.06)) / 2 * (hole.max(axis=1) <= SIDE)
            values = 60 + 700 * light + random.normal(0, 3, len(light)) + 900 * (random.random(len(light)) < 1e-4)
            counts[name] = xr.DataArray(values.reshape(shape).astype("f4"))
        frames.append(gn.assemble(counts, scanner(), START, **flight.telemetry()))
    return flight, frames


def encoder_error(angles):
    return 8e-4 * np.sin(2.1 * angles) + 3e-4 * np.cos(11 * angles) + 1e-4 * angles


def runs(count=30, creeping=True):
    """The goniometer drifts by far more than the encoder errs."""
    random, run = np.random.default_rng(0), np.repeat(np.arange(count), 400)
    phase = (np.tile(np.arange(400), count) + random.random(count)[run]) / 400
    angles, time = 10 * phase - 5, 10 * run + 9 * phase
    drift = 4e-5 * time + 0.003 * np.sin(time / 70) if creeping else random.normal(0, 0.01, count)[run]
    truth = angles + encoder_error(angles) + drift + 0.1 * (random.random(len(run)) < 0.005)
    return {"run": run, "time": time, "encoder": angles + random.normal(0, 2e-4, len(run)), "goniometer": truth}


def channel_misfit(raw, flight, first, second):
    """The RMS distance, in the second channel's pixels, between where the model puts the same true pixel of each."""
    random = np.random.default_rng(0)
    shape, (one, other) = (
        flight.instrument.shape(first, flight.scans),
        (gn.ground_model(raw, name) for name in (first, second)),
    )
    rows, columns = (random.uniform(0.2 * size, 0.8 * size, 3000).round() for size in shape)
    place = flight.ground(first, rows, columns)
    seen = np.array(other.from_ground(*one.to_ground(rows, columns)))
    truth = np.array(other.from_ground(*flight.ground(second, *np.nan_to_num(seen))))
    found = np.hypot(*(truth - np.array(other.from_ground(*place))))
    # The others lie across the edge of a scan.
    return float(np.sqrt(np.mean(found[found < 8] ** 2)))
