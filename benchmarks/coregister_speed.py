"""Tie points beside OpenCV, and a long strip from file to file beside a copy. `--paper` adds a strip of 21 GB."""

import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import cv2
import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

import geonorm_dask as gn
from benchmarks.chain_speed import CLUSTER, GEONORM
from benchmarks.timing import median_seconds, run_measured
from geonorm_dask.core.blocks import measure_windows, tiles
from geonorm_dask.matching.directions import features, match_windows
from tests.support.strips import SENTINEL, Displacer, read

TILE = 896, 704
OFFSETS = {"green": (0, 0), "red": (260, -40), "nir": (-310, 25)}


def tie_points(search):
    cv2.setNumThreads(1)
    base, moving = read(SENTINEL["green"])[:1100, :800], read(SENTINEL["red"])[3:1103, 2:802]
    corners = np.mgrid[32:1000:64, 32:700:64].reshape(2, -1).T

    def opencv():
        for top, left in corners.tolist():
            window = moving[top - search : top + 64 + search, left - search : left + 64 + search]
            cv2.minMaxLoc(cv2.matchTemplate(window, base[top : top + 64, left : left + 64], cv2.TM_CCOEFF_NORMED))

    def ours():
        match_windows(features(base), features(moving), corners, (64, 64), search)

    rates = {
        name: len(corners) / seconds
        for name, seconds in median_seconds({"OpenCV": opencv, "geonorm": ours}, 21).items()
    }
    print(f"search {search}: {rates['geonorm']:.0f} points a second, {rates['geonorm'] / rates['OpenCV']:.2f}x OpenCV")


@cache
def _pattern(name):
    """Real land, mirrored so that it repeats without a seam, and displaced by all but the offset."""
    land = read(SENTINEL[name])[: TILE[0], : TILE[1]]
    land = np.pad(land, ((0, TILE[0]), (0, TILE[1])), "symmetric")
    if name != "green":
        displacer = Displacer(land.shape, offset=(0, 0), stretch=0, seed=len(name))
        rows, columns = displacer.source(*np.indices(land.shape, float))
        land = ndimage.map_coordinates(land, [rows, columns], order=3, mode="grid-wrap")
    return land.clip(0).astype(np.uint16)


def _block(rows, columns, band):
    pattern, (down, right) = _pattern(band), OFFSETS[band]
    return pattern[(rows - down) % pattern.shape[0]].take((columns - right) % pattern.shape[1], axis=1)


def strip(height, width):
    axes = da.arange(height, chunks=1024), da.arange(width, chunks=1024)
    options = {"meta": np.empty((0, 0), "u2"), "align_arrays": False}
    bands = {name: da.blockwise(_block, "ij", axes[0], "i", axes[1], "j", band=name, **options) for name in OFFSETS}
    return xr.Dataset({name: (("y", "x"), pixels, {"_FillValue": 65535}) for name, pixels in bands.items()})


def file_to_file(height, width):
    with tempfile.TemporaryDirectory() as name:
        small, source, out = (Path(name) / part for part in ("small.zarr", "strip.zarr", "out.zarr"))
        gn.save(strip(1500, 1500), small)
        gn.save(strip(height, width), source)
        run_measured([*GEONORM, "coregister", small, "-o", out, *CLUSTER])
        copy = run_measured([sys.executable, "-m", "benchmarks.copying", source, out])[0]
        seconds, peak = run_measured([*GEONORM, "coregister", source, "-o", out, "--base", "green", *CLUSTER])
    print(
        f"{height} x {width}: copy {copy:.1f} s; coregister {seconds:.1f} s, {seconds / copy:.1f}x, {peak / 1e9:.2f} GB"
    )


def lazily(height, width):
    """Made as it is read, and made in jobs as a writer would, but not written."""
    image, start = strip(height, width), time.perf_counter()
    found = gn.coregister(image, "green")
    measured = time.perf_counter()
    for band in found.apply(image).values():
        measure_windows(
            "apply", band.data, lambda pixels, *_: pixels.size, [(tile, None) for tile in tiles(band.shape)]
        )
    print(found)
    print(f"{height} x {width}: {measured - start:.0f} s to measure, {time.perf_counter() - measured:.0f} s to apply")
    print(f"{1e9 * time.process_time() / (height * width):.0f} CPU ns a pixel")


if __name__ == "__main__":
    if "--lazily" in sys.argv:
        lazily(*map(int, sys.argv[-2:]))
    elif "--paper" in sys.argv:
        for size in ((27_800, 12_000), (105_000, 36_000)):
            print(f"{run_measured([sys.executable, '-m', __spec__.name, '--lazily', *size])[1] / 1e9:.2f} GB")
    else:
        for search in (8, 16, 24):
            tie_points(search)
        file_to_file(27_800, 12_000)
