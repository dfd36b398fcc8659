"""`geonorm normalize` and `geonorm warp`, file to file, on a 22,272 x 22,272 disk and on a tenth of its pixels."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import from_bounds

from benchmarks.timing import run_measured

GEOS = "+proj=geos +lon_0=0 +h=35785831 +datum=WGS84"
HALF = 5.568e6
SIZES = (7043, 22272)


def write_disk(path, size):
    """Ten-bit counts: smooth weather and noise on the Earth, and noise in space."""
    profile = {"width": size, "height": size, "count": 1, "dtype": "uint16", "crs": GEOS, "tiled": True}
    profile |= {"transform": from_bounds(-HALF, -HALF, HALF, HALF, size, size), "compress": "zstd", "zstd_level": 1}
    axis = ((np.arange(size) + 0.5) * 2 / size - 1).astype(np.float32) * HALF / 35785831
    random = np.random.default_rng(0)
    with rasterio.open(path, "w", driver="GTiff", **profile) as file:
        for top in range(0, size, 512):
            y, x = axis[top : top + 512, None] + 1e-3, axis
            earth = (np.tan(x) / 0.15304) ** 2 + (np.tan(y) / np.cos(x) / 0.15253) ** 2 < 1
            values = 20 + earth * (500 + 200 * np.sin(300 * x) * np.cos(200 * y))
            counts = values.astype(np.uint16) + random.integers(0, 8, earth.shape, np.uint16)
            file.write(counts, 1, window=((top, top + len(counts)), (0, size)))


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, figures = Path(name), {}
        for size in (1000, *SIZES):  # the first is the warm-up
            write_disk(folder / "disk.tif", size)
            commands = {
                "warp": ["warp", "--crs", "EPSG:4326", "--resolution", 163 / size],
                "normalize": ["normalize", "--navigate", "limb"],
            }
            for label, command in commands.items():
                output = ["-o", folder / "map.tif", "--overwrite", "--quiet"]
                figures[label, size] = run_measured(
                    [sys.executable, "-m", "geonorm_dask", *command, folder / "disk.tif", *output]
                )
    for label in commands:
        (small, _), (large, peak) = (figures[label, size] for size in SIZES)
        print(f"{label:10} {small:5.1f} s, then {large:5.1f} s ({large / small:.1f}x), peak {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
