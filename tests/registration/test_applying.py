"""Applying a co-registration: blocks, maps, raw acquisitions and the commands."""

import csv
import json

import dask
import numpy as np
import pyproj
import pytest
import xarray as xr
from PIL import Image
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.core.scheduling import measuring
from geonorm_dask.registration.bands import relief
from tests.support.commands import geonorm
from tests.support.grids import noise, on_grid, proj_positions
from tests.support.raw import flight_of, shift_between
from tests.support.stripes import texture


def source(rows, columns):
    return rows - 30.3 + np.sin(rows / 25), columns + 8.6 + 0.002 * rows


@pytest.fixture(scope="module")
def image():
    scene = texture((1200, 420)) + 10 * ndimage.gaussian_filter(
        np.random.default_rng(1).normal(size=(1200, 420)), 1
    ).astype("f4")
    moving = ndimage.map_coordinates(scene, source(*np.indices((1100, 400), float)), order=5, cval=np.nan)
    bands = {"a": scene[:1100, :400], "b": 300 - moving}
    return xr.Dataset(
        {name: on_grid(values, "EPSG:32633", (5e5, 5e6, 504e3, 5011e3)) for name, values in bands.items()}
    )


@pytest.fixture(scope="module")
def found(image):
    return gn.coregister(image, "a")


def test_the_base_stays_and_the_other_lands_on_it(image, found, no_compute):
    with no_compute():
        result = found.apply(image.assign(mask=image.a > 100))
    np.testing.assert_array_equal(result.a, image.a)
    np.testing.assert_array_equal(result["mask"], image.a > 100)
    assert float((300 - result.b - image.a).std()) < 0.3
    assert np.isnan(result.b[1075:]).all()
    assert np.isfinite(result.b[3:1060, 12:]).all()
    assert result.b.rio.transform() == image.a.rio.transform()


def test_any_chunks_and_a_cluster_give_the_same(image, found, on_cluster):
    expected = found.apply(image).b.values
    with on_cluster():
        chunked = image.chunk(y=170, x=90)
        np.testing.assert_array_equal(gn.coregister(chunked, 1).apply(chunked).b, expected)


def test_bands_that_share_jobs_come_out_as_each_does_alone(monkeypatch):
    scene = texture((4200, 200)) + ndimage.gaussian_filter(10 * noise((4200, 200)), 1).astype("f4")
    shifted = {"a": scene, "b": np.roll(scene, (30, 3), (0, 1)), "c": np.roll(scene, (-50, -6), (0, 1))}
    bands = xr.Dataset({name: (("y", "x"), values) for name, values in shifted.items()})
    monkeypatch.setattr(measuring, "_REPEATS_ON_THREADS", 0)
    alone = gn.coregister(bands[["a", "c"]], search=100)
    monkeypatch.setattr(measuring, "_REPEATS_ON_THREADS", 99)
    with dask.config.set(scheduler="sync"):
        together = gn.coregister(bands.chunk(700), search=100)
    np.testing.assert_allclose(together.to_dict()["bands"]["b"]["offset"], (30, 3), atol=0.02)
    assert together.check_points("c").identical(alone.check_points("c"))
    np.testing.assert_array_equal(together.apply(bands).c, alone.apply(bands[["a", "c"]]).c)


def test_relief_in_a_file_gives_the_same(image, found, on_cluster, monkeypatch):
    monkeypatch.setattr(relief, "_MOST_HELD_NODES", 0)
    monkeypatch.setattr("geonorm_dask.geometry.band_shift._NODE_ROWS", 50)
    stored, places = gn.coregister(image, "a"), (np.r_[-40:1200:0.7, np.nan][:, None], np.r_[-9:420:13.1])
    np.testing.assert_array_equal(stored.locate("b", *places), found.locate("b", *places))
    with on_cluster():
        for grid in ({}, {"crs": "EPSG:4326"}):
            np.testing.assert_array_equal(stored.apply(image, **grid).b, found.apply(image, **grid).b)


def test_a_map_is_one_resampling(image, found):
    options = {"crs": "EPSG:4326", "resolution": 1e-4}
    ramps = [
        found.apply(image.assign(b=image.b.copy(data=ramp)), **options).b for ramp in np.indices((1100, 400), float)
    ]
    errors = np.hypot(*(source(*np.array(ramps)) - proj_positions(image.a, ramps[0])))
    assert np.isfinite(errors).mean() > 0.8
    assert np.nanquantile(errors, 0.95) < 0.1
    # Noise loses less of its variance than it does in two steps.
    noisy = image.assign(b=image.b.copy(data=np.random.default_rng(0).normal(size=(1100, 400))))
    once = found.apply(noisy, **options, resampling="bilinear")
    twice = gn.warp(found.apply(noisy, resampling="bilinear"), **options)
    assert float(once.b.std()) > 1.15 * float(twice.b.std())
    np.testing.assert_array_equal(once.a, twice.a)


