"""An instrument's measured frames, and what they say about its other frames."""

import bisect
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.times import parse_time
from geonorm_dask.io.remote.location import local_path
from geonorm_dask.navigation.coast.matching import MapErrors
from geonorm_dask.navigation.forecast.history_file import HistoryFile, Record
from geonorm_dask.navigation.forecast.kalman import BREAK_SIGMAS
from geonorm_dask.navigation.forecast.series import METHODS, Forecaster, Frames, full_covariances, parameter_names
from geonorm_dask.navigation.model import Solution, ViewModel
from geonorm_dask.navigation.result import Navigation, navigation_from, solution_of

_EPOCH = datetime(2000, 1, 1)
# A forecast rests on this many frames on each side, and a map error on this many in all.
_WINDOW, _MAP_WINDOW = 700, 200
# The noise is identified anew after this many frames, once there are as many.
_REFIT_EVERY = 48
_LONGEST_GAP = timedelta(days=14)
_LEAST_SIGHTINGS = 3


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
        self._identified: tuple[bytes, Forecaster] | None = None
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
        record = Record.of(replace(navigation, time=parse_time(navigation.time)), _readings(temperatures))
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

    def can_predict(self, time: datetime | str) -> bool:
        """Whether another frame lies within two weeks of this time."""
        moment = parse_time(time)
        self._refresh()
        return any(timedelta(0) < abs(other - moment) <= _LONGEST_GAP for other in reversed(self._by_time))

    def predict(
        self, time: datetime | str, temperatures: Mapping[str, float] | None = None, method: str = "auto"
    ) -> Navigation:
        """The navigation at a time, from the frames before and after it. A frame at that very time is left out.

        `method` is "auto" (a Kalman filter), or the papers' "carry", "sinusoid" or "linear".
        """
        check_choice("forecast method", method, METHODS)
        moment, readings = parse_time(time), _readings(temperatures)
        if not self.can_predict(moment):
            raise GeonormError(f"The history has no frame within {_LONGEST_GAP.days} days of {moment}.")
        times = [other for other in sorted(self._by_time) if other != moment]
        place = bisect.bisect(times, moment)
        # The window's start moves in steps, so that successive forecasts share one identification.
        first = max(place - _WINDOW, 0) // _REFIT_EVERY * _REFIT_EVERY
        times = times[first : place + _WINDOW]
        sensors = sorted(name for name in readings if any(name in self._by_time[other].temperatures for other in times))
        names, frames = self._frames(times, sensors)
        merged, (blank,) = frames.with_blanks(_days([moment]), np.array([[readings[name] for name in sensors]]))
        estimates = self._forecaster(frames).estimate(merged, method)
        nearest = self._by_time[min(times, key=lambda other: abs(other - moment))].navigation
        result = _revised(nearest, names, estimates.values[blank], estimates.covariances[blank])
        return replace(result, status="predicted", method="history", time=moment, limb=None, coast=None, warnings=())

    def estimate(self, time: datetime | str, temperatures: Mapping[str, float] | None = None) -> Navigation:
        """The best navigation at a time, for reprocessing: smoothed if that frame was measured, and else predicted."""
        moment = parse_time(time)
        self._refresh()
        if moment not in self._by_time:
            return self.predict(moment, temperatures)
        times = sorted(self._by_time)
        place = times.index(moment)
        times = times[max(place - _WINDOW, 0) : place + _WINDOW]
        names, frames = self._frames(times, sorted(self._by_time[moment].temperatures))
        estimates, place = Forecaster(frames).estimate(frames, "auto"), times.index(moment)
        return _revised(self._by_time[moment].navigation, names, estimates.values[place], estimates.covariances[place])

    def smooth(self, method: str = "auto") -> list[Navigation]:
        """Every frame, improved by those before and after it, for reprocessing. `method` is "auto" or "linear"."""
        check_choice("smoothing method", method, ("auto", "linear"))
        records = self._records()
        if not records:
            return []
        names, frames = self._all_frames()
        estimates = Forecaster(frames).estimate(frames, method)
        return [
            _revised(record.navigation, names, values, covariance)
            for record, values, covariance in zip(records, estimates.values, estimates.covariances, strict=True)
        ]

    def manoeuvres(self) -> list[datetime]:
        """The first frame after each lasting break in the series. One stray frame is not a break."""
        self._refresh()
        times = sorted(self._by_time)
        if len(times) < 3:
            return []
        frames = self._all_frames()[1]
        forecaster = Forecaster(frames)
        found: list[datetime] = []
        kept = np.ones(len(times), bool)
        for index in np.flatnonzero(forecaster.estimate(frames, "auto").surprises > BREAK_SIGMAS):
            if index + 1 == len(times) or (found and times[index] - found[-1] < timedelta(days=1)):
                continue
            # Ask again without this frame: after a true break the next one is as surprising.
            before = np.flatnonzero(kept[:index])[-_WINDOW:]
            surprises = [
                forecaster.estimate(frames.part(np.append(before, last)), "auto").surprises[-1]
                for last in (index, index + 1)
            ]
            if min(surprises) > BREAK_SIGMAS:
                found.append(times[index])
            elif surprises[0] > BREAK_SIGMAS:
                kept[index] = False
        return found

    def map_errors(self, time: datetime | str | None = None) -> MapErrors:
        """Each landmark's persistent error, to the east and north in degrees of scan angle, by its place.

        It is the median miss over the frames nearest to `time`, shrunk as far as it may be chance.
        """
        records = self._records()
        if time is not None:
            moment = parse_time(time)
            others = sorted(
                (other for other in self._by_time if other != moment), key=lambda other: abs(other - moment)
            )
            records = [self._by_time[other] for other in others][::-1]
        misses = np.concatenate([np.zeros((0, 4)), *(record.misses for record in records[-_MAP_WINDOW:])])
        misses = misses[np.lexsort(misses[:, :2].T)]
        groups = np.split(misses, np.flatnonzero(np.diff(misses[:, :2], axis=0).any(axis=1)) + 1)
        return {
            (group[0, 0], group[0, 1]): _persistent(group[:, 2:]) for group in groups if len(group) >= _LEAST_SIGHTINGS
        }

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

    def _all_frames(self) -> tuple[tuple[str, ...], Frames]:
        sensors = {name for record in self._by_time.values() for name in record.temperatures}
        return self._frames(sorted(self._by_time), sorted(sensors))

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
        basis = frames.part(slice(count if count < _REFIT_EVERY else count // _REFIT_EVERY * _REFIT_EVERY))
        key = b"".join(array.tobytes() for array in basis)
        if self._identified is None or self._identified[0] != key:
            self._identified = key, Forecaster(basis)
        return self._identified[1]


def _persistent(misses: np.ndarray) -> tuple[float, float]:
    middle = np.median(misses, axis=0)
    chance = (1.9 * np.median(np.abs(misses - middle), axis=0)) ** 2 / (len(misses) - 1)
    east, north = (middle * np.maximum(1 - chance / (middle**2 + 1e-30), 0)).tolist()
    return east, north


def _days(times: Iterable[datetime]) -> np.ndarray:
    return np.array([(time - _EPOCH).total_seconds() / 86400 for time in times])


def _readings(temperatures: Mapping[str, float] | None) -> dict[str, float]:
    """A sensor that has dropped out reads NaN, and is left out."""
    return {str(name): float(value) for name, value in (temperatures or {}).items() if math.isfinite(value)}


def _instrument(navigation: Navigation) -> str:
    kind = "images with a header" if navigation.frame is None else "pictures with no header"
    kind = "raw scans" if navigation.raw else kind
    return f"{kind} from {navigation.viewpoint.longitude % 360:g} degrees east" if navigation.viewpoint else kind


def _revised(navigation: Navigation, names: tuple[str, ...], values: np.ndarray, covariance: np.ndarray) -> Navigation:
    """A navigation with other values. Its sizes in pixels are over a whole disk, since no image is at hand."""
    solution = Solution(
        {**solution_of(navigation).values, **dict(zip(names, values.tolist(), strict=True))}, names, covariance
    )
    model = ViewModel.whole_disk(navigation.viewpoint, navigation.frame, navigation.pixel_angle)
    found = navigation_from(model, solution, navigation.status, navigation.method, navigation.free)
    kept = ("viewpoint", "band", "limb", "coast", "warnings", "time", "raw")
    return replace(found, **{name: getattr(navigation, name) for name in kept})
