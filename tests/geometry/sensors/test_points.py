"""Scattered control points, against GDAL."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.transform import GCPTransformer
from rasterio.warp import Resampling, reproject
from scipy.interpolate import RBFInterpolator

import geonorm_dask as gn
from tests.support.commands import geonorm
from tests.support.grids import noise, ramps

pytestmark = pytest.mark.filterwarnings("ignore:The fit misses")

METHODS = {
    "auto": {},
    "affine": {"MAX_GCP_ORDER": 1},
    "cubic": {"MAX_GCP_ORDER": 3},
    "thin-plate": {"SRC_METHOD": "GCP_TPS"},
}


def write(path, points, crs, shape=(124, 133)):
    profile = {"height": shape[0], "width": shape[1], "count": 2, "dtype": "float64"}
    with rasterio.open(path, "w", gcps=points, crs=crs, **profile) as file:
        file.write(ramps(shape))
    return path


def made_up(count, west=5e5, size=30.0):
    rows, columns = noise((2, count), 3).astype(float) * [[124], [133]]
    x, y = west + size * (columns + 0.2 * rows + 1e-3 * rows**2), size * (500 - rows + np.sin(columns / 30))
    return [GroundControlPoint(*point) for point in np.column_stack([rows, columns, x, y]).tolist()]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("source", ["australia", "made up"])
def test_pixels_land_where_gdal_puts_them(method, source, data, tmp_path, on_cluster):
    with rasterio.open(data / "gcp" / "australia.tif") as file:
        points, crs = file.gcps if source == "australia" else (made_up(14), "EPSG:32633")
    warped = gn.warp(gn.open(write(tmp_path / "a.tif", points, crs), geometry=method), crs=crs)
    expected = np.full(warped.shape, np.nan)
    options = {"resampling": Resampling.bilinear, "XSCALE": 1, "YSCALE": 1, "dst_nodata": np.nan, **METHODS[method]}
    # Along rows of over five pixels rasterio lets GDAL approximate, by up to an eighth of a pixel.
    for left in range(0, warped.shape[-1], 4):
        part = expected[..., left : left + 4].copy()
        place = warped.rio.transform() * Affine.translation(left, 0)
        reproject(ramps((124, 133)), part, gcps=points, src_crs=crs, dst_crs=crs, dst_transform=place, **options)
        expected[..., left : left + 4] = part
    inside = (np.abs(expected - [[[61.5]], [[66]]]) < [[[59]], [[64]]]).all(axis=0)
    assert inside.mean() > 0.4
    assert np.abs(warped.values - expected)[:, inside].max() < 0.05


@pytest.mark.parametrize("method", ["polynomial", "thin-plate"])
@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_the_points_and_the_method_outlive_cropping_and_saving(method, suffix, data, tmp_path):
    path = data / "gcp" / "australia.tif"
    with rasterio.open(path) as file, GCPTransformer(file.gcps[0]) as gdal:
        table = np.array([(point.row, point.col, point.x, point.y) for point in file.gcps[0]])
        # rasterio's own spline is fitted the other way round from that of GDAL's warper.
        spline = RBFInterpolator(table[:, :2], table[:, 2:])([(50.5, 60.5)])[0]
        expected = gdal.xy(50, 60) if method == "polynomial" else tuple(spline)
    back = gn.open(saved := gn.save(gn.open(path, geometry=method)[20:, 10::2], tmp_path / f"a.{suffix}"))
    assert gn.ground_model(back).to_ground(30, 25) == pytest.approx(expected, abs=1e-7)
    if suffix == "tif" and method == "polynomial":
        with rasterio.open(saved) as file, GCPTransformer(file.gcps[0]) as gdal:
            assert (len(file.gcps[0]), gdal.xy(30, 25)) == (24, pytest.approx(expected, abs=1e-7))
        rasterio.shutil.copy(f"vrt://{saved}?srcwin=5,10,40,40", tmp_path / "crop.tif", driver="GTiff")
        assert gn.ground_model(gn.open(tmp_path / "crop.tif")).to_ground(20, 20) == pytest.approx(expected, abs=1e-7)


def test_points_on_both_sides_of_the_antimeridian(tmp_path):
    whole = made_up(12, 179.5, 0.01)
    wrapped = [GroundControlPoint(point.row, point.col, (point.x + 180) % 360 - 180, point.y) for point in whole]
    first, second = (
        gn.warp(gn.open(write(tmp_path / f"{n}.tif", p, "EPSG:4326"))) for n, p in enumerate((whole, wrapped))
    )
    assert first.notnull().mean() > 0.4
    np.testing.assert_allclose(first, second, atol=1e-6)


def test_the_command_and_what_it_refuses(data, tmp_path):
    path = data / "gcp" / "australia.tif"
    assert "24 control points, polynomial" in geonorm("info", path).stdout
    assert geonorm("warp", path, "--geometry", "thin-plate", "-o", tmp_path / "a.tif").exit_code == 0
    assert "has no RPC" in geonorm("warp", path, "--geometry", "rpc", "-o", tmp_path / "b.tif").stderr
    few = write(tmp_path / "few.tif", made_up(5), "EPSG:32633")
    with pytest.raises(gn.GeonormError, match="5 control points are too few"):
        gn.open(few, geometry="cubic")
    with pytest.warns(gn.GeonormWarning, match="not placed"):
        gn.open(write(tmp_path / "two.tif", made_up(2), "EPSG:32633"))
    (points := made_up(12))[3].x += 900
    with pytest.warns(gn.GeonormWarning, match="misses the control points"):
        gn.open(write(tmp_path / "blunder.tif", points, "EPSG:32633"))
