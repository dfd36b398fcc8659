"""Navigating a real 2712 x 2712 disk, beside GDAL warping that disk to 6000 x 6000."""

import os
import tempfile
import time

import dask

import geonorm_dask as gn
from benchmarks.timing import THREADS, median_seconds
from benchmarks.warp_speed import gdal, make_disk
from geonorm_dask.navigation.coast import landmarks
from tests.support.real import open_real


def main():
    scene = open_real("GOES-16, day")
    disk = make_disk(2712).copy(data=scene.values)

    def from_the_disk_cache():
        landmarks._cached.cache_clear()
        gn.navigate(scene)

    with dask.config.set(scheduler="threads", num_workers=THREADS), tempfile.TemporaryDirectory() as cache:
        gn.navigate(open_real("GK-2A"))  # loads the kernels and the shorelines
        os.environ["GEONORM_CACHE"], start = cache, time.perf_counter()
        gn.navigate(scene)
        first = time.perf_counter() - start
        contenders = {
            "GDAL, bilinear": lambda: gdal(disk, "bilinear"),
            "landmarks in memory": lambda: gn.navigate(scene),
        }
        seconds = median_seconds({**contenders, "landmarks on disk": from_the_disk_cache}, repeats=7)
    for name, value in {**seconds, "landmarks not yet drawn": first}.items():
        print(f"{name:24} {value:5.2f} s  {value / seconds['GDAL, bilinear']:.2f} of GDAL's time")


if __name__ == "__main__":
    main()
