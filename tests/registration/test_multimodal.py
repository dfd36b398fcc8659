"""Real pairs of different sensors and seasons, against the landmarks that their authors placed."""

import json

import numpy as np
import pytest
import xarray as xr

import geonorm_dask as gn
from geonorm_dask.registration.scenes import fallback
from tests.support.commands import geonorm
from tests.support.scenes import closure, multimodal, opened, similarity, spoiled

pytestmark = pytest.mark.filterwarnings("ignore::geonorm_dask.GeonormWarning")


@pytest.mark.parametrize("name", ["DN4", "DO8", "OO2", "SO1", "SO4", "SO5"])
def test_pairs_whose_detail_differs(data, name):
    moving, reference, landmarks = multimodal(name)
    found = gn.register(moving, reference, check_points=landmarks).to_dict()
    assert found["check_points"]["median"] < 3 < found["check_points"]["rmse_before"]
    if found["fallback"]:
        assert found["accuracy_pixels"]["median"] > 0.5
        assert any("Fine detail did not match" in text for text in found["warnings"])


@pytest.mark.parametrize("names", [("CS4", "CS4"), ("SO4", "SO5")])
def test_terraces_with_parallax_and_unrelated_pairs_are_refused(data, names):
    with pytest.raises(gn.GeonormError, match="too little in common"):
        gn.register(multimodal(names[0])[0], multimodal(names[1])[1])


@pytest.fixture(scope="module")
def speckled(data):
    """A real band under one-look speckle, moved in a known way; the reference; and the truth."""
    reference = opened("sentinel2/s2_B04.tif")[:520, :520]
    source = similarity(reference.shape, (9.3, -6.6), 1.0, 1.0)
    moving = spoiled(reference, source)
    return moving * np.random.default_rng(0).exponential(size=moving.shape).astype("f4"), reference, source


def errors_of(found, speckled):
    moving, reference, source = speckled
    errors = closure(gn.register(reference, reference), found, moving, source, reference)
    return errors[np.isfinite(errors)], found.accuracy(reference[::8, ::8]).values[np.isfinite(errors)]


def test_the_error_of_a_coarse_match_is_true(speckled, on_cluster):
    found = gn.register(*speckled[:2])
    errors, stated = errors_of(found, speckled)
    assert "windows of" in found.to_dict()["fallback"]
    assert np.median(errors) < 1 and np.mean(errors < 2 * stated) > 0.95 and np.median(stated) < 3
    with on_cluster():
        assert gn.register(speckled[0].chunk(170), speckled[1].chunk(300)).to_dict() == found.to_dict()


def test_so_is_that_of_the_rough_answer(speckled, monkeypatch):
    monkeypatch.setattr(fallback, "agreeing_levels", lambda *_: [])
    found = gn.register(*speckled[:2])
    errors, stated = errors_of(found, speckled)
    assert found.to_dict()["fallback"] == "the overviews as wholes"
    assert np.median(errors) < 3 and np.mean(errors < 2 * stated) > 0.95


def test_themis_bands_are_aligned_or_flagged(data):
    cube = gn.open(data / "bands/themis.QUB")
    with pytest.warns(gn.GeonormWarning, match="Band 5 is NOT aligned"):
        found = gn.coregister(cube, 3)
    bands = found.to_dict()["bands"]
    assert [band["status"] for band in bands.values()] == ["coarse", "coarse", "coarse", "failed"]
    assert bands["1"]["offset"] == pytest.approx([-23, -16], abs=bands["1"]["error_pixels"])
    aligned = found.apply(cube).values
    # The darkest pixels are one channel's floor, which must now be the same place in every band.
    floors = [
        np.nan_to_num(band[30:120, 600:900], nan=1) < np.nanquantile(band[30:120, 600:900], 0.08)
        for band in aligned[:4]
    ]
    assert all(np.mean(floor[floors[2]]) > 0.6 for floor in floors)
    np.testing.assert_array_equal(aligned[4, -4:, 50:900], cube.values[4, -4:, 50:900])


def test_one_hopeless_band_stops_no_other_unless_strict(data, tmp_path):
    green, red = (opened(f"sentinel2/s2_B0{number}.tif").values for number in (3, 4))
    planes = {"green": green[:200, :260], "red": red[6:206, 3:263], "dead": np.ones((200, 260), "f4")}
    strip = gn.save(xr.Dataset({name: (("y", "x"), plane) for name, plane in planes.items()}), tmp_path / "strip.nc")
    result = geonorm("coregister", strip, "-o", tmp_path / "out.nc", "--report", tmp_path / "bands.html", "--json")
    assert result.exit_code == 0 and "Band dead is NOT aligned" in result.stderr
    assert json.loads(result.stdout)["coregistration"]["bands"]["red"]["offset"] == pytest.approx([-6, -3], abs=0.2)
    assert "Not co-registered" in gn.open(tmp_path / "out.nc").dead.attrs["comment"]
    assert "A checkerboard" in (tmp_path / "bands.html").read_text()
    result = geonorm("coregister", strip, "-o", tmp_path / "strict.nc", "--strict")
    assert result.exit_code == 1 and "Band dead has nothing to match" in result.stderr
