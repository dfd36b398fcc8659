import json

import numpy as np
import pytest

import geonorm_dask as gn
from geonorm_dask.service.demo import error_against_truth


def band(faults, **options):
    tree = gn.simulate(**{"reduction": 9, "bands": ["B09"], "faults": faults, **options})
    return tree["infrared/B09"].values, tree["truth"]


def test_any_size_is_lazy(no_compute):
    with no_compute():
        disk, strip = gn.simulate(), gn.simulate("strip", scans=500_000)
    sizes = [array.size for group in ("visible", "infrared") for array in disk[group].data_vars.values()]
    assert (len(sizes), 2 * sum(sizes)) == (10, pytest.approx(1.5e9, rel=0.01))
    corner = strip["multispectral/nir"][-200:, -200:].values
    assert corner.shape == (200, 200)
    assert corner.std() > 10


def test_a_seed_gives_the_same_counts_on_a_cluster(on_cluster):
    expected = band("all")[0]
    with on_cluster():
        np.testing.assert_array_equal(band("all")[0], expected)
    assert not np.array_equal(band("all", seed=1)[0], expected, equal_nan=True)


def test_the_radiometric_faults_are_those_in_the_truth():
    clean = band("none")[0]
    assert np.std(band("noise=4")[0] - clean) == pytest.approx(4, rel=0.02)
    striped, truth = band("stripes")
    offset, gain, curvature = (
        np.tile(truth[f"B09_{key}"].values, 36)[:, None] for key in ("offset", "gain", "curvature")
    )
    np.testing.assert_allclose(
        striped - clean, 450 * offset + (clean - 60) * (gain + curvature * (clean - 60) / 450), atol=1.1
    )
    lost, truth = band("lost=0.05")
    assert truth["B09_lost"].sum() > 20
    np.testing.assert_array_equal(np.isnan(lost).all(axis=1), truth["B09_lost"])
    assert (np.abs(band("cloud=0.5")[0] - clean)[clean > 400] > 2).mean() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("fault", "pixels"),
    [("none", 0), ("pointing=0.064", 10), ("drift=0.064", 2.3), ("mirror=2", 1.4), ("offsets=3", 3), ("wobble=2", 1.4)],
)
def test_the_geometric_faults_move_the_ground_by_their_size(fault, pixels):
    raw = gn.simulate(faults=fault)
    assert error_against_truth(raw, "B09") == pytest.approx(pixels, rel=0.1, abs=0.002)
    assert sum(json.loads(raw["truth"].attrs["faults"]).values()) == float(fault.partition("=")[2] or 0)


def test_a_strips_bands_differ_in_place_and_in_contrast():
    strip = gn.warp(gn.simulate("strip", reduction=8, scans=600, faults="none"))["multispectral"]
    blue, red, infrared = (strip[name].values for name in ("blue", "red", "nir"))
    land = np.isfinite(blue + red + infrared) & (infrared > 250)
    assert 0.2 < land.mean() < 0.6
    assert np.corrcoef(blue[land], red[land])[0, 1] > 0.9
    assert np.corrcoef(red[land], infrared[land])[0, 1] < -0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"faults": "strips"}, "Did you mean 'stripes'"),
        ({"faults": "cloud=2"}, "from 0 to 1"),
        ({"scans": 0}, "scans"),
        ({"orbit": "high"}, "orbit"),
    ],
)
def test_wrong_requests_are_refused(options, message):
    with pytest.raises(gn.GeonormError, match=message):
        gn.simulate(**options)
