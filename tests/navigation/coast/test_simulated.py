from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.navigation import History, Navigation, measuring
from geonorm_dask.navigation.coast import landmarks
from tests.support.disks import Scanner

NOMINAL = Scanner((1100, 1100), (300e-6,) * 2, longitude=30.0)
TRUE = replace(NOMINAL, roll=0.3, pitch=-0.2, yaw=0.6, drift=(0.03, -0.02), longitude=30.7, latitude=-0.8)


@cache
def weather(scanner=TRUE, seed=0, cloud=0.6):
    return scanner.render_weather(seed, cloud)


def scene(hour=0, **options):
    time = datetime(2024, 5, 1) + timedelta(hours=hour)
    return NOMINAL.with_header(weather(**options)).assign_attrs(start_time=time.isoformat())


def test_every_parameter_is_recovered_under_sixty_percent_cloud():
    navigation = gn.navigate(scene(), strict=True)
    assert (navigation.status, navigation.method) == ("measured", "coast")
    assert TRUE.error(navigation.apply(scene())) < min(0.1, 3 * navigation.uncertainty)
    pointing = navigation.pointing
    found = pointing.yaw, navigation.satellite_longitude, pointing.latitude, pointing.roll, pointing.pitch
    assert found == pytest.approx((0.6, 30.7, -0.8, 0.3, -0.2), abs=0.02)
    span = 17.4 / np.degrees(1100 * 300e-6)
    assert (pointing.roll_drift, pointing.pitch_drift) == pytest.approx((0.03 * span, -0.02 * span), abs=0.004)
    assert navigation.coast.error < 0.15 < 2 < navigation.coast.error_before
    assert Navigation.from_dict(navigation.to_dict()) == navigation


def test_land_of_either_brightness_is_used_and_each_landmark_has_a_reason():
    navigation = gn.navigate(scene())
    signs = [np.sign(item.score) for item in navigation.landmarks if item.reason == "accepted"]
    assert min(signs.count(1), signs.count(-1)) > 15
    reasons = {item.reason for item in navigation.landmarks}
    assert {"accepted", "cloud", "weak peak"} <= reasons
    assert all((item.covariance is None) == (item.down is None) for item in navigation.landmarks)
    lakes = [item for item in navigation.landmarks if abs(item.longitude - 32) < 4 and abs(item.latitude + 4) < 8]
    assert len(lakes) > 3


def test_the_papers_binary_masks_work_too():
    navigation = gn.navigate(scene(), matcher="mask", strict=True)
    assert TRUE.error(navigation.apply(scene())) < 0.5  # the paper reports 0.2 to 0.5 px on real series


def test_a_picture_and_the_wrong_sweep_axis(tmp_path):
    scanner = replace(NOMINAL, sweep="x", roll=0.1)
    picture = NOMINAL.as_picture(weather(scanner, cloud=0.3), tmp_path)
    with pytest.warns(gn.GeonormWarning, match="Give --sweep x"):
        navigation = gn.navigate(picture)
    assert scanner.error(navigation.apply(picture)) < 0.1


def test_an_enlarged_picture_is_matched_at_the_size_where_it_has_detail(tmp_path):
    values = ndimage.gaussian_filter(weather(NOMINAL, cloud=0.3), 0.7).repeat(5, axis=0).repeat(5, axis=1)
    enlarged = replace(NOMINAL, shape=values.shape, pixel=(60e-6,) * 2)
    picture = enlarged.as_picture(values, tmp_path)
    assert enlarged.error(gn.navigate(picture, strict=True).apply(picture)) < 0.75


def test_a_high_elliptical_orbit(tmp_path):
    scanner = Scanner((1000, 1000), (310e-6,) * 2, 0.1, 0.2, longitude=85.4, yaw=0.5, latitude=61.3, height=39.2e6)
    scanner.as_picture(weather(scanner, cloud=0.4), tmp_path)
    picture = gn.open(tmp_path / "disk.png", longitude=85, latitude=61, height=39e6)
    navigation = gn.navigate(picture, strict=True)
    assert scanner.error(navigation.apply(picture)) < 0.15
    assert gn.normalize(picture, navigate=navigation).rio.crs.to_dict()["proj"] == "nsper"


def test_a_sector_with_no_limb_frees_only_what_it_can_determine():
    scanner = replace(NOMINAL, roll=0.5, pitch=-0.7)
    whole = NOMINAL.with_header(weather(scanner, cloud=0.2))
    sector = whole[170:400, 470:750]
    navigation = gn.navigate(sector, strict=True)
    assert navigation.limb is None
    assert not {"latitude", "longitude_offset"} & set(navigation.free)
    assert navigation.correction == pytest.approx(np.radians(np.hypot(0.5, 0.7)) / 300e-6, abs=0.1)


