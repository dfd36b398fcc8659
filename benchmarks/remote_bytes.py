"""Bytes that an S3 server on loopback sends while a GeoTIFF of about 79 MB is opened, and while it is read."""

import tempfile
from contextlib import nullcontext
from pathlib import Path

import dask
import numpy as np
from distributed import Client, LocalCluster

import geonorm_dask as gn
from benchmarks.timing import THREADS
from tests.support.geotiffs import LAYOUTS, write_noise
from tests.support.servers import put, s3_server


def cost(server, work):
    server.sent, server.requests = 0, []
    return work(), server.sent, len(server.requests)


if __name__ == "__main__":
    dask.config.set(num_workers=THREADS)
    with (
        tempfile.TemporaryDirectory() as folder,
        s3_server() as server,
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
    ):
        for name, (count, options) in LAYOUTS.items():
            values = write_noise(path := Path(folder, "a.tif"), round(6280 / count**0.5), count, **options)
            address, size = put(server, "a.tif", path), path.stat().st_size
            for where in ("threads", "2 processes"):
                with nullcontext() if where == "threads" else Client(cluster):
                    image, opening, _ = cost(server, lambda address=address: gn.open(address))
                    found, reading, requests = cost(server, image.compute)
                np.testing.assert_array_equal(found, values)
                print(
                    f"{name}, {size / 1e6:.0f} MB, {where}: opening {opening / 1e3:.0f} kB, "
                    f"reading {reading / size:.3f} times the file in {requests} requests"
                )
