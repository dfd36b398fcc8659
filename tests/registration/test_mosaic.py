"""A mosaic from shifted and re-exposed pieces of a real scene."""

import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage
from typer.testing import CliRunner

import geonorm_dask as gn
from geonorm_dask.cli.app import app
from geonorm_dask.io.formats.mosaic_store import Patch
from geonorm_dask.registration.mosaics import blending
from tests.support.grids import noise, on_grid
from tests.support.scenes import misfits, opened, rms, similarity, spoiled

PIECES = {
    "a": np.s_[:600, :500],
    "b": np.s_[50:650, 300:850],
    "c": np.s_[400:1100, :560],
    "d": np.s_[450:1100, 350:850],
}
GEONORM = [sys.executable, "-m", "geonorm_dask"]


@pytest.fixture(scope="module")
def scene(data):
    return opened("sentinel2/s2_B04.tif")[:1100, :850]


@pytest.fixture(scope="module")
def files(scene, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pieces")
    for number, (name, part) in enumerate(PIECES.items()):
        piece = (
            spoiled(scene[part], similarity((600, 600), (3.3 * number, -4.7 * number), 0.3 * number, 1))
            if number
            else scene[part]
        )
        piece = piece.copy(data=piece.values * (1 + 0.1 * number) + 40 * number)
        gn.save(piece.assign_attrs(start_time=f"2024-05-0{number + 1}T10:00:00"), folder / f"{name}.tif")
    return folder


@pytest.fixture(scope="module")
def started(files):
    gn.update_mosaic(files / "started", gn.open(files / "a.tif"))
    return files / "started"


@pytest.fixture
def mosaic(started, tmp_path):
    return shutil.copytree(started, tmp_path / "mosaic")


def update(*arguments):
    return CliRunner().invoke(app, ["mosaic", "update", *map(str, arguments)])


def contents(path):
    return {file: file.stat().st_mtime_ns for file in path.rglob("*") if file.is_file()}


def test_the_pieces_give_the_scene_back(scene, files, tmp_path):
    result = update(tmp_path / "m.zarr", *(files / f"{name}.tif" for name in PIECES), "--json")
    assert [item["status"] for item in json.loads(result.stdout)["scenes"]] == ["created", "added", "added", "added"]
    image = gn.warp(gn.open(tmp_path / "m.zarr"), scene, resampling="nearest").values
    assert np.isfinite(image).mean() > 0.9
    assert np.nanmax(misfits(scene, image)) < 0.15
    # A seam would be a step in the smoothed difference.
    assert np.nanquantile(
        np.abs(ndimage.convolve(image - scene.values, np.ones((15, 15)) / 225)), 0.999
    ) < 0.01 * float(scene.mean())
    marks = gn.warp(gn.open(tmp_path / "m.zarr", bands=["source", "date"]), scene, resampling="nearest").compute()
    places = [100, 200, 800, 800], [100, 700, 100, 700]
    assert marks.source.values[places].tolist() == [1, 2, 3, 4]
    assert str(np.datetime64(int(marks.date.values[800, 700]), "D")) == "2024-05-04"


def test_repeating_changes_nothing_and_only_touched_chunks_are_written(files, mosaic):
    before = set(contents(mosaic / "chunks"))
    record = gn.update_mosaic(mosaic, gn.open(files / "a.tif")[:300, :300] * 1.1)
    assert record["chunks"] == 1
    assert len(set(contents(mosaic / "chunks")) - before) <= 3
    before = contents(mosaic)
    assert update(mosaic, shutil.copy(files / "a.tif", mosaic.parent / "renamed.tif")).stdout.endswith("unchanged\n")
    assert contents(mosaic) == before


def test_clouds_stay_out_and_an_older_scene_only_fills_gaps(scene, files, mosaic):
    piece, old = gn.open(files / "b.tif").compute(), gn.open(mosaic).values
    cloud = (abs(piece.x - piece.x[100]) < 400) & (abs(piece.y - piece.y[200]) < 400)
    cloudy = piece.where(~cloud, 9000).assign_attrs(piece.attrs)
    gn.update_mosaic(mosaic, cloudy, cloud_mask=cloud.transpose("y", "x"))
    image = gn.warp(gn.open(mosaic), scene, resampling="nearest").values
    np.testing.assert_array_equal(image[230:280, 375:420], old[230:280, 375:420])
    gn.update_mosaic(mosaic, gn.open(files / "c.tif", time="2020-01-01"))
    sources = gn.warp(gn.open(mosaic, bands="source"), scene).values
    assert (sources[500, 100], sources[800, 100]) == (1, 3)


def test_refusals_leave_it_whole(scene, files, mosaic, tmp_path):
    before, piece = contents(mosaic), gn.open(files / "b.tif")
    for image, options, message in [
        (piece, {"accuracy": 0.01}, "0.01 is asked for"),
        (piece.copy(data=opened("pair/ref*").values[-600:, -550:]), {}, "too little in common"),
        (piece.assign_coords(x=piece.x + 1e5), {"accuracy": 1}, "accuracy is unknown"),
        (piece.expand_dims(band=2), {}, "The mosaic has the bands"),
    ]:
        with pytest.raises(gn.GeonormError, match=message):
            gn.update_mosaic(mosaic, image, **options)
    assert contents(mosaic) == before
    assert "is not a mosaic" in update(files, files / "a.tif").stderr
    result = update(mosaic, tmp_path / "missing.tif", files / "b.tif")
    assert (result.exit_code, "b.tif: added" in result.stdout) == (1, True)
    with pytest.warns(gn.GeonormWarning, match="own georeferencing"):
        gn.update_mosaic(mosaic, piece.assign_coords(x=piece.x - 2e4))
    assert gn.open(mosaic).rio.bounds()[0] < scene.rio.bounds()[0] - 1e4


DYING = """
import os, signal, sys, zarr, geonorm_dask as gn
write, count = zarr.Array.__setitem__, [0]
def dying(*arguments):
    write(*arguments)
    count[0] += 1
    if count[0] == 4:
        os.kill(os.getpid(), signal.SIGKILL)
zarr.Array.__setitem__ = dying
gn.update_mosaic(sys.argv[1], gn.open(sys.argv[2]))
"""


def test_a_kill_while_writing_leaves_the_old_mosaic(files, mosaic):
    old, before = gn.open(mosaic).values, contents(mosaic)
    assert subprocess.run([sys.executable, "-c", DYING, mosaic, files / "b.tif"]).returncode == -signal.SIGKILL
    assert contents(mosaic).keys() > before.keys()
    np.testing.assert_array_equal(gn.open(mosaic), old)
    assert gn.update_mosaic(mosaic, gn.open(files / "b.tif"))["number"] == 2


def test_a_tile_that_fails_takes_back_what_the_others_wrote(scene, mosaic, monkeypatch):
    def failing(patch):
        finished.append(patch)
        if len(finished) > 1:
            raise OSError("gone")
        return finish(patch)

    finished, finish, before = [], Patch.finished, contents(mosaic)
    monkeypatch.setattr(Patch, "finished", failing)
    with pytest.raises(OSError, match="gone"), pytest.warns(gn.GeonormWarning, match="hardly overlaps"):
        gn.update_mosaic(mosaic, scene.assign_coords(x=scene.x + 5e4))
    assert contents(mosaic) == before


def test_two_at_once_both_land(scene, files, mosaic):
    processes = [
        subprocess.Popen([*GEONORM, "mosaic", "update", mosaic, files / name, "--quiet"]) for name in ("b.tif", "c.tif")
    ]
    assert [process.wait() for process in processes] == [0, 0]
    image = gn.open(mosaic)
    assert {item["name"] for item in json.loads(image.attrs["geonorm_scenes"])} == {None, "b.tif", "c.tif"}
    assert rms(misfits(scene, gn.warp(image, scene))) < 0.1


def test_a_cluster_and_other_chunks_give_the_same(files, mosaic, started, tmp_path, on_cluster):
    gn.update_mosaic(mosaic, gn.open(files / "b.tif"))
    other = shutil.copytree(started, tmp_path / "other")
    with on_cluster():
        gn.update_mosaic(other, gn.open(files / "b.tif", chunks=170))
        np.testing.assert_array_equal(gn.open(other), gn.open(mosaic))


def test_workers_that_may_not_write_leave_it_to_the_client(tmp_path, monkeypatch):
    image, original = on_grid(noise((300, 1100)), "EPSG:32633", (5e5, 5e6, 511e3, 5003e3)), blending._if_writable
    monkeypatch.setattr(blending, "_if_writable", lambda _folder, *rest: original(tmp_path / "absent", *rest))
    gn.update_mosaic(tmp_path / "mosaic", image)
    np.testing.assert_array_equal(gn.open(tmp_path / "mosaic"), image)
