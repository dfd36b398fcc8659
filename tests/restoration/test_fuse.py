import numpy as np
import pytest
import xarray as xr
from rasterio import Affine

import geonorm_dask as gn
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.metadata import with_geometry
from tests.support.blurs import by_spline, rms, scene, shifted_lines
from tests.support.commands import geonorm
from tests.support.grids import noise, on_grid
from tests.support.raw import assembled, flight_of, misses, true_coordinates


def fused(images, offsets, **options):
    return gn.fuse([xr.DataArray(image) for image in images], offsets=offsets, **options)


def placed(values, down, right=0.0):
    height, width = values.shape
    return on_grid(values, "EPSG:32633", (10 * right, -10 * (height + down), 10 * (width + right), -10 * down))


@pytest.mark.parametrize("name", ["Sentinel-2 red", "Landsat pan", "Pleiades"])
@pytest.mark.parametrize("offsets", [(0, 0.3), (0, 0.4, -0.3, 0.15)])
def test_real_scenes(data, name, offsets):
    images, truth = shifted_lines(scene(name), offsets)
    results = fused(images, offsets), by_spline(images, offsets), fused(images, offsets, method="weighted")
    ours, spline, weighted = (rms(np.asarray(result) - truth) for result in results)
    assert ours < 0.95 * spline
    assert ours < 0.5 * weighted


def test_formula_17_is_exact_for_a_cubic_and_20_beyond_one_lines_limit():
    rows, fine, offsets = np.arange(60)[:, None] + np.zeros(5), (np.arange(120)[:, None] + 0.5) / 2 - 0.5, (0, 0.375)
    for method, shape, tolerance in (
        ("polynomial", lambda y: (y - 30) ** 3, 1e-6),
        ("spectral", lambda y: np.cos(2 * np.pi * 0.72 * y + 1), 0.02),
    ):
        found = fused([shape(rows + offset) for offset in offsets], offsets, method=method)
        assert np.abs(found - shape(fine))[20:-20].max() < tolerance


@pytest.mark.parametrize("method", ["polynomial", "spectral", "weighted"])
def test_the_noise_gain_is_what_noise_gets(method):
    result = fused(np.random.default_rng(0).normal(size=(3, 200, 200)), (0, 0.15, 0.6), method=method)
    assert float(result[20:-20].std()) == pytest.approx(result.noise_gain, rel=0.02)


@pytest.mark.parametrize("method", ["auto", "polynomial", "spectral"])
def test_offsets_that_coincide_only_lessen_the_noise(data, method):
    images, truth = shifted_lines(scene("Pleiades"), (0, 1.0))
    with pytest.warns(gn.GeonormWarning, match="coincide"):
        result = fused(images, (0, 1.0), method=method)
    assert result.noise_gain < 0.8
    assert rms(result - truth) < 1.5 * rms(by_spline(images[:1], (0,)) - truth)


def test_offsets_that_vary_across_the_image():
    first = placed(np.zeros((150, 1100)), 0)
    slanted = Grid(
        first.rio.crs.to_wkt(), tuple(first.rio.transform() * Affine(1, 0, 1.4, 0.0004, 1, 0.25))[:6], first.shape
    )
    waves = lambda x, y: np.cos(y * 0.35) + np.sin(x / 60 + y / 50)  # noqa: E731
    second = with_geometry(xr.DataArray(waves(*slanted.to_map(*np.indices(first.shape)))), slanted)
    result = gn.fuse([first.copy(data=waves(*np.meshgrid(first.x, first.y))), second], method="spectral")
    assert result.rio.bounds() == pytest.approx(first.rio.bounds())
    assert float(abs(result - waves(*np.meshgrid(result.x, result.y)))[20:-20, 5:].max()) < 0.03


def test_nodata_in_one_is_filled_by_the_other_and_chunks_change_nothing(on_cluster):
    images = 10 + noise((2, 600, 40))
    images[0, 100:120], images[:, 300:320] = np.nan, np.nan
    expected = fused(images, (0, 0.45)).values
    assert np.flatnonzero(np.isnan(expected[:, 5])).tolist() == list(range(601, 640))
    assert 9 < np.nanmin(expected) < np.nanmax(expected) < 12
    with on_cluster():
        np.testing.assert_allclose(
            gn.fuse([xr.DataArray(image).chunk(33) for image in images], offsets=(0, 0.45)), expected, rtol=1e-6
        )


def test_staggered_scans_keep_their_places():
    flight = flight_of("msu-gs", reduction=4)
    blank = assembled(flight, "B09", np.zeros(flight.instrument.shape("B09", flight.scans), "f4"))
    like = gn.warp(blank)
    maps = [
        gn.warp(gn.fuse(assembled(flight, "B09", part), method="polynomial"), like)
        for part in true_coordinates(flight, "B09", like.rio.crs)
    ]
    errors, holes = misses(xr.concat(maps, "band"), border=10)
    assert (rms(errors) < 0.05, holes) == (True, 0)


def test_normalize_can_fuse():
    flight = flight_of("msu-gs", reduction=6)
    blank = assembled(flight, "B09", np.zeros(flight.instrument.shape("B09", flight.scans), "f4"))
    # Waves that weaken as a scene's do, up to 0.7 cycles a detector. One line alone holds 0.5.
    cycles = np.linspace(0.02, 0.7, 35)

    def waves(y):
        return sum(0.1 / cycle * np.cos(2 * np.pi * cycle * y / 24000 + 500 * cycle**2) for cycle in cycles)

    raw = assembled(flight, "B09", waves(true_coordinates(flight, "B09", gn.warp(blank).rio.crs)[1]))
    options = {"navigate": "none", "destripe": False, "resolution": 12000, "bounds": (-2e6, -2e6, 2e6, 2e6)}
    plain, better = (gn.normalize(raw, fuse=fuse, resampling="cubic", **options) for fuse in (False, True))
    assert rms(better - waves(better.y)) < 0.5 * rms(plain - waves(plain.y))
    with pytest.raises(gn.GeonormError, match="staggered lines"):
        gn.normalize(placed(noise((9, 9)), 0), fuse=True)


def test_the_command_and_its_refusals(data, tmp_path):
    images, truth = shifted_lines(scene("Pleiades"), (0, 0.3, 0.7), factor=3)
    files = [
        gn.save(placed(image, down), tmp_path / f"{down}.tif")
        for image, down in zip(images, (0, 0.3, 0.7), strict=True)
    ]
    assert geonorm("fuse", *files, "-o", tmp_path / "out.tif", "--factor", 3).exit_code == 0
    assert rms(gn.open(tmp_path / "out.tif") - truth) < 0.007 * truth.mean()
    assert "2 to 16 images" in geonorm("fuse", files[0], "-o", tmp_path / "no.tif").stderr
    for pair, message in (
        ([xr.DataArray(images[0])] * 2, "offset is unknown"),
        ([placed(images[0], 0), placed(images[1], 999)], "hardly overlap"),
        ([placed(images[0], 0), placed(images[1], 0)[::2]], "differ in size"),
    ):
        with pytest.raises(gn.GeonormError, match=message):
            gn.fuse(pair)
