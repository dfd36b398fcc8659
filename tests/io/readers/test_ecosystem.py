"""Objects from xarray, rioxarray, odc-geo and satpy come in as they are, and results go back to them."""

from datetime import datetime

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from odc.geo.geobox import GeoBox
from odc.geo.xr import wrap_xr, xr_zeros
from pyresample import create_area_def
from satpy import Scene

import geonorm_dask as gn
from tests.support.grids import noise, on_grid

ROTATED = rasterio.Affine(8, 6, 5e5, 6, -8, 5e6)
SOURCE = on_grid(noise((60, 70)), "EPSG:4326", (14.9, 45.0, 15.1, 45.2))


def template(kind, cases):
    y, x = 5e6 + 100 - np.cumsum(np.full(31, 300.0379)), 4.95e5 + np.cumsum(np.full(33, 300.0417))
    plain = xr.DataArray(np.zeros((31, 33)), {"y": y, "x": x}).rio.write_crs(32633)
    return {
        "summed": plain,
        "float32": plain.assign_coords(y=y.astype("f4"), x=x.astype("f4")),
        "kilometres": plain.assign_coords(y=("y", y / 1e3, {"units": "km"}), x=("x", x / 1e3, {"units": "km"})),
        "south up": plain[::-1],
        "odc-geo": xr_zeros(GeoBox((31, 33), rasterio.Affine(300.0417, 0, 4.95e5, 0, -300.0379, 5e6), 32633))[2:, 3:],
        "rotated": xr_zeros(GeoBox((31, 33), ROTATED, 32633))[2:, 3:],
    }[kind]


@pytest.mark.parametrize("kind", ["summed", "float32", "kilometres", "south up", "odc-geo", "rotated"])
def test_a_result_aligns_exactly_with_like(kind, cases):
    like = template(kind, cases)
    warped = gn.warp(SOURCE, like=like)
    xr.align(warped, like, join="exact")
    assert "spatial_ref" in (warped + like).coords
    assert gn.ground_model(warped).to_ground(3, 4) == pytest.approx(
        np.array(gn.ground_model(like).to_ground(3, 4)), abs=1e-9
    )


def test_opened_files_align_with_other_readers(data, tmp_path):
    path = data / "landsat" / "LC81070352015122LGN00_B4.tif"
    with rioxarray.open_rasterio(path) as theirs:
        xr.align(gn.warp(gn.open(path, nodata=0)[100:200, 300:400], like=theirs), theirs, join="exact")
    axes = {"lat": np.cumsum(np.full(30, 0.1)), "lon": np.cumsum(np.full(40, 0.1))}
    xr.DataArray(noise((30, 40)), axes).to_netcdf(tmp_path / "a.nc")
    warped = gn.warp(gn.open(tmp_path / "a.nc"))
    assert warped.dims == ("y", "x")
    np.testing.assert_array_equal(warped.x, axes["lon"])
    np.testing.assert_array_equal(warped.y, axes["lat"][::-1])


