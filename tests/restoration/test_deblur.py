import dask.array as da
import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.geometry.metadata import invertible_geometry
from geonorm_dask.restoration import deblurring, estimate_psf
from geonorm_dask.restoration.blurs import tdi_smear
from tests.support.blurs import blurred, ring_amplitudes, rms, scene, smear_kernel, with_noise
from tests.support.commands import geonorm
from tests.support.raw import TLE, instrument
from tests.support.strips import SENTINEL, read


@pytest.fixture(scope="module")
def land(data):
    return scene("Sentinel-2 red")


def left(image, truth, **options):
    return rms(gn.deblur(xr.DataArray(image), **options).values - truth) / rms(image - truth)


@pytest.mark.parametrize("name", ["Sentinel-2 red", "Pleiades"])
@pytest.mark.parametrize(("smear", "angle", "limit"), [(9.4, 30, 0.47), (98, 105, 0.65)])
def test_smear_with_its_borders(data, name, smear, angle, limit):
    image, truth = blurred(scene(name), smear_kernel(smear, angle))
    default, paper = (left(image, truth, smear=smear, angle=angle, method=method) for method in ("auto", "paper"))
    assert default < min(limit, paper) < 0.7


def test_a_lopsided_psf_is_not_mirrored_or_shifted(land):
    kernel = np.zeros((11, 11))
    kernel[5, 5], kernel[5, 8], kernel[2, 5] = 3, 2, 1
    kernel = ndimage.gaussian_filter(kernel, 0.8)
    assert left(*blurred(land[:400, :400], kernel / kernel.sum()), psf=7 * kernel) < 0.35


def test_nodata_neither_spreads_nor_rings(land):
    image, truth = blurred(land[:500, :500], smear_kernel(9.4, 30))
    hole = np.hypot(*(np.indices(image.shape) - 200)) < 60
    hole[np.random.default_rng(0).random(hole.shape) < 0.001] = True
    result = gn.deblur(xr.DataArray(np.where(hole, np.nan, image)), smear=9.4, angle=30).values
    np.testing.assert_array_equal(np.isnan(result), hole)
    rim = ndimage.binary_dilation(hole, iterations=4) & ~hole
    assert rms((result - truth)[rim]) < 0.6 * rms((image - truth)[rim])


def test_chunks_change_nothing_and_tiles_little(land, on_cluster, monkeypatch):
    image, truth = blurred(land[:, :400], smear_kernel(9.4, 30))
    expected = gn.deblur(xr.DataArray(image), smear=9.4, angle=30).values
    with on_cluster():
        np.testing.assert_allclose(gn.deblur(xr.DataArray(image).chunk(190), smear=9.4, angle=30), expected, atol=0.05)
    monkeypatch.setattr(deblurring, "BLOCK_SIDE", 256)
    assert rms(gn.deblur(xr.DataArray(image), smear=9.4, angle=30).values - expected) < 0.25 * rms(expected - truth)


def test_only_a_sample_is_read_until_the_result_is_wanted(land):
    reads = []
    pixels = da.from_array(land[:512, :512]).map_blocks(np.copy)
    huge = da.tile(pixels, (60, 60)).map_blocks(lambda block: reads.append(1) or block, meta=land[:0, :0])
    gn.deblur(xr.DataArray(huge), smear=5)
    assert len(reads) < 0.15 * 3600


def push_broom(values, period, yaw=0.0):
    camera = instrument(
        "push-broom", elements=values.shape[1], pitch=0.01, period=period, focal_length=1000.0, mounting=(0, 0, yaw)
    )
    return gn.assemble(
        xr.DataArray(values), camera.model_copy(update={"yaw_steering": True}), "2022-12-20T20:00:00", tle=TLE
    )


def test_the_smear_of_time_delay_integration(land):
    def line_and_pixel(raw):
        longitude, latitude = gn.ground_model(raw).to_ground([200, 201, 200], [200, 200, 201])
        return pyproj.Geod(ellps="WGS84").inv(longitude[[0, 0]], latitude[[0, 0]], longitude[1:], latitude[1:])[2]

    blank = np.zeros((400, 400), "f4")
    matched = 1e-3 / np.divide(*line_and_pixel(push_broom(blank, 1e-3)))
    assert np.hypot(*tdi_smear(invertible_geometry(push_broom(blank, matched)), 64, 200, 200)) < 0.1
    # Lines 10% too far apart lose 1/11 of a line at each stage, and a yaw moves the image sideways by its tangent.
    down, right = tdi_smear(invertible_geometry(push_broom(blank, 1.1 * matched, yaw=4)), 64, 200, 200)
    turn = np.radians(4)
    assert (down, abs(right)) == pytest.approx((64 * (1 / 1.1 / np.cos(turn) - 1), 64 * np.tan(turn)), abs=0.1)
    image, truth = blurred(land[:418, :418], smear_kernel(np.hypot(down, right), np.degrees(np.arctan2(down, right))))
    assert rms(gn.deblur(push_broom(image, 1.1 * matched, yaw=4), tdi=64).values - truth) < 0.47 * rms(image - truth)


