"""Every command refuses bad files, bad outputs and absurd requests with one message, and leaves nothing behind."""

import os
import resource
import shlex
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import geonorm_dask as gn
from tests.support.commands import geonorm
from tests.support.grids import noise, on_grid, sparse

# BAD is the file under trial.
IMAGE_COMMANDS = [
    "normalize BAD --longitude 20 -o out/a.tif --report out/a.json",
    "navigate BAD --longitude 20 --report out/a.json",
    "warp BAD --crs EPSG:3857 -o out/a.zarr",
    "preview BAD -o out/a.png",
    "destripe BAD -o out/a.nc --quality-map out/b.tif",
    "thermal BAD --cold 0:4 --hot 4:8 -o out/a.tif",
    "coregister good.tif BAD -o out/a.tif",
    "colorize BAD good.tif other.tif -o out/a.tif",
    "register BAD --reference good.tif -o out/a.tif",
    "register good.tif --reference BAD -o out/a.tif",
    "deblur BAD --smear 3 -o out/a.tif",
    "fuse good.tif BAD --offset 0 --offset 0.5 -o out/a.tif",
    "unwrap BAD -o out/a.tif",
    "unwrap good.tif --coherence BAD -o out/a.tif",
    "insar simulate out/a.zarr out/b.zarr --dem BAD",
    "mosaic update out/cover BAD",
]
HEADER_COMMANDS = [
    "info BAD",
    "locate BAD --pixel 1 1",
    "warp good.tif --like BAD -o out/a.tif",
    "assemble BAD --instrument vissr --time 2024-01-01 --longitude 0 -o out/a.zarr",
    "calibrate flight BAD -o out/a.toml",
    "insar interferogram BAD BAD --dem good.tif -o out/a.nc",
    "insar heights BAD BAD --dem good.tif -o out/a.tif",
    "destripe good.tif --corrections BAD -o out/a.tif",
]
TEXT_COMMANDS = [
    "orbit BAD -o out/a.csv",
    "attitude BAD --gyros BAD -o out/a.csv",
    "calibrate encoder BAD --instrument msu-gs -o out/a.toml",
    "instrument BAD",
    "simulate BAD -o out/a.zarr",
    "history BAD",
    "campaign run BAD",
    "campaign status BAD",
    "normalize good.tif --recipe BAD -o out/a.tif",
    "warp good.tif --rpc BAD -o out/a.tif",
]


def picture(seed=0):
    return on_grid(noise((200, 200), seed), "EPSG:4326", (10, 40, 11, 41))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(("good.tif", "other.tif")):
        gn.save(picture(seed), name)
    return tmp_path


def refusal(folder, line, status=1):
    before = sorted(folder.rglob("*"))
    result = geonorm(*shlex.split(line))
    assert result.exit_code == status, result.output
    assert sorted(folder.rglob("*")) == before
    # That is how a failure that nothing foresaw is worded.
    assert "--debug shows more" not in result.stderr
    assert status == 2 or result.stderr.count("Error:") == 1
    return result.stderr


def trials():
    for line in IMAGE_COMMANDS + HEADER_COMMANDS + TEXT_COMMANDS:
        kinds = ["absent", "empty", "a web page"]
        kinds += ["cut short"] * (line in IMAGE_COMMANDS) + ["a picture"] * (line in TEXT_COMMANDS)
        # An empty history is a new one.
        yield from ((line, kind) for kind in kinds if (line, kind) != ("history BAD", "empty"))


@pytest.mark.parametrize(("line", "kind"), list(trials()))
def test_bad_files(folder, line, kind):
    name, whole = "bad.txt" if line in TEXT_COMMANDS else "bad.tif", (folder / "good.tif").read_bytes()
    contents = {"empty": b"", "a web page": b"<html>404</html>", "cut short": whole[:-9000], "a picture": whole}
    if kind != "absent":
        (folder / name).write_bytes(contents[kind])
    assert name in refusal(folder, line.replace("BAD", name))


WRITING = [line for line in IMAGE_COMMANDS + HEADER_COMMANDS + TEXT_COMMANDS if "out/" in line]


@pytest.mark.parametrize("line", WRITING)
def test_an_output_that_cannot_be_written(folder, line):
    (folder / "out").write_text("a file, where a folder should be")
    (folder / "recipe.toml").write_text("strict = false")
    assert "out" in refusal(folder, line.replace("BAD", "recipe.toml" if "--recipe" in line else "other.tif"))


