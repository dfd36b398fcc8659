"""Deadlines, retries, the quality gate, and what a campaign tells of them."""

import errno
import json
import logging
import os
import sys
import threading
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pandas as pd
import pystac
import pytest
from distributed import LocalCluster
from prometheus_client.parser import text_string_to_metric_families

import geonorm_dask as gn
from geonorm_dask.io.writers import staging
from geonorm_dask.service.campaigns.work import working
from tests.support.campaigns import add_frame, events, statuses, watching, write_recipe
from tests.support.commands import geonorm
from tests.support.grids import noise, on_grid
from tests.support.processes import free_port, wait_until
from tests.support.servers import keys, put, s3_server, web_server

QUICK = {"settle": 0, "poll": 0.05, "backoff": 0.05}


def test_a_read_that_never_returns_has_a_deadline_and_publishes_nothing(tmp_path, monkeypatch):
    def stuck_reading(frame, recipe):
        if frame.name == "a":
            released.wait(60)
        return opened(frame, recipe)

    opened, released = working.opened, threading.Event()
    add_frame(tmp_path, "b")
    gn.run_campaign(write_recipe(tmp_path))  # so that the deadline need not allow for compiling
    add_frame(tmp_path, "a")
    monkeypatch.setattr(working, "opened", stuck_reading)
    status = gn.run_campaign(write_recipe(tmp_path, timeout=2, retries=0))
    assert "did not finish in 2 s" in status.failed[0]["cause"] and "stuck_reading" in status.failed[0]["traceback"]
    released.set()
    wait_until(lambda: not any(thread.name == "frame" for thread in threading.enumerate()))
    assert not (tmp_path / "out/a.tif").exists()


def test_a_missing_segment_is_waited_for_and_then_flagged(tmp_path, caplog):
    add_frame(tmp_path, "x_1")
    recipe = write_recipe(tmp_path, group="^x", files_per_frame=2, wait=3600)
    assert "Waiting: x: The frame has 1 of its 2 files" in repr(gn.run_campaign(recipe))
    with (
        caplog.at_level(logging.INFO),
        watching(write_recipe(tmp_path, group="^x", files_per_frame=2, wait=1, **QUICK)),
    ):
        wait_until((tmp_path / "out/x.tif").exists)
        add_frame(tmp_path, "x_2")
        wait_until(lambda: len(events(tmp_path)) == 4)
    assert [event["warnings"] for event in events(tmp_path)[1::2]] == [
        ["The frame was made from 1 of its 2 files."],
        [],
    ]
    assert "x: waiting. The frame has 1 of its 2 files" in caplog.text


def test_a_watcher_outlives_a_failed_write_and_a_shared_stem_and_tells_of_them(tmp_path, monkeypatch):
    def failing(draft, path):
        if path.name == "a.tif" and len(failures) < 4:
            failures.append(path)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        finish(draft, path)

    def figures():
        families = text_string_to_metric_families(urlopen(f"http://127.0.0.1:{port}/metrics").read().decode())
        return {(item.name, *item.labels.values()): item.value for family in families for item in family.samples}

    failures, finish, port = [], staging._finish, free_port()
    name = "b; touch {cause} $(x)"
    add_frame(tmp_path, "a")
    gn.save(gn.open(add_frame(tmp_path, name, time="2024-01-01T00:00:00")), tmp_path / f"in/{name}.nc")
    monkeypatch.setattr(staging, "_finish", failing)
    hook = (
        "import sys, json; open('told', 'a').write(json.dumps([*sys.argv[1:], json.load(sys.stdin)['status']]) + '\\n')"
    )
    commands = {key: [sys.executable, "-c", hook, "{frame}"] for key in ("on_done", "on_failure")}
    with watching(write_recipe(tmp_path, **commands, **QUICK), metrics=port):
        wait_until((tmp_path / "out/a.tif").exists)
        wait_until(lambda: figures()["geonorm_frames", "done"] == 2)
        found = figures()
    assert (found["geonorm_failures_total", "outage"], found["geonorm_frames", "failed"]) == (4, 1)
    assert found["geonorm_lag_seconds",] > 3e7
    told = sorted(map(json.loads, (tmp_path / "told").read_text().splitlines()))
    assert told == [["a", "done"], ["a", "failed"], [name, "done"], [name, "failed"]]


