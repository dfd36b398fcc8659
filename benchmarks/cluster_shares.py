"""How much of the CPU time that a larger scene adds goes to the client and the scheduler, which cannot be shared out.

The scheduler and two workers have processes of their own, and their idle use is taken off.
"""

import shutil
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from distributed import Client, SubprocessCluster

import geonorm_dask as gn
from benchmarks.coregister_speed import strip
from benchmarks.register_speed import stored_pair
from benchmarks.scenes import enlarged_disk, scratch

BOUNDS = (-135, -60, -15, 60)


def _scheduler(dask_scheduler):
    return time.process_time(), dask_scheduler.n_tasks


def _worker(dask_worker):
    return time.process_time(), dask_worker.transfer_outgoing_bytes_total


def _readings(client):
    own, tasks = client.run_on_scheduler(_scheduler)
    theirs, sent = map(sum, zip(*client.run(_worker).values(), strict=True))
    return np.array([time.perf_counter(), time.process_time(), own, theirs, tasks, sent])


def used(client, work):
    before = _readings(client)
    work()
    return _readings(client) - before


def compare(client, label, work, small, large, pixels):
    """`pixels` is how many more the large input has."""
    work(small)
    idle = used(client, lambda: time.sleep(3))
    added = used(client, lambda: work(large)) - used(client, lambda: work(small))
    ours, scheduler, workers = added[1:4] - added[0] * idle[1:4] / idle[0]
    print(
        f"{label}: {(ours + scheduler) / (ours + scheduler + workers):.1%} in {added[0]:.1f} s. For each gigapixel: "
        f"client {ours / pixels * 1e9:.1f} s, scheduler {scheduler / pixels * 1e9:.1f} s, "
        f"workers {workers / pixels * 1e9:.1f} s, {added[4] / pixels * 1e9:.0f} tasks, {added[5] / pixels:.2f} GB sent"
    )


def cluster():
    return SubprocessCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")


def warp(source, path):
    image = gn.open(source)
    gn.save(gn.warp(image, crs="EPSG:4326", resolution=108.48 / len(image), bounds=BOUNDS), path, overwrite=True)


def normalize(source, path):
    gn.save(gn.normalize(gn.open(source)), path, overwrite=True)


def coregister(source, path):
    image = gn.open(source)
    gn.save(gn.coregister(image, "green").apply(image), path, overwrite=True)


def register(pair, path):
    moving, reference = map(gn.open, pair)
    gn.save(gn.register(moving, reference).apply(moving), path, overwrite=True)


def mosaic(pair, path):
    shutil.rmtree(path, ignore_errors=True)
    for source in pair[::-1]:
        gn.update_mosaic(path, gn.open(source), accuracy=100)


def disks(folder):
    return enlarged_disk(folder, 1), enlarged_disk(folder, 6), 35 * 2712**2


def strips(folder, shape=(27_800, 12_000)):
    paths = Path(folder, "small.zarr"), Path(folder, "strip.zarr")
    for path, size in zip(paths, ((1500, 1500), shape), strict=True):
        gn.save(strip(*size), path)
    return *paths, shape[0] * shape[1] - 1500**2


def pairs(folder, side=9500):
    return stored_pair(Path(folder), 1500), stored_pair(Path(folder), side), side**2 - 1500**2


CASES = {
    disks: {"warp.tif": warp, "normalize.tif": normalize, "normalize.zarr": normalize},
    strips: {"coregister.zarr": coregister},
    pairs: {"register.zarr": register, "mosaic": mosaic},
}

if __name__ == "__main__":
    with scratch() as folder, cluster() as running, Client(running) as client:
        for make, steps in CASES.items():
            if names := [name for name in steps if name in sys.argv or len(sys.argv) == 1]:
                inputs = make(folder)
                for name in names:
                    compare(client, name, partial(steps[name], path=Path(folder, name)), *inputs)
