"""A touch of each library that loads late. .ci/check_environments runs this with the lowest and newest versions."""

import pkgutil
import urllib.request
from importlib import import_module

import numpy as np
import pytest
import pywt
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.core.figures import embedded, new_figure
from geonorm_dask.core.units import factor
from geonorm_dask.registration.scenes.rough import by_descriptors
from tests.support.grids import noise


def test_every_module_imports():
    names = [module.name for module in pkgutil.walk_packages(gn.__path__, "geonorm_dask.")]
    assert len([import_module(name) for name in names]) > 100


def test_bokeh_serves_the_dashboard(cluster):
    assert cluster.dashboard_link.startswith("http://127.0.0.1:")
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(cluster.dashboard_link) as page:
        assert b"Bokeh.embed" in page.read().replace(b"root.", b"")


def test_opencv_finds_a_quarter_turn():
    picture = ndimage.gaussian_filter(noise((200, 200)), 2)
    np.testing.assert_allclose(next(by_descriptors(picture, np.rot90(picture)))[:, :2], [[0, -1], [1, 0]], atol=0.01)


def test_matplotlib_draws():
    (figure := new_figure(2, 2)).add_subplot().imshow(noise((9, 9)))
    assert "base64,/9j/" in embedded(figure, "noise")


def test_pint_converts():
    assert factor("nautical_mile", "m") == pytest.approx(1852)


def test_pywavelets_runs_under_this_numpy():
    np.testing.assert_allclose(pywt.dwt([1.0, 3.0], "haar"), [[8**0.5], [-(2**0.5)]])