def test_the_gate_keeps_bad_frames_unpublished(tmp_path):
    image = gn.open(add_frame(tmp_path, "good")).compute()
    for name, spoiled in {"blank": image * 0 + 7, "empty": image * np.nan, "half": image.where(image.x < 10.5)}.items():
        gn.save(spoiled, tmp_path / f"in/{name}.tif")
    causes = [record["cause"] for record in gn.run_campaign(write_recipe(tmp_path, min_valid=0.9)).failed]
    assert [cause.split(" ", 4)[3] for cause in causes] == ["blank:", "no", "the"] and "50.0%" in causes[2]
    assert [path.name for path in tmp_path.glob("out/*")] == ["good.tif"]
    for demand, message in [({"require": "measured"}, "`require` asks"), ({"max_uncertainty": 1}, "is unknown")]:
        steps = [{"step": "normalize"}, {"step": "mosaic", "path": "cover"}]
        status = gn.run_campaign(write_recipe(tmp_path, inputs=["in/half.tif"], steps=steps, **demand))
        assert message in status.failed[0]["cause"] and not (tmp_path / "cover").exists()


def test_logs_as_json_keep_the_traceback(tmp_path, cluster):
    add_frame(tmp_path, "a")
    (tmp_path / "in/bad.tif").write_bytes(b"junk")
    result = geonorm(
        "campaign", "run", write_recipe(tmp_path), "--scheduler", cluster.scheduler_address, "--log-format", "json"
    )
    frames = {line["frame"]: line for line in map(json.loads, result.stderr.splitlines()) if line["event"] == "frame"}
    assert (frames["a"]["level"], frames["bad"]["level"], result.exit_code) == ("INFO", "ERROR", 1)
    assert pd.Timestamp(frames["a"]["timestamp"]).tzname() == "UTC" and "Traceback" in frames["bad"]["traceback"]
    assert gn.campaign_status(tmp_path / "recipe.toml").failed[0]["traceback"] == frames["bad"]["traceback"]


def test_stac_items_are_valid(tmp_path):
    add_frame(tmp_path, "a b", time="2024-01-01T06:00:00")
    gn.save(on_grid(noise((30, 30)), "EPSG:4326", (170, -10, 190, 10)), tmp_path / "in/pacific.tif")
    assert not gn.run_campaign(write_recipe(tmp_path, stac=True)).failed
    items = [pystac.Item.from_file(path) for path in sorted(tmp_path.glob("out/*.stac.json"))]
    assert all(item.validate() for item in items)
    assert [item.bbox for item in items] == [pytest.approx(box) for box in ([10, 40, 11, 41], [170, -10, -170, 10])]
    assert items[0].datetime.hour == 6 and all(
        Path(item.assets["image"].get_absolute_href()).exists() for item in items
    )


def test_no_scheduler_and_no_workers_are_not_waited_for_in_silence(tmp_path):
    add_frame(tmp_path, "a")
    recipe = write_recipe(tmp_path, patience=1)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty:
        result = geonorm("campaign", "run", recipe, "--scheduler", empty.scheduler_address)
    assert (
        result.exit_code == 1
        and "Waiting for workers" in result.stderr
        and "has had no workers for 1 s" in result.stderr
    )


def test_a_listed_address_that_does_not_exist_fails(tmp_path):
    with web_server(tmp_path) as server:
        (record,) = gn.run_campaign(write_recipe(tmp_path, inputs=[f"http://{server.host}/none.tif"])).failed
    assert "no such file" in record["cause"]


def test_an_idle_poll_of_s3_only_lists_and_a_killed_upload_is_cleared(tmp_path):
    with s3_server() as s3:
        for name in ("1/a", "2/a"):
            put(s3, f"in/{name}.tif", add_frame(tmp_path, name))
        recipe = write_recipe(tmp_path, inputs=["s3://frames/in/*/*.tif"], output="s3://frames/out/{folder}/{stem}.tif")
        assert gn.run_campaign(recipe).processed == 2 and keys(s3, "out") == ["out/1/a.tif", "out/2/a.tif"]
        s3.requests.clear()
        assert gn.run_campaign(recipe).processed == 0
        assert {(request.method, request.args.get("list-type")) for request in s3.requests} == {("GET", "2")}
        with (tmp_path / "recipe.campaign/frames.jsonl").open("a") as ledger:
            ledger.write(json.dumps(events(tmp_path)[0]) + "\n")
        s3.client.create_multipart_upload(Bucket="frames", Key="out/1/a.tif")
        assert statuses(gn.campaign_status(recipe))["1/a"] == "interrupted"
        assert gn.run_campaign(recipe).processed == 1
        assert not s3.client.list_multipart_uploads(Bucket="frames").get("Uploads")
