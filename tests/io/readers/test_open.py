import pickle
import shutil

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from PIL import Image

import geonorm_dask as gn
from tests.support.grids import noise, on_grid

GREY = (noise((70, 90)) * 255).astype(np.uint8)
COLOUR = (noise((70, 90, 3)) * 255).astype(np.uint8)


@pytest.mark.parametrize("name", ["a.png", "A.TIF", "диск [1] b.PNG", "a.bmp"])
def test_grey_pictures(name, tmp_path, no_compute):
    Image.fromarray(GREY).save(tmp_path / name)
    with no_compute():
        image = gn.open(tmp_path / name, chunks=32)
    assert (image.dtype, image.encoding["dtype"]) == (np.float32, np.uint8)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image)), GREY)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_deep_colour_alpha_and_palette_pictures(suffix, tmp_path):
    def reopened(picture):
        picture.save(tmp_path / f"{picture.mode}.{suffix}")
        return gn.open(tmp_path / f"{picture.mode}.{suffix}")

    np.testing.assert_array_equal(reopened(Image.fromarray(GREY.astype(np.uint16) * 257)), GREY * 257.0)
    colour = reopened(Image.fromarray(COLOUR))
    assert list(colour.band) == ["red", "green", "blue"]
    np.testing.assert_array_equal(colour.transpose("y", "x", "band"), COLOUR)
    alpha = np.where(GREY < 50, 0, 255).astype(np.uint8)
    np.testing.assert_array_equal(reopened(Image.fromarray(np.dstack([COLOUR, alpha]))), colour.where(alpha > 0))
    np.testing.assert_array_equal(reopened(Image.fromarray(np.dstack([GREY, alpha]))), np.where(alpha, GREY, np.nan))
    palette = Image.fromarray(COLOUR).quantize(17)
    np.testing.assert_array_equal(reopened(palette).transpose("y", "x", "band"), palette.convert("RGB"))


def test_a_file_is_known_by_its_content_and_a_new_version_is_read_anew(tmp_path):
    for values in (GREY, GREY[::-1]):
        Image.fromarray(values).save(tmp_path / "really-png.jpg", format="png")
        np.testing.assert_array_equal(gn.open(tmp_path / "really-png.jpg"), values)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "nc"])
def test_damaged_files_are_named(suffix, tmp_path):
    path = tmp_path / f"whole.{suffix}"
    if suffix == "nc":
        xr.DataArray(noise((300, 300))).to_netcdf(path)
    else:
        Image.fromarray((noise((300, 300)) * 255).astype(np.uint8)).save(path)
    for name, content in {"cut": path.read_bytes()[:9000], "empty": b"", "text": b"<html>404</html>"}.items():
        (tmp_path / f"{name}.{suffix}").write_bytes(content)
        with pytest.raises(gn.GeonormError, match=f"{name}.{suffix}"):
            gn.open(tmp_path / f"{name}.{suffix}").compute()
    with pytest.raises(gn.GeonormError, match="no such file"):
        gn.open(tmp_path / f"absent.{suffix}")


def test_unsigned_and_fill_apply_before_scaling(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 2), file.createDimension("x", 2)
        variable = file.createVariable("counts", "i2", ("y", "x"), fill_value=-1)
        variable.set_auto_maskandscale(False)
        variable.setncatts({"_Unsigned": "true", "scale_factor": 0.5, "add_offset": -1.5})
        variable[:] = [[1, -1], [-2, 32767]]
        file.createVariable("floats", "f4", ("y", "x"))[:] = [[np.inf, -np.inf], [1, 2]]
    image = gn.open(tmp_path / "a.nc")
    np.testing.assert_array_equal(image.counts, [[-1, np.nan], [32765.5, 16382]])
    assert (image.counts.encoding["dtype"], image.counts.encoding["_FillValue"]) == (np.uint16, 65535)
    np.testing.assert_array_equal(image.floats, [[np.nan, np.nan], [1, 2]])


def test_a_rotated_geotiff_can_be_cropped_and_warped(tmp_path):
    transform = rasterio.Affine(8, 6, 5e5, 6, -8, 5e6)
    profile = {"width": 90, "height": 70, "count": 1, "dtype": "float64", "crs": "EPSG:32633", "transform": transform}
    with rasterio.open(tmp_path / "a.tif", "w", **profile) as file:
        rows, columns = np.indices((70, 90)) + 0.5
        file.write(5e5 + 8 * columns + 6 * rows, 1)
    warped = gn.warp(gn.open(tmp_path / "a.tif")[10:60, 20:80])
    assert np.nanmedian(np.abs(warped - warped.x)) < 0.01


