"""Real kills, and a disk that takes no more."""

import logging
import os
import resource
import signal
import subprocess
import time
from contextlib import ExitStack

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import geonorm_dask as gn
from tests.support.campaigns import add_frame, events, statuses, write_recipe
from tests.support.processes import free_port, listening, started, wait_until


@pytest.fixture
def recipe(tmp_path):
    for seed in range(4):
        add_frame(tmp_path, f"f{seed}", seed)
    return write_recipe(tmp_path, resolution=0.0006, patience=4, backoff=0)


def writing(folder):
    return any((folder / "out").glob(".geonorm-partial-*"))


def check_whole(folder, count=None):
    outputs = sorted((folder / "out").glob("[!.]*"))
    for path in outputs:
        np.testing.assert_array_equal(gn.open(path), gn.warp(gn.open(folder / "in" / path.name), resolution=0.0006))
    assert count is None or (len(outputs), writing(folder)) == (count, False)


def misbehave():
    """On a worker: the frame "a-huge" kills it, and "f0" kills it once while being written."""
    from geonorm_dask.io.writers import staging
    from geonorm_dask.service.campaigns.work import working

    opened, finish = working.opened, staging._finish

    def opening(frame, recipe):
        if frame.name == "a-huge":
            time.sleep(0.2)
            os.kill(os.getpid(), signal.SIGKILL)
        return opened(frame, recipe)

    def finishing(draft, path):
        if path.stem == "f0" and not (mark := path.parents[1] / "killed").exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        finish(draft, path)

    working.opened, staging._finish = opening, finishing


class Misbehaving(WorkerPlugin):
    def setup(self, worker):
        misbehave()


def test_a_frame_that_kills_its_worker_is_blamed_alone(tmp_path):
    for name in ("a-huge", "b-small", "f0"):
        add_frame(tmp_path, name)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        client.register_plugin(Misbehaving())
        status = gn.run_campaign(write_recipe(tmp_path))
    assert statuses(status) == {"a-huge": "failed", "b-small": "done", "f0": "done"}
    assert "lack of memory" in status.failed[0]["cause"] and (tmp_path / "killed").exists()
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["b-small.tif", "f0.tif"]
    assert not list(tmp_path.rglob(".geonorm-partial*"))


def test_ctrl_c_is_quiet_and_leaves_nothing(recipe, tmp_path):
    with started(["geonorm", "campaign", "run", recipe, "--workers", 1], stderr=subprocess.PIPE, text=True) as campaign:
        wait_until(lambda: writing(tmp_path))
        os.killpg(campaign.pid, signal.SIGINT)
        assert "Traceback" not in campaign.communicate(timeout=60)[1]
    assert events(tmp_path)[-1]["status"] == "interrupted"
    assert not list(tmp_path.rglob(".geonorm-partial*"))


def test_the_client_is_killed(recipe, tmp_path):
    with started(["geonorm", "campaign", "run", recipe, "--workers", 1]):
        wait_until(lambda: any(event["status"] == "done" for event in events(tmp_path)) and writing(tmp_path))
    check_whole(tmp_path)
    assert {"interrupted", "done"} <= set(statuses(gn.campaign_status(recipe)).values()) - {"running"}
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
        with Client(address) as client:
            client.wait_for_workers(1)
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
