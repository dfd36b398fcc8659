"""The ways in which an image can say where it is."""

import pickle
from datetime import datetime

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as some
from pyresample import AreaDefinition

import geonorm_dask as gn
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.metadata import read_geometry, with_geometry
from geonorm_dask.geometry.sensors.disk.limb_plane import LimbPlane
from geonorm_dask.geometry.sensors.disk.satellites import viewpoint_of
from geonorm_dask.geometry.sensors.disk.view import DiskView, Pointing
from tests.support.grids import HEIGHT, geos, noise, on_disk_grid

DIAGONAL = {"crs": "EPSG:4326", "resolution": 0.5, "bounds": (30, 30, 50, 50)}
SOURCE = on_disk_grid(noise((200, 200)), 0, "x")


def as_cf(scale, units, **sweep):
    mapping = {"grid_mapping_name": "geostationary", "perspective_point_height": HEIGHT, **sweep}
    mapping |= {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
    mapping |= {"longitude_of_projection_origin": 0.0, "latitude_of_projection_origin": 0.0}
    axes = {name: (name, SOURCE[name].values * scale, {"units": units}) for name in "yx"}
    image = xr.DataArray(SOURCE.values, axes, ("y", "x"), attrs={"grid_mapping": "view"})
    return xr.Dataset({"image": image, "view": ((), 0, mapping)})


@pytest.mark.parametrize(
    ("scale", "units"), [(1, "m"), (1e-3, "km"), (1 / HEIGHT, "rad"), (1e6 / HEIGHT, "microradian")]
)
@pytest.mark.parametrize("sweep", [{"sweep_angle_axis": "x"}, {"fixed_angle_axis": "y"}])
def test_cf_units_and_sweep_axes(scale, units, sweep, tmp_path):
    dataset, expected = as_cf(scale, units, **sweep), gn.warp(SOURCE, **DIAGONAL)
    np.testing.assert_allclose(gn.warp(dataset, **DIAGONAL).image, expected, atol=1e-3)
    dataset.to_netcdf(tmp_path / "disk.nc")
    np.testing.assert_allclose(gn.warp(gn.open(tmp_path / "disk.nc"), **DIAGONAL), expected, atol=1e-3)


@pytest.mark.parametrize("index", [np.s_[::-1, :], np.s_[:, ::-1], np.s_[::-1, ::-1], np.s_[10:100, 110:190]])
def test_reversed_and_cropped_axes(index):
    np.testing.assert_allclose(gn.warp(SOURCE[index], **DIAGONAL), gn.warp(SOURCE, **DIAGONAL), atol=1e-3)


def test_a_satpy_area():
    area = AreaDefinition("a", "", "", geos(0, "x"), 200, 200, (-5.57e6, -5.57e6, 5.57e6, 5.57e6))
    image = xr.DataArray(SOURCE.values, dims=("y", "x"), attrs={"area": area})
    warped = gn.warp(image, **DIAGONAL)
    np.testing.assert_allclose(warped, gn.warp(SOURCE, **DIAGONAL), atol=1e-3)
    assert warped.attrs["area"].area_extent == (30, 30, 50, 50)
    with pytest.raises(gn.GeonormError, match="crop both alike"):
        gn.warp(image[5:], **DIAGONAL)


def test_images_that_are_not_on_a_grid_are_refused():
    with pytest.raises(gn.GeonormError, match="no map grid"):
        gn.warp(xr.DataArray(noise((9, 9))))
    with pytest.raises(gn.GeonormError, match="not evenly spaced"):
        gn.warp(SOURCE.isel(x=[0, 1, 5]))
    with pytest.raises(gn.GeonormError, match="not ndarray"):
        gn.warp(noise((9, 9)))


def test_a_correction_survives_cropping_and_pickling():
    view = DiskView(read_geometry(SOURCE), Pointing(roll=0.2, pitch=-0.4, yaw=0.3, roll_drift=0.05))
    placed = with_geometry(SOURCE, view)
    crop = pickle.loads(pickle.dumps(placed[10:100, 100:195]))
    np.testing.assert_allclose(gn.warp(crop, **DIAGONAL), gn.warp(placed, **DIAGONAL), atol=1e-3)


@given(some.lists(some.floats(-1, 1), min_size=7, max_size=7), some.sampled_from("xy"), some.floats(0, 1))
def test_a_view_inverts_itself(angles, sweep, share):
    pointing = Pointing(*angles[:5], 0.01, *angles[5:], 3e4, share)
    view = DiskView(read_geometry(on_disk_grid(SOURCE.values, 140, sweep)), pointing)
    pixels = np.array([[60.0, 100, 150], [70, 100, 130]])
    back = view.from_crs(*view.to_crs(*pixels, LONGITUDE_LATITUDE), LONGITUDE_LATITUDE)
    np.testing.assert_allclose(back, pixels, atol=1e-8)


def test_the_signs_of_the_conventions_page():
    def seen(longitude, **pointing):
        view = DiskView(read_geometry(SOURCE), Pointing(**pointing))
        return np.ravel(view.from_crs(np.array([longitude]), np.zeros(1), LONGITUDE_LATITUDE)) - 99.5

    pixels_per_degree = np.radians(1) * HEIGHT / 55700
    for share in (0, 1):
        assert seen(0, roll=1, pitch=2, rotation_share=share) == pytest.approx(np.array([1, -2]) * pixels_per_degree)
    assert seen(40, yaw=1)[0] < 0  # the east goes up: anticlockwise
    assert seen(40, scale=0.01)[1] < seen(40)[1]
    assert seen(0, longitude_offset=1)[1] < 0
    assert seen(0, latitude=1)[0] > 0


def test_the_auxiliary_plane_holds_the_limb_that_proj_has():
    grid = read_geometry(SOURCE)
    plane, angles, project = LimbPlane(DiskView(grid)), np.linspace(0, 6, 50), pyproj.Proj(geos(0, "x"))
    for radius, on_earth in ((1 - 1e-7, True), (1 + 1e-7, False)):
        longitude, _ = project(*grid.to_map(*plane.to_pixels(angles, radius)), inverse=True)
        assert (np.isfinite(longitude) == on_earth).all()


def test_satellites_have_dates():
    assert viewpoint_of("goes16", datetime(2017, 6, 1)).longitude == -89.5
    assert viewpoint_of("GOES-16", datetime(2020, 6, 1)).sweep == "x"
    assert viewpoint_of("Elektro-L N2", datetime(2020, 8, 30)).longitude == -14.5
    assert viewpoint_of("gk2a", None).longitude == 128.2
    for name, message in [
        ("Meteosat-9", "date is unknown"),
        ("Arktika-M1", "not geostationary"),
        ("GOS-16", "GOES-16"),
    ]:
        with pytest.raises(gn.GeonormError, match=message):
            viewpoint_of(name, None)
