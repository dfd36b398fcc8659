"""What a release has stored opens, whole, in every later one.

stored/1 holds a sample of each format at version 1. Never make one anew: a new version gets a folder of its own.
"""

import json
import os
import shutil
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import geonorm_dask as gn
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.geometry.sensors.disk.view import Viewpoint
from geonorm_dask.geometry.sensors.scanner.instrument import load_instrument
from geonorm_dask.navigation import History, Navigation
from geonorm_dask.radiometry import Corrections
from tests.support.grids import on_grid
from tests.support.stripes import scan_rows, texture

VALUES = np.r_[np.nan, 1:48].reshape(6, 8)


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "stored" / "1", tmp_path / "stored")


@pytest.mark.parametrize("suffix", ["tif", "png", "nc", "zarr"])
def test_a_map(stored, suffix):
    image = gn.open(stored / f"map.{suffix}")
    np.testing.assert_array_equal(image, VALUES)
    assert (image.name, image.units, image.rio.crs, image.encoding["dtype"]) == ("a", "K", "EPSG:32633", "u2")
    assert image.rio.bounds() == (500_000, 5_000_000, 500_080, 5_000_060)


def test_bands_and_a_tree(stored):
    bands, tree = gn.open(stored / "bands.tif"), gn.open(stored / "tree.nc")
    np.testing.assert_array_equal(list(bands.data_vars.values()), [VALUES, VALUES + 1])
    assert list(bands) == ["b", "a"]
    np.testing.assert_array_equal(tree["fine/a"], VALUES)
    np.testing.assert_array_equal(tree["coarse/b"], VALUES[::2, ::2])


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("navigated.tif", (77.11219914, -2.45688432)),
        ("rpc.tif", (5.2, 44.2)),
        ("swath.nc", (10.4, 49.7)),
        ("radar.tif", (4.21438134, 0.00036615)),
    ],
)
def test_geometry_beyond_a_grid(stored, name, place):
    image = gn.open(stored / name)
    np.testing.assert_array_equal(image["i"] if name == "radar.tif" else image, VALUES)
    assert gn.ground_model(image).to_ground(3, 4) == pytest.approx(place, abs=1e-7)


def test_a_picture_keeps_its_viewpoint(stored):
    assert read_geometry(gn.open(stored / "picture.tif")).viewpoint == Viewpoint(128.2, "x")


def test_a_raw_acquisition_with_its_navigation_and_truth(stored):
    raw = gn.open(stored / "raw.nc")
    assert float(raw["infrared/B09"].sum()) == 3_767_573
    assert gn.ground_model(raw).to_ground(25, 27) == pytest.approx((64.87812778, 40.40691661), abs=1e-6)
    assert Navigation.from_dict(json.loads(raw.attrs["geonorm_navigation"])).pointing.roll == 0.05
    assert raw["truth"].attrs["pitch"] == pytest.approx(0.24604648)


def test_an_instrument_with_an_orbit_and_an_attitude(stored):
    assert load_instrument(stored / "instrument.toml").shape("picture", 1) == (1, 1568)
    tables = {"orbit": stored / "orbit.csv", "attitude": stored / "attitude.csv"}
    raw = gn.assemble({"picture": np.ones((1, 1568))}, stored / "instrument.toml", "2024-03-20T07:00:00.01", **tables)
    assert read_geometry(raw).acquisition.telemetry.arrays["position"][0, 0] == pytest.approx(7077999.63)


def test_corrections(stored):
    corrections, clean = Corrections.load(stored / "corrections.nc"), texture((120, 128))
    (spoiled := scan_rows(clean, period=4))[50] = 0
    band = corrections.to_dict()["bands"]["a"]
    assert (band["period"], band["defective_lines"]) == (4, {"lost": 1})
    left = corrections.apply(xr.DataArray(spoiled, name="a")).values - clean
    assert np.std(left[:50]) < 0.3 * np.std((spoiled - clean)[:50])


