"""Push-brooms described by look angles, against a vendor's corners, a closed form and the simulator's rays."""

from pathlib import Path
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import pytest
import tomli_w
import xarray as xr
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import geonorm_dask as gn
from geonorm_dask.calibration import calibrate_flight
from geonorm_dask.cli.app import app
from geonorm_dask.geometry.sensors.scanner.instrument import load_instrument, presets
from tests.support.grids import on_grid
from tests.support.raw import START, TLE, assembled, flight_of, misses, true_coordinates

GEOD = pyproj.Geod(ellps="WGS84")
HEIGHT = 35_785_831.0
STORED = Path(__file__).parents[2] / "stored"
UTM = "EPSG:32643"


def broom(elements=200, arrays=1, period=0.01, channels=("P",), table=None, **keys):
    members = {name: {"look_angles": table} if table else {} for name in channels}
    group = {"elements": elements, "arrays": [{}] * arrays, "channels": members}
    return {"kind": "push-broom", "scan": {"period": period}, "groups": {"pan": group}, **keys}


def numbers(root, path, *names):
    return np.array([[float(node.findtext(name)) for name in names] for node in root.iterfind(path)])


def spot(data, detectors=slice(None), aberration=False):
    """As docs/raw.md says. Also the vendor's rows, columns, longitudes and latitudes."""
    root = ElementTree.parse(data / "orbit" / "SPOT5.DIM").getroot()
    (period, line), *_ = numbers(root, ".//Time_Stamp", "LINE_PERIOD", "SCENE_CENTER_LINE")
    states, turns = ".//Ephemeris/Points/Point", ".//Corrected_Attitude/Angles"
    times = {path: [node.findtext("TIME") for node in root.iterfind(path)] for path in (states, turns)}
    positions = numbers(root, states, "Location/X", "Location/Y", "Location/Z")
    angles = Rotation.from_euler("zxy", -numbers(root, turns, "YAW", "ROLL", "PITCH")).as_euler("xyz", degrees=True)
    number, psi_x, psi_y = numbers(root, ".//Look_Angles", "DETECTOR_ID", "PSI_X", "PSI_Y")[detectors].T
    raw = gn.assemble(
        da.ones((12000, 12000), dtype="u1", chunks=1000),
        broom(12000, period=period, yaw_steering=True, aberration=aberration),
        pd.Timestamp(root.findtext(".//SCENE_CENTER_TIME")) - pd.Timedelta(seconds=(line - 0.5) * period),
        orbit={"time": times[states], **dict(zip("xyz", positions.T, strict=True))},
        attitude={"time": times[turns], **dict(zip(("roll", "pitch", "yaw"), angles.T, strict=True))},
        look_angles={"detector": number - 1, "along (rad)": psi_x, "across (rad)": -psi_y},
    )
    corners = numbers(root, "Dataset_Frame/*[FRAME_LON]", "FRAME_ROW", "FRAME_COL", "FRAME_LON", "FRAME_LAT")
    return raw, (corners - (1, 1, 0, 0)).T


def metres_off(raw, corners):
    return GEOD.inv(*gn.ground_model(raw).to_ground(*corners[:2]), *corners[2:])[2]


def test_spot_meets_its_vendors_corners(data, tmp_path):
    raw, corners = spot(data)
    assert metres_off(raw, corners).max() < 1
    np.testing.assert_allclose(gn.ground_model(raw).from_ground(*corners[2:]), corners[:2], atol=0.2)
    gn.save(raw[5900:6100, 5950:6200], tmp_path / "crop.nc")
    crop = gn.open(tmp_path / "crop.nc")
    assert metres_off(crop, corners[:, 4:] - [[5900], [5950], [0], [0]]) < 1
    spike = gn.warp(crop.where((crop.y == 6000) & (crop.x == 6000), 0), crs="EPSG:4326", resolution=1e-5).fillna(0)
    middle = [float((spike * spike[axis]).sum() / spike.sum()) for axis in "xy"]
    assert GEOD.inv(*middle, *corners[2:, 4])[2] < 1


