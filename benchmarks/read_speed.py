"""A GeoTIFF of 120 bands, read whole, beside rasterio. Both have two threads."""

import tempfile
from pathlib import Path

import dask
import numpy as np
import rasterio

import geonorm_dask as gn
from benchmarks.timing import THREADS, median_seconds

LAYOUTS = {
    "tiles, by pixel": {"tiled": True, "compress": "deflate"},
    "strips, by pixel": {"compress": "deflate"},
    "tiles, by band": {"tiled": True, "compress": "deflate", "interleave": "band"},
    "uncompressed, by pixel": {},
}


def with_rasterio(path):
    with rasterio.open(path, num_threads=THREADS) as file:
        return file.read(out_dtype="float32")


def main():
    counts = np.random.default_rng(0).integers(1000, 1256, (120, 1024, 1024), np.uint16)
    profile = {"count": 120, "height": 1024, "width": 1024, "dtype": "uint16", "crs": "EPSG:32633"}
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=THREADS):
        path = Path(folder, "cube.tif")
        for name, layout in LAYOUTS.items():
            with rasterio.open(path, "w", transform=rasterio.Affine.scale(30, -30), **profile, **layout) as file:
                file.write(counts)
            times = median_seconds({"ours": lambda: gn.open(path).values, "rasterio": lambda: with_rasterio(path)}, 3)
            print(f"{name}: {times['ours']:.2f} s, {times['ours'] / times['rasterio']:.2f} of rasterio's time")


if __name__ == "__main__":
    main()
