"""Properties of the geometry over random cases, against PROJ, GDAL and closed forms."""

import numpy as np
import pyproj
import pytest
import rasterio
from hypothesis import assume, given
from hypothesis import strategies as some
from rasterio.transform import RPCTransformer

import geonorm_dask as gn
from geonorm_dask.core.blocks import Window, cut, tiles
from geonorm_dask.geometry.earth import frames
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, to_wkt
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.sensors.disk.view import DiskView
from geonorm_dask.geometry.sensors.rpc import Rpc, RpcView
from tests.support.grids import HEIGHT, geos, noise, on_grid, proj_positions, ramps

LONGITUDES, SEEDS = some.floats(-180, 180), some.integers(0, 999)


def scattered(seed, low, high):
    return np.random.default_rng(seed).uniform(low, high, (2, 60))


@given(some.floats(-180, 180), some.floats(0.1, 1e3), some.floats(-1e6, 1e6), some.booleans(), SEEDS)
def test_a_turned_or_mirrored_grid_is_gdals_affine(angle, size, origin, mirrored, seed):
    affine = rasterio.Affine.translation(origin, -origin) * rasterio.Affine.rotation(angle)
    affine *= rasterio.Affine.scale(size, size if mirrored else -2 * size)
    grid, (rows, columns) = Grid(to_wkt("EPSG:3857"), tuple(affine)[:6], (90, 70)), scattered(seed, 0, 70)
    np.testing.assert_allclose(grid.to_map(rows, columns), affine * (columns + 0.5, rows + 0.5), atol=1e-6)
    np.testing.assert_allclose(grid.from_map(*grid.to_map(rows, columns)), (rows, columns), atol=1e-6)
    part = grid.part(7, 3, (20, 20), (2, 3))
    np.testing.assert_allclose(part.to_map(rows, columns), grid.to_map(7 + 2 * rows, 3 + 3 * columns), atol=1e-6)


@given(LONGITUDES, some.sampled_from("xy"), SEEDS)
def test_a_disk_is_projs_also_in_what_it_cannot_see(longitude, sweep, seed):
    grid = Grid.north_up(to_wkt(geos(longitude, sweep)), -5.5e6, 5.5e6, (1e3, 1e3), (11_000, 11_000))
    east, north = scattered(seed, -90, 90) * [[2], [1]]
    x, y = np.nan_to_num(pyproj.Proj(geos(longitude, sweep))(east, north), posinf=np.nan)
    found = DiskView(grid).from_crs(east, north, LONGITUDE_LATITUDE)
    np.testing.assert_allclose(found, ((5.5e6 - y) / 1e3 - 0.5, (x + 5.5e6) / 1e3 - 0.5), atol=1e-5)


@given(SEEDS)
def test_earth_fixed_points_are_projs(seed):
    longitude, latitude = scattered(seed, -90, 90) * [[2], [1]]
    expected = pyproj.Transformer.from_crs(4979, 4978, always_xy=True).transform(longitude, latitude, 0 * latitude)
    points = frames.surface_points(longitude, latitude, LONGITUDE_LATITUDE)
    np.testing.assert_allclose(points, np.transpose(expected), atol=1e-5)
    np.testing.assert_allclose(frames.map_coordinates_of(points, LONGITUDE_LATITUDE), (longitude, latitude), atol=1e-8)


@given(some.floats(-170, 170), some.floats(-75, 75), some.floats(0, 3000), SEEDS)
def test_any_rpc_is_gdals_and_inverts_itself(longitude, latitude, height, seed):
    terms = np.random.default_rng(seed).normal(0, 0.004, (4, 20))
    terms[0, 2], terms[2, 1], terms[1::2, 0] = -1, 1, 1
    rpc = Rpc((5e3, 5e3, longitude, latitude, 1500), (5e3, 5e3, 0.1, 0.1, 1500), tuple(terms.ravel().tolist()))
    view, pixels = RpcView(rpc, (10_000, 10_000), height=height), scattered(seed, 0, 1e4)
    ground = view.to_crs(*pixels, LONGITUDE_LATITUDE)
    with RPCTransformer(view.georeferencing()["rpcs"]) as gdal:
        expected = np.subtract(gdal.rowcol(*ground, zs=np.full(60, height), op=float), 0.5)
    np.testing.assert_allclose(pixels, expected, atol=1e-3)


@given(LONGITUDES, some.floats(-70, 70), some.sampled_from(["longlat", "stere", "laea", "tmerc", "ortho"]), SEEDS)
def test_the_automatic_grid_holds_the_scene_compactly_where_proj_puts_it(longitude, latitude, projection, seed):
    half, (north, east) = 4e5, scattered(seed, -15, 15)[:, 0]
    source = on_grid(
        ramps((40, 40)), f"+proj=aeqd +lon_0={longitude} +lat_0={latitude} +datum=WGS84", (-half, -half, half, half)
    )
    centre = "" if projection == "longlat" else f"+lon_0={longitude + east} +lat_0={latitude + north}"
    warped = gn.warp(source, crs=f"+proj={projection} {centre} +datum=WGS84").compute()
    expected = proj_positions(source, warped)
    inside = (np.abs(expected - 19.5) < 18).all(axis=0)
    assert inside.mean() > 0.3
    np.testing.assert_allclose(warped.values[:, inside], expected[:, inside], atol=0.05)
    assert float(warped.min()) < 0.6 and float(warped.max()) > 38.4


@given(some.integers(1, 60), some.integers(1, 60), some.integers(1, 70), some.tuples(*[some.integers(-20, 80)] * 4))
def test_tiles_cover_once_and_a_window_is_a_slice_of_the_padded_image(height, width, side, edges):
    counts, window = np.zeros((height, width)), Window(*sorted(edges[:2]), *sorted(edges[2:]))
    for tile in tiles(counts.shape, side):
        counts[tile.within()] += 1
    assert (counts == 1).all()
    assume(window.size)
    padded = np.pad(values := noise((height, width)), ((20, 80), (20, 80)), constant_values=np.nan)
    np.testing.assert_array_equal(cut(values, window), padded[Window(*(edge + 20 for edge in window)).within()])


def test_elektro_ls_cgms_numbers_put_its_disk_across_the_antimeridian():
    angles = np.radians((np.arange(1, 2785) - 1392) * 2**16 / 10231753)
    image = on_grid(np.zeros((2784, 2784), "f4"), geos(165.8), (0, 0, 1, 1))
    model = gn.ground_model(image.assign_coords(x=angles * HEIGHT, y=-angles * HEIGHT))
    assert model.to_ground(1391, 1391) == pytest.approx((165.8, 0), abs=1e-7)
    expected = pyproj.Proj(geos(165.8))(angles[2200] * HEIGHT, -angles[600] * HEIGHT, inverse=True)
    assert expected[0] < -150 and expected[1] > 0
    assert model.to_ground(600, 2200) == pytest.approx(expected, abs=1e-7)
