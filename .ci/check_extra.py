"""Use one extra, in an environment that has no other: check_extra.py satpy|s3|http|batch. All is on loopback."""

import os
import runpy
import sys
import tempfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np

import geonorm_dask as gn

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests/stored/1"
VALUES = np.r_[np.nan, 1:48].reshape(6, 8)


def satpy():
    from satpy.readers.core.config import configs_for_reader
    from satpy.readers.core.loading import load_reader

    from tests.support.real import DATA
    from tests.support.vendors import READERS

    for configuration in configs_for_reader(READERS):
        load_reader(configuration)
    if (folder := DATA / "xrit/seviri").is_dir():
        assert 200 < float(gn.open(folder).mean()) < 300
    else:
        print(f"No compressed segment was read: {folder} is absent.")


def s3():
    """The caller has started a server, and set AWS_ENDPOINT_URL and dummy keys."""
    import s3fs

    assert os.environ["AWS_ENDPOINT_URL"].startswith("http://127.0.0.1:")
    s3fs.S3FileSystem().mkdirs("frames", exist_ok=True)
    for name in ("s3://frames/map.tif", "s3://frames/map.zarr"):
        gn.save(gn.open(STORED / "map.tif"), name, overwrite=True)
        np.testing.assert_array_equal(gn.open(name), VALUES)


def http():
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=STORED)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        np.testing.assert_array_equal(gn.open(f"http://127.0.0.1:{server.server_port}/map.nc"), VALUES)
        server.shutdown()


def batch():
    make = runpy.run_path(ROOT / "cluster/slurm.py")["make_cluster"]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with make(scheduler_options=local, shared_temp_directory=tempfile.gettempdir()) as slurm:
        assert "tls://127.0.0.1" in slurm.job_script()


if __name__ == "__main__":
    sys.path.append(str(ROOT))
    {"satpy": satpy, "s3": s3, "http": http, "batch": batch}[sys.argv[1]]()