def test_a_stack_stays_a_stack(image, found):
    stack = image.to_dataarray("band")
    result = gn.coregister(stack, "a").apply(stack)
    assert (result.dims, result.band.values.tolist()) == (stack.dims, ["a", "b"])
    np.testing.assert_array_equal(result[1], found.apply(image).b)


def test_refusals(image, found):
    for call, message in [
        (lambda: gn.coregister(image.a), "two or more bands"),
        (lambda: gn.coregister(image, "c"), "Unknown band"),
        (lambda: gn.coregister(image, model="mash"), "Did you mean 'mesh'"),
        (lambda: gn.coregister(image, search=0), "search is from 1"),
        (lambda: gn.coregister(image.isel(y=slice(20))), "needs 48"),
        (lambda: gn.coregister(image, rates={"line": [0, 1], "roll": [0, 0]}), "lacks the column pitch"),
        (lambda: found.apply(image.isel(y=slice(500))), "the co-registration is for"),
        (lambda: found.apply(image.assign(c=image.b)), "c was not co-registered"),
    ]:
        with pytest.raises(gn.GeonormError, match=message):
            call()


def test_a_raw_strip_starts_from_its_sensor_model():
    options = {"reduction": 4, "scans": 900, "bands": ["green", "red"]}
    raw = gn.simulate("strip", faults="offsets=5,noise,cloud=0.4", **options)["multispectral"].to_dataset().compute()
    # The bands are 150 lines apart, far beyond this search.
    found = gn.coregister(raw, "green", search=32)
    rows, columns = np.random.default_rng(0).uniform((200, 20), (700, 480), (200, 2)).T
    flight = flight_of("strip", scans=900, reduction=4, faults="offsets=5")
    here, there = (
        flight.ground("green", rows, columns),
        flight.ground("red", *found.locate("red", rows, columns)),
    )
    assert np.sqrt(np.mean(pyproj.Geod(ellps="WGS84").inv(*here, *there)[2] ** 2)) < 0.12 * 20
    for maps in (gn.warp(found.apply(raw)), found.apply(raw, resolution=20)):
        assert np.abs(gn.coregister(maps, "green", model="affine").to_dict()["bands"]["red"]["offset"]).max() < 0.15


def test_normalize_mends_the_channels_of_a_scanner():
    raw = gn.simulate(reduction=4, bands=["B09", "B10"], faults="offsets=2,cloud,noise").persist()
    before, after = (gn.normalize(raw, navigate="none", destripe=False, coregister=base) for base in (None, "B09"))
    assert shift_between(before["infrared/B09"], before["infrared/B10"]) > 0.7
    assert shift_between(after["infrared/B09"], after["infrared/B10"]) < 0.1
    assert json.loads(after.attrs["geonorm_coregistration"])["bands"]["B10"]["check_pixels"]["median"] < 0.3


def test_normalize_mends_the_colours_of_a_real_picture(data, tmp_path):
    grey = np.asarray(Image.open(next(data.glob("disks/GK2A*"))).convert("L").reduce(2))
    Image.fromarray(np.stack([grey, np.roll(grey, (3, -2), (0, 1)), grey], axis=-1)).save(tmp_path / "disk.png")
    command = [
        "normalize",
        tmp_path / "disk.png",
        "--longitude",
        128.2,
        "--navigate",
        "limb",
        "-o",
        tmp_path / "map.tif",
    ]
    assert geonorm(*command, "--coregister", 1, "--dtype", "float32").exit_code == 0
    result = gn.open(tmp_path / "map.tif")
    assert shift_between(result[0], result[1]) < 0.05


def test_the_command(image, found, tmp_path):
    for name in image:
        gn.save(image[name], tmp_path / f"{name}.tif")
    inputs, extras = (
        [tmp_path / "a.tif", tmp_path / "b.tif"],
        ["--report", tmp_path / "r.html", "--tie-points", tmp_path / "t.csv"],
    )
    report = json.loads(
        geonorm("coregister", *inputs, "-o", tmp_path / "out.tif", "--base", "a", "--json", *extras).stdout
    )
    assert report["coregistration"] == found.to_dict()
    np.testing.assert_array_equal(gn.open(tmp_path / "out.tif").b, found.apply(image).b)
    assert "<img" in (tmp_path / "r.html").read_text()
    reasons = [row["reason"] for row in csv.DictReader((tmp_path / "t.csv").read_text().splitlines())]
    assert reasons.count("accepted") == report["coregistration"]["bands"]["b"]["tie_points"]["accepted"]
    gn.save(image.a.copy(data=np.ones((1100, 400))).rename("c"), tmp_path / "c.tif")
    refused = geonorm("coregister", *inputs, tmp_path / "c.tif", "-o", tmp_path / "no.tif", "--strict")
    assert (refused.exit_code, "Band c has nothing" in refused.stderr, (tmp_path / "no.tif").exists()) == (
        1,
        True,
        False,
    )
