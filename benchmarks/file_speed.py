"""`geonorm warp` from GeoTIFF to cloud-optimised GeoTIFF, beside GDAL and odc-geo. Each has two threads."""

import sys
from pathlib import Path

from benchmarks.timing import THREADS, run_measured

BOUNDS = (-135, -60, -15, 60)
COG = {"driver": "COG", "compress": "deflate", "level": 1, "predictor": "yes", "num_threads": THREADS}


def gdal_copy(source, target, _side):
    """No warp at all."""
    import rasterio.shutil

    rasterio.shutil.copy(source, target, resampling="average", **COG)


def gdal_warp(source, target, side):
    """What `gdalwarp -multi -of COG` does: a warp into a plain tiled file, and a copy of that."""
    import rasterio
    from rasterio.warp import Resampling, reproject

    profile = {"width": side, "height": side, "count": 1, "dtype": "uint16", "crs": "EPSG:4326", "tiled": True}
    profile["transform"] = rasterio.transform.from_bounds(*BOUNDS, side, side)
    with rasterio.open(source) as disk, rasterio.open(plain := f"{target}.plain.tif", "w", **profile) as file:
        reproject(rasterio.band(disk, 1), rasterio.band(file, 1), resampling=Resampling.bilinear, num_threads=THREADS)
    gdal_copy(plain, target, side)
    Path(plain).unlink()


def odc_geo(source, target, side):
    """Its writer on our warp, since its own Dask warp fails on a disk's corners."""
    from odc.geo.cog import save_cog_with_dask

    import geonorm_dask as gn

    warped = gn.warp(gn.open(source), crs="EPSG:4326", resolution=120 / side, bounds=BOUNDS)
    warped = warped.fillna(65535).round().astype("uint16").assign_attrs(nodata=65535)
    options = {"compression": "deflate", "level": 1, "blocksize": [512], "overview_resampling": "average"}
    save_cog_with_dask(warped, target, stats=False, **options).compute()


PEERS = {peer.__name__: peer for peer in (gdal_copy, gdal_warp, odc_geo)}


def compare(source, target, side, repeats):
    grid = ["--crs", "EPSG:4326", "--resolution", 120 / side, "--bounds", *BOUNDS]
    commands = {"geonorm": ["geonorm_dask", "warp", source, *grid, "-o", target, "--quiet"]}
    commands |= {name: [__spec__.name, name, source, target, side] for name in PEERS}
    figures = {name: [] for name in commands}
    for name, command in [*commands.items()] * repeats:
        figures[name].append((*run_measured([sys.executable, "-m", *command]), target.stat().st_size))
        target.unlink()
    for name, (seconds, peak, size) in ((name, min(runs)) for name, runs in figures.items()):
        ratio = min(figures["geonorm"])[0] / seconds
        print(f"{side}: {name:10} {seconds:5.1f} s (ours {ratio:.2f}x), {peak / 1e9:.2f} GB, file {size / 1e6:.0f} MB")


def main():
    from benchmarks.scenes import enlarged_disk, scratch

    with scratch() as folder:
        for times, repeats in ((1, 3), (8, 1)):  # the first is also the warm-up
            compare(enlarged_disk(folder, times), Path(folder, "map.tif"), 3000 * times, repeats)


if __name__ == "__main__":
    PEERS[sys.argv[1]](*sys.argv[2:4], int(sys.argv[4])) if len(sys.argv) > 1 else main()
