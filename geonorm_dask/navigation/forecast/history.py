"""An instrument's measured frames, and what they say about its other frames."""

import bisect
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import islice
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.times import parse_time
from geonorm_dask.io.remote.location import local_path
from geonorm_dask.navigation.coast.matching import MapErrors
from geonorm_dask.navigation.forecast.history_file import HistoryFile, Record
from geonorm_dask.navigation.forecast.mountings import mounting, nearest_passes
from geonorm_dask.navigation.forecast.predictors import suits_linear
from geonorm_dask.navigation.forecast.results import predicted, predicted_pass, smoothed
from geonorm_dask.navigation.forecast.series import METHODS, Forecaster, Frames, full_covariances, parameter_names
from geonorm_dask.navigation.model import Solution
from geonorm_dask.navigation.result import Navigation, solution_of

_EPOCH = datetime(2000, 1, 1)
# A forecast rests on this many frames on each side, and a map error on this many in all.
WINDOW, _MAP_WINDOW = 700, 200
# The noise is identified anew after this many frames, once there are as many.
REFIT_EVERY = 48
LONGEST_GAP = timedelta(days=14)
_LEAST_SIGHTINGS = 3

_OPEN_JUMP = "The pointing jumps near this time, and the frames do not yet show whether the jump applies here."
_FALSE = "This frame's measurement disagrees with the frames around it, and a forecast stands in."


class Review(NamedTuple):
    """The times of the frames that follow a manoeuvre, that are false, and that await later frames to tell which."""

    manoeuvres: list[datetime]
    dropped: list[datetime]
    unconfirmed: list[datetime]


