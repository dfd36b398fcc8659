import warnings

import numpy as np
import pytest
import rasterio.warp

import geonorm_dask as gn
from tests.support.grids import geos, noise, on_disk_grid, on_grid

METHODS = ["nearest", "bilinear", "cubic", "lanczos", "average"]
UTM, BOX = "EPSG:32633", (5e5, 5e6, 5e5 + 4800, 5e6 + 4800)


def by_gdal(source, warped, method):
    target = np.full(warped.shape, np.nan, np.float32)
    grids = {"src_transform": source.rio.transform(), "dst_transform": warped.rio.transform()}
    method = rasterio.warp.Resampling[method]
    rasterio.warp.reproject(source.values, target, src_crs=UTM, dst_crs=UTM, resampling=method, **grids)
    return target


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("resolution", [3.7, 10, 40])
def test_values_agree_with_gdal(method, resolution):
    source = on_grid(noise((480, 480)), UTM, BOX)
    bounds = (BOX[0] + 403.1, BOX[1] + 403.1, BOX[0] + 1883.1, BOX[1] + 1883.1)
    warped = gn.warp(source, resolution=resolution, bounds=bounds, resampling=method)
    np.testing.assert_allclose(warped.values, by_gdal(source, warped, method), atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_warping_onto_the_same_grid_changes_nothing(method, dtype):
    values = noise((150, 170)).astype(dtype) / 3
    values[40:60, 70] = np.nan
    warped = gn.warp(on_grid(values, UTM, BOX), resampling=method)
    assert warped.dtype == dtype
    np.testing.assert_array_equal(warped.values, values)


def test_average_is_the_block_mean():
    values = noise((480, 480))
    warped = gn.warp(on_grid(values, UTM, BOX), resolution=60, resampling="average")
    np.testing.assert_allclose(warped.values, values.reshape(80, 6, 80, 6).mean(axis=(1, 3)), atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "cubic", "lanczos"])
@pytest.mark.parametrize("resolution", [43, 77, 215])
def test_shrinking_does_not_alias(method, resolution):
    rows, columns = np.indices((480, 480))
    stripes = (np.cos(2 * np.pi * columns / 2.3) + np.cos(2 * np.pi * rows / 3.1)).astype(np.float32)
    warped = gn.warp(on_grid(stripes, UTM, BOX), resolution=resolution, resampling=method)
    # A tent's worst side lobe, sampled this coarsely, passes 6% of each wave. Unwidened it would pass most.
    assert np.abs(warped.values[3:-4, 3:-4]).max() < 2 * 0.06


def test_the_kernel_follows_the_local_scale():
    """From a map into a disk, the middle is enlarged and must stay sharp while the limb shrinks."""
    warped = gn.warp(on_grid(noise((900, 900)), "EPSG:4326", (-90, -90, 90, 90)), crs=geos(), resolution=2e4)
    middle, near_limb = warped.sel(x=slice(-1e6, 1e6), y=slice(1e6, -1e6)), warped.sel(x=slice(5.3e6, 5.4e6))
    assert middle.std() > 0.18
    assert near_limb.std() < 0.12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("resolution", [3.3, 10.7])
def test_nodata_does_not_spread_darken_or_fill(method, resolution):
    values = np.where(noise((120, 120)) < 0.15, np.nan, 7).astype(np.float32)
    values[30:50, 30:80], values[90, 90] = np.nan, np.inf
    source = on_grid(values, UTM, (5e5, 5e6, 5e5 + 1200, 5e6 + 1200))
    warped = gn.warp(source, resolution=resolution, resampling=method)
    nearest = by_gdal(source, warped, "nearest")
    np.testing.assert_array_equal(np.isfinite(warped.values)[:-1, :-1], np.isfinite(nearest)[:-1, :-1])
    np.testing.assert_allclose(warped.values[np.isfinite(warped.values)], 7, rtol=1e-6)


def test_a_fill_value_in_the_attributes_is_nodata():
    values = np.full((60, 60), 500, np.int16)
    values[20:30] = -9999
    warped = gn.warp(on_grid(values, UTM, BOX).rio.write_nodata(-9999), resolution=33)
    assert set(np.unique(np.nan_to_num(warped.values, nan=-1))) == {-1, 500}
    assert (warped.encoding["dtype"], warped.encoding["_FillValue"]) == (np.int16, -9999)


def test_masks_and_classes_use_nearest():
    classes = on_grid((noise((90, 90)) * 3).astype(np.uint8) * 10, UTM, BOX).assign_attrs(flag_values=[0, 10, 20])
    assert set(np.unique(gn.warp(classes, resolution=16))) == {0, 10, 20}
    assert set(np.unique(gn.warp(on_grid(noise((90, 90)) > 0.5, UTM, BOX), resolution=16))) == {0, 1}


def test_enlarging_fifty_times_is_smooth():
    rows, columns = np.indices((24, 24))
    source = on_grid(np.sin(rows / 4) + np.cos(columns / 5), "EPSG:4326", (10, 50, 22, 62))
    warped = gn.warp(source, crs="EPSG:3035", resolution=700, bounds=(4.55e6, 3.4e6, 4.85e6, 3.9e6), resampling="cubic")
    # Rounding positions to 2^-12 px allows 2e-4. A comb would show as a whole step, 5e-3.
    assert max(np.abs(np.diff(warped.values, 2, axis)).max() for axis in (0, 1)) < 2e-4


@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_map_has_no_seam_at_its_edge(west):
    longitude = west + np.arange(360) + 0.5
    source = on_grid(np.tile(np.sin(np.radians(longitude * 10)), (180, 1)), "EPSG:4326", (west, -90, west + 360, 90))
    warped = gn.warp(source, resolution=0.1, bounds=(west - 10, 0, west + 10, 5), resampling="cubic")
    np.testing.assert_allclose(warped.values, np.tile(np.sin(np.radians(warped.x.values * 10)), (50, 1)), atol=1e-3)


def test_space_raises_no_warnings():
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        source = on_disk_grid(noise((200, 200)))
        assert np.isnan(gn.warp(source, crs=geos(70), resolution=5e4, bounds=(-7e6, -7e6, 7e6, 7e6)).values).any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(2, 2), (2, 50), (3, 3)])
def test_tiny_images(method, shape):
    warped = gn.warp(on_grid(np.full(shape, 4.0), UTM, BOX), resolution=30, resampling=method)
    np.testing.assert_allclose(warped.values, 4)
