"""With the private parts of other libraries taken away, results stay as they are."""

import subprocess
import sys
import urllib.request
from importlib import import_module
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.task_spec import GraphNode, Task

import geonorm_dask as gn
from geonorm_dask.core import thinning
from geonorm_dask.core.blocks import Window, WindowReader, map_tiles
from geonorm_dask.core.errors import GeonormWarning
from geonorm_dask.core.upstream import dask as our_dask
from geonorm_dask.core.upstream import find
from geonorm_dask.core.upstream import xarray as our_xarray
from geonorm_dask.service.campaigns.dashboard import Dashboard
from tests.support import upgrades
from tests.support.grids import noise, on_grid
from tests.support.servers import web_server

IMAGE = on_grid(noise((150, 170)), "EPSG:4326", (10, 40, 11, 41))
HIMAWARI = "hrit/IMG_DK01B11_202009201110_010.hrit.bz2"


def copied():
    return map_tiles(
        "copy", [da.from_array(IMAGE.values, 40)], lambda x, _: x, lambda tile: ([tile], 0), (150, 170), 64
    )


def test_a_name_is_found_wherever_it_has_moved():
    assert find("pi", "no_such_module", "os", "math") == np.pi
    assert find("pi", "no_such_module", "os") is None


def test_without_the_insides_of_dask(tmp_path):
    np.testing.assert_equal(upgrades.after_upgrade(upgrades.graphs, tmp_path), expected := upgrades.graphs())
    assert expected[-1] is True


def test_blocks_are_made_in_place_today_and_joined_by_dask_if_tasks_change(monkeypatch):
    def made_in_place():
        seen = []
        with dask.callbacks.Callback(start=lambda graph: seen.extend(map(str, graph))):
            np.testing.assert_array_equal(copied().compute(), IMAGE)
        return any("strip" in key for key in seen)

    assert made_in_place()
    monkeypatch.setattr(our_dask, "call_of", lambda task: task.no_such_attribute)
    assert not made_in_place()


def test_tasks_that_cannot_be_fused_share_their_inputs(monkeypatch):
    reader = WindowReader(da.ones((8, 8), chunks=4) + 1)
    task = Task("part", np.sum, reader.node(Window(2, 6, 2, 6)))
    assert reader.alone(task) is not task
    monkeypatch.delattr(GraphNode, "fuse")
    assert reader.alone(task) is task


def test_thinning_without_layers(monkeypatch):
    array, sparse = copied(), da.zeros((75, 85))
    with monkeypatch.context() as patch:
        patch.setattr(array, "dask", dict(array.dask))
        thinning.offer(array, lambda _: sparse)
        assert thinning.thinned(array, 2) is sparse
        np.testing.assert_array_equal(thinning.thinned(array + 0, 2), IMAGE[1::2, 1::2])


def test_a_dashboard_that_takes_no_page(monkeypatch):
    from distributed import Client

    with Client(
        processes=False, protocol="tcp", n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        with monkeypatch.context() as patch, pytest.warns(GeonormWarning, match="runs without it"):
            patch.delattr(client.cluster.scheduler, "http_application")
            (without := Dashboard(client, "first")).show("<p>early</p>")
        assert without.address == client.dashboard_link
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(Dashboard(client, "b").address) as page:
            assert b"early" in page.read()


def test_without_the_insides_of_numba(tmp_path):
    found, expected = upgrades.after_upgrade(upgrades.kernels, tmp_path), upgrades.kernels()
    assert 5 < np.isfinite(expected[-1]).sum() < 37
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=2e-7)  # the compiler chooses which products it fuses
    assert not list(tmp_path.rglob("*.nbi"))


def test_without_the_insides_of_rasterio(tmp_path):
    gn.save(IMAGE, tmp_path / "a.tif")
    with web_server(tmp_path) as server:
        arguments = f"http://{server.host}/a.tif", tmp_path
        found = upgrades.after_upgrade(upgrades.files, tmp_path, *arguments)
        np.testing.assert_equal(found, upgrades.files(*arguments))
    np.testing.assert_equal(found, [IMAGE.values, IMAGE.values, [(False, True), (True, True), (True, True)]])


def test_without_the_name_of_the_netcdf_lock(tmp_path, monkeypatch):
    backend = import_module("xarray.backends.netCDF4_")
    lock, original = backend.NETCDF4_PYTHON_LOCK, our_xarray.find
    monkeypatch.chdir(tmp_path)
    # xarray needs the name itself, so it is hidden from us alone.
    monkeypatch.setattr(our_xarray, "find", lambda name, _: original(name, "xarray.backends.moved"))
    monkeypatch.setattr(our_xarray, "_netcdf_lock", our_xarray._netcdf_lock.__wrapped__)
    assert our_xarray.netcdf_lock() is lock
    gn.save(IMAGE, "a.nc")
    np.testing.assert_array_equal(gn.open("a.nc"), IMAGE)
    monkeypatch.delattr(xr.backends, "NetCDF4DataStore")
    with pytest.warns(GeonormWarning, match="netCDF lock"), our_xarray.netcdf_lock():
        pass


def test_a_warp_when_xarray_does_not_tell_what_is_loaded(monkeypatch):
    expected = gn.warp(IMAGE, crs="EPSG:32632").values
    assert our_xarray.is_loaded(IMAGE.variable)
    monkeypatch.delattr(xr.Variable, "_in_memory")
    assert not our_xarray.is_loaded(IMAGE.variable)
    np.testing.assert_array_equal(gn.warp(IMAGE, crs="EPSG:32632").data.compute(), expected)


def test_satpy_is_imported_only_for_its_formats():
    program = "import sys, geonorm_dask as gn; gn.open, gn.save, gn.warp; assert 'satpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_without_the_modules_of_satpy(data, tmp_path):
    paths = data / HIMAWARI, data / "xrit/seviri"
    np.testing.assert_equal(upgrades.after_upgrade(upgrades.vendors, tmp_path, *paths), upgrades.vendors(*paths))


def test_space_that_stays_masked_is_announced(data, monkeypatch):
    from satpy.readers.hrit_jma import HRITJMAFileHandler as Handler

    whole = gn.open(data / HIMAWARI).values
    # A satpy that calls its mask by another name.
    mask, read = Handler._mask_space, Handler.get_dataset

    def get_dataset(handler, *arguments):
        handler._mask_space = mask.__get__(handler)
        return read(handler, *arguments)

    monkeypatch.delattr(Handler, "_mask_space")
    monkeypatch.setattr(Handler, "get_dataset", get_dataset)
    with pytest.warns(GeonormWarning, match="do not navigate this image by its limb"):
        masked = gn.open(data / HIMAWARI).values
    earth = np.isfinite(masked)
    assert 0 < earth.sum() < np.isfinite(whole).sum()
    np.testing.assert_array_equal(masked[earth], whole[earth])


def test_a_scene_that_hides_its_handlers(monkeypatch):
    from geonorm_dask.io.readers.vendor_handlers import adjust_handlers

    monkeypatch.delenv("TLES", raising=False)
    adjust_handlers(SimpleNamespace(), "abi_l1b")
    for reader, message in [("goes-imager_nc", "mask"), ("gms5-vissr_l1b", "miscount")]:
        with pytest.warns(GeonormWarning, match=message):
            adjust_handlers(SimpleNamespace(), reader)
    for reader in ("avhrr_l0_hrpt", "ahi_l1b_gridded_bin"):
        with pytest.raises(gn.GeonormError, match="nothing is downloaded"):
            adjust_handlers(SimpleNamespace(), reader)
