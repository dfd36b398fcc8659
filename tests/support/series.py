"""A simulated series of navigations: two months of half-hourly frames with a manoeuvre."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from geonorm_dask.navigation import History, Navigation, Pointing

PIXEL = 0.0064  # degrees
START = datetime(2024, 3, 1)


@dataclass
class Series:
    times: list
    truth: np.ndarray  # roll and pitch in pixels
    seen: np.ndarray
    usable: np.ndarray
    warmth: np.ndarray
    manoeuvre: int

    def navigation(self, index):
        pointing = Pointing(*(self.seen[index] * PIXEL).tolist())
        sigmas = {"roll": 0.05 * PIXEL, "pitch": 0.05 * PIXEL}
        return Navigation("measured", "coast", pointing, sigmas, pixel_angle=PIXEL, time=self.times[index])

    def temperatures(self, index):
        return {"mirror": self.warmth[index]}

    def history(self):
        history = History()
        for index in np.flatnonzero(self.usable):
            history.add(self.navigation(index), self.temperatures(index))
        return history

    def one_step(self, method="auto", temperatures=False, every=1, first=1):
        """Each frame's forecast from the usable frames before it: indices, errors and sigmas, in pixels."""
        history, rows = History(), []
        for index, time in enumerate(self.times):
            if index >= first and index % every == 0:
                found = history.predict(time, self.temperatures(index) if temperatures else None, method)
                rows.append(
                    [
                        index,
                        *(pixels(found) - self.truth[index]),
                        found.sigmas["roll"] / PIXEL,
                        found.sigmas["pitch"] / PIXEL,
                    ]
                )
            if self.usable[index]:
                history.add(self.navigation(index), self.temperatures(index))
        table = np.array(rows)
        return table[:, 0].astype(int), table[:, 1:3], table[:, 3:]


def pixels(navigation):
    return np.array([navigation.pointing.roll, navigation.pointing.pitch]) / PIXEL


def rms(errors):
    return float(np.sqrt(np.mean(np.sum(np.square(errors), axis=-1))))


def make_series(days=60, seed=0, heat=0.03):
    """A growing daily swing, a midnight bump that is no sinusoid, a random walk, and the instrument's temperature."""
    random, day = np.random.default_rng(seed), np.arange(days * 48) / 48
    manoeuvre = int(len(day) * 0.58)
    after = np.arange(len(day)) >= manoeuvre
    age = day - after * day[manoeuvre]
    bump = np.exp(3 * (np.cos(2 * np.pi * day) - 1))
    warmth = np.convolve(random.normal(size=len(day) + 7), np.ones(8) / 8**0.5, "valid")
    roll = (1.4 + 0.045 * age) * np.sin(2 * np.pi * (day - 0.1 - 0.2 * after)) + 0.5 * bump + 2.2 * after - 1
    pitch = 0.6 * np.cos(2 * np.pi * day) - 0.4 * bump + 0.02 * age - 1.1 * after
    truth = (
        np.column_stack([roll, pitch]) + random.normal(0, 0.01, (len(day), 2)).cumsum(axis=0) + heat * warmth[:, None]
    )
    # Cloud comes in spells.
    spells = np.convolve(random.normal(size=len(day) + 3), np.ones(4), "valid")
    usable = spells < np.quantile(spells, 2 / 3)
    usable[0] = True
    times = [START + timedelta(minutes=30 * index) for index in range(len(day))]
    return Series(times, truth, truth + random.normal(0, 0.05, truth.shape), usable, 20 + warmth, manoeuvre)
