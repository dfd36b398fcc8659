"""What one sensor puts into all its frames is not taken for the ground."""

import numpy as np
import pytest
import xarray as xr
from scipy import fft, ndimage

import geonorm_dask as gn
from tests.support.stripes import real_stripes, scene, wide_columns

pytestmark = pytest.mark.usefixtures("data")


def registered(reference, moving):
    return gn.register(xr.DataArray(moving), xr.DataArray(reference), model="shift").to_dict()["shift"]


def coregistered(reference, moving):
    bands = xr.Dataset({"base": (("y", "x"), reference), "other": (("y", "x"), moving)})
    return gn.coregister(bands, model="affine").to_dict()["bands"]["other"]["offset"]


both = pytest.mark.parametrize("align", [registered, coregistered])


def crop(name):
    return scene(name)[:400, :400]


@both
@pytest.mark.parametrize("pair", [(3, 9), (9, 15), (6, 15)])
def test_unrelated_frames_of_one_camera_are_refused(align, pair):
    with pytest.raises(gn.GeonormError, match=r"too little in common|nothing to match"):
        align(*(real_stripes(f"camera_{number}")[:269] for number in pair))


def with_stripes(image):
    return wide_columns(image, width=1, strength=0.2)


def with_pattern(image):
    return image + np.random.default_rng(0).normal(0, image.std() / 2, image.shape).astype("f4")


def with_caption(image):
    marks = np.random.default_rng(0).random((20, 100)) < 0.3
    return np.vstack([np.kron(marks, np.full((4, 4), 3, "f4")), image[80:] / image.mean()])


@both
@pytest.mark.parametrize("imprint", [with_stripes, with_pattern, with_caption])
def test_unrelated_scenes_with_one_imprint_are_refused(align, imprint):
    with pytest.raises(gn.GeonormError, match=r"too little in common|nothing to match"):
        align(imprint(crop("Landsat red")), imprint(crop("GK-2A crop")))


@both
@pytest.mark.parametrize("shift", [(0.0, 0.0), (0.3, 0.4), (6.5, 9.25)])
def test_a_true_pair_with_the_same_stripes_gives_its_true_shift(align, shift):
    whole = scene("Landsat red")
    moved = fft.ifft2(ndimage.fourier_shift(fft.fft2(whole), shift)).real
    found = align(*(with_stripes(image[40:440, 40:440]) for image in (whole, moved)))
    assert np.hypot(*(np.abs(found) - shift)) < 0.1
