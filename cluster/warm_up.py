"""Compile the usual kernels into their cache, so that a new worker starts at full speed."""

import tempfile
from pathlib import Path

import geonorm_dask as gn

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    raw = gn.simulate(reduction=6, bands=["B09"], faults="pointing,noise,cloud,stripes,lost")
    disk = gn.normalize(gn.open(gn.save(raw, folder / "raw.zarr")))
    disk = gn.open(gn.save(disk, folder / "disk.tif"))
    gn.save(gn.normalize(disk, crs="EPSG:4326", resolution=0.5), folder / "map.zarr")
    strip = gn.simulate("strip", reduction=8, scans=500, bands=["green", "red"], faults="noise,cloud=0.4").compute()
    gn.save(gn.coregister(strip, "green").apply(strip), folder / "strip.zarr")
