import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import geonorm_dask as gn
from geonorm_dask.geometry.earth import frames
from geonorm_dask.io.raw.revising import revised
from tests.support.commands import geonorm
from tests.support.raw import START, instrument
from tests.support.telemetry import (
    BIAS,
    SCALE,
    SPIN,
    attitude_errors,
    attitude_gain,
    gyros,
    real_attitude,
    slews,
    stamps,
    tracker,
)


@pytest.mark.parametrize("name", ["WorldView-1", "Pleiades", "Sentinel-1A"])
def test_real_histories(data, name):
    assert np.mean([attitude_gain(*real_attitude(name), seed) for seed in range(4)]) > 2.7


def test_bias_scale_and_mutual_mounting():
    first = pd.DataFrame(tracker(slews, 400, mounting=(20, 0, 90))).drop(range(600, 800))
    second = tracker(slews, 400, 1, rate=2, mounting=(80, 10, 30), first=0.1)
    found = gn.refine_attitude([first, second], gyros(slews, 400), mounting=(20, 0, 90))
    summary, errors = json.loads(found.geonorm_attitude), attitude_errors(found, slews)
    assert summary["bias"] == pytest.approx(BIAS, abs=2e-5)
    assert summary["scale"] == pytest.approx(SCALE, abs=5e-5)
    assert summary["trackers"][1]["mounting"] == pytest.approx([80, 10, 30], abs=6e-4)
    assert np.multiply(summary["trackers"][1]["noise"], 3600) == pytest.approx([3, 3, 20], rel=0.15)
    assert (
        0.5
        < np.sqrt(np.mean((errors / 3600 / found[["sigma_x", "sigma_y", "sigma_z"]].to_array().T.values) ** 2))
        < 1.5
    )
    assert np.abs(errors).max() < 3
    assert np.abs(np.diff(found.qw)).max() < 0.01


def test_a_platform_that_holds_still_leaves_the_scale_open():
    still = lambda seconds: Rotation.from_rotvec(np.tile([1, 2, 0.5], (len(seconds), 1)))  # noqa: E731
    summary = json.loads(gn.refine_attitude(tracker(still, 60), gyros(still, 60)).geonorm_attitude)
    assert summary["undetermined"] == ["scale x", "scale y", "scale z"]


def test_conventions_are_explicit(tmp_path):
    seen, rates = pd.DataFrame(tracker(slews, 60)), pd.DataFrame(gyros(slews, 60))
    other = pd.DataFrame({"Time": seen.time, "Q0": seen.qw, "Q1": -seen.qx, "Q2": -seen.qy, "Q3": -seen.qz})
    other.to_csv(tmp_path / "tracker.csv", index=False, sep=";", decimal=",")
    rates.to_csv(tmp_path / "gyros.csv", index=False)
    command = "attitude", tmp_path / "tracker.csv", "--gyros", tmp_path / "gyros.csv", "-o", tmp_path / "out.csv"
    assert "which is the scalar" in geonorm(*command).stderr
    assert "do not turn alike" in geonorm(*command, "--order", "wxyz").stderr
    assert "do not turn alike" in geonorm(*command, "--order", "xyzw", "--direction", "from-frame").stderr
    assert geonorm(*command, "--order", "wxyz", "--direction", "from-frame").exit_code == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").qx, gn.refine_attitude(seen, rates).qx, atol=1e-9)
    for table, message in [
        (rates.assign(**{name: np.radians(rates[name]) for name in ("wx", "wy", "wz")}), "degrees a second"),
        (rates.drop(range(500, 900)), "gyros stop"),
        (rates.assign(time=rates.time + np.timedelta64(1, "h")), "while the gyros run"),
    ]:
        with pytest.raises(gn.GeonormError, match=message):
            gn.refine_attitude(seen, table)


@pytest.mark.parametrize("frame", ["inertial", "earth"])
def test_a_strip_is_straightened(frame):
    down = Rotation.from_matrix([[0, 0, -1], [1, 0, 0], [0, -1, 0]])

    def fixed(seconds):
        return down * Rotation.from_rotvec(np.outer(seconds, (0, 2e-4, 0)))

    def stars(seconds):
        start = frames.inertial_to_earth(stamps(0).astype("M8[us]").item(), np.zeros(1), 0)[0]
        return Rotation.from_matrix(start.T) * Rotation.from_rotvec(np.outer(seconds, SPIN)) * fixed(seconds)

    def strip(attitude, frame):
        camera = instrument("push-broom", elements=16, pitch=1e-3, period=0.1)
        return gn.assemble(np.zeros((500, 16)), camera, START, longitude=0, attitude=attitude, frame=frame)

    seconds, seen = np.arange(60.0), tracker(stars if frame == "inertial" else fixed, 60)
    true = strip(
        dict(zip(("time", "qx", "qy", "qz", "qw"), (seconds, *fixed(seconds).as_quat().T), strict=True)), "earth"
    )
    better = revised(raw := strip(seen, frame), attitude=gn.refine_attitude(seen, gyros(stars, 60), frame=frame))
    truth, before, after = (
        np.array(gn.ground_model(item).to_ground(np.arange(500), 8)) for item in (true, raw, better)
    )
    assert np.median(np.abs(after - truth)) < np.median(np.abs(before - truth)) / 2.7
