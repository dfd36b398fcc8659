import numpy as np
import pytest
import xarray as xr

import geonorm_dask as gn
from tests.support.stripes import error, fixed_columns, scan_rows, scene

DEAD, STUCK, NOISY, LOST, IMPULSE, INTERPOLATED = 1, 2, 4, 8, 16, 32


@pytest.fixture
def clean(data):
    return scene("Landsat pan")


def repaired(values):
    image = xr.DataArray(values)
    found = gn.measure_stripes(image)
    return found.apply(image).values, found.quality(image).values


@pytest.mark.parametrize("stripes", [np.copy, fixed_columns])
def test_bad_columns_are_named_and_mended(clean, stripes):
    spoiled, noise = stripes(clean), np.random.default_rng(0).normal(size=len(clean))
    spoiled[:, [50, 51]], spoiled[:, 300], spoiled[:, 500], spoiled[:, 800] = 0, 9000, 300 + 20 * noise, np.nan
    spoiled[:, 700] += 2000 * noise
    result, flags = repaired(spoiled)
    expected = np.zeros(clean.shape[1], int)
    expected[[50, 51, 300, 500, 700, 800]] = INTERPOLATED + np.array([DEAD, DEAD, STUCK, DEAD, NOISY, DEAD])
    np.testing.assert_array_equal(flags, np.broadcast_to(expected, flags.shape))
    np.testing.assert_allclose(result[:, 300], (result[:, 299] + result[:, 301]) / 2, rtol=1e-6)
    assert error(result[:, expected > 0], clean[:, expected > 0]) < 3
    assert error(result[:, expected == 0], clean[:, expected == 0]) < 0.59


def test_a_detector_of_a_scanner_fails_in_every_scan(clean):
    spoiled = scan_rows(clean, period=10)
    spoiled[3::10] = 12345
    result, flags = repaired(spoiled)
    np.testing.assert_array_equal(flags[:, 0], np.where(np.arange(len(clean)) % 10 == 3, STUCK | INTERPOLATED, 0))
    assert error(result[flags == 0], clean[flags == 0]) < 0.8


@pytest.mark.parametrize("fill", [np.nan, 0, 65535])
def test_lost_lines_are_bridged_if_few_and_else_left_empty(clean, fill):
    spoiled, lost = fixed_columns(clean), np.zeros(clean.shape, bool)
    lost[100], lost[400:403], lost[600, 211:777], lost[900:908] = True, True, True, True
    spoiled[lost] = fill
    result, flags = repaired(spoiled)
    np.testing.assert_array_equal(flags & LOST > 0, lost)
    assert np.isnan(result[900:908]).all()
    assert np.isfinite(np.delete(result, np.s_[900:908], axis=0)).all()
    np.testing.assert_array_equal(flags & INTERPOLATED > 0, lost & np.isfinite(result))
    assert error(result[flags > LOST], clean[flags > LOST]) < 4


def test_holes_of_a_cloud_mask_stay(clean):
    masked = np.where(clean > np.quantile(clean, 0.7), np.nan, clean)
    np.testing.assert_array_equal(repaired(masked)[0], masked)


@pytest.mark.parametrize("values", [(0, 30000), (30000, 30000)])
def test_impulses(clean, values):
    random, spoiled = np.random.default_rng(0), clean.copy()
    hit = random.random(clean.shape) < 0.002
    spoiled[hit] = random.choice(values, hit.sum())
    result, flags = repaired(spoiled)
    assert np.mean(flags[hit] == IMPULSE | INTERPOLATED) > 0.97
    assert np.mean(flags[~hit] > 0) < 1e-3
    assert error(result, clean) < 0.15 * error(spoiled, clean)


def test_a_few_fires_are_no_impulse_noise(clean):
    clean[[100, 500, 900], [200, 600, 300]] = 40000
    np.testing.assert_array_equal(repaired(clean)[0], clean)


def test_repair_can_be_declined(clean):
    clean[100] = np.nan
    assert np.isnan(gn.destripe(xr.DataArray(clean), repair=False)[100]).all()