def test_spot_from_a_few_nodes_and_with_aberration(data):
    assert metres_off(*spot(data, np.linspace(0, 11999, 8).astype(int))).max() < 1
    assert metres_off(*spot(data, aberration=True)) == pytest.approx(21, abs=1.5)


def test_the_stored_table_looks_forward_and_right_by_its_tangents():
    model = gn.ground_model(gn.assemble(np.zeros((5, 11)), STORED / "2" / "look_angles.toml", START, longitude=105))
    east, south = np.tan(np.radians([[0.5, 0.52, 0.5], [-1, -0.25, 1]]))
    x, y = model.to_ground(2, np.array([0, 4, 10]), f"+proj=geos +lon_0=105 +h={HEIGHT} +sweep=y")
    np.testing.assert_allclose((x, y), HEIGHT * np.arctan([east, -south / np.hypot(1, east)]), atol=0.01)


def test_only_the_newer_keys_need_version_2(tmp_path):
    assert all(load_instrument(name).to_toml().startswith("format_version = 1\n") for name in presets())
    stored = xr.open_dataset(STORED / "1" / "raw.nc", group="telemetry").attrs["instrument"]
    (path := tmp_path / "mine.toml").write_text(stored)
    assert load_instrument(path).to_toml() == stored
    for name in ("look_angles", "mirror"):
        path.write_text((instrument := load_instrument(STORED / "2" / f"{name}.toml")).to_toml())
        assert path.read_text().startswith("format_version = 2\n")
        assert load_instrument(path) == instrument


def bent(kind):
    """Arrays that are several pixels from straight and even."""
    place = np.linspace(-1, 1, 200)
    along, across = 0.3 + 0.02 * place**2, 0.55 * place + 0.03 * place**3
    if kind == "nodes":
        few = [0, 40, 100, 170, 199]
        return broom(table={"detector": few, "along": along[few].tolist(), "across": (-across[few]).tolist()})
    if kind == "rippled":
        return broom(table={"along": (along + 0.001 * np.sin(60 * place)).tolist(), "across": across.tolist()})
    table = {"along": [*along, *(along + 0.05)], "across": [*(across - 0.55), *(across + 0.55)]}
    return broom(arrays=2, table=table, aberration=False)


def flown(kind):
    flight = flight_of(load_instrument(bent(kind)), scans=160)
    return flight, assembled(flight, "P", true_coordinates(flight, "P", UTM))


@pytest.mark.parametrize("kind", ["nodes", "rippled", "chips"])
def test_bent_arrays_are_warped_into_place(kind):
    flight, raw = flown(kind)
    rows, columns = np.random.default_rng(0).integers(0, (160, 180), (50, 2)).T.astype(float)
    ground, model = flight.ground("P", rows, columns), gn.ground_model(raw)
    assert GEOD.inv(*model.to_ground(rows, columns), *ground)[2].max() < 0.1
    np.testing.assert_allclose(model.from_ground(*ground), (rows, columns), atol=2e-3)
    for part in (raw, raw[:, 30:140, 25:190]):
        errors, holes = misses(gn.warp(part, crs=UTM))
        assert (errors.max() < 0.05, holes) == (True, 0)


def test_over_a_dem_for_any_chunks_and_on_a_cluster(no_compute, on_cluster):
    _, raw = flown("nodes")
    raw = raw.copy(data=np.indices(raw.shape[1:]).astype(float))
    longitude, latitude = gn.ground_model(raw).to_ground(80, 100)
    slope = np.tile(np.linspace(0, 8000, 41), (41, 1))
    dem = on_grid(slope, "EPSG:4326", (longitude - 0.205, latitude - 0.205, longitude + 0.205, latitude + 0.205))
    level = gn.warp(raw, crs="EPSG:4326")
    with no_compute():
        warped, chunked = (gn.warp(image, level, dem=dem) for image in (raw, raw.chunk(y=50, x=70)))
    for row, column in ((50, 60), (100, 150), (70, 40)):
        x, y = float(warped.x[column]), float(warped.y[row])
        expected = gn.ground_model(raw, height=4000 + (x - longitude) * 20000).from_ground(x, y)
        assert warped[:, row, column].values == pytest.approx(np.array(expected), abs=0.02)
    assert abs(warped - level).max() > 0.5
    alone = warped.values
    with on_cluster():
        np.testing.assert_allclose(chunked, alone, atol=1e-4)