def star_field():
    """Elliptical Gaussians in closed form, at any fraction of a pixel."""
    random, (rows, columns) = np.random.default_rng(0), np.indices((300, 300))
    centres = np.mgrid[30:280:40, 30:280:40].reshape(2, -1).T + random.uniform(-5, 5, (49, 2))
    spots = sum(
        random.uniform(200, 900) * np.exp(-((rows - y) ** 2) / 2 / 1.0 - (columns - x) ** 2 / 2 / 3.0)
        for y, x in centres
    )
    spots[5::50, 50] = 3000
    offsets = np.arange(-7, 8)
    psf = np.exp(-(offsets[:, None] ** 2) / 2 - offsets**2 / 6)
    return xr.DataArray(50 + spots + random.normal(size=spots.shape)), psf / psf.sum()


def test_a_psf_from_stars_among_hot_pixels():
    stars, psf = star_field()
    found = estimate_psf(stars)
    assert found.points == 49
    np.testing.assert_allclose(found, psf, atol=0.01 * psf.max())


@pytest.mark.parametrize(
    ("sharper", "other", "method"),
    [(True, "red", "auto"), (False, "red", "auto"), (True, "green", "auto"), (False, "red", "paper")],
)
def test_matched_spectra_agree_above_the_noise(land, sharper, other, method):
    goal = read(SENTINEL[other])[:1100, :800]
    ours, theirs = (ndimage.gaussian_filter(land, 1), goal) if sharper else (land, ndimage.gaussian_filter(goal, 1))
    result = gn.deblur(xr.DataArray(with_noise(ours)), match=xr.DataArray(with_noise(theirs, 1)), method=method)
    clear = np.all(
        [ring_amplitudes(part) > 3 * ring_amplitudes(with_noise(part) - part) for part in (ours, theirs)], axis=0
    )
    ratios = (ring_amplitudes(result) / ring_amplitudes(with_noise(theirs, 1)))[clear]
    assert clear.sum() > 8
    assert np.abs(ratios / (1 if other == "red" else np.median(ratios)) - 1).max() < 0.05
    assert float(result.mean()) == pytest.approx(ours.mean(), rel=1e-3)


def test_refusals(land):
    image = xr.DataArray(land[:200, :200])
    for options, message in [
        ({}, "Give one of"),
        ({"smear": 3, "match": image}, "--match alone"),
        ({"smear": -1}, "from 0 to 400"),
        ({"smear": 300}, "longer than the image"),
        ({"psf": np.zeros((5, 5))}, "bright on a ground"),
        ({"tdi": 32}, "push-broom"),
        ({"match": image.copy(data=np.random.default_rng(0).normal(size=(200, 200)))}, "too few fragments"),
    ]:
        with pytest.raises(gn.GeonormError, match=message):
            gn.deblur(image, **options)
    with pytest.raises(gn.GeonormError, match="blank"):
        gn.deblur(image * 0, smear=3)
    with pytest.raises(gn.GeonormError, match="No lone point"):
        estimate_psf(image * 0)


def test_the_command(land, tmp_path):
    stars, psf = star_field()
    image, truth = blurred(land[:300, :300], psf)
    for name, values in {"in": image, "psf": psf, "stars": stars, "sharp": truth}.items():
        gn.save(xr.DataArray(values), tmp_path / f"{name}.tif")
    for flag, name in (("--psf", "psf"), ("--point-sources", "stars"), ("--match", "sharp")):
        result = geonorm(
            "deblur", tmp_path / "in.tif", "-o", tmp_path / "out.tif", "--overwrite", flag, tmp_path / f"{name}.tif"
        )
        assert result.exit_code == 0, result.stderr
        assert rms(gn.open(tmp_path / "out.tif").values - truth) < 0.7 * rms(image - truth)
    assert geonorm("deblur", tmp_path / "in.tif", "-o", tmp_path / "no.tif").exit_code == 2
