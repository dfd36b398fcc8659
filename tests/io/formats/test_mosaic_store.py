"""Mosaics between Icechunk's layouts, and on a full disk. .ci/check_environments exchanges them between Pythons."""

import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import icechunk
import numpy as np
import pytest
import xarray as xr

import geonorm_dask as gn
from geonorm_dask.core.blocks import Window
from geonorm_dask.io import copy_mosaic
from geonorm_dask.io.formats.mosaic_store import Mosaic
from tests.support.commands import geonorm
from tests.support.full_disks import contents, small_disk
from tests.support.grids import noise, on_grid

STORED = Path(__file__).parents[2] / "stored"
READS_BOTH = hasattr(icechunk, "upgrade_icechunk_repository")
APART = on_grid(noise((60, 60)).astype("f4"), "EPSG:32633", (512_000, 5e6, 512_600, 5_000_600))

pytestmark = pytest.mark.filterwarnings("ignore::geonorm_dask.GeonormWarning")


def everything(path):
    image = gn.open(path)
    return xr.merge([image, gn.open(path, bands=["source", "date"])], compat="override").assign_attrs(
        scenes=image.attrs["geonorm_scenes"], history=""
    )


def assert_same(path, other):
    xr.testing.assert_equal(ours := everything(path), theirs := everything(other))
    assert ours.attrs["scenes"] == theirs.attrs["scenes"]


def test_a_new_mosaic_has_the_first_layout(tmp_path):
    gn.update_mosaic(tmp_path / "m", APART)
    assert ((tmp_path / "m/refs").is_dir(), (tmp_path / "m/repo").exists()) == (True, False)


def test_a_copy_has_every_layer_and_scene(tmp_path):
    gn.update_mosaic(first := shutil.copytree(STORED / "1/mosaic", tmp_path / "m"), APART)
    assert geonorm("mosaic", "copy", first, tmp_path / "copy").exit_code == 0
    assert_same(first, tmp_path / "copy")
    assert gn.update_mosaic(tmp_path / "copy", APART)["status"] == "unchanged"
    for source, target, message in [(first, first, "exists"), (tmp_path, tmp_path / "new", "is not a mosaic")]:
        with pytest.raises(gn.GeonormError, match=message):
            copy_mosaic(source, target)


def test_the_second_layout_opens_and_converts_or_says_how(tmp_path):
    """The first release wrote this sample under Python 3.13. Never make it anew."""
    path = shutil.copytree(STORED / "icechunk-2/mosaic", tmp_path / "m")
    if not READS_BOTH:
        with pytest.raises(gn.GeonormError, match=r"Python 3\.12 or later.*geonorm mosaic copy"):
            gn.open(path)
        return
    np.testing.assert_array_equal(gn.open(path), np.arange(1600).reshape(40, 40))
    assert gn.update_mosaic(path, APART)["number"] == 2
    copy_mosaic(path, tmp_path / "copy")
    assert_same(path, tmp_path / "copy")
    assert not (tmp_path / "copy/repo").exists()


def fill_up(folder):
    """Returns the refusals before the first update that fitted."""
    messages, values = [], noise((60, 60)).astype("f4")
    with small_disk(folder / "disk") as room:
        before = contents(path := shutil.copytree(STORED / "1/mosaic", folder / "disk/m"))
        for size in range(0, 2**17, 4096):
            mosaic = Mosaic.open(path)
            (band,), window = mosaic.content["bands"], Window(0, 60, 0, 60)
            try:
                with room(size):
                    mosaic.commit([(band, window, values), ("source", window, 2)], mosaic.content, "Add")
            except gn.GeonormError as error:
                messages.append(str(error))
                # A small record that was still being written may land afterwards. Nothing refers to it.
                after = contents(path)
                assert before.items() <= after.items()
                assert not [name for name in after.keys() - before.keys() if name.startswith(("chunks", "refs"))]
                np.testing.assert_array_equal(gn.open(path), np.arange(1600).reshape(40, 40))
            else:
                break
        np.testing.assert_array_equal(Mosaic.open(path).pixels(band, window), values)
    return messages


def test_an_update_on_a_full_disk_changes_nothing(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        messages = child.submit(fill_up, tmp_path).result()
    assert len(messages) > 2
    assert all("Nothing was changed" in text and "free space" in text for text in messages)
