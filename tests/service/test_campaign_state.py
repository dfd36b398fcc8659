"""A campaign's state through ordinary life: moves, deletions, odd names, archives, and earlier releases."""

import hashlib
import json
import os
import pickle
import shutil
from datetime import datetime, timedelta

import numpy as np
import pytest

import geonorm_dask as gn
from geonorm_dask.io.remote.location import stamp_of
from geonorm_dask.navigation import History, Navigation, Pointing
from geonorm_dask.navigation.forecast.excerpts import Excerpt
from geonorm_dask.service import forget_frames
from geonorm_dask.service.campaigns.state.histories import IndexedHistory
from geonorm_dask.service.campaigns.state.index import Index
from tests.support.campaigns import add_frame, events, statuses, write_recipe
from tests.support.commands import geonorm


def outputs(folder):
    return sorted(path.relative_to(folder / "out").as_posix() for path in (folder / "out").rglob("*.tif"))


def test_moving_the_folder_or_losing_the_index_redoes_nothing(tmp_path, monkeypatch):
    for name in "ab":
        shutil.copy(add_frame(tmp_path / "old", name), tmp_path / "old/grid.tif")
    assert gn.run_campaign(write_recipe(tmp_path / "old", like="grid.tif")).processed == 2
    new = (tmp_path / "old").rename(tmp_path / "new")
    (tmp_path / "link").symlink_to(new)
    monkeypatch.chdir(new / "in")
    for path in (new / "recipe.toml", tmp_path / "link/recipe.toml", "../recipe.toml"):
        status = gn.run_campaign(path)
        assert (status.processed, repr(status)) == (0, "2 frames: 2 done")
        (new / "recipe.campaign/index.sqlite").write_bytes(b"damaged" * 1000)
    assert pickle.loads(pickle.dumps(status)).frames[0]["output"] == str(new / "out/a.tif")
    (new / "in").rename(new / "raw")
    status = gn.run_campaign(write_recipe(new, like="grid.tif", inputs=["raw/*"]))
    assert (status.processed, repr(status)) == (0, "2 frames: 2 done")


def test_a_first_release_ledger_that_was_moved_is_migrated(tmp_path):
    """Its signature is made here as that release made it, with the paths of the folder where it ran."""
    source = add_frame(tmp_path, "a")
    gn.save(gn.open(shutil.copy(source, tmp_path / "grid.tif")), tmp_path / "out/a.tif")
    settings = json.dumps([{"like": "/was/here/grid.tif"}, [stamp_of(tmp_path / "grid.tif")]], sort_keys=True)
    signature = hashlib.sha256(json.dumps([settings, [["a.tif", stamp_of(source)]]]).encode()).hexdigest()[:32]
    record = {"format_version": 1, "frame": "a", "output": "/was/here/out/a.tif", "signature": signature, "ours": True}
    record |= {"inputs": ["/was/here/in/a.tif"], "at": "2024-01-01T00:00:00+00:00", "status": "done", "warnings": []}
    (tmp_path / "recipe.campaign").mkdir()
    (tmp_path / "recipe.campaign/frames.jsonl").write_text(json.dumps(record) + "\n")
    recipe = write_recipe(tmp_path, like="grid.tif")
    for _ in range(2):
        assert (repr(status := gn.run_campaign(recipe)), status.processed) == ("1 frames: 1 done", 0)
        forget_frames(recipe)
        (tmp_path / "recipe.campaign/index.sqlite").unlink()
    assert [(event["format_version"], event["inputs"]) for event in events(tmp_path)] == [(2, ["in/a.tif"])]
    assert [gn.run_campaign(recipe, redo="older").processed for _ in range(2)] == [1, 0]
    assert gn.campaign_status(recipe).frames[0]["version"] == gn.__version__


