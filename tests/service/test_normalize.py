import json

import numpy as np
import pytest
import xarray as xr

import geonorm_dask as gn
from tests.support.disks import Scanner

SCANNER = Scanner(roll=0.4, pitch=-0.3, sweep="x")


def test_the_map_matches_what_a_true_scanner_would_have_seen(no_compute):
    scene = SCANNER.with_header(SCANNER.render(noise=0))
    navigation = gn.navigate(scene, "limb")
    with no_compute():
        image = gn.normalize(scene, destripe=False, navigate=navigation, resampling="cubic")
    assert image.rio.transform().almost_equals(scene.rio.transform(), 1e-3)
    truth = Scanner(sweep="x").render(noise=0)
    inner = np.s_[150:550, 150:550]
    assert np.abs(image.values - truth)[inner].mean() < 0.15 * np.abs(scene.values - truth)[inner].mean()
    assert np.isnan(image[0, 0])
    assert json.loads(image.attrs["geonorm_navigation"])["status"] == "measured"


def test_successive_pictures_get_one_grid(tmp_path):
    images = []
    for seed, scanner in enumerate([SCANNER, Scanner(roll=-0.13, pitch=0.21, sweep="x")]):
        images.append(gn.normalize(scanner.as_picture(scanner.render(seed), tmp_path), navigate="limb"))
    xr.testing.assert_identical(images[0].x, images[1].x)
    assert images[0].rio.resolution()[0] == pytest.approx(480e-6 * 35785831)
    assert images[0].spatial_ref.attrs["sweep_angle_axis"] == "x"


def test_a_corrected_sector_loses_no_pixels():
    scene = SCANNER.with_header(SCANNER.render())
    image = gn.normalize(scene[200:300, 200:300], navigate=gn.navigate(scene, "limb"))
    assert int(image.notnull().sum()) == pytest.approx(100 * 100, rel=0.01)


def test_a_picture_cannot_skip_navigation(tmp_path):
    picture = SCANNER.as_picture(SCANNER.render(), tmp_path)
    with pytest.raises(gn.GeonormError, match="must be navigated"):
        gn.normalize(picture, navigate="none")
    with pytest.raises(gn.GeonormError, match="scale and centre are unknown"):
        gn.warp(picture)
