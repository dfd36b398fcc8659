"""Scenes that are adjusted together: real aerial photographs, and pieces of a real scene with known faults."""

import json

import numpy as np
import pytest
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.io import expire_mosaic
from tests.support.commands import geonorm
from tests.support.scenes import aerial, in_other_colours, misfits, opened, share_errors, similarity, spoiled, stacked


@pytest.fixture(scope="module")
def survey(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("survey") / "mosaic"
    result = geonorm("mosaic", "update", path, *sorted((data / "mosaic").glob("*.tif")))
    assert result.exit_code == 0 and not result.stderr, result.stderr
    return path


@pytest.fixture(scope="module")
def scene(data):
    return opened("sentinel2/s2_B04.tif")[:560, :560]


def test_a_real_survey_has_no_seam_and_stays_in_place(survey):
    image, sources = stacked(survey).compute(), gn.open(survey, bands="source").values
    valid = np.isfinite(image.values[0])
    assert np.mean(((image.values > 254.5) | (image.values < 0.5)).any(axis=0)[valid]) < 0.005
    seams = ndimage.maximum_filter(np.nan_to_num(sources), 9) > ndimage.minimum_filter(np.nan_to_num(sources, nan=9), 9)
    for photograph in aerial():
        own = gn.warp(photograph, image, resampling="cubic").values
        assert np.nanmedian(misfits(own[1], image.values[1], 128)) < 1
        # Against any one photograph, a seam would be a step in the smoothed gain.
        gains = ndimage.gaussian_filter(image.values, (0, 6, 6)) / ndimage.gaussian_filter(own, (0, 6, 6))
        steps = 32 * np.hypot(*np.gradient(np.log(gains), axis=(1, 2))).max(axis=0)
        assert np.nanmedian(steps[seams]) < 0.08


def test_over_a_coarser_scene_it_takes_that_ones_colours(survey, tmp_path):
    coarse = in_other_colours(stacked(survey)[:, 900:1700, :900])
    gn.update_mosaic(tmp_path / "m", coarse, resolution=5, bounds=coarse.rio.bounds())
    assert gn.update_mosaic(tmp_path / "m", aerial()[1])["status"] == "added"
    assert np.mean(gn.open(tmp_path / "m", bands="source").values == 2) > 0.6
    assert np.quantile(share_errors(stacked(tmp_path / "m"), coarse), 0.95) < 0.03


def ring(scene):
    """Four pieces, each with its own shift and exposure. Their shifts sum to nothing."""
    parts = np.s_[:340, :340], np.s_[:340, 220:], np.s_[220:, 220:], np.s_[220:, :340]
    faults = ((4, -3), 1.2), ((-2.5, 5), 0.9), ((-3.5, -1), 1.0), ((2, -1), 0.92)
    return [
        spoiled(scene, similarity(scene.shape, shift, 0, 1))[part] * gain
        for part, (shift, gain) in zip(parts, faults, strict=True)
    ]


def test_the_order_does_not_matter_and_errors_do_not_chain(scene, tmp_path, on_cluster):
    pieces, bounds = ring(scene), scene.rio.bounds()
    gn.update_mosaic(tmp_path / "a", pieces, bounds=bounds)
    with on_cluster():
        records = gn.update_mosaic(
            tmp_path / "b", [item.chunk(150) for item in pieces[::-1] + pieces[:1]], bounds=bounds
        )
    assert sorted(item["status"] for item in records) == ["added", "added", "added", "created", "unchanged"]
    image = gn.warp(gn.open(tmp_path / "a"), scene, resampling="nearest").values
    np.testing.assert_array_equal(gn.warp(gn.open(tmp_path / "b"), scene, resampling="nearest"), image)
    assert np.nanmax(misfits(scene, image)) < 0.1
    gains = (
        ndimage.uniform_filter(np.nan_to_num(image), 31)[30:-30, 30:-30]
        / ndimage.uniform_filter(scene.values, 31)[30:-30, 30:-30]
    )
    assert np.ptp(gains) < 0.02 and gains.mean() == pytest.approx(1, abs=0.02)


def test_an_unrelated_scene_is_refused_alone_or_trusted_on_request(scene, tmp_path):
    pieces = ring(scene)[:2]
    stranger = ring(scene)[3].copy(data=opened("pair/ref*").values[-340:, -340:])
    records = gn.update_mosaic(tmp_path / "m", [stranger, *pieces], name=["x", "a", "b"])
    assert records[0]["status"] == "refused" and "--model none" in records[0]["cause"]
    assert {item["name"] for item in json.loads(gn.open(tmp_path / "m").attrs["geonorm_scenes"])} == {"a", "b"}
    record = gn.update_mosaic(tmp_path / "m", stranger, model="none", brightness=False)
    assert (record["status"], record["registration"]) == ("added", None)
    np.testing.assert_allclose(
        gn.warp(gn.open(tmp_path / "m"), stranger, resampling="nearest")[200:300, 50:250],
        stranger[200:300, 50:250],
        rtol=0.02,
    )
    with pytest.raises(gn.GeonormError, match="cannot promise"):
        gn.update_mosaic(tmp_path / "m", stranger, model="none", accuracy=1)


def test_the_seam_goes_around_what_has_changed(scene, tmp_path):
    gn.update_mosaic(tmp_path / "m", scene[:, :400].assign_attrs(start_time="2024-05-01"), bounds=scene.rio.bounds())
    later = scene[:, 120:].copy().assign_attrs(start_time="2024-06-01")
    # One cloud lies across the scene's edge, and a new field well inside it.
    later[100:150, :40], later[400:440, 200:240] = 6000, 3000
    gn.update_mosaic(tmp_path / "m", later, model="none", feather=16)
    image = gn.warp(gn.open(tmp_path / "m"), scene, resampling="nearest").values
    np.testing.assert_allclose(image[100:150, 120:160], scene[100:150, 120:160], rtol=0.03)
    np.testing.assert_allclose(image[400:440, 320:360], 3000, rtol=0.03)
    assert gn.open(tmp_path / "m", bands="source").values[300, 170] == 2


def test_other_units_and_negative_values_are_matched(scene, tmp_path):
    index = (scene - 900) / 1000
    gn.update_mosaic(tmp_path / "m", index[:, :340], bounds=scene.rio.bounds())
    gn.update_mosaic(tmp_path / "m", index[:, 220:] * 1.3 + 0.2, model="none")
    assert float(abs(gn.open(tmp_path / "m") - index.values).mean()) < 0.01
    gn.update_mosaic(tmp_path / "n", scene[:, :340], bounds=scene.rio.bounds())
    gn.update_mosaic(tmp_path / "n", scene[:, 220:] / 10_000, model="none")
    np.testing.assert_allclose(gn.open(tmp_path / "n"), scene, rtol=0.01)


def test_old_versions_expire_and_the_present_one_stays(scene, tmp_path):
    for gain in (1, 2, 3):
        gn.update_mosaic(tmp_path / "m", scene * gain, model="none", brightness=False)
    assert expire_mosaic(tmp_path / "m", before="2020-01-01")["expired"] == 0
    assert expire_mosaic(tmp_path / "m", keep=2)["kept"] == 2
    found = json.loads(geonorm("mosaic", "expire", tmp_path / "m", "--json").stdout)
    assert (found["expired"], found["kept"]) == (1, 1) and found["bytes"] > scene.size
    np.testing.assert_array_equal(gn.open(tmp_path / "m")[40:-40, 40:-40], 3 * scene[40:-40, 40:-40])
    assert gn.update_mosaic(tmp_path / "m", scene * 4, model="none")["number"] == 4
    assert "is not a mosaic" in geonorm("mosaic", "expire", tmp_path).stderr
