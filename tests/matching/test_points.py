import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.matching import match_points
from geonorm_dask.matching.surfaces import correlate, correlate_mask
from tests.support.disks import texture

POINTS = np.reshape(np.meshgrid(np.arange(40, 480, 44), np.arange(40, 480, 44)), (2, -1)).T


def scene(blur=0.8):
    return ndimage.gaussian_filter(texture(5)[:512, :512].astype(float), blur, mode="wrap")


def moved(values, shift):
    """An exact shift, by the Fourier transform."""
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(values), shift)).real


def match(reference, moving, points=POINTS, **options):
    return match_points(xr.DataArray(reference), xr.DataArray(moving), points, **options)


def test_the_surfaces_are_pearsons_coefficient_over_the_valid_pixels():
    random = np.random.default_rng(0)
    window, mask = (1e4 + random.normal(size=(20, 23))).astype("f4"), (random.random((12, 14)) < 0.3).astype("f4")
    window[random.random(window.shape) < 0.1], mask[random.random(mask.shape) < 0.2] = np.nan, np.nan
    expected = np.empty((9, 10))
    for row, column in np.ndindex(expected.shape):
        part = window[row : row + 12, column : column + 14]
        valid = np.isfinite(part + mask)
        expected[row, column] = np.corrcoef(part[valid], mask[valid])[0, 1]
    np.testing.assert_allclose(correlate(mask[..., None], window[..., None]), expected, atol=1e-4)
    np.testing.assert_allclose(correlate_mask(mask, window), expected, atol=1e-4)


@pytest.mark.parametrize("blur", [0.6, 3.0])
@pytest.mark.parametrize("fraction", [0.0, 0.15, 0.3, 0.5, 0.8])
def test_peaks_are_not_pulled_towards_whole_pixels_even_in_smooth_texture(blur, fraction):
    values, shift = scene(blur), np.array([3 + fraction, -2 - fraction / 2])
    random = np.random.default_rng(1)
    table = match(
        values + random.normal(0, 0.004, values.shape), moved(values, shift) + random.normal(0, 0.004, values.shape)
    )
    errors = table["shift"].values[table.reason == "accepted"] - shift
    assert len(errors) > 0.85 * len(POINTS)
    assert np.abs(errors.mean(axis=0)).max() < 0.01


def test_the_covariance_is_of_the_size_of_the_errors():
    values = scene()
    noisy = moved(values, (1.3, 0.6)) + ndimage.gaussian_filter(
        np.random.default_rng(2).normal(0, 0.1, values.shape), 0.5
    )
    table = match(values, noisy)
    table = table.isel(point=(table.reason == "accepted").values)
    errors = table["shift"].values - (1.3, 0.6)
    squares = np.einsum("pi,pij,pj->p", errors, np.linalg.inv(table.covariance.values), errors)
    assert 0.6 < np.sqrt(squares.mean() / 2) < 1.5


def test_a_straight_edge_is_known_only_across_itself():
    rows, columns = np.indices((100, 100))
    table = match(np.tanh((rows - columns) / 2), np.tanh((rows - columns - 1.4) / 2), [(50, 50)])
    variances, directions = np.linalg.eigh(table.covariance[0].values)
    assert variances[1] > 1000 * variances[0]
    assert abs(directions[:, 0] @ table["shift"][0].values) == pytest.approx(1.4 / 2**0.5, abs=0.03)


def test_masks_gains_and_reversed_contrast():
    values = scene()
    moving = 100 - 7 * moved(values, (2.4, -1.2))
    moving[np.random.default_rng(3).random(values.shape) < 0.2] = np.nan
    values[:, 200:206] = np.nan
    table = match(values, moving, either_sign=True)
    assert (table.score < -0.9).all()
    assert np.nanmedian(np.abs(table["shift"] - [2.4, -1.2])) < 0.02
    assert (match(values, moving).reason != "accepted").mean() > 0.9


def test_every_rejection_has_its_reason():
    values, waves = scene(), np.sin(np.indices((512, 512)) * 1.2).sum(axis=0)
    cases = {
        "no data": (values, values * np.nan),
        "no contrast": (values, np.ones_like(values)),
        "weak peak": (values, np.random.default_rng(4).normal(size=values.shape)),
        "ambiguous": (waves, waves),
        "peak at the edge of the search": (values, moved(values, (8.4, 0))),
    }
    for reason, images in cases.items():
        table = match(*images, [(200, 200)])
        assert table.reason.item() == reason
        assert table["shift"].isnull().all()
    assert match(values, values, [(-100, 900)]).reason.item() == "no data"
    with pytest.raises(gn.GeonormError, match="one band"):
        match(values[None], values)


def test_chunks_and_clusters_do_not_change_the_table(on_cluster):
    reference, moving = xr.DataArray(scene()), xr.DataArray(moved(scene(), (0.7, 4.2)))
    expected = match_points(reference, moving, POINTS)
    with on_cluster():
        xr.testing.assert_identical(match_points(reference.chunk(50), moving.chunk(173), POINTS), expected)


def test_a_real_scene_with_an_injected_shift(data):
    values = gn.open(data / "sentinel2" / "s2_B08.tif")[:512, :512].values
    table = match(values, moved(values, (-3.35, 5.6)))
    assert np.nanmedian(np.hypot(*(table["shift"].values - (-3.35, 5.6)).T)) < 0.03
