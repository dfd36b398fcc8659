"""Saving and measuring as a stream of jobs: what is in flight, what travels, and what survives."""

import os
import threading
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream

import geonorm_dask as gn
from geonorm_dask.core.blocks import grown, measure_windows, tiles
from geonorm_dask.core.scheduling import measuring
from tests.support.grids import noise, on_grid

META = np.empty((0, 0), np.float32)
GRID = {"crs": "EPSG:32633", "resolution": 20}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    counts = (noise((4100, 4100)) * 8 + np.arange(4100) / 2).astype(np.uint16)
    image = on_grid(counts, "EPSG:4326", (14, 45, 15, 45.7))
    return gn.save(image, tmp_path_factory.mktemp("jobs") / "source.tif")


def thin(blocks):
    return da.zeros((2, 1024 * blocks), np.float32, chunks=1024)


def test_a_slow_block_holds_up_no_other(tmp_path):
    """The first block arrives only after the last, which no writer that works in batches would live to see."""
    last = threading.Event()

    def arrive(block, block_id=None):
        if block_id[1] == 199:
            last.set()
        assert block_id[1] or last.wait(60)
        return block + 1

    with dask.config.set(num_workers=3):
        path = gn.save(xr.DataArray(thin(200).map_blocks(arrive, meta=META)), tmp_path / "a.tif")
    assert (gn.open(path) == 1).all()


def test_as_many_blocks_are_read_at_once_as_there_are_threads(tmp_path):
    together = threading.Barrier(64)

    def arrive(block):
        together.wait(60)
        return block

    with dask.config.set(num_workers=64):
        gn.save(xr.DataArray(thin(64).map_blocks(arrive, meta=META)), tmp_path / "a.zarr")
    assert not together.broken


def test_blocks_are_made_no_faster_than_they_are_written(tmp_path, monkeypatch):
    from geonorm_dask.io.writers import geotiff

    made, ahead, add = [], [], geotiff._Waiting.add
    monkeypatch.setattr(geotiff._Waiting, "add", lambda *call: ahead.append(len(made) - 16 * len(ahead)) or add(*call))
    with dask.config.set(num_workers=2):
        pixels = thin(320).map_blocks(lambda block: made.append(1) or block, meta=META)
        gn.save(xr.DataArray(pixels), tmp_path / "a.tif")
    assert len(made) == 320 and max(ahead) <= 5 * 16


def test_a_mean_of_the_whole_image_is_taken_once(tmp_path):
    calls = Counter()
    pixels = thin(100).map_blocks(lambda block, block_id=None: calls.update([block_id]) or block + 2, meta=META)
    with dask.config.set(num_workers=2):
        path = gn.save(xr.DataArray(thin(100) + pixels.mean()), tmp_path / "a.tif")
    assert (gn.open(path) == 2).all() and set(calls.values()) == {1}


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
def test_jobs_read_their_own_pixels(suffix, source, tmp_path, on_cluster):
    warped = gn.warp(gn.open(source), **GRID)
    with on_cluster() as client:
        before = client.run(lambda dask_worker: len(dask_worker.transfer_incoming_log))
        with get_task_stream() as stream:
            path = gn.save(warped, tmp_path / f"a.{suffix}")
        assert client.run(lambda dask_worker: len(dask_worker.transfer_incoming_log)) == before
    assert len(stream.data) <= 8
    np.testing.assert_array_equal(gn.open(path), np.rint(warped))


def test_blocks_that_a_cluster_holds_are_saved(source, tmp_path, on_cluster):
    with on_cluster():
        image = gn.open(source)[:1500].persist()
        path = gn.save(image + image.min(), tmp_path / "a.tif", dtype="uint16")
    np.testing.assert_array_equal(gn.open(path), gn.open(source)[:1500])


def die_once(block, mark, block_id=None):
    if block_id == (2, 2) and not mark.exists():
        mark.touch()
        os._exit(1)
    return block


def test_a_worker_that_dies_changes_no_pixel(source, tmp_path):
    image = gn.open(source)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster):
        for suffix in ("tif", "zarr"):
            doomed = image.copy(data=image.data.map_blocks(die_once, mark := tmp_path / suffix, meta=META))
            gn.save(doomed, tmp_path / f"a.{suffix}")
            assert mark.exists()
    for suffix in ("tif", "zarr"):
        np.testing.assert_array_equal(gn.open(tmp_path / f"a.{suffix}"), image)


def test_measurements_in_jobs_come_back_in_order(source, on_cluster, monkeypatch):
    def sums():
        return measure_windows("sums", pixels, lambda part, _, n: (n, np.nansum(part)), jobs)

    pixels = gn.open(source).data
    jobs = [(grown(tile, 9), number) for number, tile in enumerate(tiles(pixels.shape, 700)[::-1])]
    monkeypatch.setattr(measuring, "_REPEATS_ON_THREADS", 0)
    monkeypatch.setattr(measuring, "_REPEATS", 9)
    expected = sums()
    with on_cluster(), get_task_stream() as stream:
        assert sums() == expected
    assert len(stream.data) < len(jobs) / 3
