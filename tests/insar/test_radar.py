from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geonorm_dask as gn
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.insar import assemble_radar, dem_in_radar, interferogram, radar_heights
from geonorm_dask.simulation import simulate_pair
from tests.support.commands import geonorm
from tests.support.grids import on_grid

LIGHT = 299_792_458.0


def test_sentinel_1s_own_geolocation_grid(data):
    root = ElementTree.parse(next((data / "orbit").glob("s1a*"))).getroot()

    def column(tag, key, kind=float):
        return np.array([item.findtext(key) for item in root.iter(tag)], kind)

    orbit = {"time": column("orbit", "time", "M8[us]"), **{axis: column("orbit", f"position/{axis}") for axis in "xyz"}}
    start, times = root.findtext(".//productFirstLineUtcTime"), column("geolocationGridPoint", "azimuthTime", "M8[us]")
    ranges, *ground = (
        column("geolocationGridPoint", key) for key in ("slantRangeTime", "longitude", "latitude", "height")
    )
    sizes = {
        "line_interval": 0.002,
        "near_range": ranges.min() * LIGHT / 2,
        "range_spacing": 2.33,
        "wavelength": 0.0555,
    }
    image = assemble_radar(da.zeros((12600, 21200), dtype="c8"), start, orbit=orbit, **sizes)
    pixels = np.array(
        [(times - np.datetime64(start)) / np.timedelta64(2, "ms"), (ranges - ranges.min()) * LIGHT / 4.66]
    )
    for place, (east, north, height) in zip(pixels.T[::7], np.transpose(ground)[::7], strict=True):
        model = gn.ground_model(image, height=height)
        assert model.from_ground(east, north) == pytest.approx(place, abs=0.15)
        assert model.to_ground(*place) == pytest.approx((east, north), abs=3e-5)
    assert np.abs(np.array(read_geometry(image).quickest().from_ground(*ground)) - pixels).max() < 0.2


@pytest.fixture(scope="module")
def dem(data):
    return gn.open(data / "rpc" / "N44E005.hgt")[550:850, 450:750].compute()


@pytest.fixture(scope="module")
def pair(dem):
    return [image.compute() for image in simulate_pair(dem, size=600)]


def test_the_true_dem_leaves_no_fringes(dem, pair, no_compute, on_cluster):
    with no_compute():
        lazy = interferogram(*pair, dem)
    found = lazy.compute()
    assert abs(np.nanmean(np.exp(1j * found.phase.values)) - 1) < 0.05
    assert float(found.coherence.mean()) == pytest.approx(0.83, abs=0.04)
    closed_form = 0.0555 * 9e5 * np.sin(np.radians(40)) / 2 / 150
    assert abs(float(found.height_of_ambiguity.mean())) == pytest.approx(closed_form, rel=0.01)
    assert interferogram(*pair, dem, strength=0.8).phase.std() < 0.5 * found.phase.std()
    with on_cluster():
        xr.testing.assert_allclose(
            interferogram(*(image.chunk(170) for image in pair), dem.chunk(90)), found, atol=1e-4
        )


def test_layover_and_shadow_of_a_ridge():
    """Slopes of 60 degrees, seen at 40 from the vertical."""
    metres = (np.arange(1601) - 800) * 10.0
    heights = np.tile(np.maximum(600 - np.sqrt(3) * np.abs(metres), 0), (301, 1))
    ridge = on_grid(heights, "EPSG:32631", (491995, 4998495, 508005, 5001505))
    mask = dem_in_radar(ridge, simulate_pair(ridge, size=200)[0][["i"]].isel(y=[100, 101]))["mask"].values[0]
    sine, cosine = np.sin(np.radians(40)), np.cos(np.radians(40))
    layover = 600 * cosine - 600 / np.sqrt(3) * sine
    assert 10 * (mask == 1).sum() == pytest.approx(layover, abs=30)
    assert 10 * (mask == 2).sum() == pytest.approx(600 / cosine - layover, abs=30)


def test_from_a_pair_to_a_finer_dem(dem, pair, tmp_path):
    coarse = gn.warp(dem, resolution=4 / 1200, resampling="average")
    files = [
        gn.save(image, tmp_path / name)
        for image, name in zip((*pair, coarse), ("a.zarr", "b.tif", "dem.tif"), strict=True)
    ]
    result = geonorm("insar", "heights", *files[:2], "--dem", files[2], "-o", tmp_path / "out.tif")
    assert result.exit_code == 0, result.stderr
    found = gn.open(tmp_path / "out.tif")
    truth, before = (gn.warp(image, found, resampling="lanczos").values for image in (dem, coarse))
    known = np.isfinite(found.values)
    assert known.mean() > 0.7
    assert np.sqrt(np.mean((found.values - truth)[known] ** 2)) < 0.4 * np.std((before - truth)[known])


def test_warping_puts_each_pixel_on_its_ground(dem, pair):
    heights = dem_in_radar(dem, pair[0].isel(x=slice(40, None))).height
    mapped = gn.warp(heights, dem=dem, resolution=40)
    assert np.nanstd(mapped.values - gn.warp(dem, mapped).values) < 0.03 * float(mapped.std())


def test_assembling_and_refusals(dem, pair, tmp_path):
    radar = read_geometry(pair[0]).radar
    pd.DataFrame(radar.orbit, columns=["time", *"xyz"]).to_csv(tmp_path / "orbit.csv", index=False)
    plain = gn.save(xr.Dataset({name: (("y", "x"), pair[0][name].values) for name in "iq"}), tmp_path / "plain.nc")
    flags = "--time", "2024-01-01", "--orbit", tmp_path / "orbit.csv", "-o", tmp_path / "slc.nc", "--timing"
    assert "in metres" in geonorm("insar", "assemble", plain, *flags, radar.line_interval, 897, 10, 0.0555).stderr
    assert geonorm("insar", "assemble", plain, *flags, radar.line_interval, radar.near_range, 10, 0.0555).exit_code == 0
    places = (gn.ground_model(image).to_ground(5, 9) for image in (gn.open(tmp_path / "slc.nc"), pair[0]))
    np.testing.assert_allclose(*places)
    for arguments, message in [
        ((gn.open(plain), pair[1], dem), "no radar geometry"),
        ((*pair, on_grid(dem.values, "EPSG:4326", (9, 44, 10, 45))), "does not reach"),
        ((pair[0], pair[0], dem), "baseline is too short"),
    ]:
        with pytest.raises(gn.GeonormError, match=message):
            radar_heights(*arguments)
