"""Copy a Zarr store with plain xarray on a local cluster: decompress and compress, with no decoding."""

import sys

import xarray as xr
from distributed import Client

from benchmarks.timing import THREADS

if __name__ == "__main__":
    with Client(n_workers=THREADS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        tree = xr.open_datatree(sys.argv[1], engine="zarr", chunks={}, mask_and_scale=False)
        tree.to_zarr(sys.argv[2], mode="w", zarr_format=2)