def test_the_command_takes_a_table_of_several_channels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.toml").write_text(tomli_w.dumps(broom(11, channels="AB")))
    Path("looks.csv").write_text(
        "channel,detector,along (mrad),across\nA,0,0,-1\nA,10,0,1\nB,0,10,2\nB,10,10,-2\n", encoding="utf-8"
    )
    gn.save(xr.Dataset({name: (("y", "x"), np.ones((5, 11))) for name in "AB"}), "counts.nc")
    line = f"assemble counts.nc --instrument mine.toml --look-angles looks.csv --longitude 105 --time {START} -o a.zarr"
    result = CliRunner().invoke(app, line.split())
    assert result.exit_code == 0, result.stderr
    view = f"+proj=geos +lon_0=105 +h={HEIGHT} +sweep=y"
    found = [gn.ground_model(gn.open("a.zarr"), name).to_ground(2, 0, view) for name in "AB"]
    np.testing.assert_allclose(np.divide(found, HEIGHT), [(0, np.radians(1)), (0.01, np.radians(-2))], atol=3e-6)


def test_other_steps_work_or_refuse_by_name():
    raw = gn.simulate(load_instrument(bent("nodes")), scans=8, faults="none")
    rows, columns, *truth = (raw["truth"][f"P_{key}"].values for key in ("row", "column", "longitude", "latitude"))
    assert GEOD.inv(*gn.ground_model(raw, "P").to_ground(rows, columns), *truth)[2].max() < 0.5
    with pytest.raises(gn.GeonormError, match="look_angles is simulated only"):
        gn.simulate(load_instrument(bent("nodes")), reduction=2)
    with pytest.raises(gn.GeonormError, match="P has a table of look_angles"):
        calibrate_flight(raw)


def test_a_moved_channel_moves_its_table():
    flight = flight_of(load_instrument(bent("chips")).with_channels_moved({"P": (0.02, -0.01)}), scans=20)
    rows, columns = np.array([3.0, 15.0]), np.array([20.0, 350.0])
    found = gn.ground_model(assembled(flight, "P", np.zeros((20, 400)))).to_ground(rows, columns)
    assert GEOD.inv(*found, *flight.ground("P", rows, columns))[2].max() < 0.1
    assert (
        GEOD.inv(*found, *flight_of(load_instrument(bent("chips")), scans=20).ground("P", rows, columns))[2].min() > 200
    )


ENDS = {"detector": [0, 10], "along": [0, 0], "across": [-1, 1]}


@pytest.mark.parametrize(
    ("instrument", "table", "message"),
    [
        (broom(11), {"along": [0, 0], "across": [-1, 1]}, "2 rows for 11 detectors"),
        (broom(11), ENDS | {"detector": [1, 11]}, "from 0 to 10"),
        (broom(11), ENDS | {"detector": [0, 9]}, "both ends"),
        (broom(11), ENDS | {"detector": [10, 0]}, "must increase"),
        (broom(11), ENDS | {"along": [-1, 1], "across": [0, 0]}, "swapped"),
        (broom(11), ENDS | {"along": [0, np.nan]}, "along.1: Input should be a finite"),
        (broom(11), {"detector": [0, 5, 10], "along": [0, 0, 0], "across": [0, 2, 1]}, "turns back"),
        (broom(11), {"psi_x": [0], "psi_y": [0]}, "lacks the column along, across"),
        (broom(11), None, "pitch: missing"),
        (broom(11, channels="PQ"), ENDS, "need a column `channel`"),
        (broom(11), ENDS | {"channel": "R"}, "channel of the look angles"),
        (broom(11, kind="cross-track"), ENDS, "only a push-broom"),
    ],
)
def test_a_wrong_table_is_refused(instrument, table, message):
    with pytest.raises(gn.GeonormError, match=message):
        gn.assemble(np.zeros((5, 11)), instrument, "2022-12-20T20:25", tle=TLE, look_angles=table)
