"""A sensor that only says where its pixels look."""

import copy
import os
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.geometry import sensor as sensors
from tests.support.cameras import SOURCE, FrameCamera, Nameless, pixels_of, seen_at
from tests.support.commands import geonorm
from tests.support.grids import noise, on_grid, ramps

SHAPE = (300, 400)
CAMERA = FrameCamera((5.15, 44.1, 4000), (4, -7, 30), 500, (149.5, 199.5))
RAMPS = xr.DataArray(ramps(SHAPE), dims=("band", "y", "x"))


def hills(longitude, latitude):
    return 900 + 250 * np.sin((longitude - 5) * 300) * np.cos((latitude - 44) * 400)


def dem_on(like):
    """On the output's own pixels, so that no interpolation of it enters the truth."""
    rows, columns = np.indices(like.shape[-2:])
    return like[0].copy(data=hills(*gn.ground_model(like).to_ground(rows, columns))).drop_encoding()


@pytest.fixture(scope="module")
def dem():
    longitude, latitude = np.meshgrid(5.1 + (np.arange(500) + 0.5) / 5000, 44.15 - (np.arange(500) + 0.5) / 5000)
    return on_grid(hills(longitude, latitude), "EPSG:4326", (5.1, 44.05, 5.2, 44.15))


def assert_placed(warped, truth, shape=SHAPE, first=(0, 0)):
    ends = np.reshape([first, np.add(first, shape) - 1], (2, 2, 1, 1))
    inside = ((truth > ends[0] + 2) & (truth < ends[1] - 2)).all(axis=0)
    outside = ~((truth > ends[0] - 0.6) & (truth < ends[1] + 0.6)).all(axis=0)
    assert inside.mean() > 0.1
    assert np.abs(warped.values - truth)[:, inside].max() < 0.02
    assert np.isnan(warped.values[:, outside]).all()


@pytest.mark.parametrize("angles", [(4, -7, 30), (35, 0, 200)])
def test_over_a_dem_it_is_where_its_closed_form_says(angles, dem):
    camera = replace(CAMERA, angles=angles)
    like = gn.warp(photo := gn.attach(RAMPS, camera), dem=dem)
    assert like.rio.crs == "EPSG:32631"
    assert_placed(gn.warp(photo, like, dem=dem_on(like)), seen_at(camera, like, hills))


def test_the_default_grid_holds_all_of_it(dem):
    like = gn.warp(photo := gn.attach(RAMPS, CAMERA), dem=dem)
    wider = np.add(like.rio.bounds(), np.array([-1, -1, 1, 1]) * 40 * like.rio.resolution()[0])
    whole = gn.warp(photo, dem=dem, crs=like.rio.crs, resolution=like.rio.resolution()[0], bounds=wider)
    assert int(like.count()) == pytest.approx(int(whole.count()), rel=1e-3)


@pytest.mark.parametrize(
    ("position", "angles", "grid"),
    [
        ((5.15, 44.1, 4000), (4, -7, 30), {}),
        ((179.99, -30, 4e5), (10, 0, 0), {"crs": "EPSG:4326"}),
        ((20, 89.9, 4e5), (0, 0, 0), {"crs": "EPSG:3413"}),
    ],
)
def test_on_level_ground_anywhere_and_cropped(position, angles, grid):
    camera = replace(CAMERA, position=position, angles=angles)
    crop = gn.attach(RAMPS, camera)[:, 40:240, 100:350]
    warped = gn.warp(crop, dem=700, **grid)
    truth = seen_at(camera, warped, lambda longitude, _: 0 * longitude + 700)
    assert_placed(warped, truth, (200, 250), (40, 100))
    assert_placed(gn.warp(crop, warped, dem=xr.full_like(warped[0], 700)), truth, (200, 250), (40, 100))


def test_a_camera_that_sees_the_whole_earth_shows_nothing_of_its_far_side():
    camera = FrameCamera((30, 10, 2e7), (0, 0, 0), 550, (149.5, 199.5))
    model = gn.ground_model(gn.attach(RAMPS, camera))
    longitude, latitude = np.meshgrid(np.arange(-180, 180, 3.0), np.arange(-87, 90, 3.0))
    east, north = np.radians([longitude - 30, latitude])
    facing = np.sin(north) * np.sin(np.radians(10)) + np.cos(north) * np.cos(np.radians(10)) * np.cos(east)
    found, limb = np.array(model.from_ground(longitude, latitude)), 6371 / 26371
    assert np.abs(found - pixels_of(camera, longitude, latitude, 0 * longitude))[:, facing > limb + 0.06].max() < 0.01
    assert np.isnan(found[:, facing < limb - 0.02]).all()


