"""Sensor models against truth that they did not make: PROJ, pyorbital, real metadata, and the simulator's rays."""

import pickle
from datetime import datetime

import dask.array as da
import numpy as np
import pyproj
import pytest
from pyorbital.orbital import Orbital
from rasterio.transform import RPCTransformer
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import geonorm_dask as gn
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.geometry.sensors.scanner.instrument import load_instrument
from tests.support.grids import noise, on_grid
from tests.support.raw import START, TLE, instrument, meteor_misses, worldview_misses
from tests.support.sensors import as_swath, bow_tie_swath

GEOD = pyproj.Geod(ellps="WGS84")
HEIGHT = 35_785_831.0


def metres(first, second):
    return GEOD.inv(*first, *second)[2]


def scan_angles(model, rows, columns, sweep="y"):
    return np.degrees(
        np.array(model.to_ground(rows, columns, f"+proj=geos +lon_0=105 +h={HEIGHT} +sweep={sweep}")) / HEIGHT
    )


def test_a_spinner_is_projs_geostationary_view():
    model = gn.ground_model(gn.assemble({"IR1": da.zeros((2500, 2291))}, "vissr", START, longitude=105))
    rows, columns = np.random.default_rng(0).uniform((520, 420), (1980, 1870), (200, 2)).T
    expected = (columns - 1145) * 0.008, (1249.5 - rows) * 0.008
    np.testing.assert_allclose(scan_angles(model, rows, columns), expected, atol=1e-8)
    np.testing.assert_allclose(model.from_ground(*model.to_ground(rows, columns)), (rows, columns), atol=1e-3)
    assert np.isnan([*model.to_ground(0, 0), *model.from_ground(-75, 0)]).all()


def test_a_mirror_follows_the_papers_closed_form_and_turns_the_image():
    """With p along the axis, (2) gives (sin 2a cos b, -sin^2 a sin 2b, 2 cos^2 b sin^2 a - 1)."""
    mirror = instrument("mirror", sweep=(-3, 3), first_step=-4, step=4, samples=61, elements=11, pitch=0.01)
    model = gn.ground_model(gn.assemble(np.zeros((33, 61)), mirror, START, longitude=105))
    scans, columns = np.meshgrid([0, 1, 2], np.arange(5, 60, 10))
    a, b = np.radians(45 + (columns - 30) * 6 / 61), np.radians(4 * (scans - 1))
    down, south, east = np.sin(2 * a) * np.cos(b), np.sin(a) ** 2 * np.sin(2 * b), 2 * (np.cos(b) * np.sin(a)) ** 2 - 1
    expected = np.degrees([np.arctan2(east, down), -np.arcsin(south)])
    np.testing.assert_allclose(scan_angles(model, 11 * scans + 5, columns), expected, atol=1e-8)
    right, up = scan_angles(model, 32, 30) - scan_angles(model, 22, 30)
    assert abs(np.degrees(np.arctan(right / up))) == pytest.approx(4, abs=0.02)


@pytest.mark.parametrize(
    ("change", "east", "north"), [({"roll": 1}, 0, 1), ({"pitch": 1}, 1, 0), ({"yaw": 90}, 0, -1.6)]
)
def test_the_signs_of_attitude_and_mounting(change, east, north):
    angles = {"roll": 0, "pitch": 0, "yaw": 0, **change}
    spinner, counts = load_instrument("vissr"), {"IR1": da.zeros((2500, 2291))}
    swayed = gn.assemble(counts, spinner, START, longitude=105, attitude={"time": 0, **angles})
    mounted = gn.assemble(counts, spinner.model_copy(update={"mounting": tuple(angles.values())}), START, longitude=105)
    for raw in (swayed, mounted):
        found = scan_angles(gn.ground_model(raw), 1249.5, 1345 if "yaw" in change else 1145)
        assert found == pytest.approx((east, north), abs=1e-6)


def test_a_cross_track_scanner_on_a_tle_agrees_with_pyorbital():
    start = datetime(2022, 12, 20, 20, 25)
    scanner = instrument(
        "cross-track", sweep=(-55, 55), period=2, duration=0.5, samples=11, pitch=0.7, nadir="geodetic"
    )
    model = gn.ground_model(gn.assemble(np.zeros((400, 11)), scanner, start, tle=TLE))
    rows, columns = (part.ravel() for part in np.meshgrid([0.0, 150, 399], np.arange(11.0)))
    times = np.datetime64(start) + ((2 * rows + 0.5 * (columns + 0.5) / 11) * 1e6).astype("m8[us]")
    orbit = Orbital("meteor", line1=TLE.splitlines()[0], line2=TLE.splitlines()[1])
    nadir = columns == 5
    # Aberration moves every pixel back by 21 m, and pyorbital has none.
    assert metres(model.to_ground(rows[nadir], 5), orbit.get_lonlatalt(times[nadir])[:2]) == pytest.approx(21, abs=3)
    azimuth, elevation = orbit.get_observer_look(times, *model.to_ground(rows, columns), 0 * rows)
    distance = np.linalg.norm(orbit.get_position(times, normalize=False)[0], axis=0)
    look = np.degrees(np.arcsin(6372 / distance * np.cos(np.radians(elevation))))
    np.testing.assert_allclose(look, np.abs(columns - 5) * 10, atol=0.15)
    assert (np.sin(np.radians(azimuth[columns == 10])) > 0).all()  # southbound, so right is west


