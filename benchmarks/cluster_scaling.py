"""Many workers on two cores. Both parts are simulations: the workers sleep where real ones would compute or wait.

`workers`: the client and the scheduler do all that they really do for a 65,536 x 65,536 warp to GeoTIFF, except that
the tiles are blank. `threads`: 256 threads and 256 slow source blocks, beside xarray's copy of them.
"""

import asyncio
import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import rasterio
from distributed import Client, SubprocessCluster, Worker
from rasterio.transform import from_bounds

import geonorm_dask as gn
from benchmarks.scenes import GEOS, HALF
from benchmarks.timing import median_seconds
from geonorm_dask.core.scheduling import running
from geonorm_dask.core.scheduling.jobs import Bundle, run_bundle
from geonorm_dask.io.writers.storage import Storage, Survey
from tests.support.grids import noise, on_grid

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
SIDE = 65_536
#: What a real worker takes to read, warp, pack and compress one block, by `cluster_shares`.
BLOCK_SECONDS = 0.025
NOTHING = np.broadcast_to(np.float32(np.nan), (1024, 1024))


def _asleep(bundle, *inputs):
    own = {key: node for key, node in bundle.nodes.items() if key[:2] == bundle.key}
    if not own:  # the last overviews
        return run_bundle(bundle, *inputs)
    time.sleep(BLOCK_SECONDS * (len(own) - 1))
    blocks = [need for node in own.values() for need in node.dependencies if need not in own]
    return run_bundle(Bundle(bundle.key, own, blocks), *[NOTHING] * len(blocks))


def _pack_nothing(storage, values, stored):
    stored[0, 0] = storage.fill
    return Survey(values.size)


def _host(address, count):
    async def serve():
        options = {"nthreads": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
        for worker in [await Worker(address, heartbeat_interval="5s", **options) for _ in range(count)]:
            await worker.finished()

    running.run_bundle, Storage.pack = _asleep, _pack_nothing
    asyncio.run(serve())


def workers(folder):
    profile = {"width": SIDE, "height": SIDE, "count": 1, "dtype": "uint16", "nodata": 0, "crs": GEOS, "tiled": True}
    profile["transform"] = from_bounds(-HALF, -HALF, HALF, HALF, SIDE, SIDE)
    rasterio.open(folder / "disk.tif", "w", sparse_ok=True, **profile).close()

    def run(side):
        start, image = time.perf_counter(), gn.open(folder / "disk.tif")
        image = gn.warp(image, crs="EPSG:4326", resolution=128 / SIDE, bounds=(-139, -64, -11, 64))[:side, :side]
        planned = time.perf_counter()
        gn.save(image, folder / "map.tif", overwrite=True)
        return planned - start, time.perf_counter() - planned

    work, hosts = BLOCK_SECONDS * (SIDE / 1024) ** 2, []
    with SubprocessCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster) as client:
        for count in (4, 16, 64):
            more = count - len(client.nthreads())
            hosts.append(
                multiprocessing.get_context("spawn").Process(target=_host, args=(client.scheduler.address, more))
            )
            hosts[-1].start()
            client.wait_for_workers(count)
            run(16_384)
            planning, saving = run(SIDE)
            print(
                f"{count} workers, {work:.0f} s of work: {planning:.1f} s to plan, {saving:.1f} s to save; "
                f"{work / (planning + saving):.1f}x in all, {work / saving:.1f}x in saving"
            )
        for host in hosts:
            host.kill()


def _arrive(block):
    time.sleep(3)
    return block + np.tile(np.rint(40 * noise((128, 1024))), (8, 1))


def threads(folder):
    pixels = da.zeros((16_384, 16_384), np.float32, chunks=1024).map_blocks(_arrive, meta=NOTHING[:0, :0])
    image = on_grid(pixels, "EPSG:32633", (4e5, 5e6, 563_840, 5_163_840)).rename("a")

    def ours(suffix):
        return lambda: gn.save(gn.warp(image, crs="EPSG:3035"), folder / f"map.{suffix}", overwrite=True)

    contenders = {"copy": lambda: image.to_zarr(folder / "copy.zarr", mode="w", zarr_format=2)}
    contenders |= {suffix: ours(suffix) for suffix in ("tif", "zarr")}
    with SubprocessCluster(n_workers=2, threads_per_worker=128, **LOOPBACK) as cluster, Client(cluster):
        seconds = median_seconds(contenders, 1)
    print({name: f"{value:.1f} s, {value / seconds['copy']:.1f}x" for name, value in seconds.items()})


if __name__ == "__main__":
    for part in (workers, threads):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as name:
                part(Path(name))
