"""Gaps and stray coordinates in swaths. The truth is each output pixel's distance from the nearest measurement."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.spatial import KDTree

import geonorm_dask as gn
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.geometry.sensors.swath.survey import survey_swath
from tests.support.grids import noise
from tests.support.sensors import as_swath, bow_tie_swath

pytestmark = pytest.mark.filterwarnings("error::geonorm_dask.GeonormWarning")


def vectors(longitude, latitude):
    x, y = np.radians(np.ravel(longitude)), np.radians(np.ravel(latitude))
    return 6371 * np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], axis=1)


def farthest(warped, longitude, latitude):
    """Kilometres from a measurement, for the worst valid pixel."""
    places = vectors(*np.meshgrid(warped.x, warped.y))[np.isfinite(warped.values).ravel()]
    return KDTree(vectors(longitude, latitude)).query(places)[0].max()


def plain(shape=(120, 90), west=10.0, south=20.0):
    """Pixels of about 5.5 km, with no scans."""
    rows, columns = np.indices(shape, float)
    return (west + 0.05 * columns + 0.01 * rows + 180) % 360 - 180, south + 0.05 * rows - 0.01 * columns


def survey(longitude, latitude):
    return survey_swath(read_geometry(as_swath(0 * longitude, longitude, latitude)))


@pytest.mark.parametrize(("resampling", "resolution"), [("auto", None), ("nearest", 0.25), ("max", 0.25), ("cubic", 1)])
def test_the_two_swaths_of_a_scatterometer_stay_apart(data, resampling, resolution):
    with xr.open_dataset(data / "swaths" / "ascat_20150702_084200.nc") as file:
        longitude, latitude = file.lon.values, file.lat.values
    warped = gn.warp(as_swath(0 * longitude, longitude, latitude), resampling=resampling, resolution=resolution)
    warped = warped.compute()
    assert farthest(warped, longitude, latitude) < 60
    assert float(warped.x.max() - warped.x.min()) > 358  # the orbit meets every meridian
    inner = np.s_[9:-9, [5, 15, 26, 36]]
    cells = {"x": xr.DataArray((longitude[inner] + 180) % 360 - 180), "y": xr.DataArray(latitude[inner])}
    assert warped.sel(cells, method="nearest").notnull().all()


def test_single_points_have_no_answer_in_a_gap(data):
    image = gn.open(data / "swaths" / "ascat_20150702_084200.nc")
    model, rows = gn.ground_model(image), np.array([100.0, 700.0, 1500.0])
    sides = [vectors(*model.to_ground(rows, column)) for column in (20, 21)]
    np.testing.assert_allclose(np.linalg.norm(sides[0] - sides[1], axis=1), 760, atol=25)
    x, y, z = (sides[0] + sides[1]).T
    assert np.isnan(model.from_ground(*np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))).all()
    assert np.isnan(model.to_ground(rows, 20.5)).all()
    np.testing.assert_allclose(model.from_ground(*model.to_ground(rows, 19.7)), [rows, [19.7] * 3], atol=0.01)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("lost", [1, 2, 7, 30])
def test_lost_lines_and_columns_are_not_bridged(lost, axis):
    longitude, latitude = (np.delete(part, np.s_[40 : 40 + lost], axis) for part in plain(west=178))
    swath = as_swath(0 * longitude, longitude, latitude)
    warped = gn.warp(swath, resolution=0.02).compute()
    assert farthest(warped, longitude, latitude) < 4.2  # half a pixel's diagonal
    whole = gn.warp(as_swath(np.zeros((120, 90)), *plain(west=178)), warped)
    share = 1 - (lost + 1) / (119, 89)[axis]
    assert float(warped.count() / whole.count()) == pytest.approx(share, abs=0.003)
    assert np.isnan(gn.ground_model(swath).from_ground(*(part[40, 40] for part in plain(west=178)))).all()


def test_lost_scans_leave_the_others_as_they_were():
    longitude, latitude = bow_tie_swath((480, 120))
    values, kept = noise((480, 120)), np.r_[:64, 400:480]
    warped = gn.warp(as_swath(values[kept], longitude[kept], latitude[kept])).compute()
    longitude[64:400] = np.nan
    np.testing.assert_allclose(warped, gn.warp(as_swath(values, longitude, latitude), warped), atol=1e-5)


@pytest.mark.parametrize("other", [(12.0, 19.0), (-172.0, -30.0), (10.0, 40.0)])
def test_joined_granules_are_drawn_as_each_would_be(other):
    parts = plain((50, 90)), plain((70, 90), *other)
    longitude, latitude = np.concatenate(parts, axis=1)
    warped = gn.warp(as_swath(0 * longitude, longitude, latitude), resolution=0.06).compute()
    one, two = (gn.warp(as_swath(0 * part[0], *part), warped).notnull().values for part in parts)
    np.testing.assert_array_equal(warped.notnull(), one | two)
    assert latitude.min() - 0.1 < warped.y.min() < warped.y.max() < latitude.max() + 0.1


@pytest.mark.parametrize("resampling", ["cubic", "lanczos"])
def test_wide_kernels_take_nothing_from_across_a_gap(resampling):
    longitude, latitude = (np.delete(part, np.s_[40:60], 1) for part in plain())
    values = np.tile(np.arange(70) >= 40, (120, 1)) * 100.0
    warped = gn.warp(as_swath(values, longitude, latitude), resolution=0.02, resampling=resampling).values
    assert set(warped[np.isfinite(warped)].round(6)) == {0, 100}


@pytest.mark.parametrize("value", [0, -999, -1, 11.0])
@pytest.mark.parametrize(
    "where", [np.s_[50], np.s_[0], np.s_[-1, -1], np.s_[:, 30], np.s_[40:75], np.s_[15::17, 5::23]]
)
def test_stray_coordinates_are_like_missing_ones(where, value):
    (longitude, latitude), values = plain(), noise((120, 90))
    longitude[where] = latitude[where] = np.nan
    expected = gn.warp(as_swath(values, longitude, latitude))
    longitude[where] = latitude[where] = value
    with pytest.warns(gn.GeonormWarning, match=f"{longitude[where].size:,} of the swath's pixels .* stray"):
        xr.testing.assert_equal(
            *(image.reset_coords(drop=True) for image in (gn.warp(as_swath(values, longitude, latitude)), expected))
        )


def test_lines_of_garbage_and_a_stray_line_between_scans():
    longitude, latitude = bow_tie_swath((160, 300))
    expected = gn.warp(as_swath(latitude, longitude, latitude))
    values, random = latitude.copy(), np.random.default_rng(0)
    longitude[64] = latitude[64] = 0
    longitude[100:112], latitude[100:112] = random.uniform(-90, 90, (2, 12, 300))
    with pytest.warns(gn.GeonormWarning, match="stray"):
        warped = gn.warp(as_swath(values, longitude, latitude))
    assert warped.shape == expected.shape
    assert np.abs(warped - warped.y).max() < 1e-3


def test_sound_swaths_have_no_gaps(data):
    """Growing pixels, a conical scan over both poles, a horizon, coarse coordinates, and the place (0, 0) itself."""
    ssmis = np.load(data / "swaths" / "ssmis_swath.npz")["data"].reshape(3336, 90, 3)[24:3330]
    look = np.linspace(-1, 1, 91) * np.arcsin(1 / 1.11) * (1 - 1e-9)
    horizon = np.meshgrid(np.degrees(np.arcsin(1.11 * np.sin(look)) - look), np.arange(50) * 0.2)
    around_pole = np.meshgrid(np.arange(-40, 40) + 0.5, np.arange(-40, 40) + 0.5)
    for longitude, latitude in [
        (ssmis[..., 0], ssmis[..., 1]),
        horizon,
        (np.degrees(np.arctan2(*around_pole)), 90 - 0.1 * np.hypot(*around_pole)),
        np.round(plain(west=10.013), 1),
        np.meshgrid(np.arange(-9, 9.0), np.arange(-9, 9.0)),
    ]:
        assert len(survey(longitude, latitude).gaps.runs) == 0


def test_gaps_at_the_seams_of_the_survey_and_any_chunks(on_cluster):
    longitude, latitude = plain((1100, 40), south=-20)
    latitude[1024:] += 0.05
    longitude[:, 20:] += 1
    longitude[1025, 7] = latitude[1025, 7] = 0
    swath = as_swath(noise((1100, 40)), longitude, latitude)
    with warnings.catch_warnings(action="ignore"):
        expected = gn.warp(swath, resampling="cubic").compute()
        with on_cluster():
            found = gn.warp(swath.chunk({"y": 205, "x": 21}), resampling="cubic", chunks=(333, 97)).values
    np.testing.assert_array_equal(found, expected)
    assert farthest(expected, longitude, latitude) < 4.4


def test_a_thin_track_around_the_globe_warns_of_its_grid():
    along = np.linspace(-1.5, 1.5, 3000)[:, None] + np.arange(20) / 20000
    longitude, latitude = 50 * along + 0.002 * np.arange(20), 60 * np.sin(along)
    track = as_swath(0 * along, longitude, latitude)
    with pytest.warns(gn.GeonormWarning, match=r"GB a band\) for only 60,000 measurements. Give a coarser resolution"):
        gn.warp(track)
    gn.warp(track, resolution=0.1)
