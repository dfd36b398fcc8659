"""A globe whose space is masked must cover just the ground that PROJ says it shows."""

import numpy as np
import pyproj
import pytest

import geonorm_dask as gn
from tests.support.grids import HEIGHT, geos, noise, on_grid
from tests.support.raw import assembled, flight_of, true_coordinates

WORLD = {"crs": 4326, "resolution": 0.3, "bounds": (-90, -90, 90, 90)}


def globe(crs, half, side=700):
    image = on_grid(1 + noise((side, side)), crs, (-half, -half, half, half))
    longitude, _ = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(image.x, image.y))
    return image, np.isfinite(longitude)


def seen(crs, warped):
    x, _ = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*np.meshgrid(warped.x, warped.y))
    return np.isfinite(x)


@pytest.mark.parametrize("resampling", ["nearest", "bilinear", "cubic", "average", "max"])
def test_a_masked_disk_has_a_clean_edge_for_any_chunks(resampling):
    image, earth = globe(geos(), 5.5e6)
    warped = gn.warp(image.where(earth), resampling=resampling, **WORLD).compute()
    np.testing.assert_array_equal(warped.notnull(), seen(geos(), warped))
    chunked = gn.warp(image.where(earth).chunk(170), resampling=resampling, chunks=(77, 130), **WORLD)
    np.testing.assert_array_equal(chunked, warped)


def test_a_mask_that_takes_the_limb_for_an_ellipse():
    image, _ = globe(geos(), 5.5e6, 2000)
    width, height = np.arcsin(np.array([6378137, 6356752]) / (HEIGHT + 6378137)) * HEIGHT
    warped = gn.warp(image.where(np.hypot(image.y / height, image.x / width) < 1), **WORLD)
    np.testing.assert_array_equal(warped.notnull(), seen(geos(), warped))


@pytest.mark.parametrize("crs", ["+proj=ortho +lat_0=30 +R=6371000", "+proj=nsper +lat_0=60 +h=4e7 +R=6371000"])
def test_other_views_of_the_globe(crs):
    image, earth = globe(crs, 6.5e6, 400)
    warped = gn.warp(image.where(earth), **WORLD)
    np.testing.assert_array_equal(warped.notnull(), seen(crs, warped))


def test_other_nodata_is_not_filled(on_cluster):
    image, earth = globe(geos(), 5.5e6)
    inner = np.hypot(image.y, image.x) < 5.35e6
    holed = image.where(earth & (abs(image.y.values[:, None]) > 1e5))
    with on_cluster():
        assert gn.warp(holed, **WORLD).sel(y=0, method="nearest").isnull().all()
    warped = gn.warp(image.where(inner), **WORLD)
    x, y = pyproj.Transformer.from_crs(4326, geos(), always_xy=True).transform(*np.meshgrid(warped.x, warped.y))
    assert np.hypot(x, y)[warped.notnull()].max() < 5.35e6 + 15_700
    np.testing.assert_array_equal(gn.warp(image.where(earth)), image.where(earth))


def test_the_raw_lines_of_a_spinner():
    flight = flight_of("vissr", reduction=5)
    masked = 0 * true_coordinates(flight, "IR1", 4326)[0]
    grid = {**WORLD, "bounds": (-14, -90, 166, 90)}
    found, whole = (gn.warp(assembled(flight, "IR1", values), **grid) for values in (masked, np.nan_to_num(masked)))
    np.testing.assert_array_equal(found, whole)