def test_a_history_and_a_report(stored):
    (frame,) = (history := History(stored / "history.jsonl")).navigations
    report = Navigation.from_dict(json.loads((stored / "report.json").read_text())["navigation"])
    assert (frame.time, frame.coast.used, len(report.landmarks)) == (datetime(2024, 5, 1, 3), 31, 3)
    assert frame.pointing == report.pointing
    assert history.predict("2024-05-01T03:30", {"mirror": 21.5}).pointing.roll == pytest.approx(0.1, abs=0.002)


@pytest.mark.filterwarnings("ignore::geonorm_dask.GeonormWarning")
def test_a_mosaic_opens_and_takes_another_scene(stored):
    first = np.arange(1600).reshape(40, 40)
    np.testing.assert_array_equal(gn.open(stored / "mosaic"), first)
    gn.update_mosaic(
        stored / "mosaic", on_grid(first.astype("f4"), "EPSG:32633", (500_800, 5e6, 501_200, 5_000_400)), name="second"
    )
    whole = gn.open(stored / "mosaic")
    np.testing.assert_array_equal(whole[:, :40], first)
    assert [scene["name"] for scene in json.loads(whole.attrs["geonorm_scenes"])] == ["first", "second"]


def test_a_recipe_and_its_campaign(stored):
    ledger = stored / "recipe.campaign" / "frames.jsonl"
    ledger.write_text(ledger.read_text().replace("FOLDER", str(stored)))
    (stored / "map.tif").rename(stored / "away.tif")
    assert [(frame["frame"], frame["status"]) for frame in gn.campaign_status(stored / "recipe.toml").frames] == [
        ("map", "done")
    ]
    (stored / "away.tif").rename(stored / "map.tif")
    assert gn.run_campaign(stored / "recipe.toml").processed == 1
    np.testing.assert_allclose(gn.open(stored / "out/map.tif")[1:], VALUES[2:].reshape(2, 2, 4, 2).mean(axis=(1, 3)))


SECOND = Path(__file__).parent / "stored" / "2"


@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_control_points_with_their_method(suffix):
    """The spline passes through the point at row 3 and column 4, which is off the plane of the other four."""
    image = gn.open(SECOND / f"points.{suffix}")
    np.testing.assert_array_equal(image, VALUES)
    assert gn.ground_model(image).to_ground(3, 4) == pytest.approx((10.45, 49.7), abs=1e-7)


THIRD = Path(__file__).parent / "stored" / "3"


def test_a_disk_and_a_pass_with_their_distortions():
    disk, raw = gn.open(THIRD / "bent.tif"), gn.open(THIRD / "pass.nc")
    np.testing.assert_array_equal(disk, VALUES)
    assert gn.ground_model(disk).to_ground(3, 4) == pytest.approx((77.22433772, -2.51406812), abs=1e-7)
    assert float(raw.sum()) == 1_511_031
    assert gn.ground_model(raw).to_ground(30, 20) == pytest.approx((74.69979001, 43.06740031), abs=1e-6)


def test_a_navigation_with_breaks_and_an_accuracy_map_and_a_history_of_passes(tmp_path):
    navigation = Navigation.from_dict(json.loads((THIRD / "navigation.json").read_text()))
    assert (navigation.orientation, navigation.distortion.kinds) == ("mirrored", ("lines",))
    assert (navigation.breaks.slips, navigation.breaks.gaps) == (((1, 3, 2),), ((4, 1),))
    assert (navigation.accuracy(on_grid(VALUES, "EPSG:4326", (70, -3, 78, 3))) == 0.25).all()
    predicted = History(shutil.copy(THIRD / "passes.jsonl", tmp_path)).predict("2024-04-01T00:00")
    assert (predicted.platform, predicted.pointing.clock) == ("MSU-MR on METEOR-M2 4", pytest.approx(2))


def test_a_campaign_of_the_second_version(tmp_path):
    shutil.copytree(SECOND.with_name("campaign-2"), tmp_path, dirs_exist_ok=True)
    os.utime(tmp_path / "in/a.tif", (1e9, 1e9))  # which git does not keep
    status = gn.run_campaign(tmp_path / "recipe.toml")
    assert (repr(status), status.processed, status.frames[0]["version"]) == ("1 frames: 1 done", 0, "0.1.0")
