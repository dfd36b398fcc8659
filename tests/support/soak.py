"""A watcher on loopback, while its frames arrive and everything around it fails in turn."""

import os
import resource
import shutil
import signal
import subprocess
import time
from collections import Counter
from contextlib import ExitStack, suppress

import numpy as np
import psutil

import geonorm_dask as gn
from tests.support.campaigns import add_frame, events, write_recipe
from tests.support.processes import free_port, started, wait_until
from tests.support.servers import keys, put, s3_server

FAULTS = ("worker", "scheduler", "s3", "disk")
_KINDS = 8
_LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
_SILENT = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class Site:
    """A scheduler, workers that are started again when they end, as a Deployment's are, and S3."""

    def __init__(self, stack, s3, workers):
        self.stack, self.s3, self.port = stack, s3, free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.scheduler, self.workers = self._scheduler(), [self._worker() for _ in range(workers)]

    def _scheduler(self):
        return self.stack.enter_context(started(["dask", "scheduler", "--port", self.port, *_LOOPBACK], **_SILENT))

    def _worker(self):
        command = ["dask", "worker", self.address, "--nthreads", 1, "--no-nanny", *_LOOPBACK]
        return self.stack.enter_context(started(command, **_SILENT))

    def keep_up(self):
        self.workers = [worker if worker.poll() is None else self._worker() for worker in self.workers]

    def suffer(self, fault, watcher, seconds):
        if fault == "worker":
            self.workers[0].kill()
        elif fault == "scheduler":
            self.scheduler.kill()
            time.sleep(seconds)
            self.scheduler = self._scheduler()
        elif fault == "s3":
            self.s3.stop()
            time.sleep(seconds)
            self.s3.start()
        else:
            # No file may grow, as on a full disk. This needs no privilege.
            for size in (0, resource.RLIM_INFINITY):
                for process in (watcher, *self.workers):
                    with suppress(ProcessLookupError):
                        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
                time.sleep(seconds * (size == 0))


def soak(folder, count, rounds, workers=2, seconds=3.0, limit=900, seed=0):
    """Checks the outcome, and returns some figures. Every fifth frame arrives on S3, and the others in a folder."""
    random, end = np.random.default_rng(seed), time.monotonic() + limit
    kinds = [add_frame(folder / "calm", str(kind), kind, side=40).read_bytes() for kind in range(_KINDS)]
    gn.run_campaign(write_recipe(folder / "calm", crs="EPSG:3857"))
    for name in ("in", "tmp"):
        (folder / name).mkdir()
    inputs = ["in/*", "s3://frames/in/*.tif"]
    recipe = write_recipe(folder, inputs=inputs, crs="EPSG:3857", settle=0.3, poll=0.3, backoff=0.2)
    good, bad = {}, set()

    def deliver(name, content, remote=False):
        if remote:
            put(s3, f"in/{name}", content)
        else:
            (folder / "in" / f"{name}.part").write_bytes(content)
            (folder / "in" / f"{name}.part").rename(folder / "in" / name)

    def settled(wanted):
        site.keep_up()
        assert watcher.poll() is None and time.monotonic() < end
        time.sleep(0.2)
        return len(list(folder.glob("out/[!.]*"))) >= wanted

    with ExitStack() as stack, s3_server() as s3:
        os.environ |= {"TMPDIR": str(folder / "tmp"), "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s"}
        site = Site(stack, s3, workers)
        command = ["geonorm", "campaign", "run", recipe, "--watch", "--scheduler", site.address]
        # Through a pipe, so that the log goes on while no file may grow.
        log = stack.enter_context(started(["tee", folder / "log"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL))
        watcher, memory = stack.enter_context(started(command, stderr=log.stdin)), []
        faults = [fault for _ in range(rounds) for fault in random.permutation(FAULTS)]
        for number, (fault, batch) in enumerate(
            zip(faults, np.array_split(np.arange(count), len(faults)), strict=True)
        ):
            before = len(good)
            for index in batch:
                good[name := f"f{index:04}"] = kind = int(random.integers(_KINDS))
                deliver(f"{name}.tif", kinds[kind], remote=index % 5 == 0)
            # Junk; a file that stalls half way, and is whole later; and a twin of an earlier frame.
            deliver(f"junk{number}.tif", random.bytes(300))
            deliver(f"late{number}.tif", kinds[0][:400])
            bad.add(f"junk{number}.tif")
            wait_until(lambda wanted=before + 2: settled(wanted), limit)
            site.suffer(fault, watcher, seconds)
            deliver(f"late{number}.tif", kinds[0])
            good[f"late{number}"] = 0
            deliver(twin := f"{sorted(folder.glob('out/f*'))[number].stem}.tiff", kinds[1])
            bad.add(twin)
            wait_until(lambda: settled(len(good)), limit)
            memory.append(psutil.Process(watcher.pid).memory_info().rss)
        wanted = {"done": len(good), "failed": len(bad), "running": 0, "pending": 0}
        wait_until(lambda: settled(0) and gn.campaign_status(recipe).to_dict()["counts"] == wanted, 60)
        watcher.send_signal(signal.SIGTERM)
        assert watcher.wait(60) == 128 + signal.SIGTERM
        assert {record["inputs"][0].rpartition("/")[2] for record in gn.campaign_status(recipe).failed} == bad
        assert keys(s3, "out") == []
    assert Counter(event["frame"] for event in events(folder) if event["status"] == "done") == Counter(list(good))
    assert sorted(path.stem for path in (folder / "out").iterdir()) == sorted(good)
    expected = [gn.open(folder / f"calm/out/{kind}.tif").values for kind in range(_KINDS)]
    for name, kind in good.items():
        np.testing.assert_array_equal(gn.open(folder / f"out/{name}.tif"), expected[kind])
    assert not list(folder.rglob(".geonorm-*"))
    shutil.rmtree(folder / "tmp")
    tries = Counter(event.get("fault", event["status"]) for event in events(folder))
    return {
        "good": len(good),
        "bad": len(bad),
        "events": dict(tries),
        "megabytes": [round(size / 1e6) for size in memory],
    }
