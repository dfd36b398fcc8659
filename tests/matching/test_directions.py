import numpy as np
import pytest
from scipy import ndimage

from geonorm_dask.matching.directions import REASONS, features, match_windows

SCENE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 1.2)


def match(base, moving):
    found = match_windows(features(base), features(moving), [(32, 32)], (64, 64), 8)
    return found.shifts[0], REASONS[found.reasons[0]].value


@pytest.mark.parametrize("shift", [(0, 0), (3.3, -5.5), (-0.75, 6.1)])
def test_shifts_through_reversed_contrast_and_a_mask(shift):
    moving = -ndimage.shift(SCENE, shift, order=5)
    moving[40:60, 40:70] = np.nan
    found, reason = match(SCENE, moving)
    assert reason == "accepted"
    np.testing.assert_allclose(found, shift, atol=0.08)


def test_each_failure_has_its_reason():
    repeating, furrows = np.tile(SCENE[:8, :8], (16, 16)), np.tile(SCENE[:1], (128, 1))
    assert match(np.full_like(SCENE, np.nan), SCENE)[1] == "no data"
    assert match(np.ones_like(SCENE), SCENE)[1] == "no contrast"
    assert match(SCENE, SCENE[::-1])[1] == "weak peak"
    assert match(SCENE, np.roll(SCENE, 8, 0))[1] == "peak at the edge of the search"
    assert match(repeating, np.roll(repeating, 4, 0))[1] == "ambiguous"
    assert match(furrows, furrows)[1] in ("ambiguous", "broad peak")
