"""RPCs over terrain, against GDAL's exact transformer."""

import numpy as np
import pyproj
import pytest
import rasterio
from rasterio.rpc import RPC
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.geometry.metadata import read_geometry
from tests.support.grids import noise, on_grid, ramps
from tests.support.sensors import gdal_positions

DIMAP = "RPC_PHR1B_P_201308051042194_SEN_690908101-001.XML"


@pytest.fixture
def image(data):
    return gn.open(data / "rpc" / "left_image.tif")


@pytest.fixture
def rpcs(data):
    """The crop's RPC, read from the `.geom` file without the product."""
    pairs = dict(
        line.split(":  ", 1) for line in (data / "rpc" / "left_image.geom").read_text().splitlines() if ":  " in line
    )
    values = {
        f"{axis}_{kind}": float(pairs[f"{axis}_{kind}"])
        for axis in ("line", "samp", "lat", "long", "height")
        for kind in ("off", "scale")
    }
    for name in ("line_num", "line_den", "samp_num", "samp_den"):
        values[f"{name}_coeff"] = [float(pairs[f"{name}_coeff_{index:02d}"]) for index in range(20)]
    return RPC(**{**values, "line_off": values["line_off"] - 5000, "samp_off": values["samp_off"] - 5000})


def positions(image, **options):
    return gn.warp(image.expand_dims(band=2).copy(data=ramps(image.shape)), **options)


def check(warped, rpcs, dem_path):
    truth, index = gdal_positions(rpcs, warped, dem_path)
    found, inside = warped.values[index], ((truth > 0) & (truth < 499)).all(axis=0)
    errors = np.hypot(*(found - truth))[inside]
    assert inside.mean() > 0.4
    assert np.sqrt(np.mean(errors**2)) < 0.01
    assert errors.max() < 0.05
    assert np.isnan(found[0][((truth < -0.6) | (truth > 499.6)).any(axis=0)]).all()


def test_a_real_image_over_srtm(data, image, rpcs):
    dem = data / "rpc" / "N44E005.hgt"
    warped = positions(image, dem=gn.open(dem))
    assert warped.rio.crs.to_epsg() == 32631
    check(warped, rpcs, dem)
    # The automatic grid holds the whole image.
    assert float(warped.min()) < 1
    assert float(warped.min(["y", "x"]).max()) < 1 < 498 < float(warped.max(["y", "x"]).min())


def test_rough_terrain_at_the_images_own_resolution(image, rpcs, tmp_path):
    west, south, east, north = positions(image, dem=500).rio.bounds()
    heights = 500 + 150 * (ndimage.gaussian_filter(noise((900, 900)), 2) - 0.5)
    dem = gn.save(
        on_grid(heights, "EPSG:32631", (west - 90.2, south - 90.1, east + 90, north + 90)), tmp_path / "dem.tif"
    )
    check(positions(image, dem=gn.open(dem)), rpcs, dem)


def test_level_ground_and_the_geoid(image):
    grid = positions(image, dem=550.0)
    flat = on_grid(np.full((20, 20), 500.0), "EPSG:4326", (5, 44, 6, 45))
    for geoid in (50, flat / 10):
        np.testing.assert_allclose(
            positions(image, like=grid, dem=flat, geoid=geoid)[:, 99:400, 99:400], grid[:, 99:400, 99:400], atol=2e-3
        )
    with pytest.raises(gn.GeonormError, match="--geoid"):
        gn.warp(image, dem=flat.rio.write_crs("EPSG:4326+5773"))


def test_a_dem_whose_crs_names_a_geoid_that_proj_has(image, tmp_path):
    flat = on_grid(np.full((20, 20), 500.0), "EPSG:4326", (5, 44, 6, 45))
    profile = {"driver": "GTX", "width": 20, "height": 20, "count": 1, "dtype": "float32", "crs": "EPSG:4326"}
    with rasterio.open(tmp_path / "geoid.gtx", "w", transform=rasterio.Affine(1, 0, 0, 0, -1, 50), **profile) as file:
        file.write(np.full((1, 20, 20), 50, "f4"))
    dem = flat.rio.write_crs(pyproj.CRS(f"+proj=longlat +datum=WGS84 +geoidgrids={tmp_path / 'geoid.gtx'}").to_wkt())
    grid = positions(image, dem=550.0)
    np.testing.assert_allclose(
        positions(image, like=grid, dem=dem)[:, 99:400, 99:400], grid[:, 99:400, 99:400], atol=2e-3
    )


@pytest.mark.parametrize("resampling", ["nearest", "bilinear", "cubic"])
def test_lazy_and_the_same_for_any_chunks_and_on_a_cluster(data, image, resampling, no_compute, on_cluster):
    dem = gn.open(data / "rpc" / "N44E005.hgt")
    expected = gn.warp(image, dem=dem, resampling=resampling)
    with no_compute():
        chunked = gn.warp(image.chunk(130), expected, dem=dem.chunk(77), resampling=resampling, chunks=(150, 211))
    with on_cluster():
        found = chunked.values
    np.testing.assert_array_equal(found, expected)


def test_vendors_count_from_zero_or_one(data, image, rpcs, tmp_path):
    def middle(path, **options):
        view = read_geometry(gn.open(path, **options))
        return np.ravel(view.from_ground(np.array(5.195), np.array(44.207), 500.0))

    expected = middle(data / "rpc" / "left_image.tif")
    assert middle(data / "rpc" / "left_image.tif", rpc=data / "rpc" / DIMAP) == pytest.approx(expected, abs=1e-4)
    profile = {"driver": "GTiff", "width": 9, "height": 9, "count": 1, "dtype": "uint8", "rpcs": rpcs}
    with rasterio.open(tmp_path / "a.tif", "w", RPB="YES", RPCTXT="YES", **profile):
        pass
    for sidecar in (None, tmp_path / "a.RPB", tmp_path / "a_RPC.TXT"):
        assert middle(tmp_path / "a.tif", rpc=sidecar) == pytest.approx(expected, abs=1e-4)
    assert read_geometry(gn.open(tmp_path / "a.tif", rpc=data / "orbit" / "rpc_WV1.xml")).rpc.scales[0] > 1000
    (tmp_path / "cut.RPB").write_text((tmp_path / "a.RPB").read_text()[:900])
    with pytest.raises(gn.GeonormError, match=r"cut\.RPB: LINE_\w+ has"):
        gn.open(tmp_path / "a.tif", rpc=tmp_path / "cut.RPB")


@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_a_crop_keeps_its_rpc_through_a_file(image, suffix, tmp_path, rpcs):
    crop = image[100:300, 50:400]
    assert read_geometry(gn.open(gn.save(crop, tmp_path / f"a.{suffix}"))) == read_geometry(crop)
    if suffix == "tif":
        with rasterio.open(tmp_path / "a.tif") as file:
            assert (file.rpcs.line_off, file.rpcs.samp_off) == (rpcs.line_off - 100, rpcs.samp_off - 50)


def test_a_dem_that_cannot_be_right_is_named(image):
    def dem(height, west=5):
        return on_grid(np.full((9, 9), float(height)), "EPSG:4326", (west, 44, west + 1, 45))

    with pytest.raises(gn.GeonormError, match="does not reach under"):
        gn.warp(image, dem=dem(500, west=50))
    with pytest.raises(gn.GeonormError, match="height of 3000 m"):
        gn.warp(image, gn.warp(image, dem=3000), dem=dem(3000)).compute()
    with pytest.raises(gn.GeonormError, match="only with an RPC or raw scans"):
        gn.warp(dem(1), dem=dem(1))
