"""What an idle poll, one new frame and `status` cost with 1,000 and 100,000 frames in the state and the history."""

import json
import os
import statistics
import sys
import tempfile
import threading
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import geonorm_dask as gn
from geonorm_dask.navigation import History, Navigation, Pointing
from geonorm_dask.service.campaigns.inputs.layout import Layout
from geonorm_dask.service.campaigns.loop import Loop
from geonorm_dask.service.campaigns.recipe import load_recipe
from geonorm_dask.service.campaigns.state.tracking import state_for_reading
from geonorm_dask.service.campaigns.status import table_of
from tests.support.campaigns import add_frame, events, watching, write_recipe

START = datetime(2020, 1, 1)
listing = [0.0]


def timed(function):
    def run(*arguments):
        start = time.perf_counter()
        try:
            return function(*arguments)
        finally:
            listing[0] += time.perf_counter() - start

    return run


def filled(folder, count):
    """One real record, repeated for files of one byte."""
    add_frame(folder, "real", time=START.isoformat())
    gn.run_campaign(recipe := write_recipe(folder, history="history.jsonl", settle=0, poll=0.01))
    History(folder / "history.jsonl").add(
        Navigation("measured", "coast", Pointing(roll=0.1), {"roll": 1e-4}, time=START)
    )
    line, record = json.loads((folder / "history.jsonl").read_text()), events(folder)[-1]
    line["misses"] = np.random.default_rng(0).normal(size=(40, 4)).round(6).tolist()
    for name in (f"{side}/{number:06}.tif" for side in ("in", "out") for number in range(count)):
        (folder / name).write_bytes(b"x")
    rows = state_for_reading(Layout(load_recipe(recipe))).index.rows("status = 'pending'")
    with (folder / "history.jsonl").open("a") as history, (folder / "recipe.campaign/frames.jsonl").open("a") as ledger:
        for row in rows:
            line["navigation"]["time"] = moment = (START - timedelta(minutes=15 * (int(row.name) + 1))).isoformat()
            history.write(json.dumps(line, separators=(",", ":")) + "\n")
            own = {
                "key": row.key,
                "frame": row.name,
                "inputs": [row.key],
                "output": row.planned,
                "signature": row.signature,
            }
            ledger.write(json.dumps(record | own | {"size": 1, "time": moment, "navigation": "measured"}) + "\n")
    start = time.perf_counter()
    assert gn.run_campaign(recipe).processed <= 1
    print(f"{count} frames: the index is made in {time.perf_counter() - start:.1f} s", flush=True)
    return recipe


def beyond_listing(work):
    listing[0], start = 0.0, time.perf_counter()
    work()
    return time.perf_counter() - start - listing[0], listing[0]


def measured(folder, count):
    recipe, polls, ended, poll = filled(folder, count), [], threading.Event(), Loop.poll
    figures = {
        "status": [
            beyond_listing(lambda: (table_of(found := gn.campaign_status(recipe), False), repr(found)))
            for _ in range(5)
        ]
    }

    def polling(loop):
        polls.append(beyond_listing(lambda: poll(loop)))
        loop._next_poll = time.monotonic() + 0.5
        started[:] = [time.perf_counter()]

    Loop.poll, started, new = polling, [], []
    with watching(
        recipe,
        progress=lambda _: (new.append((polls[-1][0] + time.perf_counter() - started[0], polls[-1][1])), ended.set()),
    ):
        while len(polls) < 7:
            time.sleep(0.1)
        figures["idle poll"] = polls[2:7]
        for number in range(6):
            draft = add_frame(folder / "aside", "new", number, time=(START + timedelta(hours=number + 1)).isoformat())
            ended.clear()
            draft.rename(folder / f"in/new{number}.tif")
            ended.wait()
            time.sleep(1)
    Loop.poll, figures["one new frame"] = poll, new[1:]
    start = time.perf_counter()
    [entry.stat() for entry in os.scandir(folder / "in")]
    print(f"  a bare listing of the inputs takes {1000 * (time.perf_counter() - start):.0f} ms")
    return {
        name: [1000 * statistics.median(part) for part in zip(*pairs, strict=True)] for name, pairs in figures.items()
    }


if __name__ == "__main__":
    Layout.listing, Layout.output_listing = timed(Layout.listing), timed(Layout.output_listing)
    results = []
    for count in (1000, int(sys.argv[1]) if sys.argv[1:] else 100_000):
        with tempfile.TemporaryDirectory() as name:
            results.append(measured(Path(name), count))
    for name, (small, _) in results[0].items():
        large, listed = results[1][name]
        print(
            f"{name}: {small:.1f} ms and {large:.1f} ms, {large / small:.1f} times, beyond {listed:.0f} ms of listing"
        )
