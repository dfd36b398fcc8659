"""Every example in the README, the docs and the docstrings runs."""

import doctest
import re
import shlex
import shutil
import tomllib
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from PIL import Image
from rasterio.control import GroundControlPoint
from scipy import ndimage
from typer.testing import CliRunner

import geonorm_dask as gn
from geonorm_dask.cli.app import app
from geonorm_dask.geometry.metadata import with_geometry
from geonorm_dask.geometry.sensors.rpc import Rpc, RpcView
from geonorm_dask.geometry.sensors.scanner.instrument import parse_instrument
from geonorm_dask.service.campaigns.recipe import load_recipe
from tests.support import laboratory, passes, telemetry
from tests.support.disks import Scanner
from tests.support.grids import noise, on_grid
from tests.support.raw import TLE
from tests.support.sensors import as_swath, bow_tie_swath
from tests.support.stations import ARKTIKA_TLE, KELVIN, write_kma
from tests.support.stripes import scan_rows, texture, thermal_array

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if re.search("```(python|console)", page.read_text())
]
MODULES = [
    "calibration.attitude.refining",
    "calibration.instrument.flight",
    "calibration.orbit.refining",
    "geometry.locating",
    "geometry.sensor",
    "insar.unwrapping.unwrapping",
    "io.raw.assembling",
    "io.readers.opening",
    "io.writers.saving",
    "navigation.forecast.history",
    "navigation.navigating",
    "radiometry.colour",
    "radiometry.stripes.destriping",
    "radiometry.thermal",
    "registration.bands.coregistering",
    "registration.mosaics.updating",
    "registration.scenes.registering",
    "restoration.deblurring",
    "restoration.fusing",
    "restoration.points",
    "service.campaigns.running",
    "service.normalizing",
    "service.previews",
    "simulation.simulating",
    "warping.warping",
]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    nominal = Scanner((900, 900), (360e-6,) * 2, longitude=128.2)
    values = replace(nominal, roll=0.1, pitch=-0.05).render_weather(cloud=0.3)
    nominal.as_picture(values, folder)
    gn.save(nominal.with_header(values), folder / "disk.nc")
    gn.save(as_swath(noise((64, 100)), *bow_tie_swath((64, 100))), folder / "swath.nc")
    # Rows run south and columns east, and height leans the columns.
    terms = np.zeros((4, 20))
    terms[0, 2], terms[2, 1], terms[2, 3], terms[1::2, 0] = -1, 1, 0.05, 1
    rpc = Rpc((50, 50, 5.2, 44.2, 500), (50, 50, 0.01, 0.01, 500), tuple(terms.ravel().tolist()))
    gn.save(with_geometry(xr.DataArray(noise((100, 100))), RpcView(rpc, (100, 100))), folder / "scene.tif")
    gn.save(on_grid(400 + 50 * noise((50, 50)), "EPSG:4326", (5.1, 44.1, 5.3, 44.3)), folder / "dem.tif")
    gn.save(gn.simulate(reduction=6, bands=["B09"]), folder / "raw.zarr")
    Image.fromarray((255 * noise((16, 1568, 3))).astype("u1")).save(folder / "pass.png")
    gn.save(xr.DataArray(scan_rows(texture((400, 400)), period=10), name="striped"), folder / "striped.tif")
    gn.save(xr.DataArray(thermal_array(texture((96, 106)))[0], dims=("band", "y", "x")), folder / "array.nc")
    land, place = texture((460, 420)) + 20 * noise((460, 420)), ("EPSG:32633", (5e5, 5e6, 504e3, 5004e3))
    corners = {"green": (50, 0), "red": (10, 7), "blue": (55, 3), "new": (38, 7)}
    parts = {name: on_grid(land[top:, left:][:400, :400], *place) for name, (top, left) in corners.items()}
    gn.save(parts.pop("new"), folder / "new.tif")
    gn.save(parts["green"], folder / "base.tif")
    for seed, name in enumerate(("gcps", "checks")):
        rows, columns = 399 * noise((2, 8), seed)
        surveyed = {"row": rows, "column": columns, "x": 500_075 + 10 * columns, "y": 5_004_115 - 10 * rows}
        pd.DataFrame(surveyed).to_csv(folder / f"{name}.csv", index=False)
    gn.save(xr.Dataset(parts), folder / "strip.nc")
    for name, first in (("even", 0), ("odd", 1)):
        gn.save(parts["green"][first::2], folder / f"{name}.tif")
    stars = ndimage.gaussian_filter(1000.0 * (noise((200, 200)) > 0.9995), 1.2) + noise((200, 200), 1)
    gn.save(xr.DataArray(stars), folder / "stars.tif")
    (folder / "meteor.tle").write_text(TLE)
    hills = ndimage.gaussian_filter(noise((240, 240)), 4) * 6000 - 2000
    gn.save(on_grid(hills, "EPSG:4326", (5.0, 44.0, 5.3, 44.2)), folder / "hills.tif")
    gn.save(on_grid(hills / 10 % (2 * np.pi), "EPSG:4326", (5.0, 44.0, 5.3, 44.2)), folder / "phase.tif")
    points = [GroundControlPoint(row, column, 10 + column / 50, 50 - row / 50) for row, column in 100 * noise((8, 2))]
    profile = {"width": 100, "height": 100, "count": 1, "dtype": "float32", "crs": "EPSG:4326", "gcps": points}
    with rasterio.open(folder / "chart.tif", "w", **profile) as chart:
        chart.write(noise((1, 100, 100)))
    add_measurements(folder)
    add_station_files(folder, values)
    add_passes(folder)
    return folder


