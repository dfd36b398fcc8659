"""However full the disk, an output is whole and right, or there is an error and nothing has changed."""

import errno
import json
import multiprocessing
import os
import re
import shutil
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from PIL import Image

import geonorm_dask as gn
from geonorm_dask.io.tables.table import write_table
from geonorm_dask.io.writers.spool import Spool
from geonorm_dask.io.writers.staging import together, write_text
from geonorm_dask.io.writers.verifying import verify
from geonorm_dask.navigation import History, Navigation, Pointing
from geonorm_dask.radiometry import Corrections, measure_stripes
from tests.support.full_disks import contents, file_limit, small_disk
from tests.support.grids import noise, on_grid
from tests.support.stripes import scan_rows, texture

PAGE = 4096
VALUES = (1 + 254 * noise((512, 1030))).astype(np.uint8)
PLACE = "EPSG:32633", (5e5, 5e6, 510300, 5005120)
IMAGE = on_grid(VALUES, *PLACE).rename("a").assign_attrs(_FillValue=np.uint8(0))
TABLE = xr.Dataset({"x": ("time", noise((900,)))}, {"time": np.arange(900).astype("M8[s]").astype("M8[ns]")})


def save(path, image=IMAGE):
    gn.save(image, path, overwrite=True)


def as_gdal_reads(path):
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read(1), VALUES)
        assert (file.crs, tuple(file.bounds)) == (rasterio.CRS.from_string(PLACE[0]), PLACE[1])
        levels = file.overviews(1)
        assert len(levels) == (2 if path.suffix == ".tif" else 0)
    for level in range(len(levels)):
        with rasterio.open(path, overview_level=level) as file:
            assert file.read().min() > 0 and file.read().mean() == pytest.approx(VALUES.mean(), abs=0.5)


def as_xarray_reads(path):
    with xr.open_dataset(path) as file:
        np.testing.assert_array_equal(file["a"], VALUES)
        np.testing.assert_allclose(file["x"], IMAGE["x"])


def as_pillow_reads(path):
    with Image.open(path) as picture:
        assert np.corrcoef(np.ravel(picture), VALUES[2::5, 2::5].ravel())[0, 1] > 0.9


@cache
def corrections():
    return measure_stripes(xr.DataArray(scan_rows(texture((200, 200)), period=10), name="a"))


def save_corrections(path):
    corrections().save(path, overwrite=True)


def read_corrections(path):
    assert Corrections.load(path).to_dict() == corrections().to_dict()


def two_outputs(path):
    with together([(path, [".json"]), (path.with_suffix(".tif"), [".tif"])], overwrite=True):
        write_text(path, json.dumps([*range(9000)]), overwrite=True)
        save(path.with_suffix(".tif"))


def read_both(path):
    assert json.loads(path.read_text()) == [*range(9000)]
    as_gdal_reads(path.with_suffix(".tif"))


def read_table(path):
    np.testing.assert_allclose(pd.read_csv(path)["x"], TABLE["x"], rtol=1e-6)


def read_mosaic(path):
    np.testing.assert_array_equal(gn.open(path), VALUES[:200, :200])


OUTPUTS = {
    "a.tif": (save, as_gdal_reads),
    "surveyed.tif": (lambda path: save(path, on_grid(VALUES, *PLACE)), as_gdal_reads),
    "a.png": (save, as_gdal_reads),
    "a.nc": (save, as_xarray_reads),
    "a.zarr": (save, as_xarray_reads),
    "preview.jpg": (lambda path: gn.preview(IMAGE, 206).save(path, overwrite=True), as_pillow_reads),
    "preview.png": (lambda path: gn.preview(IMAGE, 206).save(path, overwrite=True), as_pillow_reads),
    "table.csv": (lambda path: write_table(TABLE, path, overwrite=True), read_table),
    "corrections.nc": (save_corrections, read_corrections),
    "report.json": (two_outputs, read_both),
    "mosaic": (lambda path: gn.update_mosaic(path, IMAGE[:200, :200]), read_mosaic),
}


def attempt(name, folder, room, size, replacing):
    write, check = OUTPUTS[name]
    for item in folder.iterdir():
        shutil.rmtree(item) if item.is_dir() else item.unlink()
    for old in [name, f"{name}.aux.xml"] if replacing and name != "mosaic" else []:
        (folder / old).write_text("earlier")
    before = contents(folder)
    try:
        with room(size):
            write(folder / name)
    except gn.GeonormError as error:
        assert re.search(r"Cannot (write|update) .*(free space|No space|too large)", str(error), re.DOTALL), size
        assert contents(folder) == before, size
        return False
    check(folder / name)
    assert not list(folder.glob(".geonorm-partial*")), size
    return True


def sweep(name, folder, room):
    """Halving finds the very last page, where a failure is the easiest to miss. Even steps find the other stages."""
    fails, fits = 0, 1024
    while fits - fails > 1:
        middle = (fails + fits) // 2
        fails, fits = (fails, middle) if attempt(name, folder, room, middle * PAGE, middle % 2) else (middle, fits)
    assert 0 < fails < 1023
    for number, pages in enumerate(sorted({fits, max(fails - 1, 1), *np.linspace(1, fails, 8).astype(int).tolist()})):
        attempt(name, folder, room, pages * PAGE, number % 2)


def sweep_on_a_small_disk(name, folder):
    with small_disk(folder) as room:
        sweep(name, folder, room)


