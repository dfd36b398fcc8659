"""Real bands with injected displacements."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import geonorm_dask as gn
from tests.support.strips import LANDSAT, SENTINEL, Displacer, natural_offset, read, rms_and_95

pytestmark = pytest.mark.usefixtures("data")

CROP = Displacer((900, 700))


def pair(base, moving):
    return xr.Dataset({"green": (("y", "x"), base), "other": (("y", "x"), moving)})


def strip(name="red", displacer=CROP):
    height, width = displacer.shape
    return pair(read(SENTINEL["green"])[:height, :width], displacer.displaced(read(SENTINEL[name])))


def misses(image, displacer=CROP, **options):
    return displacer.misses(gn.coregister(image, **options))


@pytest.mark.parametrize(("name", "limits"), [("red", (0.12, 0.22)), ("blue", (0.12, 0.21)), ("nir", (0.12, 0.24))])
def test_sentinel_bands(name, limits):
    own = natural_offset(*(read(SENTINEL[band])[:640, :700] for band in ("green", name)))
    assert np.all(np.less(rms_and_95(misses(strip(name)) - own[:, None, None]), limits))


def test_reversed_contrast_changes_nothing():
    image = strip()
    assert rms_and_95(misses(image.assign(other=5000 - image.other)))[0] < 0.12


def test_cloudy_landsat_bands_against_their_own_parallax():
    green, red = read(LANDSAT["green"]), read(LANDSAT["red"])
    displacer = Displacer(green.shape, offset=(200, 30))
    own = gn.coregister(pair(green, red))
    base = np.indices(green.shape, float)[:, ::4, ::4]
    assert (
        rms_and_95(misses(pair(green, displacer.displaced(red)), displacer) - (own.locate("other", *base) - base))[0]
        < 0.2
    )


def test_the_mesh_is_densified_to_its_tolerance():
    image = strip()
    results = [gn.coregister(image, model="mesh", tolerance=tolerance) for tolerance in (2, 0.5)]
    few, many = (found.to_dict()["bands"]["other"]["mesh_vertices"] for found in results)
    assert many > 2 * few
    assert rms_and_95(CROP.misses(results[1]))[1] < 0.5
    assert np.nanquantile(np.abs(results[1].check_points("other").residual_down), 0.9) < 0.5


def test_check_points_tell_the_truth_about_a_model_that_is_too_simple():
    with pytest.warns(gn.GeonormWarning, match="other's check points miss"):
        found = gn.coregister(strip(), model="affine")
    true = rms_and_95(CROP.misses(found))[0]
    assert found.to_dict()["bands"]["other"]["check_pixels"]["rms"] == pytest.approx(true, rel=0.3)


def test_water_is_bridged_smoothly():
    displacer = Displacer((1200, 1900), parallax=0)
    found = misses(strip("nir", displacer), displacer)
    assert rms_and_95(found)[1] < 0.6
    assert np.nanmax(np.abs(np.diff(found[0], axis=1))) < 0.3


def test_a_cloud_that_moves_is_rejected_and_bridged():
    displacer = replace(CROP, parallax=2)
    rows, columns = np.indices((1947, 1933))
    cloud = 3000 + 4000 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=rows.shape), 1.5)
    cover = np.hypot(rows - 300, columns - 350) < 70
    base, other = (
        np.where(np.roll(cover, move, (0, 1)), np.roll(cloud, move, (0, 1)), read(SENTINEL[name]))
        for name, move in (("green", (0, 0)), ("red", (6, 4)))
    )
    found = gn.coregister(pair(base[:900, :700], displacer.displaced(other)))
    ties = found.tie_points("other")
    inside = ties.reason.values[np.hypot(ties.row - 300, ties.column - 350) < 45]
    assert np.mean(inside == "moved across the track") > 0.8
    assert np.nanmax(np.hypot(*displacer.misses(found))[50:100, 60:115]) < 1


def test_an_offset_of_4000_on_request():
    scene = read(SENTINEL["green"])[:1100, :700]
    base, other = np.full((2, 5100, 700), np.nan, "f4")
    base[:1100], other[3900:5000] = scene, read(SENTINEL["red"])[:1100, :700]
    with pytest.raises(gn.GeonormError, match="within 1024 pixels"):
        gn.coregister(pair(base, other))
    offset = gn.coregister(pair(base, other), search=4000).to_dict()["bands"]["other"]["offset"]
    np.testing.assert_allclose(offset, (3900, 0), atol=0.1)


@pytest.mark.parametrize("kind", ["noise", "blank", "missing", "elsewhere"])
def test_a_band_with_nothing_to_match_is_refused_by_name(kind):
    image = strip()
    values = {
        "noise": np.random.default_rng(0).normal(size=(900, 700)),
        "blank": np.ones((900, 700)),
        "missing": np.full((900, 700), np.nan),
        "elsewhere": image.green.values[::-1],
    }
    with pytest.raises(gn.GeonormError, match="Band swir has nothing to match"):
        gn.coregister(image.assign(swir=(("y", "x"), values[kind])), strict=True)


@pytest.mark.parametrize("base", ["s2_B03", "s2_B11"])
def test_bands_of_two_resolutions(data, base):
    tree = gn.open([data / SENTINEL["green"], data / "sentinel2/s2_B11.tif"])
    tree = tree.map_over_datasets(
        lambda part: part.isel(y=slice(part.sizes["y"] // 2), x=slice(part.sizes["x"] // 2)) if part else part
    )
    found = gn.coregister(tree, base)
    (summary,) = found.to_dict()["bands"].values()
    assert summary["check_pixels"]["median"] < 0.4
    first, second = (next(iter(node.data_vars.values())) for node in found.apply(tree).leaves)
    assert (first.shape, first.rio.transform()) == (second.shape, second.rio.transform())
    assert np.isfinite(second.values).mean() > 0.98


def test_rates_carry_the_wobble_across_a_gap():
    displacer, lines = replace(CROP, parallax=0, offset=(200, 0)), np.arange(-200, 900)
    # The wobble is the attitude at a line less that 200 lines earlier.
    angles = np.zeros((2, len(lines)))
    for line in range(900):
        angles[:, line + 200] = angles[:, line] + displacer.wobbles(line)
    roll, pitch = 1e-4 * np.gradient(angles[::-1], axis=1)
    image = strip("red", displacer)
    image.green[300:420] = np.nan
    rates = {"line": lines, "roll": roll, "pitch": pitch}
    without, informed = (rms_and_95(misses(image, displacer, rates=given)[:, 75:105])[0] for given in (None, rates))
    assert informed < min(0.3, without / 2)
