"""The ways in which products lay out their positions, and sizes of which only a part is used."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr

import geonorm_dask as gn
from geonorm_dask.geometry.metadata import read_geometry
from tests.support.commands import geonorm
from tests.support.grids import noise, on_grid, sparse
from tests.support.sensors import bow_tie_swath


def assert_holds_longitudes(warped, tolerance=1e-3):
    assert warped.dims[-2:] == ("y", "x")
    assert warped.notnull().mean() > 0.3
    assert float(abs(warped - warped.x).max()) < tolerance


@pytest.mark.parametrize("name", ["swath_with_time.nc", "swath_level_last.nc", "swath_sibling_group.nc"])
def test_level_2_swaths(name, cases, tmp_path, no_compute):
    with no_compute():
        image = gn.open(cases / name)
    for way in (image, gn.open(gn.save(image, tmp_path / "a.nc"))):
        assert_holds_longitudes(gn.warp(way))
    if "group" not in name:
        assert_holds_longitudes(gn.warp(xr.open_dataset(cases / name))["v"])
    assert geonorm("warp", cases / name, "-o", tmp_path / "a.tif").exit_code == 0


def test_positions_as_data_variables_beside_a_time_for_each_pixel(tmp_path):
    longitude, latitude = bow_tie_swath((32, 40))
    times = np.datetime64("2024-05-01T12:00", "ns") + np.indices((32, 40))[0] * np.timedelta64(1, "s")
    variables = {"lon": longitude, "lat": latitude, "v": longitude, "time": times, "note": np.full((32, 40), "a")}
    dataset = xr.Dataset({name: (("along", "across"), values) for name, values in variables.items()})
    dataset.drop_vars("note").to_netcdf(tmp_path / "a.nc")
    for image in (dataset, gn.open(tmp_path / "a.nc")):
        warped = gn.warp(image)
        assert set(warped) == {"v", "time"}
        assert_holds_longitudes(warped["v"])
        found = xr.load_dataset(gn.save(warped, tmp_path / "b.nc", overwrite=True))["time"].values
        assert times.min() <= np.nanmin(found) < np.nanmax(found) <= times.max()


def test_groups_inherit_axes_and_mappings_and_take_the_nearest_positions(tmp_path):
    grid = on_grid(noise((4, 5)), "EPSG:32633", (5e5, 5e6, 500_050, 5_000_040))
    grid.to_dataset(name="a").drop_vars("a").to_netcdf(tmp_path / "grid.nc")
    with netCDF4.Dataset(tmp_path / "grid.nc", "a") as file:
        file.createGroup("data").createVariable("a", "f4", ("y", "x")).grid_mapping = "spatial_ref"
    assert gn.open(tmp_path / "grid.nc").rio.bounds() == grid.rio.bounds()
    for name, west in (("S1", 10), ("S2", 50)):
        longitude, latitude = bow_tie_swath((32, 40), start=(west, 0))
        places = xr.Dataset({"Longitude": (("a", "b"), longitude), "Latitude": (("a", "b"), latitude)})
        places.to_netcdf(tmp_path / "two.nc", "a" if west == 50 else "w", group=f"{name}/where")
        xr.Dataset({f"v{name}": (("c", "d"), longitude)}).to_netcdf(tmp_path / "two.nc", "a", group=f"{name}/what")
    for name in ("vS1", "vS2"):
        assert_holds_longitudes(gn.warp(gn.open(tmp_path / "two.nc", bands=name)))


def test_several_granules_at_once_are_refused_for_that(cases):
    image = xr.open_dataset(cases / "swath_with_time.nc")["v"]
    with pytest.raises(gn.GeonormError, match="Select one granule"):
        gn.warp(xr.concat([image, image], "time"))


def test_gaussian_latitudes(tmp_path, on_cluster, no_compute):
    latitude, longitude = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))[::-1], np.arange(0, 360, 5.0)
    image = xr.DataArray(np.add.outer(latitude, np.cos(np.radians(longitude))), {"lat": latitude, "lon": longitude})
    with no_compute():
        warped = gn.warp(image, resolution=1, bounds=(-30, -78, 30, 78))
    assert float(abs(warped - warped.y - np.cos(np.radians(warped.x))).max()) < 2e-3
    back = gn.open(gn.save(image, tmp_path / "a.nc"), chunks=5)
    np.testing.assert_array_equal(back.y, latitude)
    with on_cluster():
        np.testing.assert_array_equal(gn.warp(back, warped, chunks=37), warped)
    with pytest.raises(gn.GeonormError, match="uneven axes"):
        gn.save(image, tmp_path / "a.tif")


def test_stretched_axes_in_a_projection_but_no_gap_in_them():
    x = 5e5 + np.cumsum(100 * 1.05 ** np.arange(40))
    image = xr.DataArray(np.tile(x, (9, 1)), {"y": 5e6 + 100 * np.arange(9), "x": x}).rio.write_crs(32633)
    warped = gn.warp(image, resolution=40)
    assert warped.rio.crs == "EPSG:32633"
    assert_holds_longitudes(warped.sel(x=slice(x[0], x[-1])), 0.01)
    with pytest.raises(gn.GeonormError, match="have a gap"):
        gn.warp(image.isel(x=[*range(10), *range(30, 40)]))


@pytest.fixture
def both(data, tmp_path):
    """The real Pleiades crop with its RPC, and a rough grid as an ortho-ready product has."""
    image = gn.open(data / "rpc" / "left_image.tif")
    profile = {"crs": "EPSG:32631", "transform": rasterio.Affine(0.5, 0, 675200, 0, -0.5, 4897400), "count": 1}
    profile |= read_geometry(image).georeferencing()
    with rasterio.open(tmp_path / "both.tif", "w", width=500, height=500, dtype="uint16", **profile) as file:
        file.write(image.values, 1)
    return image, tmp_path / "both.tif", gn.open(data / "rpc" / "N44E005.hgt")


def test_a_dem_implies_the_rpc_and_the_user_may_choose(both, tmp_path):
    alone, path, dem = both
    image, expected = gn.open(path), gn.warp(alone[100:, 50:], dem=dem)
    assert gn.warp(image).rio.bounds()[0] == 675200
    saved = [gn.open(gn.save(image[100:], tmp_path / f"a.{suffix}"))[:, 50:] for suffix in ("tif", "nc")]
    for way in (image[100:, 50:], *saved, gn.open(path, geometry="rpc")[100:, 50:]):
        np.testing.assert_allclose(gn.warp(way, dem=dem), expected, atol=0.01)
    assert geonorm("warp", path, "--geometry", "rpc", "-o", tmp_path / "b.tif").exit_code == 0
    assert gn.open(tmp_path / "b.tif").rio.bounds() == gn.warp(alone).rio.bounds()
    with pytest.raises(gn.GeonormError, match="placed without heights"):
        gn.warp(gn.warp(image, resolution=2), dem=dem)


def test_a_dem_wholly_inside_the_image_is_used(both):
    image, _, dem = both
    whole = gn.warp(image, dem=dem)
    small = gn.warp(dem, like=whole[200:300, 200:300])
    found = gn.warp(image, dem=small)
    assert 98**2 <= int(found.count()) <= 100**2
    np.testing.assert_allclose(gn.warp(found, like=small)[1:-1, 1:-1], whole[201:299, 201:299], atol=0.1)


def test_only_what_is_read_or_made_is_limited(tmp_path):
    sparse(tmp_path / "huge.tif", 150_000)
    huge = gn.open(tmp_path / "huge.tif")
    assert (gn.warp(huge, bounds=(0.1, 79.5, 0.2, 79.6)) == 7).all()
    lazy = gn.warp(on_grid(np.ones((9, 9)), "EPSG:4326", (0, 0, 1, 1)), resolution=1e-4, bounds=(0, 0, 15, 14))
    assert lazy.size == 21e9 and (lazy[-5:, :5] == 1).all()
    with pytest.raises(gn.GeonormError, match="150,000 x 150,000 pixels"):
        gn.save(huge, tmp_path / "a.zarr")