def test_status_follows_what_is_there(tmp_path):
    for name in "abc":
        add_frame(tmp_path, name)
    (tmp_path / "in/bad.tif").write_bytes(b"junk")
    first = gn.run_campaign(recipe := write_recipe(tmp_path))
    (tmp_path / "in/bad.tif").unlink()
    os.truncate(tmp_path / "out/a.tif", 500)
    (tmp_path / "in/c.tif").unlink()
    before = {path: path.read_bytes() for path in (tmp_path / "recipe.campaign").glob("*.*")}
    assert statuses(gn.campaign_status(recipe)) == {"a": "pending", "b": "done", "c": "done"}
    assert before == {path: path.read_bytes() for path in (tmp_path / "recipe.campaign").glob("*.*")}
    assert (repr(status := gn.run_campaign(recipe)), status.processed) == ("3 frames: 3 done", 1)
    assert statuses(first)["bad"] == "failed"
    (tmp_path / "out/c.tif").unlink()
    # Another name, and back again: the first outputs are still the campaign's own.
    for output in ("maps/{stem}.nc", "out/{stem}.tif"):
        assert (repr(status := gn.run_campaign(write_recipe(tmp_path, output=output))), status.processed) == (
            "2 frames: 2 done",
            2,
        )
        (tmp_path / "recipe.campaign/index.sqlite").unlink()


def test_a_name_that_is_not_unicode(tmp_path):
    odd = add_frame(tmp_path, "a").with_name(os.fsdecode(b"caf\xe9.tif"))
    odd.write_bytes(b"junk")
    assert "Failed: caf\\xe9:" in repr(gn.run_campaign(recipe := write_recipe(tmp_path)))
    assert "caf\\xe9" in (tmp_path / "recipe.campaign/summary.html").read_text()
    for suffix in ("csv", "json", "html"):
        assert geonorm("campaign", "status", recipe, "--report", tmp_path / f"s.{suffix}").exit_code == 0
    odd.unlink()
    assert repr(gn.run_campaign(recipe)) == "1 frames: 1 done"


def test_folders_by_day(tmp_path):
    for day in (1, 2):
        for band in "rg":
            add_frame(tmp_path, f"2024/0{day}/noon_{band}", day, time=f"2024-03-0{day}T12:00:00")
    keys = {"inputs": ["in/**/*.tif"], "navigate": "none"}
    failed = gn.run_campaign(write_recipe(tmp_path, **keys)).failed
    assert [record["frame"] for record in failed] == ["2024/02/noon_g", "2024/02/noon_r"] and "{folder}" in failed[0][
        "cause"
    ]
    assert "are not merged" in gn.run_campaign(write_recipe(tmp_path, group="noon", **keys)).failed[0]["cause"]
    for more, expected in [
        ({"output": "out/{folder}/{stem}.tif", "group": "noon"}, ["2024/01/noon.tif", "2024/02/noon.tif"]),
        ({"output": "out/{day}.tif", "group": r"/(?P<day>\d+)/"}, ["01.tif", "02.tif"]),
        (
            {"output": "out/{time:%Y/%j}/{time}.tif", "group": r"/(\d+)/"},
            ["2024/061/20240301T120000.tif", "2024/062/20240302T120000.tif"],
        ),
    ]:
        shutil.rmtree(tmp_path / "out")
        recipe = write_recipe(tmp_path, **keys, **more)
        assert [gn.run_campaign(recipe).processed for _ in range(2)] == [2, 0]
        assert outputs(tmp_path) == expected and len(gn.open(tmp_path / "out" / expected[0])) == 2
    (tmp_path / "out" / expected[1]).unlink()
    assert statuses(gn.campaign_status(recipe)) == {"01": "done", "02": "pending"}


