"""Every reader finds the same missing pixels in what we save."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr

import geonorm_dask as gn
from tests.support.grids import on_grid

SUFFIXES = "tif", "nc", "zarr"


def placed(values):
    return on_grid(values, "EPSG:4326", (0, 0, 1, 1)).rename("a")


def check_readers(path, expected):
    np.testing.assert_array_equal(gn.open(path), expected)
    with rasterio.open(f'ZARR:"{path}":/a' if path.suffix == ".zarr" else path) as file:
        np.testing.assert_array_equal(file.read(1, masked=True).astype(float).filled(np.nan), expected)
    with xr.open_dataarray(path, decode_coords="all", engine="rasterio" if path.suffix == ".tif" else None) as array:
        np.testing.assert_array_equal(array.squeeze(), expected)
    if path.suffix == ".nc":
        with netCDF4.Dataset(path) as file:
            np.testing.assert_array_equal(file["a"][:].astype(float).filled(np.nan), expected)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    ("dtype", "fill"),
    [("i8", -(2**63)), ("i8", 2**63 - 1), ("i8", 2 - 2**63), ("i8", -1), ("u8", 2**64 - 1), ("u8", 2**60 + 1)],
)
def test_64_bit_integers_with_nodata(dtype, fill, suffix, tmp_path):
    values = np.array([[fill, 0, 9], [2**40, fill, 2**52 + 1]], dtype)
    path = gn.save(placed(values).assign_attrs(_FillValue=values[0, 0]), tmp_path / f"a.{suffix}")
    check_readers(path, [[np.nan, 0, 9], [2**40, np.nan, 2**52 + 1]])
    assert gn.open(path).encoding["dtype"] == dtype


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("dtype", ["i4", "u4", "i8", "u8"])
def test_a_nodata_value_that_we_choose_is_unused(dtype, suffix, tmp_path):
    lowest, highest = max(np.iinfo(dtype).min, 1 - 2**53), min(np.iinfo(dtype).max, 2**53 - 1)
    image = placed(values := np.array([[np.nan, lowest], [highest, 5]]))
    image.encoding["dtype"] = np.dtype(dtype)
    check_readers(gn.save(image, tmp_path / f"a.{suffix}"), values)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4"])
def test_netcdfs_default_fill_value_may_be_data(dtype, tmp_path):
    values = np.array([[netCDF4.default_fillvals[dtype], 0], [1, 2]], dtype)
    check_readers(gn.save(placed(values), tmp_path / "a.nc"), values)


def test_all_16_bit_values_are_kept(tmp_path):
    values = np.arange(2**16, dtype=np.uint16).reshape(256, 256)
    check_readers(gn.save(placed(values), tmp_path / "a.nc"), values)


@pytest.mark.parametrize("fill", [np.nan, 0.0, -3.402823e38, np.finfo("f4").min])
@pytest.mark.parametrize("shape", [(2, 1100), (1025, 2)])
def test_tiles_of_nothing_but_nodata_are_no_fault(fill, shape, tmp_path):
    image = placed(np.full(shape, fill, np.float32)).assign_attrs(_FillValue=np.float32(fill))
    with rasterio.open(gn.save(image, tmp_path / "a.tif")) as file:
        assert not file.read_masks().any()
