import csv
import json
import shutil
import threading
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import geonorm_dask as gn
from geonorm_dask.navigation import History
from geonorm_dask.service.campaigns.steps import checked_step
from tests.support.campaigns import add_frame, events, statuses, write_recipe
from tests.support.commands import geonorm
from tests.support.disks import Scanner
from tests.support.grids import noise, on_grid
from tests.support.processes import wait_until
from tests.support.stripes import texture


def test_only_what_changed_is_redone(tmp_path):
    folder = tmp_path / "данные [1] {x}"
    for name in "abc":
        add_frame(folder, name)
    recipe = write_recipe(folder, crs="EPSG:3857")
    assert statuses(gn.campaign_status(recipe)) == dict.fromkeys("abc", "pending")
    assert [gn.run_campaign(recipe).processed for _ in range(2)] == [3, 0]
    add_frame(folder, "a", seed=1)
    (folder / "out/b.tif").unlink()
    assert statuses(gn.campaign_status(recipe)) == {"a": "pending", "b": "pending", "c": "done"}
    assert gn.run_campaign(recipe).processed == 2
    np.testing.assert_array_equal(gn.open(folder / "out/a.tif"), gn.normalize(gn.open(folder / "in/a.tif"), crs=3857))
    assert gn.run_campaign(write_recipe(folder, crs="EPSG:3857", settle=1)).processed == 0
    assert gn.run_campaign(write_recipe(folder, crs="EPSG:32632")).processed == 3


def test_a_bad_frame_is_named_and_stops_no_other(tmp_path, cluster):
    name = '=cmd|"<img src=x onerror=alert(1)>'
    whole = add_frame(tmp_path, "good").read_bytes()
    (tmp_path / "in" / f"{name}.tif").write_bytes(whole[:100])
    command = ["campaign", "run", write_recipe(tmp_path), "--scheduler", cluster.scheduler_address]
    result = geonorm(*command, "--report", tmp_path / "status.csv")
    assert (result.exit_code, f"Failed: {name}: Cannot read" in result.stderr) == (1, True)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["good.tif"]
    page = (tmp_path / "recipe.campaign/summary.html").read_text()
    assert ("<img src=x" in page, "&lt;img src=x" in page, "data:image/jpeg" in page) == (False, True, True)
    assert next(csv.DictReader((tmp_path / "status.csv").read_text().splitlines()))["frame"] == f"'{name}"
    report = json.loads(geonorm("campaign", "status", tmp_path / "recipe.toml", "--json").stdout)
    assert report["counts"] == {"done": 1, "failed": 1, "running": 0, "pending": 0}
    assert "failed" in geonorm("campaign", "status", tmp_path / "recipe.toml").stdout
    (tmp_path / "in" / f"{name}.tif").write_bytes(whole)
    assert geonorm(*command).exit_code == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"resolutoin": 1}, "did you mean resolution"),
        ({"sweep": "z"}, "sweep: Input should be 'x' or 'y'"),
        ({"output": "out/one.tif"}, "tell the frames apart"),
        ({"output": "out/{stem}.gif"}, "Cannot tell the format"),
        ({"output": "in/{stem}.tif"}, "its own input"),
        ({"inputs": ["nowhere/*"]}, "No file matches"),
        ({"crs": "EPSG:0"}, "EPSG:0"),
        ({"format_version": 2}, "format version 2"),
        ({"steps": [{"step": "destrip"}]}, "Did you mean 'destripe'"),
        ({"steps": [{"step": "destripe", "perod": 2}]}, "Did you mean period"),
        ({"steps": [{"step": "destripe", "period": "many"}]}, "valid integer"),
        ({"steps": [{"step": "register"}]}, "needs reference"),
        ({"steps": [{"step": "register", "reference": "none.tif"}]}, "does not exist"),
        ({"crs": "EPSG:3857", "steps": [{"step": "destripe"}]}, "Move it into its step"),
    ],
)
def test_bad_recipes(tmp_path, keys, message):
    add_frame(tmp_path, "a")
    with pytest.raises(gn.GeonormError, match=message):
        gn.run_campaign(write_recipe(tmp_path, **keys))
    assert not (tmp_path / "out").exists()


def test_a_file_that_the_campaign_did_not_make_is_kept(tmp_path):
    add_frame(tmp_path, "a")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/a.tif").write_text("mine")
    for _ in range(2):
        assert "did not make it" in gn.run_campaign(write_recipe(tmp_path)).failed[0]["cause"]
    assert (tmp_path / "out/a.tif").read_text() == "mine"
    assert not gn.run_campaign(write_recipe(tmp_path, overwrite=True)).failed


