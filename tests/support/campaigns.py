"""Small campaigns."""

import json
import threading
from contextlib import contextmanager

import tomli_w

import geonorm_dask as gn
from tests.support.grids import noise, on_grid


def add_frame(folder, name, seed=0, side=60, time=None):
    image = on_grid(noise((side, side), seed), "EPSG:4326", (10, 40, 11, 41))
    return gn.save(
        image.assign_attrs({"start_time": time} if time else {}), folder / "in" / f"{name}.tif", overwrite=True
    )


def write_recipe(folder, **keys):
    path = folder / "recipe.toml"
    path.write_text(tomli_w.dumps({"inputs": ["in/*"], "output": "out/{stem}.tif", **keys}))
    return path


def events(folder):
    path = folder / "recipe.campaign" / "frames.jsonl"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def statuses(status):
    return {record["frame"]: record["status"] for record in status.frames}


@contextmanager
def watching(recipe, **options):
    """In a thread, which must still be running at the end."""
    stop = threading.Event()
    watcher = threading.Thread(target=gn.run_campaign, args=(recipe,), kwargs={"watch": True, "stop": stop, **options})
    watcher.start()
    try:
        yield
        assert watcher.is_alive()
    finally:
        stop.set()
        watcher.join()
