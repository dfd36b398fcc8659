"""The real pair from file to file beside one GDAL reprojection of it, and the memory for larger scenes."""

import resource
import sys
import tempfile
from pathlib import Path

import geonorm_dask as gn
from benchmarks.chain_speed import GEONORM
from benchmarks.coregister_speed import strip
from benchmarks.timing import run_measured
from tests.support.grids import on_grid
from tests.support.real import DATA

GDAL = """
import sys, rasterio, rasterio.vrt, rasterio.shutil
with rasterio.open(sys.argv[1]) as file, rasterio.vrt.WarpedVRT(file, crs="EPSG:32632", resampling=2) as warped:
    rasterio.shutil.copy(warped, sys.argv[2], driver="GTiff", tiled=True, compress="deflate")
"""


def cpu_seconds(command):
    """The least of three runs, of which the first warms the caches."""
    found = []
    for _ in range(3):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        run_measured(command)
        found.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    return min(found)


def stored_pair(folder, side):
    """The paths of an image and its reference."""
    bands = strip(side, side)
    for name, shift in (("green", 0), ("red", 2500)):
        # The pattern repeats, so the georeferencing must be nearly right.
        pixels = bands[name].data
        image = on_grid(
            pixels, "EPSG:32633", (shift / 7, shift, shift / 7 + 10 * side, shift + 10 * side)
        ).assign_attrs(_FillValue=65535)
        gn.save(image, folder / f"{name}{side}.zarr", overwrite=True)
    return folder / f"red{side}.zarr", folder / f"green{side}.zarr"


def memory(folder, side):
    moving, reference = stored_pair(folder, side)
    command = ["register", moving, "--reference", reference, "-o", folder / "out.zarr"]
    seconds, peak = run_measured([*GEONORM, *command, "--overwrite", "--quiet"])
    print(f"{side} x {side}: {seconds:.0f} s, {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    moving, reference = (next(DATA.glob(f"pair/{name}*")) for name in ("tgt", "ref"))
    with tempfile.TemporaryDirectory() as name:
        out = Path(name) / "out.tif"
        theirs = cpu_seconds([sys.executable, "-c", GDAL, moving, out])
        ours = cpu_seconds(
            [*GEONORM, "register", moving, "--reference", reference, "-o", out, "--overwrite", "--quiet"]
        )
        print(f"GDAL {theirs:.1f} CPU s; register {ours:.1f}, {ours / theirs:.1f}x")
        for side in (3000, 9500, 19_000):
            memory(Path(name), side)
