"""Warping a swath's own map coordinates must return the grid's."""

import pickle

import dask
import dask.array as da
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.features
import xarray as xr
from pyresample import SwathDefinition
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.geometry.sensors.swath.survey import survey_swath
from tests.support.grids import noise
from tests.support.sensors import as_swath, bow_tie_swath

BOW_TIE = bow_tie_swath((160, 300))


def round_trip(longitude, latitude, crs, **grid):
    """The RMS error in pixels, and the number of pixels that are empty but enclosed."""
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(
        longitude.astype(float), latitude.astype(float)
    )
    warped = gn.warp(as_swath(np.stack([x, y]), longitude, latitude), crs=crs, **grid).compute()
    errors = np.hypot(warped[0] - warped.x, warped[1] - warped.y).values / warped.rio.resolution()[0]
    valid = np.isfinite(errors)
    assert valid.mean() > 0.03
    return np.sqrt(np.mean(errors[valid] ** 2)), int((ndimage.binary_fill_holes(valid) & ~valid).sum())


@pytest.mark.parametrize("grid", [{}, {"resolution": 200}])
def test_a_bow_tie_swath(grid):
    assert round_trip(*BOW_TIE, "EPSG:32632", **grid) == pytest.approx((0, 0), abs=0.02)


def test_real_swaths(data):
    modis = read_geometry(gn.open(data / "swaths" / "SS_MODIS_T-JPL-L2P-v2014.0.nc"))
    meteor = read_geometry(gn.open(data / "swaths" / "2022_12_20_20_25_30.vrt"))
    ssmis = np.load(data / "swaths" / "ssmis_swath.npz")["data"].reshape(3336, 90, 3)[400:1200]
    with xr.open_dataset(data / "swaths" / "modis_test_data.h5") as scans:
        two_scans = scans.lon_1km.values, scans.lat_1km.values
    for longitude, latitude in [
        (modis.longitude, modis.latitude),
        (meteor.longitude, meteor.latitude),
        ssmis.T[:2].swapaxes(1, 2),
        two_scans,
    ]:
        longitude, latitude = np.asarray(longitude), np.asarray(latitude)
        middle = len(longitude) // 2, longitude.shape[1] // 2
        error, holes = round_trip(
            longitude, latitude, f"+proj=laea +lon_0={longitude[middle]} +lat_0={latitude[middle]}"
        )
        assert error < 0.1
        assert holes == 0


def test_the_scan_length_is_detected_also_after_cropping(data):
    def scans(image):
        survey = survey_swath(read_geometry(image))
        return survey.scan_length, survey.first_scan

    swath = as_swath(noise((160, 300)), *BOW_TIE)
    assert (scans(swath), scans(swath[5:]), scans(swath[5:].assign_attrs(rows_per_scan=16))) == (
        (16, 0),
        (16, 11),
        (16, 11),
    )
    assert scans(gn.open(data / "swaths" / "SS_MODIS_T-JPL-L2P-v2014.0.nc")) == (10, 7)
    assert scans(gn.open(data / "swaths" / "2022_12_20_20_25_30.vrt"))[0] == 0


