"""The paper's five methods, against its formulas written out in NumPy."""

import numpy as np
import pytest
import xarray as xr

import geonorm_dask as gn
from geonorm_dask.radiometry.stripes.papers import METHODS
from tests.support.stripes import error, fixed_columns, scene, texture


def destriped(values, method, **options):
    return gn.destripe(xr.DataArray(values), stripes="columns", method=method, repair=False, **options).values


@pytest.mark.parametrize("method", METHODS)
def test_each_reduces_stripes_in_a_real_scene(data, method):
    clean = scene("GOES-16 crop")
    spoiled = clean * (1 + 0.04 * np.random.default_rng(0).normal(size=clean.shape[1]).astype("f4"))
    # Autocovariance takes the scene's own changes for gain, unless the aperture is long and narrow.
    aperture = (5, 2049) if method == "aperture-gain" else (9, 257)
    assert error(destriped(spoiled, method, aperture=aperture), clean) < 0.7 * error(spoiled, clean)


@pytest.mark.parametrize("kind", ["gain", "offset"])
def test_polynomials_minimise_the_papers_sum(kind):
    image = fixed_columns(texture((1100, 30))).astype("f8")
    own, around = image[:, 12], image[:, 9:16]
    design = np.vander(np.linspace(-1, 1, 1100), 3) * (own[:, None] if kind == "gain" else 1)
    wanted = around if kind == "gain" else around - own[:, None]
    fit = design @ np.linalg.lstsq(np.tile(design, (7, 1)), wanted.T.ravel())[0]
    found = destriped(image, f"polynomial-{kind}", aperture=(7, 257))[:, 12]
    np.testing.assert_allclose(found, fit + own * (kind == "offset"), atol=2e-3)


@pytest.mark.parametrize("method", ["aperture-gain", "aperture-offset", "adaptive"])
def test_apertures_where_every_detector_sees_the_same(method):
    profile = 100 + 30 * np.sin(np.arange(1500) / 3)
    errors = np.random.default_rng(0).normal(size=60)
    gains, offsets = (1 + 0.03 * errors, 0) if method == "aperture-gain" else (1, 0.3 * errors)
    found = destriped(profile[:, None] * gains + offsets, method, aperture=(9, 257))[300:1200, 30]
    expected = profile * gains[26:35].mean() if method == "aperture-gain" else profile + offsets[26:35].mean()
    np.testing.assert_allclose(found, expected[300:1200], atol=1e-3 if method == "aperture-gain" else 0.12)


def test_the_adaptive_method_removes_groups_where_the_scene_is_calm():
    clean = 100 + np.random.default_rng(0).normal(size=(800, 120)).astype("f4") * np.repeat([1, 9], 400)[:, None]
    spoiled = clean + 3 * (np.abs(np.arange(120) - 60) < 5)
    narrow, blend = (destriped(spoiled, name, aperture=(11, 129))[:300] for name in ("aperture-offset", "adaptive"))
    assert error(blend, clean[:300]) < 0.5 * error(narrow, clean[:300])