def test_it_is_lazy_and_the_same_for_any_chunks_and_on_a_cluster(dem, no_compute, on_cluster):
    grid = {"crs": "EPSG:32631", "resolution": 12, "bounds": (670_000, 4_883_000, 675_000, 4_888_000), "dem": dem}
    expected = gn.warp(gn.attach(RAMPS, CAMERA), **grid).values
    with no_compute():
        warped = gn.warp(gn.attach(RAMPS.chunk(90), CAMERA), chunks=150, **grid)
    assert np.isfinite(expected).mean() > 0.1
    with on_cluster():
        np.testing.assert_allclose(warped, expected, rtol=0, atol=1e-6)
        assert gn.preview(gn.attach(RAMPS[0], Nameless()), 100).image.shape == (75, 100)


def test_a_block_reads_only_what_it_may_see(dem):
    class Orbiting(FrameCamera):
        height_range = (500, 1300)

    read = set()

    def note(block, block_id=None):
        read.add(block_id)
        return block

    image = xr.DataArray(np.zeros((4000, 4000), "f4")).chunk(500)
    image = image.copy(data=image.data.map_blocks(note, meta=np.empty((0, 0), "f4")))
    photo = gn.attach(image, Orbiting((5.15, 44.1, 5e5), (0, 0, 0), 4e5, (2000, 2000)))
    assert gn.warp(photo, dem=dem, resolution=1.25, bounds=(672_200, 4_885_300, 672_400, 4_885_500)).notnull().all()
    assert 1 <= len(read) <= 4


def test_a_sensor_is_asked_only_about_its_own_pixels_when_it_is_inverted():
    class Table(gn.geometry.Sensor):
        def to_ground(self, rows, columns, heights):
            assert rows.ndim == 1 and rows.shape == heights.shape
            assert np.abs(rows - 149.5).max() <= 150 and np.abs(columns - 199.5).max() <= 200
            return 10 + columns / 100, 50 - rows / 100

    found = gn.ground_model(gn.attach(RAMPS, Table())).from_ground([9.9, np.nan, 12], [50.1, 0, 49])
    np.testing.assert_allclose(found, [[-10, np.nan, 100], [-10, np.nan, 200]], atol=0.05)


def test_registration_corrects_it(dem, tmp_path):
    reference = gn.warp(gn.attach(RAMPS, CAMERA), dem=dem, resolution=6)[0].drop_encoding()
    texture = sum(ndimage.gaussian_filter(noise(reference.shape, size), size) * size for size in (1, 2, 4, 8))
    reference = reference.copy(data=texture)
    ground = np.array(CAMERA.to_ground(*np.indices(SHAPE, float).reshape(2, -1), heights := np.full(120_000, 900.0)))
    for _ in range(12):
        ground = np.array(CAMERA.to_ground(*np.indices(SHAPE, float).reshape(2, -1), heights := hills(*ground)))
    assert np.abs(hills(*ground) - heights).max() < 0.1
    pixels = ndimage.map_coordinates(texture, gn.ground_model(reference).from_ground(*ground)).reshape(SHAPE)
    photo = gn.attach(xr.DataArray(pixels), replace(CAMERA, position=(5.1506, 44.0997, 4000), angles=(4, -7, 31)))
    found = gn.register(photo, reference, dem=dem)
    truth = gn.warp(gn.attach(RAMPS, CAMERA), reference, dem=dem).values
    placed = [found.apply(photo.copy(data=ramp), reference, resampling="bilinear").values for ramp in RAMPS.values]
    assert np.nanmedian(np.hypot(*(placed - truth))) < 0.3  # of 8 px. No affine undoes a wrong position over relief.
    mended = gn.open(gn.save(found.georeference(photo), tmp_path / "a.tif"))[100:, 50:]
    place = np.ravel(CAMERA.to_ground(np.array([150.0]), np.array([200.0]), np.array([900.0])))
    assert gn.ground_model(mended, height=900).from_ground(*place) == pytest.approx((50, 150), abs=0.5)


