"""A swath beside pyresample's Dask EWA, and an RPC with a DEM beside GDAL."""

import warnings

import dask
import numpy as np
import rasterio.warp
import xarray as xr
from pyresample import AreaDefinition, SwathDefinition
from pyresample.ewa import DaskEWAResampler

import geonorm_dask as gn
from benchmarks.timing import THREADS, median_seconds
from geonorm_dask.geometry.metadata import read_geometry, with_geometry
from geonorm_dask.geometry.sensors.rpc import RpcView
from tests.support.grids import noise
from tests.support.real import DATA
from tests.support.sensors import bow_tie_swath


def report(label, contenders):
    (peer, theirs), (_, ours) = median_seconds(contenders, repeats=3).items()
    print(f"{label:34} {peer} {theirs:.2f} s, geonorm {ours:.2f} s: {theirs / ours:.1f}x")


def swath(crs, rough=0.0):
    """4096 x 3200 in scans of 16 lines, onto a grid of its own resolution. `rough` pixels stand for relief."""
    longitude, latitude = bow_tie_swath((4096, 3200), pixel=0.003)
    lazy = [
        xr.DataArray(part.astype("f4"), dims=("y", "x")).chunk({"y": 1024})
        for part in (longitude + rough * 0.003 * noise(longitude.shape), latitude)
    ]
    source = SwathDefinition(*(part.persist() for part in lazy))
    image = (
        xr.DataArray(noise(source.shape), dims=("y", "x"), attrs={"area": source, "rows_per_scan": 16})
        .chunk({"y": 1024})
        .persist()
    )
    grid = gn.warp(image, crs=crs)
    area = AreaDefinition("map", "", "", crs, grid.shape[1], grid.shape[0], grid.rio.bounds())
    contenders = {
        "EWA": lambda: DaskEWAResampler(source, area).resample(image, rows_per_scan=16).values,
        "geonorm": lambda: gn.warp(image, area).values,
    }
    report(f"{'rough ' * bool(rough)}swath to {crs} {grid.shape}", contenders)


def rpc():
    """4000 x 4000 of the real Pleiades model, over SRTM."""
    dem_path = DATA / "rpc" / "N44E005.hgt"
    view = RpcView(read_geometry(gn.open(DATA / "rpc" / "left_image.tif")).rpc, (4000, 4000), (15000.0, 15000.0))
    image, dem = with_geometry(xr.DataArray(noise(view.shape), dims=("y", "x")), view), gn.open(dem_path)
    grid = gn.warp(image, dem=dem, resolution=0.5)
    options = {
        "rpcs": view.georeferencing()["rpcs"],
        "src_crs": "EPSG:4326",
        "dst_crs": grid.rio.crs,
        "dst_transform": grid.rio.transform(),
    }
    options |= {"resampling": rasterio.warp.Resampling.bilinear, "num_threads": THREADS, "RPC_DEM": str(dem_path)}
    contenders = {
        "GDAL": lambda: rasterio.warp.reproject(image.values, np.empty(grid.shape, "f4"), **options),
        "geonorm": lambda: gn.warp(image, grid, dem=dem).values,
    }
    report(f"RPC with a DEM {grid.shape}", contenders)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with dask.config.set(scheduler="threads", num_workers=THREADS):
        swath("EPSG:4326")
        swath("EPSG:32632")
        swath("EPSG:32632", rough=0.1)
        rpc()
