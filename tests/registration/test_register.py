"""Real scenes, spoiled in known ways."""

import json

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr

import geonorm_dask as gn
from tests.support.commands import geonorm
from tests.support.grids import on_grid
from tests.support.scenes import (
    closure,
    in_another_crs,
    misfits,
    nominal_pixels,
    opened,
    rms,
    similarity,
    spoiled,
    waves,
)


@pytest.fixture(scope="module")
def green(data):
    return opened("sentinel2/s2_B03.tif")[:800, :700]


@pytest.fixture(scope="module")
def red(data):
    return opened("sentinel2/s2_B04.tif")[:800, :700]


def errors(found, moving, reference, source):
    truth = np.indices(reference.shape, float)[:, ::8, ::8].reshape(2, -1)
    return np.hypot(*(source(nominal_pixels(found, moving, reference)) - truth))


def test_another_band_resolution_and_crs(data):
    moving, fine = in_another_crs(opened("sentinel2/s2_B11.tif"), "EPSG:3857"), opened("sentinel2/s2_B04.tif")
    like, source = fine.coarsen(y=2, x=2, boundary="trim").mean(), similarity(moving.shape, (92, -92), 4, 1.01)
    image = spoiled(moving, source)
    found = gn.register(image, fine)
    assert rms(closure(gn.register(moving, fine), found, moving, source, like)) < 0.04
    assert rms(misfits(like, found.apply(image, like))) < 0.15
    result = found.apply(image)
    assert (result.rio.crs, result.rio.resolution()) == (fine.rio.crs, (20, -20))


def test_the_cloudy_pair_bent_by_waves(data):
    moving, reference, source = opened("pair/tgt*"), opened("pair/ref*"), waves()
    image = spoiled(moving, source)
    found = gn.register(image, reference)
    left = misfits(reference, found.apply(image, reference))
    visible = np.kron(np.isfinite(left), np.ones((8, 8))) > 0
    apart = closure(gn.register(moving, reference), found, moving, source, reference)[:, : visible.shape[1]]
    assert rms(apart[visible]) < 0.06
    assert rms(left) < 0.15
    assert (found.model, found.to_dict()["distorted"]) == ("local", True)


@pytest.mark.parametrize(("model", "degrees"), [("shift", 0), ("affine", 1.5)])
def test_the_simplest_model_and_its_figures(green, model, degrees):
    source = similarity(green.shape, (20.3, -9.6), degrees, 1 + degrees / 300)
    found = gn.register(spoiled(green, source), green)
    summary = found.to_dict()
    assert (found.model, summary["distorted"]) == (model, False)
    assert rms(errors(found, green, green, source)) < 0.02
    expected = [-degrees, 1 / (1 + degrees / 300), 0]
    np.testing.assert_allclose([summary[key] for key in ("rotation", "scale", "shear")], expected, atol=2e-3)


@pytest.mark.parametrize(("degrees", "scale", "sign"), [(115, 1, 1), (-30, 1.3, -1)])
def test_any_rotation_and_reversed_contrast(green, red, degrees, scale, sign):
    source = similarity(green.shape, (15, 30), degrees, scale)
    assert np.median(errors(gn.register(sign * spoiled(red, source), green), red, green, source)) < 0.15


def test_the_accuracy_map_is_honest_also_where_nothing_is_seen(green, red):
    source = waves(2)
    found = gn.register(spoiled(red, source).where(red.x < red.x[450]), green)
    expected = found.accuracy(green[::8, ::8]).values
    assert 0.9 < np.mean(errors(found, red, green, source) < 2 * expected.ravel()) < 0.995
    assert np.median(expected[:, :50]) < 0.1 < 1 < np.median(expected[:, 75:])
    assert np.abs(np.diff(found.displacement().down.values, 2, axis=1)).max() < 0.01


def test_the_papers_averaging(green, red):
    source = waves(1, 0.3)
    figures = [
        np.median(errors(gn.register(spoiled(red, source), green, model=model), red, green, source))
        for model in ("local", "average", "affine")
    ]
    assert figures[0] < figures[1] < 0.5 * figures[2]


def test_points_on_a_patch_that_has_moved_are_rejected(green, red):
    image = red.copy()
    image[320:384, 320:384] = red.values[323:387, 322:386]
    ties = gn.register(image, green).tie_points()
    inside = ties.reason.values[(abs(ties.row - 352) < 20) & (abs(ties.column - 352) < 20)]
    assert len(inside) >= 4
    assert "accepted" not in inside


