"""We lay out a GeoTIFF ourselves, so other readers judge it: GDAL, libtiff through Pillow, and rio-cogeo."""

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import Image
from rio_cogeo import cog_validate

import geonorm_dask as gn
from geonorm_dask.io.writers import tiff_directories
from tests.support.grids import noise, on_grid

PLACE = "EPSG:32633", (5e5, 5e6, 6e5, 5.1e6)


def stored_as(values, dtype, **encoding):
    image = on_grid(values, *PLACE)
    image.encoding.update(dtype=np.dtype(dtype), **encoding)
    return image


def assert_cloud_optimised(path):
    assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
    with rasterio.open(path) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"


def level(path, number=None):
    with rasterio.open(path, **({} if number is None else {"overview_level": number})) as file:
        return file.read(masked=True).astype(float).filled(np.nan)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "i8", "f4", "f8"])
@pytest.mark.parametrize("bands", [1, 3, 5])
def test_every_type_and_both_layouts(dtype, bands, tmp_path):
    values = np.rint(100 * noise((bands, 530, 70))) + (0.25 if dtype[0] == "f" else 0)
    values[0, 500:, 9:30] = np.nan
    assert_cloud_optimised(path := gn.save(stored_as(values, dtype), tmp_path / "a.tif"))
    np.testing.assert_array_equal(level(path), values)
    expected = xr.DataArray(values).coarsen(dim_1=2, dim_2=2).mean()
    np.testing.assert_allclose(level(path, 0), expected, atol=0.5 * (dtype[0] != "f") + 1e-4)


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_libtiff_reads_it(dtype, tmp_path):
    values = np.rint(4000 * noise((600, 1100)))
    with Image.open(gn.save(stored_as(values, dtype), tmp_path / "a.tif")) as picture:
        np.testing.assert_array_equal(picture, values)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9000), (513, 4), (1025, 2049), (2099, 4500)])
def test_overviews_lie_where_the_image_does(shape, tmp_path):
    """A ramp's overview must hold the places of its own pixels' centres, as a reader stretches it."""
    rows, columns = np.indices(shape, np.float32) + 0.5
    assert_cloud_optimised(path := gn.save(xr.DataArray(rows + columns), tmp_path / "a.tif"))
    with rasterio.open(path) as file:
        count = len(file.overviews(1))
    assert count == max(int(np.ceil(np.log2(max(shape) / 512.49))), 0)
    for number in range(count):
        (found,) = level(path, number)
        down, across = ((np.arange(n) + 0.5) * size / n for n, size in zip(found.shape, shape, strict=True))
        assert np.abs(found - down[:, None] - across).max() <= 2 ** (number + 1)


def test_the_bytes_depend_neither_on_chunks_nor_on_workers(tmp_path, on_cluster, monkeypatch):
    monkeypatch.setattr("geonorm_dask.io.writers.saving.with_history", lambda image, _: image)
    values = np.rint(noise((2300, 4300)) * 50 + np.arange(4300))
    values[1000:2100, 900:2300] = np.nan
    image, files = stored_as(values, "u2"), []
    for threads, chunks in ((1, 1024), (2, (700, 4300)), (16, 1500)):
        with dask.config.set(num_workers=threads):
            files.append(
                gn.save(
                    image.chunk(dict(zip("yx", np.broadcast_to(chunks, 2), strict=True))), tmp_path / f"{threads}.tif"
                )
            )
    with on_cluster():
        files.append(gn.save(gn.open(files[0]).drop_attrs().assign_attrs(image.attrs), tmp_path / "cluster.tif"))
    assert len({path.read_bytes() for path in files[:3]}) == 1
    for number in (None, 0, 1, 2, 3):
        np.testing.assert_array_equal(level(files[3], number), level(files[0], number))


def test_overviews_of_classes_hold_only_classes(tmp_path):
    image = stored_as(np.where(noise((1100, 1100)) > 0.5, 10.0, 70.0), "u1").assign_attrs(flag_values=[10, 70])
    path = gn.save(image, tmp_path / "a.tif")
    assert [np.unique(level(path, number)).tolist() for number in (0, 1)] == [[10, 70]] * 2


def test_a_mean_never_becomes_nodata(tmp_path):
    values = np.tile([-1.0, 1.0], (600, 300))
    assert np.isfinite(level(gn.save(stored_as(values, "i2", _FillValue=0), tmp_path / "a.tif"), 0)).all()


@pytest.mark.parametrize("suffix", ["tif", "zarr", "nc", "png"])
@pytest.mark.parametrize("taken", [[], [65535], [0, 65535]])
def test_a_nodata_value_that_a_far_block_turns_out_to_use(taken, suffix, tmp_path):
    values = np.rint(1 + 9 * noise((40, 9300)))
    values[5:9, 5:9], values[30, 9200 : 9200 + len(taken)] = np.nan, taken
    back = gn.open(path := gn.save(stored_as(values, "u2"), tmp_path / f"a.{suffix}"))
    np.testing.assert_array_equal(back, values)
    assert back.encoding["dtype"] == np.uint16
    if suffix == "tif":
        assert np.nanmax(level(path, 0)[..., :99]) <= 10 and np.isnan(level(path, 0)).sum() == 1


def test_beyond_four_gigabytes_it_is_a_bigtiff(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff_directories, "_CLASSIC_BYTES", 1000)
    assert_cloud_optimised(path := gn.save(image := on_grid(noise((600, 1100)), *PLACE), tmp_path / "a.tif"))
    assert path.read_bytes()[:3] == b"II+"
    xr.testing.assert_allclose(gn.open(path), image)