def test_worldviews_own_orbit_and_quaternions_give_its_rpc(data):
    """The RPC also holds refraction, which is 1.2 m, or 2 columns, at this tilt."""
    misses = worldview_misses(data)
    assert misses.mean(axis=1) == pytest.approx((0, -2), abs=0.5)
    assert misses.std(axis=1).max() < 0.1


def test_meteor_from_its_tle_meets_its_control_points(data):
    assert 100e3 < np.median(np.hypot(*meteor_misses(data, 0, 0, 0))) < 150e3
    fit = least_squares(lambda values: meteor_misses(data, *values).ravel(), (-10, 1, 1), diff_step=1e-2)
    assert np.hypot(*fit.fun.reshape(2, -1)).max() < 50
    # Its maker turned the view by round angles, and centred it half a pixel aside.
    assert fit.x[1:] == pytest.approx((2 - 0.0705 / 2, 0.4), abs=0.002)


@pytest.mark.parametrize(
    ("name", "orbit"), [("msu-gs", None), ("msu-gs", "elliptical"), ("vissr", None), ("msu-mr", None), ("strip", None)]
)
def test_both_directions_agree_with_the_simulators_rays(name, orbit):
    raw = gn.simulate(name, orbit=orbit, faults="none")
    for channel in {load_instrument(name).channels[index] for index in (0, -1)}:
        rows, columns, *truth = (
            raw["truth"][f"{channel}_{key}"].values for key in ("row", "column", "longitude", "latitude")
        )
        model, seen = pickle.loads(pickle.dumps(gn.ground_model(raw, channel))), np.isfinite(truth[0])
        pixel = np.nanmedian(metres(truth, model.to_ground(rows, columns + 1)))
        assert np.quantile(metres(truth, model.to_ground(rows, columns))[seen], 0.95) < 0.01 * pixel
        back = model.from_ground(*truth)
        assert np.isfinite(back[0][seen]).all()
        assert np.quantile(metres(truth, model.to_ground(*back))[seen], 0.95) < 0.01 * pixel


def test_inertial_states_and_quaternions_with_sign_flips():
    """A satellite that hangs over 30 E, in a frame that is turned by the textbook's sidereal angle at J2000."""
    seconds = np.arange(-60.0, 1600, 20)
    angles = 280.46061837 + 360.98564736629 * seconds / 86400 + 30
    turns = Rotation.from_euler("z", angles[:, None], degrees=True)
    positions = turns.apply([6378137 + HEIGHT, 0, 0])
    quaternions = (turns * Rotation.from_matrix([[0, 0, -1], [1, 0, 0], [0, -1, 0]])).as_quat()
    quaternions[::3] *= -1
    raw = gn.assemble(
        {"IR1": da.zeros((2500, 2291))},
        "vissr",
        "2000-01-01T12:00",
        orbit=dict(zip(("time", "x", "y", "z"), (seconds, *positions.T), strict=True)),
        attitude=dict(zip(("time", "qx", "qy", "qz", "qw"), (seconds, *quaternions.T), strict=True)),
        frame="inertial",
    )
    assert gn.ground_model(raw).to_ground(1249.5, 1145) == pytest.approx((30, 0), abs=0.003)  # nutation


def test_the_same_interface_serves_grids_swaths_and_rpcs(data):
    grid = gn.ground_model(on_grid(noise((10, 20)), "EPSG:4326", (0, 40, 20, 50)))
    assert (grid.to_ground(0, 0), grid.from_ground(19.5, 40.5)) == ((0.5, 49.5), (9, 19))
    longitude, latitude = bow_tie_swath((160, 300), start=(179.5, 40))
    swath = gn.ground_model(as_swath(noise((160, 300)), longitude, latitude).chunk(50))
    rows, columns = np.array([7, 40, 104, 151]), np.array([3, 150, 64, 298])
    np.testing.assert_allclose(swath.to_ground(rows, columns), (longitude[rows, columns], latitude[rows, columns]))
    np.testing.assert_allclose(
        swath.from_ground(*swath.to_ground(rows + 0.3, columns + 0.6)), (rows + 0.3, columns + 0.6), atol=1e-3
    )
    assert swath.from_ground(longitude[32, 3], latitude[32, 3])[0] < 28  # deeper in the scan before
    assert np.isnan([*swath.from_ground(0, 0), *swath.to_ground(-5, 0)]).all()
    image = gn.open(data / "rpc" / "left_image.tif")
    with RPCTransformer(read_geometry(image).georeferencing()["rpcs"]) as gdal:
        row, column = gdal.rowcol(5.195, 44.207, 700, op=lambda value: value)
    assert gn.ground_model(image, height=700).from_ground(5.195, 44.207) == pytest.approx((row - 0.5, column - 0.5))
    with pytest.raises(gn.GeonormError, match="without heights"):
        gn.ground_model(on_grid(noise((10, 20)), "EPSG:4326", (0, 40, 20, 50)), height=5)
