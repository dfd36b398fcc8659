"""A 5424 x 5424 disk in memory to 6000 x 6000 of 0.02 degrees, beside GDAL, pyresample and odc-geo."""

import sys
import warnings

import dask
import numpy as np
import odc.geo.xr
import rasterio.warp
import rioxarray  # noqa: F401  (registers the .rio accessor)
import xarray as xr
from odc.geo.geobox import GeoBox
from pyresample import AreaDefinition
from pyresample.gradient import ResampleBlocksGradientSearchResampler
from rasterio.transform import from_bounds

import geonorm_dask as gn
from benchmarks.timing import THREADS, median_seconds

GEOS = "+proj=geos +lon_0=-75 +h=35786023 +sweep=x +ellps=GRS80"
EXTENT = 5434894.885
BOUNDS = (-135, -60, -15, 60)
SIZE = 6000
TARGET = from_bounds(*BOUNDS, SIZE, SIZE)


def make_disk(size=5424):
    """Noise on the Earth and NaN in space, as in a GOES ABI file."""
    axis = (np.arange(size) + 0.5) * 2 * EXTENT / size - EXTENT
    values = np.random.default_rng(0).random((size, size), dtype=np.float32)
    values[np.hypot(*np.meshgrid(axis, axis)) > EXTENT] = np.nan
    return xr.DataArray(values, dims=("y", "x"), coords={"y": -axis, "x": axis}).rio.write_crs(GEOS)


def ours(disk, method):
    return gn.warp(disk, crs="EPSG:4326", resolution=0.02, bounds=BOUNDS, resampling=method).values


def gdal(disk, method):
    """No nodata value is declared, which lets GDAL take its fastest kernels."""
    return rasterio.warp.reproject(
        disk.values,
        np.empty((SIZE, SIZE), np.float32),
        src_transform=disk.rio.transform(),
        src_crs=GEOS,
        dst_transform=TARGET,
        dst_crs="EPSG:4326",
        resampling=rasterio.warp.Resampling[method],
        num_threads=THREADS,
    )


def gradient_search(disk):
    source = AreaDefinition("disk", "", "", GEOS, *disk.shape, (-EXTENT, -EXTENT, EXTENT, EXTENT))
    target = AreaDefinition("map", "", "", "EPSG:4326", SIZE, SIZE, BOUNDS)
    resampler = ResampleBlocksGradientSearchResampler(source, target)
    resampler.precompute()
    return resampler.compute(disk, method="bilinear").values


def odc_geo(disk, method):
    """With NumPy input: its Dask path fails on a grid whose corners are in space."""
    return odc.geo.xr.xr_reproject(
        disk, GeoBox((SIZE, SIZE), TARGET, "EPSG:4326"), resampling=method, num_threads=THREADS
    ).values


def main(peers=True):
    warnings.simplefilter("ignore")
    disk = make_disk()
    chunked = disk.chunk(2048).persist()
    with dask.config.set(scheduler="threads", num_workers=THREADS):
        for method in ("bilinear", "cubic"):
            contenders = {
                "GDAL": lambda method=method: gdal(disk, method),
                "geonorm, NumPy input": lambda method=method: ours(disk, method),
                "geonorm, Dask input": lambda method=method: ours(chunked, method),
            }
            seconds = median_seconds(contenders, repeats=7)
            if peers:
                slow = {"odc-geo": lambda method=method: odc_geo(disk, method)}
                if method == "bilinear":
                    slow["pyresample gradient search"] = lambda: gradient_search(chunked)
                seconds |= median_seconds(slow, repeats=2)
            for name, value in seconds.items():
                print(f"{method:9} {name:27} {value:7.3f} s  {seconds['GDAL'] / value:5.2f}x GDAL")


if __name__ == "__main__":
    main(peers="--gdal-only" not in sys.argv)