def test_a_period_a_dry_run_and_redoing(tmp_path):
    for hour in range(4):
        add_frame(tmp_path, f"h{hour}", time=f"2024-01-01T0{hour}:00:00")
    recipe, period = write_recipe(tmp_path), {"start": "2024-01-01T01:00", "end": "2024-01-01T03:00"}
    result = geonorm("campaign", "run", recipe, "--dry-run", "--start", period["start"], "--end", period["end"])
    assert result.stdout.splitlines() == [
        *(f"h{k} -> {tmp_path}/out/h{k}.tif (new)" for k in (1, 2)),
        "2 frames would be made",
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "recipe.toml"]
    assert statuses(gn.run_campaign(recipe, **period)) == {"h0": "pending", "h1": "done", "h2": "done", "h3": "pending"}
    gn.run_campaign(recipe)
    for redo, count in [("h[01]", 2), ("failed", 0), ("older", 0), ("older:99", 4), (["h0", "h3"], 2)]:
        assert len(gn.run_campaign(recipe, redo=redo, dry_run=True).frames) == count
    assert gn.run_campaign(recipe, redo="done", end=period["start"]).processed == 1
    with pytest.raises(gn.GeonormError, match="No frame is called 'h9'"):
        gn.run_campaign(recipe, redo="h9")


def test_forgetting_bounds_the_state_and_redoes_nothing(tmp_path):
    for name in "abc":
        add_frame(tmp_path, name)
    gn.run_campaign(recipe := write_recipe(tmp_path))
    (tmp_path / "in/a.tif").unlink()
    assert forget_frames(recipe, before="2020-01-01") == {"dropped": 0, "trimmed": 0}
    assert geonorm("campaign", "forget", recipe, "[ab]").stdout == "Dropped 1 frames, and trimmed 1\n"
    assert [event["frame"] for event in events(tmp_path)] == ["b", "c"]
    assert len(list((tmp_path / "recipe.campaign/quick-looks").iterdir())) == 1
    (tmp_path / "in/c.tif").unlink()
    status = gn.run_campaign(write_recipe(tmp_path, keep_days=1e-9))
    assert (statuses(status), status.processed, outputs(tmp_path)) == ({"b": "done"}, 0, ["a.tif", "b.tif", "c.tif"])


def test_part_of_a_long_history_forecasts_as_the_whole_does(tmp_path):
    start, random = datetime(2024, 1, 1), np.random.default_rng(0)
    History(path := tmp_path / "history.jsonl").add(
        Navigation("measured", "coast", Pointing(roll=0.1), {"roll": 1e-4}, time=start)
    )
    line = json.loads(path.read_text())
    with path.open("a") as file:
        for hour in range(1, 2500):
            line["navigation"]["time"] = (start + timedelta(hours=hour)).isoformat()
            line["navigation"]["pointing"]["roll"] = 0.1 + random.normal(0, 1e-4)
            file.write(json.dumps(line) + "\n")
    (indexed := IndexedHistory(path, Index.copy_of(tmp_path))).refresh()
    moment = start + timedelta(hours=2450.5)
    pages, first = indexed.pages(moment.isoformat(timespec="microseconds"))
    excerpt = Excerpt([(page, page.content()) for page in pages], first)
    assert len(excerpt) < 850
    assert excerpt.predict(moment).to_dict() == History(path).predict(moment).to_dict()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('output = "C:\\maps\\{stem}.tif"', "line 2: .*single quotes"),
        ("strict = True", "line 2: .*lower case"),
        ("crs = EPSG:4326", "line 2: .*Text needs quotes"),
        ("crs: 4326", "line 2: .*no colon"),
        ('crs = "EPSG:4326', "line 2: .*quote is not closed"),
        ("bounds = [1, 2, 3, 4", "line 2: .*list .* not closed"),
        ("inputs = 'b'", "line 2: .*given twice"),
        ("resolution = -1", "greater than 0 on line 2"),
        ("on_done = 'echo {output}'", "is a list .* on line 2"),
    ],
)
def test_a_fault_in_a_recipe_names_its_line(tmp_path, line, message):
    (tmp_path / "recipe.toml").write_text(f"inputs = 'a'\n{line}\nsettle = 1\n")
    with pytest.raises(gn.GeonormError, match=message) as caught:
        gn.campaign_status(tmp_path / "recipe.toml")
    assert ("single quotes" in str(caught.value)) == ("\\" in line)
