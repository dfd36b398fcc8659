"""Registering images that have an RPC or a sensor model."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
from rasterio.warp import Resampling, reproject

import geonorm_dask as gn
from geonorm_dask.geometry.metadata import read_geometry, with_geometry
from geonorm_dask.io.readers.rpc_files import rpc_for_gdal
from geonorm_dask.service.demo import error_against_truth
from tests.support.scenes import misfits, rms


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
            rpcs=rpc_for_gdal(read_geometry(image)),
            resampling=Resampling.cubic,
            RPC_DEM=str(path),
            tolerance=0,
            **options,
        )
    return image, dem, hill, like.copy(data=ortho)


def test_the_rpc_takes_the_offset_and_the_dem_the_hill(pleiades):
    image, dem, hill, reference = pleiades
    view = read_geometry(image)
    offsets = np.add(view.rpc.offsets, (17, -11, 0, 0, 0))
    wrong = with_geometry(image, replace(view, rpc=replace(view.rpc, offsets=tuple(offsets))))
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
