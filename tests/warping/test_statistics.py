"""`mode`, `min` and `max`, against GDAL, NumPy's blocks, and single pixels that must never be lost."""

import numpy as np
import pytest
import rasterio.warp
from scipy import stats

import geonorm_dask as gn
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.mapping import reprojection
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.warping.engines.shifts import ChainedWarp, ShiftWarp
from geonorm_dask.warping.kernels.filters import MAXIMUM, MODE
from tests.support.commands import geonorm
from tests.support.grids import noise, on_disk_grid, on_grid
from tests.support.raw import assembled, flight_of, instrument
from tests.support.sensors import as_swath, bow_tie_swath

UTM, BOX = "EPSG:32633", (5e5, 5e6, 5e5 + 2400, 5e6 + 2400)


def by_gdal(source, warped, method):
    target = np.full(warped.shape, np.nan, np.float32)
    grids = {"src_transform": source.rio.transform(), "dst_transform": warped.rio.transform()}
    grids |= {"src_crs": UTM, "dst_crs": UTM, "src_nodata": np.nan, "dst_nodata": np.nan}
    rasterio.warp.reproject(source.values, target, resampling=rasterio.warp.Resampling[method], **grids)
    return target


def classes(shape, count=5):
    return np.floor(noise(shape) * count) * 10 - 10


@pytest.mark.parametrize("method", ["min", "max"])
@pytest.mark.parametrize("resolution", [3.7, 10, 27, 40, 170])
def test_extremes_are_gdals(method, resolution):
    values = np.where(noise((240, 240), seed=1) < 0.3, np.nan, noise((240, 240)) - 0.5)
    values[100:150, 60:130] = np.nan
    source, bounds = on_grid(values, UTM, BOX), (BOX[0] + 403.15, BOX[1] + 403.15, BOX[0] + 1883.15, BOX[1] + 1883.15)
    warped = gn.warp(source, resolution=resolution, bounds=bounds, resampling=method)
    np.testing.assert_array_equal(warped, by_gdal(source, warped, method))


def test_the_mode_of_blocks_is_scipys_and_without_ties_gdals():
    values = np.where(noise((240, 240), seed=1) < 0.4, np.nan, classes((240, 240)))
    source = on_grid(values, UTM, BOX)
    warped = gn.warp(source, resolution=60, resampling="mode")
    blocks = values.reshape(40, 6, 40, 6).swapaxes(1, 2).reshape(40, 40, -1)
    least, greatest = (sign * stats.mode(sign * blocks, axis=-1, nan_policy="omit").mode for sign in (1, -1))
    np.testing.assert_array_equal(warped, least)
    untied = least == greatest
    assert 0.5 < untied.mean() < 0.95
    np.testing.assert_array_equal(warped.values[untied], by_gdal(source, warped, "mode")[untied])


def test_the_mode_goes_by_area():
    """Each output pixel holds all of one column and a fifth of the two beside it, which are alike."""
    source = on_grid(np.tile([1.0, 2.0], (240, 120)), UTM, BOX)
    warped = gn.warp(source, resolution=14, bounds=(BOX[0] + 8, BOX[1], BOX[0] + 22, BOX[3]), resampling="mode")
    assert (warped == 2).all()


@pytest.mark.parametrize("method", ["mode", "min", "max"])
def test_the_same_grid_changes_nothing(method):
    values = noise((2, 50, 70)).astype(float) / 3
    values[:, 20:30, 40] = np.nan
    np.testing.assert_array_equal(gn.warp(on_grid(values, UTM, BOX), resampling=method), values)


def spiked(shape, step, margin=0):
    """Zeros, and far apart some pixels with values of their own."""
    values = np.zeros(shape, np.float32)
    part = values[margin : shape[0] - margin : step, margin : shape[1] - margin : step]
    part[:] = 1 + np.arange(part.size).reshape(part.shape)
    return values


def turned(_):
    crs = "+proj=omerc +lat_0=45.16 +lonc=15.01 +alpha=40 +gamma=0"
    return on_grid(spiked((239, 239), 17), UTM, BOX), {"crs": crs, "resolution": 53}


def disk(_):
    return on_disk_grid(spiked((300, 300), 13, 55)), {"crs": 4326, "resolution": 1.5}


def swath(_):
    rows, columns = np.indices((150, 150))
    longitude, latitude = 0.01 * (columns + rows) + 179, 0.01 * (columns - rows)
    return as_swath(spiked((150, 150), 13, 1), longitude, latitude), {"resolution": 0.05}