@pytest.mark.parametrize("suffix", ["tif", "nc", "zarr", "png"])
def test_a_named_sensor_is_saved(suffix, tmp_path):
    crop = gn.attach(RAMPS[0], replace(CAMERA, centre=np.array([149.5, 199.5])))[10::2, 20:]
    back = gn.open(gn.save(crop, tmp_path / f"a.{suffix}"))
    assert gn.ground_model(back).to_ground(5, 7) == gn.ground_model(gn.attach(RAMPS, CAMERA)).to_ground(20, 27)
    assert "the sensor frame-camera" in geonorm("info", tmp_path / f"a.{suffix}").stdout


def test_an_unknown_sensor_loses_nothing_and_an_entry_point_supplies_it(tmp_path, monkeypatch):
    path = gn.save(gn.attach(RAMPS[0], CAMERA), tmp_path / "a.nc")
    monkeypatch.delitem(sensors._named, "frame-camera")
    again = gn.save(gn.open(path)[5:], tmp_path / "b.tif")
    with pytest.raises(gn.GeonormError, match="'frame-camera', which is unknown here"):
        gn.warp(gn.open(again))
    (tmp_path / "camera.py").write_text(SOURCE)
    (package := tmp_path / "camera-1.dist-info").mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: camera\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[geonorm_dask.sensors]\nframe-camera = camera:FrameCamera\n")
    command = [sys.executable, "-m", "geonorm_dask", "locate", again, "--pixel", "0", "9"]
    said = subprocess.check_output(command, env={**os.environ, "PYTHONPATH": str(tmp_path)}, text=True)
    expected = np.ravel(CAMERA.to_ground(np.array([5.0]), np.array([9.0]), np.zeros(1)))
    np.testing.assert_allclose([float(part) for part in said.split()], expected, atol=1e-7)


def test_a_nameless_sensor_travels_with_its_image_but_is_not_saved(tmp_path):
    image = gn.attach(RAMPS[0], Nameless())
    for moved in (
        pickle.loads(pickle.dumps(image)),
        copy.deepcopy(image),
        image * 2 + image,
        image.to_dataset(name="a"),
    ):
        assert gn.ground_model(moved).from_ground(-179.9, 49.9) == pytest.approx((50, 100))
    with pytest.raises(gn.GeonormError, match="Nameless has no name"):
        gn.save(image, tmp_path / "a.nc")
    assert not list(tmp_path.iterdir())


def test_a_sensor_that_would_not_come_back_is_not_saved(tmp_path):
    class Forgetful(gn.geometry.Sensor, name="forgetful"):
        _west = 0

        def to_ground(self, rows, columns, heights):
            return self._west + columns / 100, -rows / 100

    (sensor := Forgetful())._west = 7
    with pytest.raises(gn.GeonormError, match="other positions"):
        gn.save(gn.attach(RAMPS, sensor), tmp_path / "a.nc")


def sensor_of(function, **members):
    return type("Mine", (gn.geometry.Sensor,), {"to_ground": lambda _, *given: function(*given), **members})()


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        (Nameless, "the class Nameless itself"),
        (sensor_of(lambda rows, columns, _: (rows / 100, 120 + columns / 100)), "longitudes and then latitudes"),
        (sensor_of(lambda rows, columns, heights: (rows, columns, heights)), "two arrays"),
        (sensor_of(lambda rows, *_: (rows * np.nan, 0 * rows)), "only NaN"),
    ],
)
def test_mistakes_are_named(sensor, message):
    with pytest.raises(gn.GeonormError, match=message):
        gn.attach(RAMPS, sensor)


def test_an_inverse_that_disagrees_is_warned_of_and_heights_can_be_declined():
    swapped = {"from_ground": lambda _, x, y, z: (x * 100, y * 100), "uses_heights": False}
    with pytest.warns(gn.GeonormWarning, match="do not come back"):
        image = gn.attach(RAMPS, sensor_of(lambda rows, columns, _: (columns / 100, rows / 100), **swapped))
    with pytest.raises(gn.GeonormError, match="placed without heights"):
        gn.warp(image, dem=100)