def prepare():
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:  # what is compiled or cached on first use needs room
        for name in ("corrections.nc", "mosaic"):
            OUTPUTS[name][0](Path(folder, name))


@pytest.fixture(scope="module")
def child():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare) as pool:
        yield lambda *call: pool.submit(*call).result()


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_full_disk_leaves_a_whole_output_or_none(name, tmp_path, child):
    child(sweep_on_a_small_disk, name, tmp_path / "disk")


@pytest.mark.parametrize("name", ["a.nc", "preview.jpg"])
def test_a_limit_that_free_space_does_not_show(name, tmp_path, child):
    child(sweep, name, tmp_path, file_limit)


def run_short_of_room(source, folder):
    steps = [{"step": "warp", "resolution": 10, "resampling": "nearest"}]
    recipe = {"inputs": [str(source)], "output": str(folder / "{stem}.tif"), "steps": steps}
    recipe["state"] = str(source.with_name("state"))
    with small_disk(folder) as room:
        # On a tmpfs the waiting tiles fit, and the result does not.
        with room(600_000 if room is file_limit else 1_000_000):
            counts = gn.run_campaign(recipe).to_dict()["counts"]
        assert (counts["done"], counts["failed"]) == (0, 1) and not list(folder.glob("*.tif"))
        assert gn.run_campaign(recipe).to_dict()["counts"]["done"] == 1
        as_gdal_reads(folder / source.name)


def test_a_campaign_does_not_count_a_frame_that_did_not_fit(tmp_path, child):
    child(run_short_of_room, gn.save(IMAGE, tmp_path / "a.tif"), tmp_path / "disk")


def fill_a_history(folder):
    with small_disk(folder) as room:
        history, added = History(folder / "history.jsonl"), 0
        with room(PAGE), pytest.raises(gn.GeonormError, match=r"Cannot write the history.*(No space|too large)"):
            for added in range(60):
                time = datetime(2024, 1, 1, 0, added)
                history.add(Navigation("measured", "coast", Pointing(roll=0.1), {"roll": 1e-4}, time=time))
        assert len([json.loads(line) for line in (folder / "history.jsonl").read_text().splitlines()]) == added > 0


def test_a_history_keeps_no_part_of_a_line(tmp_path, child):
    child(fill_a_history, tmp_path / "disk")


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.png.aux.xml", "a.nc", "a.zarr/a/0.0", "a.zarr/.zmetadata"])
def test_a_file_that_is_cut_anywhere_is_found_out(name, tmp_path):
    save(path := tmp_path / name.split("/")[0].removesuffix(".aux.xml"))
    whole = (tmp_path / name).read_bytes()
    for length in np.linspace(0, len(whole) - 5, 12).astype(int):
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(OSError):
            verify(path)


def test_a_lost_page_is_found_out(tmp_path):
    """As when the disk is full for a moment, and later writes succeed."""
    save(path := tmp_path / "a.png")
    whole = path.read_bytes()
    for start in np.linspace(0, len(whole) - PAGE, 30).astype(int):
        path.write_bytes(whole[:start] + bytes(PAGE) + whole[start + PAGE :])
        with pytest.raises(OSError):
            verify(path)


@pytest.mark.parametrize(("options", "cause"), [({"SPARSE_OK": "YES"}, "a tile"), ({"OVERVIEW_COUNT": 1}, "overviews")])
def test_what_gdal_would_read_as_nodata_is_found_out(options, cause, tmp_path):
    save(tmp_path / "a.tif", IMAGE.where(IMAGE.x > 506000, 0))
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "b.tif", driver="COG", **options)
    with pytest.raises(OSError, match=f"{cause}.* missing"):
        verify(tmp_path / "b.tif")


def test_pixels_that_the_working_copy_lost_are_found_out(tmp_path, monkeypatch):
    monkeypatch.setattr(rasterio.io.DatasetWriter, "write", lambda *_, **__: None)
    with pytest.raises(gn.GeonormError, match="lost some pixels"):
        save(tmp_path / "a.png")


@pytest.mark.parametrize("place", [0.0, 0.3, 0.999])
def test_a_page_that_a_geotiff_lost_is_found_out(place, tmp_path, monkeypatch):
    def losing(spool, name, start, size, target):
        copy(spool, name, start, size, target)
        os.pwrite(target.fileno(), bytes(16), int(place * target.tell()))

    copy = Spool.copy
    monkeypatch.setattr(Spool, "copy", losing)
    with pytest.raises(gn.GeonormError, match="does not read back"):
        save(tmp_path / "a.tif")
    assert contents(tmp_path) == {}


@pytest.mark.parametrize("name", ["a.tif", "a.zarr", "table.csv"])
def test_an_error_that_only_flushing_shows(name, tmp_path, monkeypatch):
    def over_quota(_descriptor):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    monkeypatch.setattr(os, "fsync", over_quota)
    with pytest.raises(gn.GeonormError, match="quota exceeded"):
        OUTPUTS[name][0](tmp_path / "new" / name)
    assert contents(tmp_path) == {}


def test_a_picture_and_its_sidecar_change_together(tmp_path, monkeypatch):
    save(tmp_path / "a.png", IMAGE[:9, :9])
    before, replace = contents(tmp_path), Path.replace

    def failing(source, target):
        if target == tmp_path / "a.png":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(gn.GeonormError, match="No space left"):
        save(tmp_path / "a.png")
    assert contents(tmp_path) == before
