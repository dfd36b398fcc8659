import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from typer.testing import CliRunner

import geonorm_dask as gn
from geonorm_dask.cli.app import app
from tests.support.grids import noise
from tests.support.strips import LANDSAT, ergas_and_angle, false_colour, reduced_resolution, with_vehicles

OLI = {"pan": (503, 676), "blue": (452, 512), "green": (533, 590), "red": (636, 673)}


def named(**bands):
    return xr.DataTree.from_dict({name: xr.Dataset({name: (("y", "x"), values)}) for name, values in bands.items()})


def rgb(values, **others):
    return named(red=values[0], green=values[1], blue=values[2], **others)


def test_pan_sharpening_beats_upsampling_and_brovey(data):
    truth, pan, coarse = reduced_resolution()
    smooth = ndimage.zoom(coarse, (1, 2, 2), order=3, mode="reflect", grid_mode=True)
    brovey = smooth * pan * smooth.mean() / pan.mean() / smooth.mean(axis=0)
    ergas, angle = ergas_and_angle(gn.colorize(rgb(coarse, pan=pan)), truth)
    assert ergas < min(ergas_and_angle(smooth, truth)[0], ergas_and_angle(brovey, truth)[0])
    assert angle < 1.1 * ergas_and_angle(smooth, truth)[1]


@pytest.mark.parametrize("method", ["chroma", "modulation"])
def test_moving_objects_lose_their_false_colour(data, method):
    still = reduced_resolution()[0]
    moved, near = with_vehicles(still, 4000)
    results = [gn.colorize(rgb(colours, pan=colours[1]), method=method) for colours in (moved, still)]
    assert false_colour(*results, near) < 0.2 * false_colour(moved, still, near)


def test_formulas_13_and_14():
    red, pan, blue = colours = 1 + noise((3, 40, 40)).astype("f8")
    soft = [ndimage.uniform_filter(band, 5) for band in (red, blue)]
    found = gn.colorize(named(red=red, blue=blue, pan=pan), method="paper", size=5)
    expected = [3 * soft[0] / (pan + sum(soft)) * pan, pan, 3 * soft[1] / (pan + sum(soft)) * pan]
    np.testing.assert_allclose(found[:, 2:-2, 2:-2], np.array(expected)[:, 2:-2, 2:-2])
    matrix = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]])
    parts = np.tensordot(matrix, colours, 1)
    parts[1:] = ndimage.uniform_filter(parts[1:], (1, 5, 5))
    expected = np.tensordot(np.linalg.inv(matrix), parts, 1)
    np.testing.assert_allclose(gn.colorize(rgb(colours), size=5)[:, 2:-2, 2:-2], expected[:, 2:-2, 2:-2])


def test_a_missing_band_is_synthesised(data):
    truth, pan, _ = reduced_resolution()
    green = gn.colorize(named(red=truth[0], blue=truth[2], pan=pan), method="plain", sensitivities=OLI)[1]
    assert np.std(green.values - truth[1]) < np.std(pan - truth[1])


def test_synthesis_is_exact_for_grey_and_close_for_a_slope(tmp_path):
    (tmp_path / "s.csv").write_text("wavelength;PAN;Red\n0,45;1;0\n0,61;1;0\n0,62;1;1\n0,69;1;1\n0,70;1;0\n")
    slope = np.array([[0.0, 100.0]] * 2)
    bands = named(pan=50 + slope * 0.575, red=50 + slope * 0.655)
    found = gn.colorize(bands, method="plain", sensitivities=tmp_path / "s.csv")[:, 0].values
    np.testing.assert_allclose(found[:, 0], 50)
    assert found[2, 1] < found[1, 1] < found[0, 1]
    assert found[1, 1] == pytest.approx(50 + 55.5, abs=2)  # a fifth of the way to red


@pytest.mark.parametrize("method", ["chroma", "modulation", "weighted"])
def test_lazy_the_same_for_any_chunks_and_nodata_stays_put(method, no_compute, on_cluster):
    colours = 1 + noise((3, 60, 70))
    colours[0, 20:25, 30:40] = np.nan
    image = rgb(colours, pan=colours[1])
    with no_compute():
        whole, parts = gn.colorize(image, method=method), gn.colorize(image.chunk({"y": 4, "x": 23}), method=method)
    expected = whole.values
    np.testing.assert_array_equal(np.isnan(expected).any(axis=0), np.isnan(colours[0]))
    with on_cluster():
        np.testing.assert_array_equal(parts, expected)


def test_refusals():
    band = noise((9, 9))
    for image, options, message in [
        (named(a=band, b=band), {}, "Say which of a, b"),
        (named(red=band, pan=band), {}, "no green band"),
        (rgb([band] * 3), {"method": "modulation"}, "needs a panchromatic"),
        (rgb([band] * 3), {"size": 4}, "odd number"),
        (named(red=band, pan=band), {"sensitivities": {"red": (0.6, 0.7)}}, "lack pan"),
        (rgb([band] * 3, pan=noise((18, 40))), {}, "no common grid"),
    ]:
        with pytest.raises(gn.GeonormError, match=message):
            gn.colorize(image, **options)


def test_the_command_on_real_files(data, tmp_path):
    files = [str(data / LANDSAT[name]) for name in ("red", "green", "blue", "pan")]
    assert CliRunner().invoke(app, ["colorize", *files, "--pan", "l8_B8", "-o", str(tmp_path / "c.tif")]).exit_code == 0
    result, pan = gn.open(tmp_path / "c.tif"), gn.open(files[3])
    assert (result.shape, result.rio.transform(), result.encoding["dtype"]) == (
        (3, *pan.shape),
        pan.rio.transform(),
        "u2",
    )
    assert float(result[2].mean()) == pytest.approx(float(gn.open(files[2]).mean()), rel=0.002)