def add_station_files(folder, values):
    counts = (255 * (values - values.min()) / np.ptp(values)).astype("u1")
    (folder / "segments").mkdir()
    write_kma(folder / "segments", counts, table=KELVIN)
    first, second = (Image.fromarray(np.roll(counts, shift)[1::3, 1::3]) for shift in (0, 3))
    first.save(folder / "day.gif", save_all=True, append_images=[second])
    Image.fromarray(counts[470:720, 290:650]).save(folder / "sector.png")
    (folder / "weather.tle").write_text(f"METEOR-M 2\n{TLE}\n{ARKTIKA_TLE}")


def add_passes(folder):
    written = passes.write_pass(folder / "passes/meteor_20260207", lines=240, roll=0.1, yaw=0.25, clock=1, cloud=0.2)
    shutil.copy(written.folder / "MSU-MR-2.png", folder / "meteor_20260207_131130.png")
    with (folder / "weather.tle").open("a") as file:
        file.write(f"\n{passes.TLE}")


def add_measurements(folder):
    orbit = telemetry.flown(np.arange(0, 6000, 20.0), 700e3, 705e3, 98)
    tables = {"fixes": telemetry.fixes(*orbit), "runs": laboratory.runs(6), "holes": laboratory.survey()}
    tables |= {"tracker": telemetry.tracker(telemetry.slews, 60), "gyros": telemetry.gyros(telemetry.slews, 60)}
    tables["stand"] = {"along": [-2.0, 2.0], "across": [-1.5, 1.5]}
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
    for name, frame in zip(("left", "right"), laboratory.grid_frames(tables["stand"])[1], strict=True):
        gn.save(frame, folder / f"{name}.nc")


@pytest.fixture
def _among_samples(samples, tmp_path, monkeypatch):
    shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("_among_samples")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page):
    for language, text in re.findall(r"```(python|console|toml)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "toml" and "inputs =" in text:
            Path("other.toml" if Path("recipe.toml").exists() else "recipe.toml").write_text(text)
            load_recipe(tomllib.loads(text))
        elif language == "toml":
            parse_instrument(text, page.name)
        if language == "python":
            exec(text, {})
        # The demo has a test of its own.
        for line in [line for line in text.splitlines() if language == "console" and " demo " not in line]:
            result = CliRunner().invoke(app, shlex.split(line)[1:])
            assert result.exit_code == 0, f"{line}: {result.stderr}"


@pytest.mark.usefixtures("_among_samples")
@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    result = doctest.testmod(import_module(f"geonorm_dask.{name}"))
    assert result.attempted > 0
    assert result.failed == 0


def test_every_guarantee_names_a_test_that_exists():
    named = set(re.findall(r"`(test_\w+)`", (ROOT / "docs/guarantees.md").read_text()))
    defined = {name for path in ROOT.glob("tests/**/test_*.py") for name in re.findall(r"def (\w+)", path.read_text())}
    assert len(named) > 40
    assert named - defined == set()


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    for page in pages:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert not anchor or anchor in anchors, f"{page.name}: {name}#{anchor}"
    assert [page.name for page in pages[1:] if f"(docs/{page.name}) |" not in pages[0].read_text()] == []