class History:
    """The measured navigations of one instrument, in memory or in a file that several runs may share.

    Examples
    --------
    >>> from datetime import datetime
    >>> from geonorm_dask.navigation import History, Navigation, Pointing
    >>> history = History()
    >>> for hour in range(6):
    ...     pointing = Pointing(roll=0.1)
    ...     history.add(Navigation("measured", "coast", pointing, {"roll": 1e-4}, time=datetime(2024, 1, 1, hour)))
    >>> round(history.predict("2024-01-01T06:00").pointing.roll, 3)
    0.1
    """

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        self._file = None if path is None else HistoryFile(local_path(path, "A history"))
        self._by_time: dict[datetime, Record] = {}
        self._solutions: dict[datetime, Solution] = {}
        self._identified: dict[bytes, Forecaster] = {}
        self._records()

    def __len__(self) -> int:
        return len(self._records())

    @property
    def navigations(self) -> list[Navigation]:
        """The frames as they were measured, in order of time, without their landmarks."""
        return [record.navigation for record in self._records()]

    def add(self, navigation: Navigation, temperatures: Mapping[str, float] | None = None) -> None:
        """Keep a measured frame. It replaces an earlier one of the same time."""
        if navigation.status != "measured" or navigation.time is None or not navigation.sigmas:
            raise GeonormError("Only a measured navigation, with its time and its sigmas, can be added to a history.")
        self.check(navigation)
        record = Record.of(replace(navigation, time=parse_time(navigation.time)), readings_of(temperatures))
        if self._file is None:
            self._keep(record)
        else:
            self._file.append(record)

    def check(self, navigation: Navigation) -> None:
        """Refuse a frame that plainly comes from another instrument."""
        self._refresh()
        for record in list(self._by_time.values())[:1]:
            ours, theirs = _instrument(record.navigation), _instrument(navigation)
            if ours != theirs:
                raise GeonormError(f"The history is of {ours}, and this frame is of {theirs}. Keep a history for each.")

    def can_predict(self, time: datetime | str, method: str = "auto", platform: str | None = None) -> bool:
        """Whether another frame lies within two weeks of this time, and the frames are enough for the method."""
        check_choice("forecast method", method, METHODS)
        moment = parse_time(time)
        self._refresh()
        if self._of_passes:
            return bool(nearest_passes(self.navigations, self._platform(platform), moment))
        if not any(timedelta(0) < abs(other - moment) <= LONGEST_GAP for other in reversed(self._by_time)):
            return False
        return method != "linear" or suits_linear(_days(self._window(moment)))

    def predict(
        self,
        time: datetime | str,
        temperatures: Mapping[str, float] | None = None,
        method: str = "auto",
        platform: str | None = None,
    ) -> Navigation:
        """The navigation at a time, from the frames before and after it. A frame at that very time is left out.

        `method` is "auto" (a Kalman filter that learns daily events), or the papers' "carry", "sinusoid" or "linear".
        None of them uses false frames. Low-orbit passes have a method of their own, and a `platform` if the history
        holds several satellites.
        """
        check_choice("forecast method", method, METHODS)
        moment, readings = parse_time(time), readings_of(temperatures)
        if self._of_passes:
            return self._predict_pass(moment, self._platform(platform))
        if not self.can_predict(moment):
            raise GeonormError(f"The history has no frame within {LONGEST_GAP.days} days of {moment}.")
        times = self._window(moment)
        names, frames = self._frames(times, sensors := sorted(self._sensors(times) & set(readings)))
        _check_schedule(frames, method)
        merged, blank = frames.with_blanks(_days([moment]), np.array([[readings[name] for name in sensors]]))
        estimates = self._forecaster(frames).estimate(merged, method, blank)
        solution = Solution(
            dict(zip(names, estimates.values[0].tolist(), strict=True)), names, estimates.covariances[0]
        )
        nearest = self._by_time[min(times, key=lambda other: abs(other - moment))].navigation
        return predicted(nearest, solution, moment, (_OPEN_JUMP,) if estimates.doubtful[0] else ())

    def estimate(
        self,
        time: datetime | str,
        temperatures: Mapping[str, float] | None = None,
        method: str = "auto",
        platform: str | None = None,
    ) -> Navigation:
        """The best navigation at a time, for reprocessing: smoothed if that frame was measured, and else predicted.

        A false frame is predicted too. "carry" and "sinusoid" do not smooth, and leave a good frame as it was measured.
        """
        check_choice("forecast method", method, METHODS)
        moment = parse_time(time)
        self._refresh()
        if moment not in self._by_time:
            return self.predict(moment, temperatures, method, platform)
        if self._of_passes:
            return self._by_time[moment].navigation
        times = sorted(self._by_time)
        place = times.index(moment)
        times = times[max(place - WINDOW, 0) : place + WINDOW]
        return self._smoothed(times, sorted(self._by_time[moment].temperatures), method, [times.index(moment)])[0]

    def smooth(self, method: str = "auto") -> list[Navigation]:
        """Every frame, improved by those before and after it, for reprocessing. `method` is "auto" or "linear".

        A false frame is replaced by a forecast, and has the status "predicted".
        """
        check_choice("smoothing method", method, ("auto", "linear"))
        self._refresh()
        if self._of_passes:
            return self.navigations  # each has an attitude of its own
        times = sorted(self._by_time)
        return self._smoothed(times, sorted(self._sensors(times)), method, range(len(times))) if times else []

    def manoeuvres(self) -> list[datetime]:
        """The first frame after each lasting break in the series. False frames and daily events are not breaks."""
        return review(self).manoeuvres

    def dropped(self) -> list[datetime]:
        """The false frames, which no forecast uses. They stay in the history, and are judged anew as it grows."""
        return review(self).dropped

    def map_errors(self, time: datetime | str | None = None) -> MapErrors:
        """Each landmark's persistent error, to the east and north in degrees of scan angle, by its place.

        It is the median miss over the good frames nearest to `time`, shrunk as far as it may be chance.
        """
        self._refresh()
        moment = datetime.max if time is None else parse_time(time)
        times = self._window(moment)
        if self._of_passes or sum(len(self._by_time[other].misses) > 0 for other in times) < _LEAST_SIGHTINGS:
            return {}
        frames = self._frames(times, sorted(self._sensors(times)))[1]
        good = [times[index] for index in np.flatnonzero(~self._forecaster(frames).track(frames).left_out)]
        records = [self._by_time[other] for other in sorted(good, key=lambda other: abs(other - moment))[:_MAP_WINDOW]]
        misses = np.concatenate([np.zeros((0, 4)), *(record.misses for record in records)])
        misses = misses[np.lexsort(misses[:, :2].T)]
        groups = np.split(misses, np.flatnonzero(np.diff(misses[:, :2], axis=0).any(axis=1)) + 1)
        return {
            (group[0, 0], group[0, 1]): _persistent(group[:, 2:]) for group in groups if len(group) >= _LEAST_SIGHTINGS
        }

    @property
    def _of_passes(self) -> bool:
        self._refresh()
        return any(record.navigation.kind == "pass" for record in islice(self._by_time.values(), 1))

    def _platform(self, wanted: str | None) -> str | None:
        known = {record.navigation.platform for record in self._by_time.values()}
        if wanted is None and len(known) > 1:
            raise GeonormError(f"The history holds passes of {', '.join(sorted(map(str, known)))}. Name the satellite.")
        return known.pop() if wanted is None else wanted

    def _predict_pass(self, time: datetime, platform: str | None) -> Navigation:
        if not (passes := nearest_passes(self.navigations, platform, time)):
            raise GeonormError(f"The history has no other pass of {platform} within a year of {time}.")
        return predicted_pass(passes[0], mounting(passes, time), time)

    def _keep(self, record: Record) -> None:
        assert record.navigation.time is not None
        self._by_time[record.navigation.time] = record
        self._solutions[record.navigation.time] = solution_of(record.navigation)

    def _refresh(self) -> None:
        for record in self._file.new_records() if self._file else ():
            self._keep(record)

    def _records(self) -> list[Record]:
        self._refresh()
        return [self._by_time[time] for time in sorted(self._by_time)]

    def _window(self, moment: datetime) -> list[datetime]:
        """The other frames on which a forecast rests."""
        times = [other for other in sorted(self._by_time) if other != moment]
        place = bisect.bisect(times, moment)
        # The window's start moves in steps, so that successive forecasts share one identification.
        return times[max(place - WINDOW, 0) // REFIT_EVERY * REFIT_EVERY : place + WINDOW]

    def _sensors(self, times: list[datetime]) -> set[str]:
        return {name for time in times for name in self._by_time[time].temperatures}

    def _smoothed(
        self, times: list[datetime], sensors: list[str], method: str, wanted: Sequence[int]
    ) -> list[Navigation]:
        names, frames = self._frames(times, sensors)
        _check_schedule(frames, method)
        estimates, results = Forecaster(frames).estimate(frames, method, np.array(wanted)), []
        for index, values, covariance, left_out, doubtful in zip(wanted, *estimates, strict=True):
            measured = self._by_time[times[index]].navigation
            solution = Solution(dict(zip(names, values.tolist(), strict=True)), names, covariance)
            if left_out:
                results.append(predicted(measured, solution, times[index], (_OPEN_JUMP if doubtful else _FALSE,)))
            else:
                results.append(smoothed(measured, solution))
        return results

    def _frames(self, times: list[datetime], sensors: list[str]) -> tuple[tuple[str, ...], Frames]:
        solutions, days = [self._solutions[time] for time in times], _days(times)
        names = parameter_names(solutions)
        values = np.array([[solution.values[name] for name in names] for solution in solutions])
        covariances = full_covariances(solutions, names)
        temperatures = np.empty((len(times), len(sensors)))
        for column, name in zip(temperatures.T, sensors, strict=True):
            readings = np.array([self._by_time[time].temperatures.get(name, np.nan) for time in times])
            column[:] = np.interp(days, days[np.isfinite(readings)], readings[np.isfinite(readings)])
        return names, Frames(days, values, covariances, temperatures)

    def _forecaster(self, frames: Frames) -> Forecaster:
        count = len(frames.days)
        basis = frames.part(slice(count if count < REFIT_EVERY else count // REFIT_EVERY * REFIT_EVERY))
        key = b"".join(array.tobytes() for array in basis)
        if key not in self._identified:
            # Two are kept, since a forecast and the map errors may use different temperatures.
            self._identified = dict([*list(self._identified.items())[-1:], (key, Forecaster(basis))])
        return self._identified[key]


def review(history: History) -> Review:
    """What the whole series says about each of its frames."""
    history._refresh()
    times = sorted(history._by_time)
    if len(times) < 3 or history._of_passes:
        return Review([], [], [])
    frames = history._frames(times, sorted(history._sensors(times)))[1]
    track = Forecaster(frames).track(frames)
    groups = track.manoeuvres(), np.flatnonzero(track.left_out & ~track.unconfirmed), np.flatnonzero(track.unconfirmed)
    return Review(*([times[index] for index in group] for group in groups))


def _check_schedule(frames: Frames, method: str) -> None:
    if method == "linear" and not suits_linear(frames.days):
        raise GeonormError("The linear predictor needs about two days of evenly spaced frames. Use another method.")


def _persistent(misses: np.ndarray) -> tuple[float, float]:
    middle = np.median(misses, axis=0)
    chance = (1.9 * np.median(np.abs(misses - middle), axis=0)) ** 2 / (len(misses) - 1)
    east, north = (middle * np.maximum(1 - chance / (middle**2 + 1e-30), 0)).tolist()
    return east, north


def _days(times: Iterable[datetime]) -> np.ndarray:
    return np.array([(time - _EPOCH).total_seconds() / 86400 for time in times])


def readings_of(temperatures: Mapping[str, float] | None) -> dict[str, float]:
    """A sensor that has dropped out reads NaN, and is left out."""
    return {str(name): float(value) for name, value in (temperatures or {}).items() if math.isfinite(value)}


def _instrument(navigation: Navigation) -> str:
    if navigation.kind == "pass":
        return "low-orbit passes"
    kind = "images with a header" if navigation.frame is None else "pictures with no header"
    kind = "raw scans" if navigation.raw else kind
    return f"{kind} from {navigation.viewpoint.longitude % 360:g} degrees east" if navigation.viewpoint else kind
