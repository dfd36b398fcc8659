"""Registering images that have an RPC or a sensor model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from rasterio.warp import Resampling, reproject

import geonorm_dask as gn
from geonorm_dask.geometry.metadata import read_geometry, with_geometry
from geonorm_dask.service.demo import error_against_truth
from tests.support.grids import on_grid
from tests.support.raw import flight_of
from tests.support.scenes import misfits, rms, spoiled, waves
from tests.support.sensors import as_swath, bow_tie_swath


@pytest.fixture(scope="module")
def pleiades(data, tmp_path_factory):
    """The real image, a DEM with a hill added, and its orthoimage over that by GDAL."""
    image = gn.open(data / "rpc/left_image.tif", rpc=next(data.glob("rpc/RPC_PHR1B*"))).compute()
    srtm = gn.open(data / "rpc/N44E005.hgt")
    like = gn.warp(image, dem=srtm)
    west, south, east, north = like.rio.bounds()
    dem = gn.warp(
        srtm,
        crs=like.rio.crs,
        resolution=2,
        bounds=(west - 200, south - 200, east + 200, north + 200),
        resampling="cubic",
    ).compute()
    hill = 8 * np.exp(-((dem.y - like.y.mean()) ** 2 + (dem.x - like.x.mean()) ** 2) / 40**2)
    path = gn.save(dem.copy(data=(dem + hill).values), tmp_path_factory.mktemp("dem") / "dem.tif", dtype="float32")
    ortho = np.full(like.shape, np.nan, "f4")
    options = {
        "src_crs": "EPSG:4326",
        "dst_crs": like.rio.crs,
        "dst_transform": like.rio.transform(),
        "dst_nodata": np.nan,
    }
    with rasterio.Env():
        reproject(
            image.values,
            ortho,
            rpcs=read_geometry(image).georeferencing()["rpcs"],
            resampling=Resampling.cubic,
            RPC_DEM=str(path),
            tolerance=0,
            **options,
        )
    return image, dem, hill, like.copy(data=ortho)


def misplaced(image):
    view = read_geometry(image)
    offsets = np.add(view.rpc.offsets, (17, -11, 0, 0, 0))
    return with_geometry(image, replace(view, rpc=replace(view.rpc, offsets=tuple(offsets))))


def test_the_rpc_takes_the_offset_and_the_dem_the_hill(pleiades):
    image, dem, hill, reference = pleiades
    wrong = misplaced(image)
    found = gn.register(wrong, reference, dem=dem)
    assert rms(misfits(reference, found.apply(wrong, reference))) < 0.1
    left = (found.height_correction(reference) - hill.interp(x=reference.x, y=reference.y).values)[80:-80, 80:-80]
    assert float(left.std()) < 0.4
    ground = gn.ground_model(image, height=500).to_ground(250, 250)
    assert (
        np.hypot(*np.subtract(gn.ground_model(found.georeference(wrong), height=500).from_ground(*ground), 250)) < 0.5
    )


def test_a_raw_strip_gets_its_pointing_corrected():
    options = {"reduction": 4, "scans": 700, "bands": ["red"]}
    reference = gn.warp(gn.simulate("strip", faults="cloud=0.4", **options)["multispectral/red"]).compute()
    raw = gn.simulate("strip", faults="pointing=0.03,noise,cloud=0.4", **options).compute()
    band = raw["multispectral/red"]
    mended = gn.register(band, reference, model="affine").georeference(raw)
    assert error_against_truth(raw, "red") > 10
    assert error_against_truth(mended, "red") < 0.15


def checkered(longitude, latitude):
    """A texture that is known at every place."""
    waves = np.random.default_rng(1).normal(0, 1, (60, 3)) * (70, 70, 9)
    return sum(np.sin(east * longitude + north * latitude + phase) for east, north, phase in waves)


def steps_of(image):
    return [line.split(": ")[1].split()[0].rstrip(",") for line in image.attrs["history"].splitlines()]


def test_a_swath_is_registered_in_one_resampling(on_cluster):
    longitude, latitude = bow_tie_swath((256, 256), widest=35)
    swath = as_swath(checkered(longitude, latitude), longitude + 0.03, latitude - 0.02)
    x, y = np.meshgrid(8 + (np.arange(600) + 0.5) / 150, 43 - (np.arange(600) + 0.5) / 150)
    found = gn.register(swath, on_grid(checkered(x, y), "EPSG:4326", (8, 39, 12, 43)))
    placed = found.apply(swath.copy(data=longitude).chunk(100), resampling="bilinear")
    assert steps_of(placed) == ["warp", "register"]
    with on_cluster():
        assert float(abs(placed - placed.x).compute().quantile(0.99)) < 0.1 * 0.007
    assert float(abs(found.georeference(swath).latitude - latitude).compute().median()) < 0.05 * 0.007


def test_the_bands_of_a_swath_are_brought_together_in_one_resampling():
    longitude, latitude = bow_tie_swath((256, 256), scan=1, widest=35)
    moved = [part[3:, :-5] for part in (longitude, latitude)]
    base = [part[:-3, 5:] for part in (longitude, latitude)]
    bands = xr.Dataset({"a": as_swath(checkered(*base), *base), "b": as_swath(checkered(*moved), *base)})
    found = gn.coregister(bands, "a")
    # Each pixel of b is its own number, so any blending before the last step would show.
    numbered = bands.assign(b=bands.b.copy(data=np.arange(bands.b.size, dtype=float).reshape(bands.b.shape)))
    assert np.nanmax(found.apply(numbered, crs="EPSG:4326", resampling="nearest").b.values % 1) == 0
    placed = found.apply(bands.assign(b=bands.b.copy(data=moved[0])), crs="EPSG:4326", resampling="bilinear").b
    assert placed.notnull().mean() > 0.3
    assert float(abs(placed - placed.x).compute().quantile(0.95)) < 0.1 * 0.007


def surveyed_on(image, dem, pixels):
    """Ground points for these pixels, by GDAL's RPC at heights of our choosing."""
    heights = float(dem.mean()) + np.linspace(-30, 30, len(pixels))
    with rasterio.transform.RPCTransformer(
        read_geometry(image).georeferencing()["rpcs"], RPC_PIXEL_ERROR_THRESHOLD=1e-4
    ) as rpc:
        longitudes, latitudes = rpc.xy(*pixels.T, zs=heights)
    return {"row": pixels[:, 0], "column": pixels[:, 1], "lon": longitudes, "lat": latitudes, "height": heights}