def relief(data):
    image = gn.open(data / "rpc" / "left_image.tif")
    return image.copy(data=spiked(image.shape, 23, 3)), {"dem": gn.open(data / "rpc" / "N44E005.hgt"), "resolution": 3}


def scans(_):
    """A whisk-broom whose scans about abut."""
    whisk = instrument("cross-track", sweep=(-10, 10), period=1.03, duration=0.3, samples=200, elements=10, pitch=0.055)
    return assembled(flight_of(whisk, scans=15), "a", spiked((150, 200), 19, 2)), {"crs": 4326, "resolution": 0.05}


@pytest.mark.parametrize("case", [turned, disk, swath, relief, scans])
def test_no_pixel_is_lost_none_is_invented_and_chunks_change_nothing(case, request, on_cluster):
    image, options = case(request.getfixturevalue("data") if case is relief else None)
    greatest = gn.warp(image, resampling="max", **options).compute()
    assert set(greatest.values[np.isfinite(greatest.values)]) == set(image.values.ravel())
    np.testing.assert_array_equal(gn.warp(image.copy(data=-image.values), resampling="min", **options), -greatest)
    # Each is where an average puts it, and spreads no farther.
    average = gn.warp(image, resampling="bilinear", **options).values
    assert (average[(greatest.values > 0) & np.isfinite(average)] > 0).mean() > 0.95
    assert np.nanquantile(gn.warp(image, resampling="mode", **options), 0.99) == 0

    labels = image.copy(data=np.where(noise(image.shape, seed=1) < 0.2, np.nan, classes(image.shape)))
    expected = gn.warp(labels, resampling="mode", **options).values
    assert set(expected[np.isfinite(expected)]) == {-10, 0, 10, 20, 30}
    lazy = gn.warp(labels.chunk(67), resampling="mode", chunks=(23, 37), **options)
    with on_cluster():
        np.testing.assert_array_equal(lazy, expected)


def test_overlapping_scans_keep_their_labels():
    values = classes((160, 300))
    warped = gn.warp(as_swath(values, *bow_tie_swath((160, 300))), resampling="mode").values
    assert set(warped[np.isfinite(warped)]) == set(values.ravel())


def test_a_pixel_at_the_edge_counts_though_no_centre_is_on_the_image():
    values = np.zeros((240, 240), np.float32)
    values[-1, -1] = 9
    assert gn.warp(on_grid(values, UTM, BOX), resolution=230, resampling="max")[-1, -1] == 9


def test_through_a_shift_between_bands():
    """The moving band is twice as fine, and lies three and five of its pixels away."""
    shift, values = BandShift(np.array([[2.0, 0, 3.5], [0, 2.0, 5.5]])), noise((250, 250))
    expected = values[3:243, 5:245].reshape(120, 2, 120, 2).max(axis=(1, 3))
    for chunks in (None, (17, 50)):
        np.testing.assert_array_equal(ShiftWarp(shift, (250, 250), (120, 120), chunks).apply(values, MAXIMUM), expected)
        base = read_geometry(on_grid(expected, UTM, BOX))
        coarse = reprojection(Grid.north_up(base.wkt, BOX[0], BOX[3], (60, 60), (40, 40)), base)
        engine = ChainedWarp(coarse, shift, (250, 250), chunks)
        np.testing.assert_array_equal(engine.apply(values, MAXIMUM), expected.reshape(40, 3, 40, 3).max(axis=(1, 3)))
        assert np.isin(engine.apply(values, MODE).compute(), values).all()


def test_from_the_command_line_and_a_recipe(tmp_path):
    values = (noise((240, 240)) * 200).astype(np.uint8)
    source, blocks = gn.save(on_grid(values, UTM, BOX), tmp_path / "in.tif"), values.reshape(80, 3, 80, 3)
    assert geonorm("warp", source, "--resolution", 30, "--resampling", "min", "-o", tmp_path / "min.tif").exit_code == 0
    np.testing.assert_array_equal(gn.open(tmp_path / "min.tif"), blocks.min(axis=(1, 3)))
    steps = '[[steps]]\nstep = "warp"\nresolution = 30\nresampling = "max"'
    (tmp_path / "recipe.toml").write_text(f'inputs = ["in.tif"]\noutput = "{{stem}}_max.tif"\n{steps}')
    assert not gn.run_campaign(tmp_path / "recipe.toml").failed
    np.testing.assert_array_equal(gn.open(tmp_path / "in_max.tif"), blocks.max(axis=(1, 3)))
