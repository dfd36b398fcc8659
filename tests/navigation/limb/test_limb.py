import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import geonorm_dask as gn
from geonorm_dask.navigation import Navigation
from tests.support.disks import Scanner, texture

SCANNER = Scanner(roll=0.31, pitch=-0.22)


def measured(scanner, scene):
    navigation = gn.navigate(scene, "limb")
    assert navigation.status == "measured"
    return navigation, scanner.error(navigation.apply(scene))


def test_roll_and_pitch_within_three_arcseconds_on_a_4_km_disk():
    scanner = Scanner((2784, 2784), (111.8e-6,) * 2, roll=0.083, pitch=-0.151, turned=True)
    navigation, error = measured(scanner, scanner.with_header(scanner.render(noise=2, atmosphere=25e3)))
    assert abs(navigation.pointing.roll - scanner.roll) * 3600 < 3
    assert abs(navigation.pointing.pitch - scanner.pitch) * 3600 < 3
    assert error < 0.15
    # The atmosphere is a height, never a scale.
    assert navigation.pointing.scale == 0
    assert 8e3 < navigation.limb.height < 25e3


def lose_lines(values, fill):
    lost = np.random.default_rng(1).random(len(values)) < 0.08
    lost[200:230] = True
    return np.where(lost[:, None], np.float32(fill), values)


def garble_lines(values):
    random = np.random.default_rng(2)
    return np.where(random.random((len(values), 1)) < 0.03, random.uniform(0, 255, values.shape), values)


def mask_space(scanner, values, fill):
    return np.where(scanner.clearance(*np.indices(scanner.shape)) < 0, values, np.float32(fill))


CASES = {
    "dark": lambda scanner: scanner.render(),
    "bright": lambda scanner: scanner.render(space=255),
    "noisy": lambda scanner: scanner.render(noise=15),
    "masked with NaN": lambda scanner: mask_space(scanner, scanner.render(), np.nan),
    "masked with zero": lambda scanner: mask_space(scanner, scanner.render(space=255), 0),
    "gibbous": lambda scanner: scanner.render(sun_longitude=60),
    "half lit": lambda scanner: scanner.render(sun_longitude=-70),
    "lines lost as zero": lambda scanner: lose_lines(scanner.render(), 0),
    "lines lost as white": lambda scanner: lose_lines(scanner.render(), 255),
    "lines lost as NaN": lambda scanner: lose_lines(scanner.render(), np.nan),
    "lines repeated": lambda scanner: scanner.render()[np.arange(700) - (np.arange(700) % 23 == 9)],
    "lines garbled": lambda scanner: garble_lines(scanner.render()),
}


@pytest.mark.parametrize("case", CASES)
def test_with_a_header(case):
    navigation, error = measured(SCANNER, SCANNER.with_header(CASES[case](SCANNER)))
    assert error < (0.3 if case in ("half lit", "gibbous") else 0.12)
    assert error < 3 * navigation.uncertainty + 0.03


@pytest.mark.parametrize("case", [case for case in CASES if "NaN" not in case])
def test_without_a_header_the_limb_gives_the_scale(case, tmp_path):
    _, error = measured(SCANNER, SCANNER.as_picture(CASES[case](SCANNER), tmp_path))
    assert error < (0.5 if case in ("half lit", "gibbous") else 0.15)


@pytest.mark.parametrize("turned", [False, True])
def test_errors_of_hundreds_of_pixels_that_clip_the_disk(turned):
    scanner = Scanner((1400, 1400), (224e-6,) * 2, roll=-3.2, pitch=2.6, turned=turned)
    navigation, error = measured(scanner, scanner.with_header(scanner.render()))
    assert navigation.correction > 300
    assert navigation.pointing.rotation_share == turned
    assert error < 0.1


@pytest.mark.parametrize("sweep", ["x", "y"])
def test_pixels_that_are_not_square(sweep, tmp_path):
    scanner = Scanner((700, 1250), (480e-6, 275e-6), roll=0.2, pitch=0.4, sweep=sweep)
    navigation, error = measured(scanner, scanner.as_picture(scanner.render(), tmp_path))
    assert np.radians(navigation.frame) / scanner.shape == pytest.approx(scanner.pixel, rel=3e-4)
    assert error < 0.15


def test_a_second_flat_disk_is_ignored(tmp_path):
    scanner = Scanner((900, 700), roll=-2.6)
    values = scanner.render(space=255)
    values[760:850] = values[40:670:7]
    assert measured(scanner, scanner.as_picture(values, tmp_path))[1] < 0.15


def test_an_arc_with_a_header():
    scanner = Scanner((1400, 1400), (224e-6,) * 2, roll=0.1, pitch=-0.15)
    scene = scanner.with_header(scanner.render())
    navigation = gn.navigate(scene.isel(y=slice(1150, None)), "limb")
    assert navigation.limb.arc < 120
    assert scanner.error(navigation.apply(scene)) < min(0.4, 3 * navigation.uncertainty)


