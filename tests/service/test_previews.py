import dask.array as da
import numpy as np
import pytest
import rasterio
from PIL import Image

import geonorm_dask as gn
from tests.support.commands import geonorm
from tests.support.grids import noise, on_grid, proj_positions, ramps


@pytest.mark.parametrize("shape", [(1203, 905), (3, 700)])
@pytest.mark.parametrize("driver", ["PNG", "GTiff"])
def test_a_raster_gives_pixels_from_the_middle_of_each_step(tmp_path, shape, driver):
    with rasterio.open(tmp_path / "ramps", "w", driver, *shape[::-1], 3, dtype="uint16") as file:
        file.write(np.stack([*np.indices(shape), np.ones(shape)]).astype("u2"))
    found = gn.preview(gn.open(tmp_path / "ramps"), 100)
    assert 85 < max(found.image.shape) <= 100
    expected = np.meshgrid(found.image.y, found.image.x, indexing="ij")
    np.testing.assert_allclose(found.image[:2], expected, atol=0 if driver == "PNG" else found.step / 2)


def test_a_huge_warp_is_never_made():
    source = on_grid(ramps((300, 400)), "EPSG:4326", (10, 40, 14, 43))
    huge = gn.warp(source[0], crs="EPSG:32632", resolution=10, chunks=8192)
    assert huge.size > 1e9
    found = gn.preview(huge, 200).image
    assert np.isfinite(found).mean() > 0.8
    assert np.nanmax(np.abs(found - proj_positions(source, found)[0])) < 0.51


def test_any_other_lazy_image_is_thinned(on_cluster):
    values = noise((500, 300))
    with on_cluster():
        found = gn.preview(on_grid(da.from_array(values, 77), "EPSG:4326", (0, 0, 3, 5)) * 2, 50)
    np.testing.assert_array_equal(found.image, 2 * values[5::10, 5::10])
    assert found._repr_jpeg_().startswith(b"\xff\xd8")


def test_the_command(data, tmp_path):
    files = [data / f"sentinel2/s2_B0{number}.tif" for number in (2, 3, 4)]
    assert geonorm("preview", *files, "--bands", "3,2,1", "--size", 200, "-o", tmp_path / "a.jpg").exit_code == 0
    assert np.asarray(Image.open(tmp_path / "a.jpg")).shape == (195, 193, 3)
    assert "Use .png" in geonorm("preview", files[0], "-o", tmp_path / "a.tif").stderr
