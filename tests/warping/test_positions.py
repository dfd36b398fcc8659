"""Warping two ramps shows where each pixel was taken from. PROJ says where it should have been."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some

import geonorm_dask as gn
from tests.support.grids import geos, on_disk_grid, on_grid, proj_positions, ramps

TARGETS = {
    "the whole disk with its limb": {"crs": "EPSG:4326", "resolution": 0.17},
    "the pole": {"crs": "EPSG:3413", "resolution": 9e3, "bounds": (-4e6, -4e6, 4e6, 4e6)},
    "another satellite": {"crs": geos(-20, "x"), "resolution": 12e3},
    "corners off the Earth": {
        "crs": "+proj=ortho +lat_0=50 +lon_0=-40",
        "resolution": 14e3,
        "bounds": (-7e6, -7e6, 7e6, 7e6),
    },
    "enlarged": {"crs": "EPSG:32621", "resolution": 400, "bounds": (3e5, 4e6, 6e5, 4.3e6)},
    "shrunk": {"crs": "EPSG:4326", "resolution": 0.9},
}


def check(source, warped, margin=12):
    truth, found = proj_positions(source, warped), warped.values
    inside = (truth >= -0.5).all(axis=0) & (truth < np.array(source.shape[-2:])[:, None, None] - 0.5).all(axis=0)
    np.testing.assert_array_equal(np.isfinite(found[0]), inside)
    # At the image's edge a kernel is one-sided, so there a ramp no longer tells the position.
    interior = (truth >= margin).all(axis=0) & (truth < np.array(source.shape[-2:])[:, None, None] - margin).all(axis=0)
    assert interior.sum() > 50
    assert np.hypot(*(found - truth))[interior].max() < 0.02


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("sweep", ["x", "y"])
def test_from_a_disk(target, sweep):
    source = on_disk_grid(ramps((1000, 1000)), -60, sweep, half=6.2e6)
    check(source, gn.warp(source, **TARGETS[target]))


@pytest.mark.parametrize("resampling", ["cubic", "lanczos"])
@pytest.mark.parametrize("resolution", [0.07, 0.14, 0.4])
def test_other_kernels_are_centred_too(resampling, resolution):
    source = on_disk_grid(ramps((1000, 1000)))
    warped = gn.warp(source, crs="EPSG:4326", resolution=resolution, bounds=(-20, -20, 20, 20), resampling=resampling)
    assert np.abs(warped.values - proj_positions(source, warped)).max() < 0.025


def test_into_a_disk_up_to_its_limb():
    source = on_grid(ramps((900, 1000)), "EPSG:4326", (-100, -90, 100, 90))
    check(source, gn.warp(source, crs=geos(0, "x"), resolution=9e3), margin=15)


def test_from_a_polar_grid_over_the_pole():
    source = on_grid(ramps((500, 500)), "EPSG:3031", (-2e6, -2e6, 2e6, 2e6))
    warped = gn.warp(source, crs="EPSG:4326", resolution=0.2)
    assert warped.rio.bounds()[:3] == pytest.approx((-180, -90, 180))
    check(source, warped)


def test_a_long_strip_keeps_its_precision():
    source = on_grid(ramps((100_000, 24)), "EPSG:32633", (5e5, 4e6, 5e5 + 240, 5e6))
    check(source, gn.warp(source, resolution=9.3, bounds=(5e5 + 3, 4e6 + 1, 5e5 + 230, 4.01e6)), margin=2)


@given(some.floats(-180, 180), some.floats(-75, 75), some.floats(-60, 60), some.integers(30, 200))
def test_any_view_has_no_holes(longitude, latitude, offset, size):
    source = on_disk_grid(ramps((300, 300)), longitude, half=7e6)
    crs = f"+proj=laea +lat_0={latitude} +lon_0={longitude + offset} +datum=WGS84"
    check(source, gn.warp(source, crs=crs, resolution=1.6e7 / size, bounds=(-8e6, -8e6, 8e6, 8e6)), margin=25)


def test_the_sweep_axis_moves_the_diagonals_by_tens_of_kilometres():
    grid = {"crs": "EPSG:4326", "resolution": 1, "bounds": (39.5, -0.5, 40.5, 40.5)}
    x, y = (gn.warp(on_disk_grid(ramps((1114, 1114)), 0, sweep), **grid).values for sweep in "xy")
    kilometres = np.hypot(*(x - y))[:, 0] * 10
    assert kilometres[0] > 15
    assert kilometres[-1] < 0.1


def test_a_spherical_disk_does_not_show_the_far_side():
    source = on_grid(np.ones((200, 200)), "+proj=geos +h=35785831 +R=6371000", (-5.6e6, -5.6e6, 5.6e6, 5.6e6))
    warped = gn.warp(source, crs="+proj=longlat +R=6371000", resolution=1, bounds=(-180, -90, 180, 90))
    assert warped.sel(x=slice(83, 180)).isnull().all()
    assert warped.sel(x=slice(-80, 80), y=slice(1, -1)).notnull().all()
