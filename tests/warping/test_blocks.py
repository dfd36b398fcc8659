"""Laziness, chunking, memory and clusters."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import geonorm_dask as gn
from geonorm_dask.warping.engines import smooth as graph
from geonorm_dask.warping.engines import source_windows as plan
from tests.support.grids import geos, noise, on_disk_grid, on_grid


def partial_disk():
    values = noise((420, 420))
    values[np.hypot(*(np.indices(values.shape) - 209.5)) > 204] = np.nan
    return on_disk_grid(values, 165.8)[30:, :380]


@pytest.mark.parametrize("method", ["nearest", "bilinear", "cubic", "lanczos", "average"])
@pytest.mark.parametrize(
    "grid", [{"crs": "EPSG:4326", "resolution": 0.21}, {"crs": "EPSG:4326", "resolution": 0.9}, {"crs": geos(120)}]
)
def test_any_chunking_gives_the_same_bits(method, grid):
    source = partial_disk()
    expected = gn.warp(source, **grid, resampling=method).values
    for source_chunks, chunks in [({"y": 37, "x": 101}, None), (None, (53, 191)), (64, 100)]:
        chunked = source.chunk(source_chunks) if source_chunks else source
        np.testing.assert_array_equal(gn.warp(chunked, **grid, resampling=method, chunks=chunks).values, expected)


def test_a_cluster_and_every_way_of_computing_give_the_same_bits(on_cluster):
    warped = gn.warp(partial_disk().chunk(128), crs="EPSG:4326", chunks=200)
    expected = warped.values
    np.testing.assert_array_equal(warped.compute(scheduler="synchronous").values, expected)
    np.testing.assert_array_equal(warped.persist().values, expected)
    np.testing.assert_array_equal(warped.data.to_delayed()[1, 1].compute(), expected[200:400, 200:400])
    with on_cluster():
        np.testing.assert_array_equal(warped.values, expected)
        np.testing.assert_array_equal(gn.warp(partial_disk(), crs="EPSG:4326").values, expected)


def test_a_warp_computes_beside_plain_arrays_and_results_share_no_memory():
    warped = gn.warp(partial_disk(), crs="EPSG:4326", chunks=200)
    other = gn.warp(partial_disk() * 0, crs="EPSG:4326", chunks=200)
    bands = {"a": warped, "plain": warped + 1, "other": other, "last": other + 3, "again": warped}
    expected = {name: band.values for name, band in bands.items()}
    for names in (list(bands), list(bands)[1:]):
        lazy = xr.Dataset({name: bands[name] for name in names})
        for found in (lazy.compute(), lazy.persist(), lazy.compute(scheduler="sync")):
            for name in names:
                np.testing.assert_array_equal(found[name], expected[name])
    assert not np.shares_memory(warped.values, warped.values)


def test_computing_on_threads_holds_the_result_only_once():
    warped = gn.warp(on_grid(noise((40, 40)), "EPSG:4326", (0, 0, 8, 8)), resolution=0.004, chunks=250)
    expected = warped.compute(scheduler="synchronous").values
    tracemalloc.start()
    try:
        found = warped.compute().values
        assert tracemalloc.get_traced_memory()[1] < 1.3 * expected.nbytes
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(found, expected)


def test_warping_is_lazy_and_its_names_repeat(no_compute):
    with no_compute():
        first, second = (gn.warp(partial_disk().chunk(100), crs="EPSG:3857") for _ in range(2))
    assert first.data.name == second.data.name
    assert gn.warp(partial_disk() + 1, crs="EPSG:3857").data.name != gn.warp(partial_disk(), crs="EPSG:3857").data.name


def test_only_the_blocks_under_the_output_are_read():
    read = []

    def record(block, block_id=None):
        read.append(block_id)
        return block

    source = on_disk_grid(da.ones((2000, 2000), chunks=200, dtype="f4").map_blocks(record, meta=np.empty((0, 0), "f4")))
    warped = gn.warp(source, crs="EPSG:4326", resolution=0.05, bounds=(2, 2, 178, 6), chunks=80)
    assert warped[:, :80].notnull().all()
    assert {(4, 5)} <= set(read) <= {(4, 5), (5, 5)}
    read.clear()
    assert warped[:, 1800:].isnull().all()
    assert read == []


def test_output_chunks_are_sized_from_the_output():
    warped = gn.warp(on_grid(noise((8, 8)), "EPSG:4326", (0, 0, 8, 8)).chunk(2), resolution=0.004)
    assert warped.data.npartitions == 4


def test_the_graph_grows_linearly():
    def tasks(size):
        source = on_disk_grid(da.zeros((size, size), chunks=1024, dtype="f4"))
        found = gn.warp(source, crs="EPSG:4326", resolution=120 / size, bounds=(-60, -60, 60, 60)).data.dask
        return sum(len(dask.core.get_dependencies(found, key)) + 1 for key in found)

    assert tasks(16384) < 5 * tasks(8192)


def test_strong_shrinking_is_done_in_bounded_parts(monkeypatch, on_cluster):
    source = on_disk_grid(noise((1500, 1500))).chunk(256)
    expected = gn.warp(source, crs="EPSG:4326", resolution=1.1).values
    monkeypatch.setattr(plan, "WINDOW_PIXELS", 400_000)
    warped = gn.warp(source, crs="EPSG:4326", resolution=1.1)
    with on_cluster():
        np.testing.assert_array_equal(warped.values, expected)
        np.testing.assert_array_equal(gn.warp(source.persist(), crs="EPSG:4326", resolution=1.1).values, expected)
    sizes, resample = [], graph.resample
    monkeypatch.setattr(graph, "resample", lambda pixels, *rest: sizes.append(pixels.size) or resample(pixels, *rest))
    np.testing.assert_array_equal(warped.values, expected)
    assert len(sizes) > 6
    assert max(sizes) <= 400_000


def test_strong_shrinking_holds_a_small_share_of_the_source(monkeypatch):
    source = on_grid(
        da.arange(12_000, chunks=400, dtype="f4")[:, None] + da.zeros((1, 12_000), "f4", chunks=400),
        "EPSG:4326",
        (0, 0, 8, 8),
    )
    monkeypatch.setattr(plan, "WINDOW_PIXELS", 3_000_000)
    warped = gn.warp(source, resolution=0.008, resampling="average")
    gn.warp(source[:99, :99], resolution=0.008, resampling="average").compute()  # compiles
    tracemalloc.start()
    try:
        assert float(warped.compute(num_workers=2).mean()) == pytest.approx(5999.5, abs=0.5)
        assert tracemalloc.get_traced_memory()[1] < 0.15 * source.nbytes
    finally:
        tracemalloc.stop()


def test_leading_dimensions_and_metadata_are_carried():
    source = on_grid(noise((2, 6, 50, 60)), "EPSG:4326", (0, 0, 6, 5), dims=("time", "band", "y", "x"))
    source = source.assign_coords(band=list("abcdef"), orbit=7).assign_attrs(units="K").rename("heat")
    for variant in (source, source.chunk(), source.transpose("y", "time", "x", "band")):
        warped = gn.warp(variant, crs="EPSG:3857")
        assert (warped.name, warped.attrs["units"], warped.orbit) == ("heat", "K", 7)
        np.testing.assert_array_equal(warped.sel(band="f")[1], gn.warp(source[1, 5], crs="EPSG:3857"))


def test_datasets_and_trees_come_back_as_they_went_in():
    fine, coarse = (on_grid(noise((size, size)), "EPSG:4326", (0, 0, 4, 4)) for size in (80, 40))
    dataset = xr.Dataset({"a": fine, "b": fine * 2, "gain": 3.0}, attrs={"title": "two"})
    warped = gn.warp(dataset, crs="EPSG:3857")
    assert (warped.gain, warped.attrs["title"]) == (3, "two")
    np.testing.assert_array_equal(warped.b, warped.a * 2)
    tree = xr.DataTree.from_dict({"fine": dataset, "coarse": coarse.to_dataset(name="c")})
    native, common = gn.warp(tree, crs="EPSG:3857"), gn.warp(tree, crs="EPSG:3857", resolution=7e3)
    assert native["fine"].sizes["x"] == pytest.approx(2 * native["coarse"].sizes["x"], abs=2)
    assert common["fine"].sizes == common["coarse"].sizes
