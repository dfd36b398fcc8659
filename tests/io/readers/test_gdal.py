"""Rasters mean here what they mean to GDAL, also after its tools have changed one of ours."""

from contextlib import suppress

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as some
from rasterio.enums import ColorInterp
from rasterio.transform import RPCTransformer

import geonorm_dask as gn
from tests.support.grids import noise, on_grid

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
STORED = __file__.replace("io/readers/test_gdal.py", "stored/1")


def as_gdal_reads(path):
    with rasterio.open(path) as file:
        values = file.read(masked=True).astype(float).filled(np.nan)
        values = values * np.reshape(file.scales, (-1, 1, 1)) + np.reshape(file.offsets, (-1, 1, 1))
        alpha = np.array([kind == ColorInterp.alpha for kind in file.colorinterp])
        # As gdalwarp does it: GDAL's masks leave out an alpha band that is not in a picture's layout.
        values[:, (file.read()[alpha] == 0).any(axis=0)] = np.nan
    return values[~alpha]


def translated(source, path, options):
    """As `gdal_translate` does it."""
    rasterio.shutil.copy(f"vrt://{source}?{options}", path, driver="GTiff")
    return path


@pytest.mark.filterwarnings("ignore::geonorm_dask.GeonormWarning")
def test_real_files_are_read_as_gdal_reads_them(data):
    compared = 0
    for path in sorted(data.glob("*/*")):
        if path.suffix.lower() not in (".tif", ".hgt", ".qub", ".vrt", ".jp2") or path.stat().st_size > 3e6:
            continue
        with suppress(rasterio.RasterioIOError), rasterio.open(path) as file:
            image, expected = gn.open(path), as_gdal_reads(path)
            np.testing.assert_allclose(image.values.reshape(expected.shape), expected, rtol=1e-6, err_msg=path.name)
            middle = file.height // 2, file.width // 3
            if file.crs and not file.transform.is_identity:
                assert gn.ground_model(image).to_ground(*middle, file.crs) == pytest.approx(file.xy(*middle), rel=1e-12)
            compared += 1
    assert compared >= 25


@pytest.mark.parametrize("name", ["alpha_of_four.tif", "alpha_float.tif"])
def test_any_alpha_band_masks(name, cases, tmp_path):
    image = gn.open(cases / name)
    assert float(image.isnull().mean()) == 0.5
    assert float(xr.load_dataarray(image.drop_vars("spatial_ref").to_netcdf()).isnull().mean()) == 0.5
    np.testing.assert_array_equal(gn.open(gn.save(image, tmp_path / "a.tif")), image)


@settings(max_examples=50)
@given(
    dtype=some.sampled_from(["uint8", "int8", "uint16", "int16", "int32", "int64", "float32", "float64"]),
    count=some.sampled_from([1, 2, 3, 7]),
    masking=some.sampled_from(["none", "nodata", "mask", "alpha", "alpha and nodata"]),
    layout=some.sampled_from([{}, {"interleave": "band"}, {"tiled": True, "blockxsize": 16, "blockysize": 16}]),
    packing=some.sampled_from([None, "alike", "each"]),
    point=some.booleans(),
    chunks=some.sampled_from([None, 7]),
)
def test_any_geotiff_is_read_as_gdal_reads_it(dtype, count, masking, layout, packing, point, chunks, tmp_path_factory):
    path, total = tmp_path_factory.mktemp("gdal") / "a.tif", count + ("alpha" in masking)
    numbers = np.floor(noise((total, 20, 23)) * 9).astype(dtype)
    profile = {
        "width": 23,
        "height": 20,
        "count": total,
        "dtype": dtype,
        "photometric": "MINISBLACK",
        **PLACE,
        **layout,
    }
    with rasterio.open(path, "w", nodata=5 if "nodata" in masking else None, **profile) as file:
        if "alpha" in masking:
            file.colorinterp = [ColorInterp.gray, *[ColorInterp.undefined] * (count - 1), ColorInterp.alpha]
        if packing:
            file.scales = [0.5 + (packing == "each") * band for band in range(total)]
            file.offsets = [-3] * total
        file.update_tags(AREA_OR_POINT="Point" if point else "Area")
        file.write(numbers)
        if masking == "mask":
            file.write_mask(numbers[0] != 2)
    image, expected = gn.open(path, chunks=chunks), as_gdal_reads(path)
    np.testing.assert_array_equal(image.values.reshape(expected.shape), expected)
    assert image.rio.transform() == PLACE["transform"]
    if masking in ("none", "nodata"):
        for options in ({}, {"masked": True}, {"mask_and_scale": True}):
            with rioxarray.open_rasterio(path, **options) as theirs:
                warped = gn.warp(theirs[::-1], resampling="nearest")[::-1]
                np.testing.assert_array_equal(warped, expected)
        np.testing.assert_array_equal(as_gdal_reads(gn.save(warped, path.with_name("b.tif"))), expected)