WRITERS = {
    "nc": (lambda image, path: image.to_netcdf(path), lambda path: xr.load_dataset(path)["a"]),
    "zarr": (lambda image, path: image.to_zarr(path, zarr_format=2), lambda path: xr.open_zarr(path)["a"]),
    "tif": (lambda image, path: image.rio.to_raster(path), lambda path: rioxarray.open_rasterio(path, masked=True)[0]),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(("fill", "resampling"), [(None, "nearest"), (0, "nearest"), (0, "cubic")])
def test_missing_pixels_outlive_other_writers(suffix, fill, resampling, tmp_path):
    counts = SOURCE.copy(data=np.where(SOURCE > 0.5, 255, 1).astype("u1")).rio.write_nodata(fill)
    counts.rio.to_raster(tmp_path / "source.tif")
    for number, source in enumerate(
        (gn.open(tmp_path / "source.tif"), rioxarray.open_rasterio(tmp_path / "source.tif")[0])
    ):
        warped = gn.warp(source, bounds=(14.8, 45, 15.1, 45.2), resolution=0.002, resampling=resampling).rename("a")
        write, read = WRITERS[suffix]
        write(warped, path := tmp_path / f"{number}.{suffix}")
        assert warped.isnull().any()
        np.testing.assert_array_equal(read(path), warped)
        assert gn.open(gn.save(warped, tmp_path / f"ours{number}.tif")).encoding["dtype"] == np.uint8
    if suffix == "tif":
        with rasterio.open(path) as file:
            np.testing.assert_array_equal(file.read_masks(1) == 0, warped.isnull())


@pytest.mark.parametrize("index", [np.s_[:, :], np.s_[10:60, 20:80], np.s_[60:10:-1, 21:80:2]])
def test_rotated_arrays_are_placed_as_their_file_is(index, tmp_path):
    rows, columns = np.indices((70, 90)) + 0.5
    eastings = (ROTATED * (columns, rows))[0]
    profile = {"width": 90, "height": 70, "count": 1, "dtype": "float64", "crs": "EPSG:32633", "transform": ROTATED}
    with rasterio.open(tmp_path / "a.tif", "w", **profile) as file:
        file.write(eastings, 1)
    theirs = rioxarray.open_rasterio(tmp_path / "a.tif")[0], wrap_xr(eastings, GeoBox((70, 90), ROTATED, 32633))
    for number, image in enumerate((*theirs, gn.open(tmp_path / "a.tif"))):
        for part in (image[index], gn.open(gn.save(image[index], tmp_path / f"{number}.nc"))):
            assert gn.ground_model(part).to_ground(3, 4, "EPSG:32633")[0] == pytest.approx(
                eastings[index][3, 4], abs=1e-4
            )


def test_rioxarray_arrays_that_lost_their_sensor_geometry_are_refused(data, cases):
    for path in (data / "gcp" / "australia.tif", cases / "rpc_cropped.tif", data / "rpc" / "left_image.tif"):
        with rioxarray.open_rasterio(path) as image, pytest.raises(gn.GeonormError, match=r"geonorm_dask\.open"):
            gn.warp(image)
    with (
        rioxarray.open_rasterio(cases / "rpc_cropped.tif") as image,
        pytest.raises(gn.GeonormError, match="no map grid"),
    ):
        gn.warp(image.rio.write_crs(4326))


def test_a_result_goes_back_into_its_scene(data, tmp_path):
    scene = Scene(reader="abi_l1b", filenames=[str(path) for path in (data / "abi").glob("*C13*")])
    scene.load(["C13"])
    area = create_area_def("bay", "EPSG:32618", area_extent=(2e5, 4e6, 5e5, 4.3e6), resolution=3000)
    assert gn.warp(scene["C13"], like=area).attrs["area"] is area
    scene["C13"] = warped = gn.warp(scene["C13"], crs=area.crs, resolution=3000, bounds=area.area_extent)
    assert warped.attrs["area"] == area
    scene.save_dataset("C13", str(tmp_path / "a.tif"), enhance=False, dtype=np.float32)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.crs, tuple(file.bounds)) == ("EPSG:32618", area.area_extent)
        np.testing.assert_array_equal(file.read(1), warped)
    for suffix in ("nc", "tif"):
        back = gn.open(gn.save(warped, tmp_path / f"b.{suffix}"))
        assert "area" not in back.attrs
        assert datetime.fromisoformat(back.attrs["start_time"]) == warped.attrs["start_time"]


def test_open_areas_and_boxes_serve_as_like():
    expected = gn.warp(SOURCE, crs="EPSG:32633", resolution=500)
    xr.testing.assert_equal(gn.warp(SOURCE, like=create_area_def("a", "EPSG:32633", resolution=500)), expected)
    assert gn.warp(SOURCE, like=create_area_def("a", "EPSG:32633", shape=(20, 30))).shape == (20, 30)
    box = GeoBox(expected.shape, expected.rio.transform(), 32633)
    warped = gn.warp(SOURCE, like=box)
    np.testing.assert_array_equal(warped, expected)
    assert warped.odc.geobox == box
    with pytest.raises(gn.GeonormError, match="not a regular map grid"):
        gn.warp(SOURCE, like="EPSG:4326")