def test_an_arc_without_a_header_is_placed_and_flagged(tmp_path):
    scanner = Scanner((330, 1400), (224e-6,) * 2, roll=7.0)
    scene = scanner.as_picture(scanner.render(), tmp_path)
    with pytest.warns(gn.GeonormWarning, match="scale is poorly known"):
        navigation, error = measured(scanner, scene)
    assert error < 3 * navigation.uncertainty < 10


NO_DISKS = {
    "blank": np.zeros((700, 700), np.float32),
    "missing": np.full((700, 700), np.nan, np.float32),
    "noise": np.random.default_rng(0).uniform(0, 255, (700, 700)),
    "clouds": 120 + 30 * texture(3)[:700, :700],
    "clouds on a flat sea": np.maximum(120 + 60 * texture(4)[:700, :700], 120),
    "a rectangle": np.pad(120 + 20 * texture(3)[:500, :500], 100),
}


@pytest.mark.parametrize("case", NO_DISKS)
def test_no_disk_keeps_a_header_and_refuses_a_picture(case, tmp_path):
    scene = SCANNER.with_header(NO_DISKS[case])
    with pytest.warns(gn.GeonormWarning, match="No disk was found"):
        navigation = gn.navigate(scene, "limb")
    assert navigation.status == "nominal"
    assert replace(SCANNER, roll=0, pitch=0).error(navigation.apply(scene)) < 1e-6
    with pytest.raises(gn.GeonormError, match="strict"):
        gn.navigate(scene, "limb", strict=True)
    with pytest.raises(gn.GeonormError, match="no header to fall back on"):
        gn.navigate(SCANNER.as_picture(np.nan_to_num(NO_DISKS[case]), tmp_path))


def test_chunks_clusters_and_reversed_axes_do_not_change_the_answer(on_cluster):
    scene = SCANNER.with_header(SCANNER.render())
    expected = gn.navigate(scene, "limb")
    assert gn.navigate(scene.chunk({"y": 97, "x": 211}), "limb") == expected
    with on_cluster():
        assert gn.navigate(scene.chunk(300), "limb") == expected
    flipped = gn.navigate(scene[::-1, ::-1], "limb")
    assert flipped.pointing.roll == pytest.approx(expected.pointing.roll, abs=3e-4)
    assert flipped.pointing.pitch == pytest.approx(expected.pointing.pitch, abs=3e-4)


def test_a_missing_channel_is_passed_over():
    scene = SCANNER.with_header(SCANNER.render())
    assert gn.navigate(xr.Dataset({"lost": scene * np.nan, "good": scene}), "limb").status == "measured"


def test_the_result_is_small_and_serialisable_and_applying_it_is_lazy(tmp_path, no_compute):
    scene = SCANNER.as_picture(SCANNER.render(), tmp_path)
    navigation = gn.navigate(scene, "limb")
    assert Navigation.from_dict(json.loads(json.dumps(navigation.to_dict()))) == navigation
    assert pickle.loads(pickle.dumps(navigation)) == navigation
    with no_compute():
        placed = navigation.apply(scene)
        crop = navigation.apply(scene[100:300, 250:400])
    assert placed.data is scene.data
    np.testing.assert_allclose(crop.x, placed.x[250:400])
    with pytest.raises(gn.GeonormError, match="Upgrade"):
        Navigation.from_dict({**navigation.to_dict(), "format_version": 99})


@pytest.mark.parametrize(
    ("name", "longitude", "sweep", "microradians", "tolerance"),
    [
        ("GOES16_FD_CH13_20200726T155024Z.jpg", -75, "x", 112, 1e-4),
        ("GOES17_FD_CH13_20200830T033031Z.jpg", -137, "x", 56, 1e-4),
        # With no header, the edge's height is a guess with a sigma of 8 km. Two sigmas are 0.25% of the scale.
        ("EWS-G1_5_20210206T091153Z.png", 61.5, "x", 64, 2.5e-3),
        ("GK2A_IMG_FD_020_IR105_20200907_032006.jpg", 128.2, "y", np.radians(2**16 / 8170135) * 1e6, 2.5e-3),
    ],
)
def test_real_pictures_give_the_published_pixel_size(data, name, longitude, sweep, microradians, tolerance):
    scene = gn.open(data / "disks" / name, longitude=longitude, sweep=sweep)
    frame = gn.navigate(scene, "limb").frame
    assert np.radians(frame) / scene.shape[-2:] * 1e6 == pytest.approx([microradians] * 2, rel=tolerance)


def test_a_real_arc_does_not_spoil_a_good_header(data):
    navigation = gn.navigate(gn.open(data / "hrit" / "IMG_DK01B11_202009201110_010.hrit.bz2"), "limb")
    assert navigation.status == "measured"
    assert navigation.correction < 1.5
    assert not navigation.limb.sharp