@pytest.mark.parametrize("other", ["pair/ref*", "landsat/l8_B8.tif"])
def test_unrelated_scenes_are_refused_with_no_output(green, other, tmp_path):
    gn.save(green, tmp_path / "reference.tif")
    gn.save(green.copy(data=opened(other).values[-800:, -700:]), tmp_path / "moving.tif")
    result = geonorm(
        "register", tmp_path / "moving.tif", "--reference", tmp_path / "reference.tif", "-o", tmp_path / "out.tif"
    )
    assert (result.exit_code, "too little in common" in result.stderr, (tmp_path / "out.tif").exists()) == (
        1,
        True,
        False,
    )


def test_far_off_georeferencing_needs_a_search(green, red):
    far = red.assign_coords(x=red.x + 9000)
    with pytest.raises(gn.GeonormError, match="hardly overlap"):
        gn.register(far, green)
    found = gn.register(far, green, search=1000)
    np.testing.assert_allclose(found.georeference(far).rio.bounds(), red.rio.bounds(), atol=2)


def test_only_the_overlap_of_a_huge_reference_is_read(green, red):
    reads = []

    def block(block_id=None):
        reads.append(block_id)
        return np.pad(green.values, ((0, 224), (0, 324))) * np.float32(block_id == (50, 50))

    world = da.map_blocks(block, chunks=((1024,) * 100,) * 2, meta=np.empty((0, 0), "f4"))
    west, north = green.rio.bounds()[0] - 512_000, green.rio.bounds()[3] + 512_000
    found = gn.register(red, on_grid(world, green.rio.crs, (west, north - 1_024_000, west + 1_024_000, north)))
    assert np.abs(found.to_dict()["shift"]).max() < 0.1
    assert len(reads) <= 9


def test_pictures_with_no_georeferencing(green, red):
    piece = xr.DataArray(red.values[130:630, 90:500])
    np.testing.assert_allclose(
        gn.register(piece, green).georeference(piece).rio.bounds(), red[130:630, 90:500].rio.bounds(), atol=3
    )
    result = gn.register(piece, xr.DataArray(green.values)).apply(piece)
    assert (result.shape, result.rio.crs) == (green.shape, None)
    assert rms(misfits(red, result)) < 0.15


def test_lazy_and_the_same_for_any_chunks_on_a_cluster(green, red, no_compute, on_cluster):
    image = spoiled(red, waves())
    found = gn.register(image, green)
    with no_compute():
        lazy = found.apply(image), found.accuracy(), found.displacement().down
    expected = [part.values for part in lazy]
    with on_cluster():
        again = gn.register(image.chunk(190), green.chunk(333))
        results = again.apply(image.chunk(190)), again.accuracy(), again.displacement().down
        np.testing.assert_array_equal([part.values for part in results], expected)


def test_the_command(green, red, tmp_path):
    gn.save(green, tmp_path / "reference.tif")
    gn.save(red.assign_coords(x=red.x + 123, y=red.y - 45), tmp_path / "moving.tif")
    command = ["register", tmp_path / "moving.tif", "--reference", tmp_path / "reference.tif"]
    summary = json.loads(geonorm(*command, "--json").stdout)["registration"]
    np.testing.assert_allclose(summary["shift"], (4.5, 12.3), atol=0.06)
    assert len(list(tmp_path.iterdir())) == 2
    extras = {
        "-o": "out.tif",
        "--accuracy-map": "a.tif",
        "--displacement-map": "d.tif",
        "--tie-points": "t.geojson",
        "--report": "r.html",
    }
    assert geonorm(*command, *(part for key, name in extras.items() for part in (key, tmp_path / name))).exit_code == 0
    assert rms(misfits(green, gn.open(tmp_path / "out.tif").rio.reproject_match(green))) < 0.15
    assert gn.open(tmp_path / "a.tif").shape == gn.open(tmp_path / "out.tif").shape
    assert float(gn.open(tmp_path / "d.tif").right.mean()) == pytest.approx(12.3, abs=0.06)
    point = json.loads((tmp_path / "t.geojson").read_text())["features"][30]
    assert (round(point["geometry"]["coordinates"][1]), "reason" in point["properties"]) == (38, True)
    assert "<img" in (tmp_path / "r.html").read_text()
    assert geonorm(*command, "--georeference-only", "--model", "shift", "-o", tmp_path / "same.tif").exit_code == 0
    with rasterio.open(tmp_path / "same.tif") as file:
        np.testing.assert_array_equal(file.read(1), red)
        np.testing.assert_allclose(file.bounds, red.rio.bounds(), atol=0.6)
