"""Large inputs for the file-to-file benchmarks. They are kept if GEONORM_BENCHMARK_FILES names a folder."""

import os
import tempfile
from contextlib import nullcontext
from pathlib import Path

import cv2
import numpy as np
import rasterio
from PIL import Image
from rasterio.transform import from_bounds

from tests.support.real import DATA

GEOS = "+proj=geos +lon_0=-75 +h=35786023 +ellps=GRS80 +sweep=x"
HALF = 5_434_894.9


def scratch():
    kept = os.environ.get("GEONORM_BENCHMARK_FILES")
    return nullcontext(kept) if kept else tempfile.TemporaryDirectory()


def enlarged_disk(folder, times):
    """The real 2712 x 2712 picture of GOES-16, as 12-bit counts in a tiled and compressed GeoTIFF with no nodata."""
    if (path := Path(folder, f"disk{times}.tif")).exists():
        return path
    with Image.open(next(DATA.glob("disks/GOES16*20200726*"))) as picture:
        counts = np.asarray(picture.convert("L")).astype(np.uint16) * 16
    counts = cv2.resize(counts, None, fx=times, fy=times, interpolation=cv2.INTER_LINEAR)
    size = len(counts)
    profile = {"width": size, "height": size, "count": 1, "dtype": "uint16", "crs": GEOS, "tiled": True}
    profile |= {"transform": from_bounds(-HALF, -HALF, HALF, HALF, size, size), "blockxsize": 512, "blockysize": 512}
    with rasterio.open(path, "w", driver="GTiff", compress="deflate", predictor=2, zlevel=1, **profile) as file:
        file.write(counts, 1)
    return path
