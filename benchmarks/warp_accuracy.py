"""The worst distance from PROJ's positions, ours and GDAL's, found by warping ramps."""

import numpy as np
import rasterio.warp

import geonorm_dask as gn
from tests.support.grids import on_disk_grid, proj_positions, ramps

TARGETS = {
    "whole disk, 0.04 deg": {"crs": "EPSG:4326", "resolution": 0.04},
    "north polar, 4 km": {"crs": "EPSG:3413", "resolution": 4e3, "bounds": (-4e6, -4e6, 4e6, 4e6)},
}


def main():
    source = on_disk_grid(ramps((2784, 2784)), -60, "x")
    for name, grid in TARGETS.items():
        warped = gn.warp(source, **grid)
        truth, peer = proj_positions(source, warped), np.full(warped.shape, np.nan)
        grids = {"src_transform": source.rio.transform(), "dst_transform": warped.rio.transform()}
        grids |= {"src_crs": source.rio.crs, "dst_crs": warped.rio.crs, "dst_nodata": np.nan}
        rasterio.warp.reproject(source.values, peer, resampling=rasterio.warp.Resampling.bilinear, **grids)
        for label, found in (("geonorm", warped.values), ("GDAL", peer)):
            holes = np.count_nonzero(np.isnan(found[0]) & np.isfinite(truth[0]))
            print(f"{name:21} {label:8} worst {np.nanmax(np.hypot(*(found - truth))):.4f} px, {holes} holes")


if __name__ == "__main__":
    main()
