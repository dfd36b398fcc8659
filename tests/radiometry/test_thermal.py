import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import geonorm_dask as gn
from geonorm_dask.cli.app import app
from geonorm_dask.radiometry import calibrate_detectors, fuse_rows
from tests.support.stripes import THERMAL_OFFSETS, scene, texture, thermal_array


def calibrated(counts, **options):
    counts = xr.DataArray(counts, dims=("band", "y", "x"))
    return counts[..., 64:], calibrate_detectors(counts[..., :32], counts[..., 32:64], **options)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_four_rows_give_twice_the_sampling_and_a_third_of_the_noise(data):
    fine = scene("GOES-16 crop")[:600, :606]
    raw, seen, dead = thermal_array(fine)
    counts, calibration = calibrated(raw, values=(40, 160))
    np.testing.assert_array_equal(calibration.failed, dead)
    fused = fuse_rows(counts, THERMAL_OFFSETS, calibration).values
    assert fused.shape == (2 * counts.shape[1], 600)
    assert rms((counts.values - seen)[~dead]) > 3 * rms((fused - fine[:, :600])[:, 6:])


def test_detail_beyond_one_rows_sampling_is_resolved():
    fine = np.broadcast_to(100 + 30 * np.cos(np.arange(200) * 0.8 * np.pi)[:, None], (200, 106))
    counts, calibration = calibrated(thermal_array(fine, seed=3)[0], values=(40, 160))
    assert np.median(np.abs(fuse_rows(counts, THERMAL_OFFSETS, calibration) - fine[:, :100])) < 1


def test_formula_15():
    gain, offset = np.array([[1.0], [1.2], [0.8], [0]]), np.array([[5.0], [-3], [1], [2]])
    view = lambda *levels: xr.DataArray(np.tile(gain * levels + offset, (3, 1)))  # noqa: E731
    with pytest.warns(gn.GeonormWarning, match="1 of 4 detectors"):
        calibration = calibrate_detectors(view(10, 10), view(90, 90), period=4)
    np.testing.assert_allclose(calibration.apply(view(50, 0)), np.tile([[51, 1]] * 3 + [[np.nan] * 2], (3, 1)))


def test_a_noisy_detector_counts_for_little():
    noise = np.random.default_rng(0).normal(size=(2, 50, 864)) * np.array([1, 4])[:, None, None]
    counts, calibration = calibrated(np.repeat([0, 200, 100], [32, 32, 800]) + noise, values=(0, 200))
    assert rms(fuse_rows(counts, [(0, 0), (0, 0)], calibration, factor=1) - 100) < 1.05 * np.sqrt(16 / 17)


def test_uneven_offsets_do_not_shift_a_ramp():
    offsets = [(0, 0), (0.3, 1.5), (0.45, -2), (0.8, 0.25)]
    rows, columns = np.indices((40, 50))
    counts = xr.DataArray(np.stack([10.0 * (rows + down) + columns + right for down, right in offsets]))
    expected = 5.0 * np.arange(80)[:, None] + np.arange(50)
    np.testing.assert_allclose(fuse_rows(counts, offsets)[2:-2, 3:-3], expected[2:-2, 3:-3], atol=0.3)


def test_lazy_and_the_same_for_any_chunks_on_a_cluster(no_compute, on_cluster):
    counts, calibration = calibrated(thermal_array(texture((1100, 106)))[0])
    with no_compute():
        whole, parts = (fuse_rows(counts.chunk(size), THERMAL_OFFSETS, calibration) for size in (-1, 37))
    expected = whole.values
    with on_cluster():
        np.testing.assert_array_equal(parts, expected)


def test_the_command_and_its_refusals(tmp_path):
    fine = texture((96, 106))
    gn.save(xr.DataArray(thermal_array(fine)[0], dims=("band", "y", "x")), tmp_path / "array.tif")
    offsets = [f"--offset={down},{right}" for down, right in THERMAL_OFFSETS]
    command = [
        "thermal",
        str(tmp_path / "array.tif"),
        "-o",
        str(tmp_path / "out.tif"),
        "--values",
        "40",
        "160",
        "--cold",
        ":32",
    ]
    assert "hardly differs" in CliRunner().invoke(app, [*command, "--hot", "2:30"]).stderr
    assert "offset for each" in CliRunner().invoke(app, [*command, "--hot", "32:64", offsets[0]]).stderr
    assert CliRunner().invoke(app, [*command, "--hot", "32:64", *offsets]).exit_code == 0
    assert rms((gn.open(tmp_path / "out.tif") - fine[:, :100])[:, 6:]) < 1
