"""Two-axis mirrors against closed forms, which PROJ takes to the ground."""

from pathlib import Path

import numpy as np
import pyproj
import pytest

import geonorm_dask as gn
from geonorm_dask.geometry.sensors.scanner.instrument import load_instrument
from tests.support.raw import START, assembled, flight_of, misses, true_coordinates

HEIGHT = 35_785_831.0
EXCHANGED = {"telescope": [0, 1, 0], "sweep_axis": [0, 0, -1], "step_axis": [-1, 0, 0], "outer": "sweep"}


def tilt_sweeps(a, b):
    s = np.pi / 4 + a
    return 2 * (np.sin(s) * np.cos(b)) ** 2 - 1, np.sin(s) ** 2 * np.sin(2 * b), np.sin(2 * s) * np.cos(b)


def tilt_steps(a, b):
    south, east, down = tilt_sweeps(b, a)
    return east, south, down


def steps_about_the_telescope(a, b):
    return np.sin(2 * a), np.cos(2 * a) * np.sin(b), np.cos(2 * a) * np.cos(b)


def sweep_carries_the_step(a, b):
    along = np.cos(b) * np.cos(a) + np.sin(a)
    return along**2 - 1, along * np.sin(b), along * (np.cos(a) - np.cos(b) * np.sin(a))


def described(mirror, sweep=3, step=2, scans=3, samples=61, elements=11, pitch=0.01):
    return {
        "kind": "mirror",
        "mirror": mirror,
        "scan": {"period": 1, "sweep": [-sweep, sweep], "first_step": -step * (scans - 1) / 2, "step": step},
        "groups": {"all": {"samples": samples, "elements": elements, "pitch": pitch, "channels": {"a": {}}}},
    }


@pytest.mark.parametrize(
    ("instrument", "form"),
    [
        (described({}), tilt_sweeps),
        (described({"step_axis": [0, 0, 2]}), tilt_sweeps),
        (described({"step_axis": [-1, 0, 0]}), steps_about_the_telescope),
        (described({"outer": "sweep"}), sweep_carries_the_step),
        (described(EXCHANGED), tilt_steps),
        (Path(__file__).parents[2] / "stored" / "2" / "mirror.toml", tilt_steps),
    ],
)
def test_each_mirror_follows_its_closed_form(instrument, form, tmp_path):
    gn.save(gn.assemble(np.zeros((33, 61)), instrument, START, longitude=105), tmp_path / "raw.nc")
    model = gn.ground_model(gn.open(tmp_path / "raw.nc"))
    scans, columns = np.meshgrid([0, 1, 2], np.arange(5, 60, 10))
    east, south, down = form(np.radians((columns - 30) * 6 / 61), np.radians(2 * (scans - 1)))
    view = pyproj.Proj(f"+proj=geos +lon_0=105 +h={HEIGHT} +sweep=y")
    ground = view(np.arctan2(east, down) * HEIGHT, -np.arcsin(south) * HEIGHT, inverse=True)
    np.testing.assert_allclose(model.to_ground(11 * scans + 5, columns), ground, atol=1e-7)
    np.testing.assert_allclose(model.from_ground(*ground), (11 * scans + 5, columns), atol=1e-3)


@pytest.mark.parametrize(("mirror", "sweep", "step"), [({"step_axis": [-1, 0, 0]}, 2, 0.7), (EXCHANGED, 4, 0.35)])
def test_the_simulators_scans_are_warped_into_place(mirror, sweep, step):
    flight = flight_of(load_instrument(described(mirror, sweep, step, 9, 200, 24, 0.04)))
    crs = f"+proj=geos +lon_0=76 +h={HEIGHT}"
    errors, holes = misses(gn.warp(assembled(flight, "a", true_coordinates(flight, "a", crs)), crs=crs))
    assert (errors.max() < 0.05, holes) == (True, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mirror": {"sweep_axis": [0, 0, 1]}}, "sweep_axis must move the line of sight along"),
        ({"mirror": {"step_axis": [1, 0, 1]}}, "step_axis must move the line of sight across"),
        ({"mirror": {"telescope": [0, 0, 0]}}, "may not be"),
        ({"mirror": {"telescope": [0, 0, -1]}}, "behind the mirror"),
        ({"mirror": {"step_axes": [0, 0, 1]}}, "did you mean step_axis"),
        ({"kind": "spinner"}, "only the kind mirror"),
    ],
)
def test_a_mirror_that_cannot_scan_is_refused(change, message):
    with pytest.raises(gn.GeonormError, match=message):
        load_instrument(described(EXCHANGED) | change)
