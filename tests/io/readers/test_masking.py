"""Missing pixels that a file does not declare."""

import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import Image
from rasterio.warp import reproject

import geonorm_dask as gn
from tests.support.commands import geonorm
from tests.support.grids import noise, on_grid

BOUNDS = (5e5, 5e6, 5e5 + 900, 5e6 + 700)
COUNTS = (noise((70, 90)) * 200 + 1).astype("u2") * (np.add(*np.indices((70, 90))) > 30)
KEPT = noise((70, 90)) > 0.3


@pytest.fixture
def scene(tmp_path):
    Image.fromarray(KEPT).save(tmp_path / "mask.png")
    return gn.save(on_grid(COUNTS, "EPSG:32633", BOUNDS), tmp_path / "scene.tif")


@pytest.mark.parametrize("suffix", ["tif", "png", "nc", "zarr"])
def test_nodata_is_the_stored_number(suffix, tmp_path, no_compute):
    packed = on_grid(COUNTS, "EPSG:32633", BOUNDS).assign_attrs(scale_factor=0.1, add_offset=-5.0)
    path = gn.save(packed, tmp_path / f"a.{suffix}")
    with pytest.warns(gn.GeonormWarning, match="--nodata 0 "), no_compute():
        gn.open(path)
    with warnings.catch_warnings(action="error", category=gn.GeonormWarning), no_compute():
        image, whole = gn.open(path, nodata=0), gn.open(path, nodata=np.nan)
    np.testing.assert_array_equal(image.isnull(), COUNTS == 0)
    assert whole.notnull().all()
    with rasterio.open(gn.save(image, tmp_path / "b.tif")) as file:
        assert file.nodata == 0
    with pytest.raises(gn.GeonormError, match="no pixel can be -9999"):
        gn.open(path, nodata=-9999)


def test_real_collars_are_warned_of(data):
    warned = set()
    for path in [*data.glob("*/*.tif"), *data.glob("pair/*"), *data.glob("stripes/*"), *data.glob("disks/G*16*")]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            gn.open(path)
        warned |= {path.name[:7] for item in caught if "collar" in str(item.message)}
    # HYPSO's corner is sea that its quick look has clipped to black, which no test of values can tell from a collar.
    assert warned == {"LC81070", "ref_S2A", "tgt_S2A", "hypso1."}


@pytest.mark.parametrize("chunks", [None, 17])
def test_a_mask_in_the_images_pixels(scene, chunks, no_compute, on_cluster, tmp_path):
    with no_compute():
        image = gn.open(scene, mask=scene.with_name("mask.png"), chunks=chunks)
    with on_cluster():
        np.testing.assert_array_equal(image, np.where(KEPT, COUNTS, np.nan))
    np.testing.assert_array_equal(gn.open(scene, mask=xr.DataArray(KEPT)), image)
    np.testing.assert_array_equal(gn.open(gn.save(image, tmp_path / "a.tif")), image)
    np.testing.assert_array_equal(xr.load_dataarray(image.drop_vars("spatial_ref").to_netcdf()), image)


def test_a_mask_on_another_grid_is_placed_as_gdal_places_it(scene, on_cluster):
    mask = on_grid((noise((9, 8)) > 0.3).astype("u1"), "EPSG:4326", (15.002, 45.15, 15.02, 45.159))
    image, expected = gn.open(scene, mask=mask), np.zeros((70, 90), "u1")
    places = {"src_crs": mask.rio.crs, "src_transform": mask.rio.transform(), "tolerance": 0}
    reproject(mask.values, expected, dst_crs=image.rio.crs, dst_transform=image.rio.transform(), **places)
    assert 0.3 < expected.mean() < 0.7
    with on_cluster():
        assert (image.notnull() != expected).mean() < 0.002


def test_one_mask_serves_every_grid_of_a_tree(data):
    kept = np.indices((603, 627))[1] > 300
    tree = gn.open([data / "landsat" / f"l8_B{band}.tif" for band in (4, 8)], mask=xr.DataArray(kept))
    assert [float(next(iter(node.values())).notnull().mean()) for node in tree.leaves] == pytest.approx(
        [kept.mean()] * 2
    )


def test_masks_that_do_not_fit_are_refused(scene):
    for mask, message in [
        (xr.DataArray(KEPT[1:]), "69 x 90 pixels and the image 70 x 90"),
        (on_grid(KEPT, "EPSG:32633", (0, 0, 900, 700)), "does not overlap"),
        (scene.with_name("absent.tif"), "absent.tif: no such file"),
    ]:
        with pytest.raises(gn.GeonormError, match=message):
            gn.open(scene, mask=mask)


def test_commands_and_recipes(scene, tmp_path):
    expected = np.where(KEPT & (COUNTS > 0), COUNTS, np.nan)
    assert "--nodata 0" in geonorm("warp", scene, "-o", tmp_path / "plain.tif").stderr
    result = geonorm(
        "warp", scene, "--nodata", 0, "--mask", tmp_path / "mask.png", "--like", scene, "-o", tmp_path / "a.tif"
    )
    assert (result.exit_code, result.stderr) == (0, "")
    np.testing.assert_array_equal(gn.open(tmp_path / "a.tif"), expected)
    recipe = 'inputs = "scene.tif"\noutput = "out/{stem}.tif"\nnodata = 0\nmask = "mask.png"\nsteps = [{step = "warp"}]'
    (tmp_path / "recipe.toml").write_text(recipe)
    assert not gn.run_campaign(tmp_path / "recipe.toml").failed
    np.testing.assert_array_equal(gn.open(tmp_path / "out" / "scene.tif"), expected)