def test_several_files_make_a_frame_that_goes_through_other_steps(tmp_path):
    land, place = texture((360, 340)) + 20 * noise((360, 340)), ("EPSG:32633", (5e5, 5e6, 503e3, 5003e3))
    gn.save(on_grid(land[:300, :300], *place), tmp_path / "base.tif")
    for name, (top, left) in {"red": (20, 5), "green": (8, 9), "blue": (3, 12)}.items():
        gn.save(on_grid(land[top:, left:][:300, :300], *place).rename(name), tmp_path / f"in/0501_{name}.tif")
    shutil.copy(tmp_path / "in/0501_red.tif", tmp_path / "in/0502_red.tif")
    steps = [
        {"step": "destripe", "stripes": "columns"},
        {"step": "coregister", "base": "green"},
        {"step": "register", "reference": "base.tif", "like": "base.tif"},
        {"step": "colorize", "size": 3},
        {"step": "mosaic", "path": "cover"},
    ]
    status = gn.run_campaign(
        write_recipe(tmp_path, group=r"^(?P<day>\d+)_", files_per_frame=3, output="out/{day}.nc", steps=steps)
    )
    assert statuses(status) == {"0501": "done", "0502": "failed"}
    assert "1 of its 3 files" in status.failed[0]["cause"]
    assert float(abs(gn.open(tmp_path / "out/0501.nc") - land[:300, :300]).mean()) < 0.5
    assert len(gn.open(tmp_path / "cover").data_vars) == 3


def test_only_a_few_frames_are_in_flight(tmp_path, on_cluster):
    for number in range(14):
        add_frame(tmp_path, f"{number:02}")
    with on_cluster():
        assert not gn.run_campaign(write_recipe(tmp_path)).failed
    assert np.cumsum([1 if event["status"] == "running" else -1 for event in events(tmp_path)]).max() == 4


def test_watching_takes_files_once_they_are_whole(tmp_path):
    whole, stop = add_frame(tmp_path, "a").read_bytes(), threading.Event()
    recipe = write_recipe(tmp_path, settle=2)
    watcher = threading.Thread(target=gn.run_campaign, args=(recipe,), kwargs={"watch": True, "stop": stop})
    watcher.start()
    try:
        wait_until((tmp_path / "out/a.tif").exists)
        with pytest.raises(gn.GeonormError, match="already running"):
            gn.run_campaign(recipe)
        (tmp_path / "in/c.tif.part").write_bytes(whole)
        with (tmp_path / "in/b.tif").open("wb", buffering=0) as file:
            for part in np.array_split(np.frombuffer(whole, "u1"), 14):
                file.write(part.tobytes())
                stop.wait(0.25)
        wait_until((tmp_path / "out/b.tif").exists)
    finally:
        stop.set()
        watcher.join()
    assert [event["frame"] + event["status"] for event in events(tmp_path)] == [
        "arunning",
        "adone",
        "brunning",
        "bdone",
    ]


def test_a_second_pass_fills_a_frame_and_outputs_equal_normalize(tmp_path, on_cluster):
    nominal = Scanner((900, 900), (360e-6,) * 2, longitude=128.2)
    values = replace(nominal, roll=0.1, pitch=-0.05).render_weather(cloud=0.2)
    for hour in range(3):
        image = nominal.with_header(values if hour != 1 else 100 + noise(values.shape))
        gn.save(image.assign_attrs(start_time=f"2024-01-01T0{hour}:00:00"), tmp_path / f"in/{hour}.nc")
    recipe = write_recipe(tmp_path, history="history.jsonl", crs="EPSG:4326", resolution=0.5)
    with on_cluster():
        table = gn.run_campaign(recipe).to_dataframe()
    assert table.navigation.tolist() == ["measured", "predicted", "measured"]
    assert len(History(tmp_path / "history.jsonl")) == 2
    assert "<circle" in (tmp_path / "recipe.campaign/summary.html").read_text()
    assert gn.run_campaign(recipe).processed == 0
    # The first pass began with no history, and the second with all of it.
    for hour, flags in ((1, []), (0, ["--history", tmp_path / "empty.jsonl"])):
        assert (
            geonorm(
                "normalize", tmp_path / f"in/{hour}.nc", "--recipe", recipe, *flags, "-o", tmp_path / f"{hour}.tif"
            ).exit_code
            == 0
        )
        xr.testing.assert_equal(gn.open(tmp_path / f"{hour}.tif"), gn.open(tmp_path / f"out/{hour}.tif"))


@pytest.mark.parametrize(
    "table",
    [
        {"step": "warp", "crs": 3857, "dem": 120, "geoid": 17.5, "like": "grid.tif"},
        {"step": "warp", "crs": {"proj": "utm", "zone": 32}, "dem": "dem.tif"},
        {"step": "register", "reference": "map.tif", "crs": "EPSG:4326", "dem": 0},
        {"step": "coregister", "base": 1, "crs": 32632, "rates": {"line": [0, 9], "roll": [0, 1], "pitch": [0, 1]}},
        {"step": "mosaic", "path": "mosaic.zarr", "crs": 3857, "dem": 5},
        {"step": "thermal", "cold": "0:4", "hot": "-4:", "offsets": [[0, 0], [0.5, 2]]},
        {"step": "fuse", "offsets": [0, [0.5, 1]]},
        {"step": "deblur", "psf": [[0, 1, 0], [1, 4, 1], [0, 1, 0]]},
        {"step": "colorize", "sensitivities": {"red": [0.6, 0.7]}},
    ],
)
def test_values_of_several_forms_reach_a_step_as_written(table):
    checked = checked_step(1, table)
    assert checked.keys() == table.keys()
    assert all(checked[key] is value for key, value in table.items())