def test_a_mask_for_each_band(tmp_path):
    numbers = (noise((2, 8, 9)) * 3).astype("u1")
    with rasterio.open(tmp_path / "a.tif", "w", width=9, height=8, count=2, dtype="uint8", **PLACE) as file:
        file.write(numbers)
    with rasterio.open(tmp_path / "a.tif.msk", "w", driver="GTiff", width=9, height=8, count=2, dtype="uint8") as file:
        file.write((numbers > 0) * np.uint8(255))
        file.update_tags(INTERNAL_MASK_FLAGS_1=0, INTERNAL_MASK_FLAGS_2=0)
    np.testing.assert_array_equal(gn.open(tmp_path / "a.tif"), np.where(numbers > 0, numbers, np.nan))


def test_many_interleaved_bands_are_unpacked_once(tmp_path, monkeypatch, on_cluster):
    numbers = (noise((30, 40, 50)) * 999).astype("u2")
    with rasterio.open(tmp_path / "a.tif", "w", width=50, height=40, count=30, dtype="uint16", **PLACE) as file:
        file.write(numbers)
    image, opened, original = gn.open(tmp_path / "a.tif"), [], rasterio.open
    with on_cluster():
        np.testing.assert_array_equal(image[5:11], numbers[5:11])
    monkeypatch.setattr(rasterio, "open", lambda *arguments: opened.append(1) or original(*arguments))
    np.testing.assert_array_equal(image, numbers)
    assert len(opened) == 1


def test_reordered_bands_keep_their_names(cases):
    with rasterio.open(cases / "bands_reordered.tif") as file:
        np.testing.assert_array_equal(gn.open(file.name).sel(band="blue"), file.read(1))


def test_a_cropped_rpc_is_gdals(cases):
    with (
        rasterio.open(cases / "rpc_cropped.tif") as file,
        RPCTransformer(file.rpcs, RPC_PIXEL_ERROR_THRESHOLD=1e-6) as gdal,
    ):
        expected = gdal.xy(20, 30, 500)
    assert gn.ground_model(gn.open(file.name), height=500).to_ground(20, 30) == pytest.approx(expected, abs=1e-8)


def test_units_and_tags_that_gdal_has_changed_win(tmp_path):
    image = on_grid(noise((8, 9)), "EPSG:32633", (0, 0, 9, 8)).assign_attrs(units="K", start_time="2020-01-01T00:00:00")
    path = translated(gn.save(image, tmp_path / "a.tif"), tmp_path / "b.tif", "a_srs=EPSG:32634")
    with rasterio.open(path, "r+") as file:
        file.units = ["degC"]
        file.update_tags(start_time="2021-02-03T00:00:00")
    back = gn.open(path)
    assert (back.units, back.start_time, back.rio.crs) == ("degC", "2021-02-03T00:00:00", "EPSG:32634")


def test_a_navigation_outlives_a_crop_but_not_a_reprojection(tmp_path):
    whole = gn.open(f"{STORED}/navigated.tif")
    crop = gn.open(translated(f"{STORED}/navigated.tif", tmp_path / "a.tif", "srcwin=2,1,5,4&bands=1,1"))
    assert gn.ground_model(crop).to_ground(2, 2) == pytest.approx(
        np.array(gn.ground_model(whole).to_ground(3, 4)), abs=1e-9
    )
    with pytest.warns(gn.GeonormWarning, match="without its navigation"):
        gn.open(translated(f"{STORED}/navigated.tif", tmp_path / "b.tif", "a_srs=EPSG:3857"))


@pytest.mark.parametrize("name", ["radar.tif", "picture.tif"])
def test_a_crop_that_gdal_does_not_record_drops_our_geometry(name, tmp_path):
    path = gn.save(gn.open(f"{STORED}/{name}"), tmp_path / name)
    with pytest.warns(gn.GeonormWarning, match="cropped or resized"):
        assert "geonorm_geometry" not in gn.open(translated(path, tmp_path / "a.tif", "srcwin=2,1,5,4")).coords


def test_a_grid_given_to_an_image_with_our_rpc_wins(tmp_path):
    path = translated(f"{STORED}/rpc.tif", tmp_path / "a.tif", "a_srs=EPSG:4326&a_ullr=0,6,8,0")
    assert gn.ground_model(gn.open(path)).to_ground(0, 0) == pytest.approx((0.5, 5.5))