def test_an_overcast_sector_is_nominal_and_an_overcast_disk_keeps_the_limb():
    scanner = replace(NOMINAL, roll=0.2)
    overcast = NOMINAL.with_header(scanner.render())
    with pytest.warns(gn.GeonormWarning, match="cloud cover"):
        assert gn.navigate(overcast[170:400, 470:750]).status == "nominal"
    with pytest.warns(gn.GeonormWarning, match="unconfirmed"):
        navigation = gn.navigate(overcast)
    assert (navigation.status, navigation.method) == ("nominal", "limb")
    assert navigation.pointing == gn.navigate(overcast, "limb").pointing
    with pytest.raises(gn.GeonormError, match="strict"):
        gn.navigate(overcast, strict=True)


def test_one_bands_solution_is_carried_to_the_others():
    coarse = scene().coarsen(x=2, y=2).mean() * np.nan
    tree = xr.DataTree.from_dict({"coarse": coarse.to_dataset(name="lost"), "fine": scene().to_dataset(name="good")})
    navigation = gn.navigate(tree)
    assert navigation.band == "good"
    halved = replace(TRUE, shape=(550, 550), pixel=(600e-6,) * 2)
    assert halved.error(navigation.apply(tree)["coarse"].to_dataset()) < 0.05
    with pytest.raises(gn.GeonormError, match="is for a satellite at 30"):
        navigation.apply(replace(NOMINAL, longitude=50).with_header(weather()))


def test_chunks_and_clusters_do_not_change_the_answer(on_cluster):
    expected = gn.navigate(scene())
    with on_cluster():
        assert gn.navigate(scene().chunk({"y": 333, "x": 190})) == expected


def test_landmarks_are_cached_and_a_damaged_cache_is_redrawn(tmp_path, monkeypatch):
    def afresh():
        landmarks._cached.cache_clear()
        return gn.navigate(scene())

    monkeypatch.setenv("GEONORM_CACHE", str(tmp_path))
    expected = afresh()
    with monkeypatch.context() as patch:
        patch.setattr(landmarks, "_build", None)
        assert afresh() == expected
    for file in tmp_path.glob("landmarks/*.npz"):
        file.write_bytes(file.read_bytes()[:100])
    assert afresh() == expected


def test_a_forecast_narrows_the_search_and_stands_in(tmp_path, monkeypatch):
    path = tmp_path / "history.jsonl"
    for hour in range(2):
        gn.navigate(scene(hour), history=path)
    with monkeypatch.context() as patch:
        patch.setattr(measuring, "search_coasts", None)
        assert gn.navigate(scene(2), history=path).status == "measured"
    blank = scene(3).copy(data=np.zeros(NOMINAL.shape))
    with pytest.warns(gn.GeonormWarning, match="predicted"):
        navigation = gn.navigate(blank, history=path)
    assert (navigation.status, len(History(path))) == ("predicted", 3)
    assert TRUE.error(navigation.apply(blank)) < 0.1
    # After a manoeuvre the forecast is no help, and the full search takes over.
    moved = replace(TRUE, roll=-0.3)
    assert moved.error(gn.navigate(scene(4, scanner=moved), history=path).apply(scene())) < 0.1
    with pytest.raises(gn.GeonormError, match="--time"):
        gn.navigate(NOMINAL.with_header(weather()), history=path)


def test_persistent_map_errors_are_learnt():
    """Arabia is put 0.8 px east of its place on the map, in every frame."""
    rows, columns = np.indices(NOMINAL.shape, dtype=float)
    wrong = 0.8 * np.exp(-((np.hypot(rows - 330, columns - 700) / 110) ** 4))
    history = History()
    for hour in range(6):
        values = ndimage.map_coordinates(weather(NOMINAL, 3 * hour, 0.2), [rows, columns - wrong], order=3)
        navigation = gn.navigate(scene(hour).copy(data=values), history=history)
        if hour == 0:
            first = navigation
    places = [
        (item.longitude, item.latitude)
        for item in navigation.landmarks
        if np.hypot(item.row - 330, item.column - 700) < 70
    ]
    east = [
        history.map_errors()[place][0] / navigation.pixel_angle for place in places if place in history.map_errors()
    ]
    assert np.median(east) == pytest.approx(0.8, abs=0.3)
    assert navigation.coast.matched - navigation.coast.used < 0.5 * (first.coast.matched - first.coast.used)
    assert NOMINAL.error(navigation.apply(scene())) < 0.05
