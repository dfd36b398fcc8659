"""Automatic grids."""

import numpy as np
import pytest
from pyresample import AreaDefinition

import geonorm_dask as gn
from tests.support.grids import geos, noise, on_disk_grid, on_grid


def test_a_disk_across_the_antimeridian_gets_a_compact_grid_filled_on_both_sides():
    warped = gn.warp(on_disk_grid(np.ones((278, 278), "f4"), 165.8), crs="EPSG:4326")
    assert warped.rio.bounds() == pytest.approx((165.8 - 81.3, -81.3, 165.8 + 81.3, 81.3), abs=0.5)
    assert warped.rio.resolution()[0] == pytest.approx(40.07 / 111.3, rel=0.01)
    assert warped.sel(y=0, method="nearest").sel(x=slice(90, 240)).notnull().all()


def test_bounds_may_cross_the_antimeridian():
    warped = gn.warp(on_disk_grid(np.ones((99, 99)), 180), crs="EPSG:4326", resolution=1, bounds=(170, 0, -170, 5))
    assert warped.shape == (5, 20)
    assert warped.notnull().all()


def test_longitudes_from_0_to_360():
    source = on_grid(np.tile(np.arange(200.0, 300) + 0.5, (20, 1)), "EPSG:4326", (200, 0, 300, 20))
    warped = gn.warp(source, bounds=(-120, 5, -110, 10))
    np.testing.assert_allclose(warped[0], warped.x + 360)


@pytest.mark.parametrize("crs", ["EPSG:3413", "EPSG:3857", "EPSG:32631", "+proj=stere +lat_0=-90"])
def test_a_projection_that_blows_up_is_cut_to_its_useful_part(crs):
    warped = gn.warp(on_disk_grid(np.ones((300, 300), "f4")), crs=crs)
    assert 200 < warped.size < 15 * 300**2
    assert warped.notnull().mean() > 0.15


def test_a_scene_is_covered_whole_at_its_own_resolution():
    source = on_grid(np.ones((200, 300)), "EPSG:32633", (8e5, 5e6, 8.09e5, 5.006e6))
    warped = gn.warp(source, crs="EPSG:32634")
    assert warped.rio.resolution() == (30, -30)
    assert float(warped.notnull().sum()) == pytest.approx(source.size, rel=0.005)


def test_like_takes_images_and_area_definitions():
    source = on_disk_grid(noise((100, 100)))
    expected = gn.warp(source, crs="EPSG:4326", resolution=0.5, bounds=(0, 10, 20, 20))
    area = AreaDefinition("a", "", "", "EPSG:4326", 40, 20, (0, 10, 20, 20))
    for like in (area, expected, expected.to_dataset(name="a"), expected.coords.to_dataset()):
        np.testing.assert_array_equal(gn.warp(source, like), expected)
    np.testing.assert_allclose(gn.warp(source, expected[::-1]), expected[::-1], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crs": "EPSG:4326", "resolution": 1e-7}, "make it coarser"),
        ({"resolution": 0.04}, r"units \(metre\)"),
        ({"resolution": -1}, "positive"),
        ({"resolution": float("nan")}, "positive"),
        ({"crs": "EPSG:0"}, "not a coordinate reference system"),
        ({"crs": "EPSG:4326", "bounds": (0, 20, 10, 10)}, "west south east north"),
        ({"crs": "EPSG:4326", "bounds": (0, 0, 1e5, 1e5)}, "not degrees"),
        ({"crs": geos(180)}, "No part of the image"),
        ({"resampling": "bilnear"}, "Did you mean 'bilinear'"),
        ({"like": on_disk_grid(noise((9, 9))), "resolution": 1}, "fixes the whole grid"),
    ],
)
def test_absurd_requests_are_refused(options, message):
    with pytest.raises(gn.GeonormError, match=message):
        gn.warp(on_disk_grid(noise((50, 50))), **options)


def test_a_grid_that_misses_the_image_is_flagged():
    with pytest.warns(gn.GeonormWarning, match="does not overlap"):
        gn.warp(on_disk_grid(noise((50, 50))), crs="EPSG:4326", resolution=1, bounds=(150, 0, 160, 10))