def test_a_header_can_be_overridden_but_a_map_cannot(data):
    with pytest.warns(gn.GeonormWarning, match="sweep y is used instead"):
        image = gn.open(data / "disks" / "GOES_East_rgb_542.tif", sweep="y")
    assert image.spatial_ref.attrs["sweep_angle_axis"] == "y"
    with pytest.raises(gn.GeonormError, match="already a map"):
        gn.open(data / "landsat" / "l8_B2.tif", longitude=10)


def test_zarr_from_xarray(tmp_path):
    source = on_grid(noise((20, 30)), "EPSG:4326", (0, 0, 3, 2)).rename("a")
    source.to_zarr(tmp_path / "a.zarr", consolidated=False)
    image = gn.open(tmp_path / "a.zarr")
    np.testing.assert_array_equal(image, source)
    assert image.rio.bounds() == pytest.approx((0, 0, 3, 2))


def test_jpeg_2000(data):
    path = data / "pair" / "tgt_S2A_20160529T153631_T33UUU_sub.jp2"
    with rasterio.open(path) as file:
        image = gn.open(path)
        assert (image.rio.crs, image.rio.transform()) == (file.crs, file.transform)
        np.testing.assert_array_equal(image[900:1100, 1000:1200], file.read(1, window=((900, 1100), (1000, 1200))))


def test_several_files_are_bands(data):
    paths = [data / "landsat" / f"l8_B{number}.tif" for number in (4, 3, 8)]
    assert list(gn.open(paths[:2])) == ["l8_B4", "l8_B3"]
    assert set(gn.open(paths).children) == {"603x627", "1207x1254"}
    assert gn.open(paths, bands=[2]).name == gn.open(data / "landsat" / "l8_B*.tif", bands="l8_B3").name == "l8_B3"
    with pytest.raises(gn.GeonormError, match="count from 1 to 3"):
        gn.open(paths, bands=[4])


def test_goes_abi_is_where_its_own_metadata_says(data, on_cluster, no_compute):
    (path,) = (data / "abi").glob("*C13*")
    with no_compute():
        image = gn.open(path, chunks=200)
    with netCDF4.Dataset(path) as file:
        extent, expected = file["geospatial_lat_lon_extent"], file["Rad"][:].filled(np.nan)
        centre = extent.geospatial_lon_center, extent.geospatial_lat_center
    found = pyproj.Proj(image.rio.crs.to_wkt())(float(image.x.mean()), float(image.y.mean()), inverse=True)
    assert found == pytest.approx(centre, abs=0.02)
    assert image.attrs["planck_fk1"] > 0
    with on_cluster():
        np.testing.assert_allclose(image, expected, rtol=1e-6)
    assert list(gn.open(path, bands=["Rad", "DQF"])) == ["Rad", "DQF"]
    assert [list(node.data_vars) for node in gn.open(data / "abi").leaves] == [["C03"], ["C13"]]


def test_seviri_hrit_with_missing_segments(data, no_compute):
    with no_compute():
        image = gn.open(data / "hrit" / "H-*")
    assert image.shape == (3712, 3712)
    assert int(image.notnull().any("x").sum()) == 2 * 464
    assert image.attrs["units"] == "K"


def test_a_compressed_himawari_segment_keeps_its_space(data, on_cluster, tmp_path):
    image = gn.open(data / "hrit" / "IMG_DK01B11_202009201110_010.hrit.bz2")
    with on_cluster():
        values = image.values
    assert np.isfinite(values[-275:]).all()
    assert np.isnan(values[:-275]).all()
    # CGMS: angle = (column - COFF) 2^16 / CFAC degrees, counting from 1. The centre is not half the size.
    angles = np.degrees(image.x.values / 35785831)
    np.testing.assert_allclose(angles, (np.arange(1, 2751) - 1375) * 2**16 / 10233137, atol=1e-5)


def test_hrit_without_its_prologue_or_from_two_frames_is_refused(data, tmp_path):
    with pytest.raises(gn.GeonormError, match="prologue"), pytest.warns(UserWarning):
        gn.open(data / "hrit" / "*IR_108*")
    for time in ("1110", "1120"):
        shutil.copy(next((data / "hrit").glob("IMG*")), tmp_path / f"IMG_DK01B11_20200920{time}_010.bz2")
    with pytest.raises(gn.GeonormError, match="2 different times"):
        gn.open(tmp_path)