def test_overlapping_scans_blend_without_a_seam():
    """Alternate scans are 0 and 1. At the swath's edge the change between them is spread over their overlap."""
    values = np.broadcast_to((np.arange(160) // 16 % 2)[:, None], (160, 300)).astype("f4")
    longitude, latitude = bow_tie_swath((160, 300), start=(0, 0), heading=0)
    edge = (
        gn.warp(as_swath(values, longitude, latitude), resolution=0.004)
        .sel(x=longitude[80, 12], method="nearest")
        .dropna("y")
    )
    assert np.ptp(edge.values) > 0.7
    assert np.abs(np.diff(edge)).max() < 0.12


def test_across_the_antimeridian_and_over_the_pole():
    longitude, latitude = bow_tie_swath((160, 300), start=(180, 10))
    for stored in (longitude, longitude % 360):
        warped = gn.warp(as_swath(longitude % 360, stored, latitude))
        assert 175 < warped.x.min() < 180 < warped.x.max() < 185
        assert np.abs(warped - warped.x).max() < 1e-4
    whole = gn.warp(as_swath(latitude, longitude, latitude), resolution=0.05, bounds=(-180, 9, 180, 12))
    assert whole[:, 0].notnull().any()
    assert whole[:, -1].notnull().any()
    assert whole[:, 200:-200].isnull().all()
    polar = bow_tie_swath((160, 300), start=(30, 89.5), heading=0)
    assert round_trip(*polar, "EPSG:3413") == pytest.approx((0, 0), abs=0.02)
    around = gn.warp(as_swath(polar[1], *polar), resolution=(1, 0.01), resampling="nearest")
    assert around.sel(y=89.8, method="nearest").notnull().sum() == 360


def test_shrinking_does_not_alias_and_nodata_does_not_darken():
    values = np.cos(2 * np.pi * np.indices((160, 300))[1] / 2.3) + 5
    values[60:70, 140:150] = np.nan
    warped = gn.warp(as_swath(values, *BOW_TIE), crs="EPSG:32632", resolution=9000)
    assert np.nanmedian(np.abs(warped - 5)) < 0.03
    fine = gn.warp(as_swath(0 * values + 5, *BOW_TIE), crs="EPSG:32632", resolution=300).values
    np.testing.assert_allclose(fine[np.isfinite(fine)], 5)
    assert (ndimage.binary_fill_holes(np.isfinite(fine)) & np.isnan(fine)).sum() == pytest.approx(
        100 * (780 / 300) ** 2, rel=0.15
    )


def test_rough_terrain_and_smooth_sea_side_by_side_leave_no_cracks():
    longitude, latitude = BOW_TIE
    relief = 0.002 * noise((160, 300)) * (ndimage.gaussian_filter(noise((160, 300), seed=1), 6) > 0.5)
    assert 0.1 < (relief != 0).mean() < 0.9
    assert round_trip(longitude + relief, latitude, "EPSG:32632", resolution=150) == pytest.approx((0, 0), abs=0.1)


@pytest.mark.parametrize("resampling", ["cubic", "lanczos"])
def test_wide_kernels_keep_more_detail(resampling):
    x, y = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(*BOW_TIE)
    swath = as_swath(np.sin(x / 900) * np.cos(y / 900), *BOW_TIE)[:, 100:200]
    warped = [gn.warp(swath, crs=32632, resampling=method) for method in (resampling, "bilinear")]
    ours, bilinear = (np.nanmedian(np.abs(image - np.sin(image.x / 900) * np.cos(image.y / 900))) for image in warped)
    assert ours < 0.3 * bilinear


@pytest.mark.parametrize("resampling", ["nearest", "bilinear", "cubic"])
def test_chunks_clusters_and_swath_definitions_give_the_same_bits(resampling, on_cluster):
    values = noise((2, 160, 300))
    expected = gn.warp(as_swath(values, *BOW_TIE), resampling=resampling).values
    area = SwathDefinition(*(xr.DataArray(part, dims=("y", "x")).chunk(70) for part in BOW_TIE))
    image = xr.DataArray(values, dims=("band", "y", "x"), attrs={"area": area}).chunk({"y": 45, "x": 111})
    with on_cluster():
        np.testing.assert_array_equal(gn.warp(image, resampling=resampling, chunks=(61, 130)), expected)


def test_a_grid_of_control_points_is_honoured(data):
    path = data / "swaths" / "2022_12_20_20_25_30.vrt"
    image = gn.open(path)
    with rasterio.open(path) as file:
        for point in (point for point in file.gcps[0][::9] if point.col < 1568):
            pixel = image[0, int(point.row), int(point.col)]
            assert (float(pixel.longitude), float(pixel.latitude)) == pytest.approx((point.x, point.y), abs=1e-6)


def test_a_swath_survives_netcdf_and_is_refused_by_rasters(tmp_path):
    swath = as_swath(noise((160, 300)), *BOW_TIE)
    for name, image in (("a.nc", swath), ("lazy.nc", swath.chunk(70)), ("lazy.zarr", swath.chunk(70))):
        np.testing.assert_array_equal(gn.warp(gn.open(gn.save(image, tmp_path / name))), gn.warp(swath))
    with pytest.raises(gn.GeonormError, match="Warp it first"):
        gn.save(swath, tmp_path / "a.tif")
    with pytest.raises(gn.GeonormError, match="valid longitude"):
        gn.warp(as_swath(swath.values, BOW_TIE[0] * np.nan, BOW_TIE[1]))


@pytest.mark.parametrize("resampling", ["bilinear", "cubic"])
def test_a_coarse_swath_enlarged_fifty_times_has_no_comb(resampling):
    rows, columns = np.indices((24, 24), float)
    longitude, latitude = 10 + 0.5 * columns + 0.1 * rows, 50 - 0.5 * rows + 0.004 * columns**2
    swath = as_swath(np.sin(longitude / 3) + np.cos(latitude / 2), longitude, latitude)
    warped = gn.warp(swath, crs="EPSG:4326", resolution=0.01, bounds=(15, 43, 18, 46), resampling=resampling).compute()
    assert float(np.abs(warped - np.sin(warped.x / 3) - np.cos(warped.y / 2)).max(skipna=False)) < 0.015
    # The slope turns by up to 0.0015 at a source pixel. A comb would show whole steps of 0.2.
    assert max(np.abs(np.diff(warped.values, 2, axis)).max() for axis in (0, 1)) < 0.003


def growing_swath():
    """Its pixels grow from 0.005 to 2 degrees, and it crosses the antimeridian."""
    rows, columns = np.indices((5, 70), float)
    size = 0.005 * 1.09**columns
    return 170 + size.cumsum(axis=1) + 0.3 * rows * size, 0.1 * columns + rows * size


@pytest.mark.parametrize("resampling", ["nearest", "bilinear", "lanczos"])
def test_quadrilaterals_of_all_sizes_give_the_same_bits_in_any_blocks(resampling):
    swath = as_swath(noise((5, 70)), *growing_swath())
    swath[2, ::9] = np.nan
    grid = {"resolution": 0.015, "bounds": (169, -1, 196, 15), "resampling": resampling}
    np.testing.assert_array_equal(gn.warp(swath, chunks=(211, 97), **grid), gn.warp(swath, chunks=4096, **grid))


def test_quadrilaterals_of_all_sizes_fill_the_outline_and_no_more():
    rows, columns = np.indices((40, 70), float)
    longitude = 170 + (0.05 * 1.05**columns).cumsum(axis=1) + 0.0213 * rows
    latitude = 0.0317 * columns + (0.05 * 1.1**rows).cumsum(axis=0)
    warped = gn.warp(as_swath(np.stack([longitude, latitude]), longitude, latitude), resolution=0.015).compute()
    assert float(np.hypot(warped[0] - warped.x, warped[1] - warped.y).max()) < 1e-6
    border = [np.concatenate([a[0], a[:, -1], a[-1, ::-1], a[::-1, 0]]) for a in (longitude, latitude)]
    outline = {"type": "Polygon", "coordinates": [np.transpose(border).tolist()]}
    inside = rasterio.features.geometry_mask([outline], warped.shape[1:], warped.rio.transform(), invert=True)
    np.testing.assert_array_equal(warped[0].notnull(), inside)


@pytest.mark.parametrize("resolution", [0.01, 0.01 / 4, 0.01 / 20])
def test_pixel_centres_on_the_edges_of_the_mesh_are_not_lost(resolution):
    rows, columns = np.indices((20, 40))
    swath = as_swath(1.0 * (rows + columns), 10 + 0.01 * columns, 50 - 0.01 * rows)
    bounds = np.array([10, 49.81, 10.39, 50]) + resolution / 2 * np.array([-1, -1, 1, 1])
    warped = gn.warp(swath, resolution=resolution, bounds=bounds, resampling="bilinear")
    np.testing.assert_allclose(warped, 100 * (50 - warped.y + warped.x - 10), atol=1e-4)


def test_little_comes_back_from_the_survey_and_little_goes_out_with_a_task():
    sizes = []

    def measuring(graph, keys, **options):
        results = dask.get(graph, keys, **options)
        sizes.append(len(pickle.dumps(results)))
        return results

    rows, columns = da.indices((2100, 1500), chunks=700, dtype="f4")
    swath = as_swath(rows, 10 + 0.003 * columns + 0.001 * rows, 40 + 0.003 * rows)
    with dask.config.set(scheduler=measuring):
        warped = gn.warp(swath, crs=32632)
    assert 0 < sum(sizes) < 0.005 * 2 * rows.nbytes
    tasks = warped.data.dask.layers[warped.data.name].values()
    assert max(len(pickle.dumps(task)) for task in tasks) < 100_000
