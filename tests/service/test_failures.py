"""Real kills, and a disk that takes no more."""

import os
import resource
import signal
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest
from distributed import Client, LocalCluster

import geonorm_dask as gn
from tests.support.campaigns import add_frame, events, write_recipe
from tests.support.processes import free_port, listening, started, wait_until


@pytest.fixture
def recipe(tmp_path):
    for seed in range(4):
        add_frame(tmp_path, f"f{seed}", seed)
    return write_recipe(tmp_path, resolution=0.0006)


def writing(folder):
    return any((folder / "out").glob(".geonorm-partial-*"))


def check_whole(folder, count=None):
    outputs = sorted((folder / "out").glob("[!.]*"))
    for path in outputs:
        np.testing.assert_array_equal(gn.open(path), gn.warp(gn.open(folder / "in" / path.name), resolution=0.0006))
    assert count is None or (len(outputs), writing(folder)) == (count, False)


def test_a_worker_is_killed_mid_frame(recipe, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        (worker,) = client.run(os.getpid).values()
        with started(["geonorm", "campaign", "run", recipe, "--scheduler", cluster.scheduler_address]) as campaign:
            wait_until(lambda: writing(tmp_path))
            os.kill(worker, signal.SIGKILL)
            assert campaign.wait(180) == 0
    check_whole(tmp_path, 4)


def test_the_client_is_killed(recipe, tmp_path):
    with started(["geonorm", "campaign", "run", recipe, "--workers", 1]):
        wait_until(lambda: any(event["status"] == "done" for event in events(tmp_path)) and writing(tmp_path))
    check_whole(tmp_path)
    assert 0 < gn.run_campaign(recipe).processed < 4
    check_whole(tmp_path, 4)


def test_the_scheduler_is_killed(recipe, tmp_path):
    address, quiet = (
        f"127.0.0.1:{(port := free_port())}",
        ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"],
    )
    environment = {**os.environ, "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "2s"}
    with ExitStack() as stack:
        scheduler = stack.enter_context(started(["dask", "scheduler", "--port", port, *quiet]))
        stack.enter_context(started(["dask", "worker", address, "--nthreads", 1, "--no-nanny", *quiet]))
        wait_until(lambda: listening(port))
        campaign = stack.enter_context(
            started(
                ["geonorm", "campaign", "run", recipe, "--scheduler", address],
                stderr=subprocess.PIPE,
                text=True,
                env=environment,
            )
        )
        wait_until(lambda: writing(tmp_path))
        scheduler.kill()
        message = campaign.communicate(timeout=120)[1]
        assert (campaign.returncode, "scheduler was lost" in message) == (1, True), message
    check_whole(tmp_path)
    assert not gn.run_campaign(recipe).failed
    check_whole(tmp_path, 4)


def test_the_disk_takes_no_more(recipe, tmp_path):
    """A limit on the size of files fails a write part-way as a full disk does, and needs no privilege."""
    program = "import sys, geonorm_dask as gn; print(gn.run_campaign(sys.argv[1]))"

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))

    with started(["python", "-c", program, recipe], preexec_fn=limit, stdout=subprocess.PIPE, text=True) as campaign:
        assert campaign.communicate(timeout=180)[0].count("Cannot write") == 4
    check_whole(tmp_path, 0)
    assert gn.run_campaign(recipe).processed == 4
    check_whole(tmp_path, 4)
