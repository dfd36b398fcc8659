from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import geonorm_dask as gn
from geonorm_dask.geometry.sensors.disk.view import Viewpoint
from geonorm_dask.navigation import History, Pointing
from tests.support.series import PIXEL, make_series, pixels, rms

SERIES = make_series()
SHORT = make_series(days=12, seed=1)


def test_two_months_with_a_manoeuvre_and_gaps():
    frames, errors, sigmas = SERIES.one_step(every=3)
    assert rms(SERIES.truth) > 1.9
    assert SERIES.usable.mean() == pytest.approx(2 / 3, abs=0.01)
    assert len(frames) == len(SERIES.times) // 3 - 1
    assert rms(errors) <= 0.2
    assert 0.9 < np.mean(np.abs(errors) < 2 * sigmas) < 0.99


def test_the_manoeuvre_is_found_and_a_stray_frame_is_not_one():
    history = SERIES.history()
    stray = int(np.flatnonzero(SERIES.usable)[400])
    history.add(replace(SERIES.navigation(stray), pointing=Pointing(roll=9 * PIXEL)))
    (found,) = history.manoeuvres()
    assert found == next(
        time for time, usable in list(zip(SERIES.times, SERIES.usable, strict=True))[SERIES.manoeuvre :] if usable
    )


@pytest.mark.parametrize(("method", "limit"), [("carry", 0.25), ("sinusoid", 0.2), ("linear", 0.1)])
def test_the_papers_forecasts(method, limit):
    frames, errors, _ = SHORT.one_step(method, every=5, first=4 * 48)
    before = frames < SHORT.manoeuvre
    assert rms(errors[before]) < limit * rms(SHORT.truth) * 1.5
    assert rms(SHORT.one_step(every=5, first=4 * 48)[1][before]) < rms(errors[before])


@pytest.mark.parametrize("method", ["auto", "linear"])
def test_temperatures_help(method):
    series = make_series(days=12, heat=0.25)
    frames, blind, _ = series.one_step(method, every=5, first=4 * 48)
    informed = series.one_step(method, temperatures=True, every=5, first=4 * 48)[1]
    assert rms(informed[frames < series.manoeuvre]) < 0.7 * rms(blind[frames < series.manoeuvre])


@pytest.mark.parametrize("method", ["auto", "linear"])
def test_smoothing_beats_the_measurements(method):
    truth = SERIES.truth[SERIES.usable]
    smoothed = np.array([pixels(item) for item in SERIES.history().smooth(method)])
    assert rms(smoothed - truth) < 0.85 * rms(SERIES.seen[SERIES.usable] - truth)


def test_a_gap_is_filled_from_both_sides():
    history, gaps = SHORT.history(), np.flatnonzero(~SHORT.usable[: SHORT.manoeuvre - 10])
    filled = [history.predict(SHORT.times[index]) for index in gaps]
    assert {item.status for item in filled} == {"predicted"}
    assert rms([pixels(item) for item in filled] - SHORT.truth[gaps]) < 0.09


def test_one_frames_estimate_is_its_smoothed_value_or_its_forecast():
    history, gap = SHORT.history(), int(np.flatnonzero(~SHORT.usable)[5])
    assert history.estimate(history.navigations[40].time) == history.smooth()[40]
    assert history.estimate(SHORT.times[gap]) == history.predict(SHORT.times[gap])


def test_the_file_is_shared_and_survives_a_torn_line(tmp_path):
    path = tmp_path / "a b" / "history.jsonl"
    first, second = History(path), History(path)
    first.add(SHORT.navigation(0), {"mirror": 20.0})
    with path.open("ab") as file:
        file.write(b'{"geonorm_history":1,"navig')
    assert len(second) == 1
    second.add(SHORT.navigation(1))
    second.add(SHORT.navigation(1))
    with pytest.warns(gn.GeonormWarning, match="Line 2"):
        assert first.navigations == [SHORT.navigation(0), SHORT.navigation(1)]


def test_what_does_not_belong_is_refused(tmp_path):
    history = History()
    history.add(replace(SHORT.navigation(0), viewpoint=Viewpoint(76.0)))
    with pytest.raises(gn.GeonormError, match="Keep a history for each"):
        history.add(replace(SHORT.navigation(1), viewpoint=Viewpoint(0.0)))
    with pytest.raises(gn.GeonormError, match="Only a measured"):
        history.add(replace(SHORT.navigation(1), status="predicted"))
    with pytest.raises(gn.GeonormError, match="no frame within 14 days"):
        history.predict(SHORT.times[0] + timedelta(days=15))
    with pytest.raises(gn.GeonormError, match="two days"):
        history.predict(SHORT.times[1], method="linear")
    for content, message in [("time,roll\n", "not a navigation history"), ('{"geonorm_history":2}\n', "Upgrade")]:
        (tmp_path / "other").write_text(content)
        with pytest.raises(gn.GeonormError, match=message):
            History(tmp_path / "other")