def test_control_points_correct_an_rpc(pleiades):
    image, dem, _, reference = pleiades
    pixels = np.random.default_rng(0).uniform(20, 480, (12, 2))
    wrong = misplaced(image)
    control, checks = surveyed_on(image, dem, pixels[:4]), surveyed_on(image, dem, pixels[4:])
    with pytest.warns(gn.GeonormWarning, match="Give --dem"):
        found = gn.register(wrong, gcps=control, check_points=checks).to_dict()["check_points"]
    assert found["rmse"] < 0.02 < 9 < found["rmse_before"]
    placed = gn.register(wrong, gcps=control, dem=dem).apply(wrong, reference)
    assert rms(misfits(gn.warp(image, reference, dem=dem, resampling="cubic"), placed)) < 0.03


def test_control_points_correct_raw_scans_and_a_swath():
    options = {"reduction": 8, "scans": 400}
    raw = gn.simulate("strip", bands=["red"], faults="pointing=0.03", **options)["multispectral/red"]
    pixels = np.random.default_rng(0).uniform(0, np.subtract(raw.shape, 1), (16, 2))
    ground = flight_of("strip", faults="pointing=0.03", **options).ground("red", *pixels.T)
    points = pd.DataFrame({"row": pixels[:, 0], "column": pixels[:, 1], "lon": ground[0], "lat": ground[1]})
    found = gn.register(raw, gcps=points[:6], check_points=points[6:]).to_dict()["check_points"]
    assert found["rmse_pixels"] < 0.1 and found["rmse_before"] > 30 * found["rmse"]
    longitude, latitude = bow_tie_swath((128, 128), widest=35)
    rows, columns = np.random.default_rng(1).integers(0, 128, (2, 5))
    points = {"row": rows, "column": columns, "lon": longitude[rows, columns], "lat": latitude[rows, columns]}
    swath = as_swath(0 * longitude, longitude + 0.03, latitude - 0.02)
    assert float(abs(gn.register(swath, gcps=points).georeference(swath).latitude - latitude).max()) < 5e-4


@pytest.mark.filterwarnings("ignore:With the model")
def test_a_raw_pass_needs_no_dem(data):
    with pytest.warns(gn.GeonormWarning, match="TLE"):
        raw = gn.open(data / "passes/meteor_202606181134", bands=1)[100:340, 660:900].compute()
    reference = gn.warp(raw, resolution=0.015, crs="EPSG:4326").compute()
    reference = spoiled(reference, waves(size=0.25))
    placed = gn.register(raw, reference).apply(raw, reference)
    assert np.nanmedian(misfits(reference, placed)) < 1


def test_scenes_with_an_rpc_go_into_a_mosaic(pleiades, tmp_path):
    image, dem, _, reference = pleiades
    wrong = misplaced(image)
    gn.update_mosaic(tmp_path / "m", reference)
    assert gn.update_mosaic(tmp_path / "m", wrong, dem=dem)["registration"]["model"] == "sensor and heights"
    assert rms(misfits(reference, gn.warp(gn.open(tmp_path / "m"), reference))) < 0.2