def test_missing_flags(folder):
    for line in (
        "warp good.tif",
        "deblur good.tif -o a.tif",
        "register good.tif",
        "locate good.tif",
        "orbit",
        "thermal",
    ):
        assert refusal(folder, line, status=2)
    assert "--longitude" in refusal(folder, f"navigate {bare(folder)}")


def bare(folder):
    Image.fromarray((255 * noise((90, 90))).astype("u1")).save(folder / "bare.png")
    return "bare.png"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("warp good.tif --resolution 1e-7", "coarser"),
        ("warp good.tif --resolution 0", "positive"),
        ("warp good.tif --resolution nan", "positive"),
        ("warp good.tif --bounds 0 0 1e6 1e6", "not degrees"),
        ("warp good.tif --crs EPSG:0", "EPSG:0"),
        ("warp good.tif --bands 7", "no band 7"),
        ("normalize good.tif --resolution 1e-7", "coarser"),
        ("register other.tif --reference good.tif --resolution 1e-7", "coarser"),
        ("register other.tif --reference good.tif --search -5", "search"),
        ("coregister good.tif other.tif --search 100000000", "search"),
        ("coregister good.tif other.tif --crs EPSG:4326 --resolution 1e-7", "coarser"),
        ("destripe good.tif --period 1000000000", "period"),
        ("destripe good.tif --method adaptive --aperture 1000000000 1000000000", "aperture"),
        ("destripe good.tif --method polynomial-gain --degree 1000000", "degree"),
        ("deblur good.tif --smear 1e9", "smear"),
        ("fuse good.tif other.tif --factor 1000000", "factor"),
        ("colorize good.tif other.tif --red 1 --green 2 --blue 1 --size 1000001", "size"),
        ("unwrap good.tif --looks -3", "looks"),
        ("simulate --scans 1000000000", "scans"),
        ("simulate --reduction 0", "reduction"),
    ],
)
def test_absurd_requests(folder, line, message):
    assert message in refusal(folder, f"{line} -o out/a.zarr")


def test_an_absurd_grid_is_refused_before_anything_is_measured(folder, no_compute):
    gn.save(gn.simulate(bands=["B09"], reduction=27), "raw.zarr")
    for source in (f"{bare(folder)} --longitude 20", "raw.zarr"):
        with no_compute():
            assert "coarser" in refusal(folder, f"normalize {source} --crs EPSG:4326 --resolution 1e-7 -o a.tif")


def test_a_late_failure_takes_the_other_outputs_with_it(folder, monkeypatch):
    def fail(*_arguments, **_options):
        raise gn.GeonormError("The disk is full.")

    monkeypatch.setattr("geonorm_dask.radiometry.Corrections.save", fail)
    earlier = (folder / "other.tif").read_bytes()
    refusal(folder, "destripe good.tif -o other.tif --quality-map q.tif --save-corrections c.nc --overwrite")
    assert (folder / "other.tif").read_bytes() == earlier


def test_a_header_that_claims_too_much(folder):
    sparse("vast.tif", 400_000)
    assert "400,000 x 400,000" in refusal(folder, "info vast.tif")
    xr.Dataset({"a": (("y", "x"), np.ones((2, 2)))}).to_zarr("vast.zarr", zarr_format=2, consolidated=False)
    (header := folder / "vast.zarr/a/.zarray").write_text(header.read_text().replace("2,\n", "9000000,\n", 1))
    assert "9,000,000" in refusal(folder, "info vast.zarr")


def test_an_image_at_the_limit_under_a_memory_cap(folder):
    """The whole image would be 78 GB in memory."""
    sparse("huge.tif", 140_000)
    subprocess.run(
        [sys.executable, "-m", "geonorm_dask", *shlex.split("warp huge.tif --bounds 0 78 2 80 -o corner.tif")],
        check=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**29,) * 2),
        env={**os.environ, "DASK_NUM_WORKERS": "2", "OPENBLAS_NUM_THREADS": "1"},
    )
    corner = gn.open("corner.tif")
    assert (corner.shape, float(corner.sum())) == ((3500, 3500), 7 * 2048**2)
