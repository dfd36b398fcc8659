"""Navigation by shorelines: match landmarks, fit, and repeat at ever finer scales."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from geonorm_dask.core.blocks import measure_patches
from geonorm_dask.core.fitting import Values
from geonorm_dask.core.scheduling.fits import on_a_worker
from geonorm_dask.geometry.earth.crs import Pair
from geonorm_dask.geometry.sensors.disk.view import DiskView
from geonorm_dask.matching.search import Match, Reason
from geonorm_dask.navigation.coast.chips import match_landmark, place
from geonorm_dask.navigation.coast.fit import CoastFit, CoastFitter, Sightings, advantage_of
from geonorm_dask.navigation.coast.landmarks import landmarks_for
from geonorm_dask.navigation.model import NotFound, Solution, ViewModel

#: A landmark's longitude and latitude, rounded as `landmark_key` does, and its error to the east and north in degrees.
MapErrors = dict[tuple[float, float], tuple[float, float]]

_MOST_LANDMARKS = {"rough": 180, "final": 2600}
_SEARCH = {"rough": 5, "final": 4}
_LEAST_LANDMARKS = 8
# The shorelines are good to a few hundred metres, and so add nothing to pixels much finer than this.
_FINEST_ANGLE = 20e-6
# What the map and the scene add to every landmark's error: pixels, and radians.
_FLOOR_PIXELS, _FLOOR_ANGLE = 0.12, 6e-6
# No vote for a wrong longitude or a mirrored disk has been seen to stand out this far.
_PLAIN_VOTE = 7.0
# A false match falls within so many pixels of the solution with about this chance.
_NEAR, _CHANCE = 0.5, 0.3
# Medians of a few hundred distances scatter by a tenth.
_CLEARLY_WORSE = 1.2


class Landmark(NamedTuple):
    """One landmark's match.

    `row` and `column` are where the solution puts it. `down` and `right` are how many pixels from
    there it was found, and `east` and `north` the same in degrees of scan angle; all are None if it
    was not found. `reason` is "accepted", or why it was not used.
    """

    longitude: float
    latitude: float
    row: float
    column: float
    reason: str
    score: float | None
    down: float | None = None
    right: float | None = None
    east: float | None = None
    north: float | None = None
    covariance: tuple[float, float, float] | None = None  # row, row with column, column


@dataclass(frozen=True)
class Coast:
    """What the shorelines showed. Distances are medians across the coast, in pixels.

    Attributes
    ----------
    tried, matched, used
        How many landmarks were looked for, found, and kept by the fit.
    error
        The distance of the landmarks from fits that had not seen their regions.
    error_before
        Their distance from where the limb, or else the header, had put them.
    """

    tried: int
    matched: int
    used: int
    error: float
    error_before: float


class CoastResult(NamedTuple):
    """`model` has the other sweep axis if the landmarks have asked for it.

    `refit` fits the same matches with another model, prior and start.
    """

    model: ViewModel
    solution: Solution
    free: tuple[str, ...]
    coast: Coast
    landmarks: tuple[Landmark, ...]
    refit: Callable[[ViewModel, Solution, Values], "CoastResult"]


def landmark_key(longitude: float, latitude: float) -> tuple[float, float]:
    return round(longitude, 3), round(latitude, 3)


class _Pass(NamedTuple):
    """`found` indexes the landmarks that were matched, and `corrections` are their known map errors in pixels."""

    ground: Pair
    reasons: list[Reason]
    scores: list[float]
    found: np.ndarray
    sightings: Sightings
    corrections: np.ndarray
    block: float


@dataclass(frozen=True)
class CoastMeasurer:
    """Each of its passes computes, and reads only the blocks that hold landmarks."""

    pixels: da.Array
    lost_lines: np.ndarray
    model: ViewModel
    prior: Solution
    matcher: str
    map_errors: MapErrors

    def measure(self, start: Values, doubt: float, prominence: float) -> CoastResult:
        """From a start that is good to about `doubt` pixels. Raises `NotFound` unless the coasts confirm the result."""
        finest = max(round(_FINEST_ANGLE / min(self.model.view(start).pixel_angles)), 1)
        # A blurred or noisy picture may show its coasts only when reduced, if the vote has plainly seen them.
        while prominence > _PLAIN_VOTE and 2 * finest <= doubt / 2.5:
            with suppress(NotFound):
                return self._measure_at(start, doubt, prominence, finest)
            finest *= 2
        return self._measure_at(start, doubt, prominence, finest)

    def _measure_at(self, start: Values, doubt: float, prominence: float, finest: int) -> CoastResult:
        final, fit = self._refine(start, doubt, finest)
        # A wrong sweep axis is easy to give, and shows only in the landmarks on the diagonals.
        other = replace(self, model=self.model.with_sweep("x" if self.model.viewpoint.sweep == "y" else "y"))
        other_costs = CoastFitter(other.model, self.prior).costs(final.sightings, fit.solution.values)
        if advantage_of(other_costs, fit.costs) > 0:
            with suppress(NotFound):
                other_final, other_fit = other._refine(start, doubt, finest)
                ours, theirs = _telling_distances(final, fit), _telling_distances(other_final, other_fit)
                if np.median(theirs) < 0.75 * np.median(ours) and len(theirs) >= 0.9 * len(ours):
                    return other._judged(other_final, other_fit, prominence)
        return self._judged(final, fit, prominence)

    def _refine(self, values: Values, doubt: float, finest: int) -> tuple[_Pass, CoastFit]:
        fitter = CoastFitter(self.model, self.prior)
        factor = max(round(doubt / 2.5), finest)
        while doubt > finest:
            values = fitter.fit(self._match(values, factor, "rough").sightings, values).solution.values
            doubt, factor = factor / 2, max(factor // 3, finest)
        for _ in range(3):
            final = self._match(values, finest, "final")
            fit = on_a_worker("coast-fit", partial(fitter.best_fit, final.sightings, values))
            if self.model.distance(values, fit.solution.values) < 0.7 * finest:
                break
            values = fit.solution.values
        return final, fit

    def _match(self, values: Values, factor: int, stage: str) -> _Pass:
        view, search = self.model.view(values), _SEARCH[stage]
        # Blocks are made square, however oblong the pixels are.
        down, across = (max(round(factor * max(view.pixel_angles) / angle), 1) for angle in view.pixel_angles)
        block = math.sqrt(down * across)
        landmarks = landmarks_for(self.model.nominal_pointing, view, block, 0, _MOST_LANDMARKS[stage])
        placements = place(landmarks, view, (down, across))
        positions = np.reshape([placement.position for placement in placements], (-1, 2))
        inside = np.flatnonzero(((positions >= 0) & (positions < view.shape)).all(axis=1))
        jobs = []
        for index in inside:
            window = placements[index].window(search)
            lost = self.lost_lines.take(np.arange(window.top, window.bottom), mode="clip")
            jobs.append((window, (placements[index], search, self.matcher, lost)))
        matches = measure_patches("landmarks", self.pixels, match_landmark, jobs)
        return self._sighted(view, landmarks.take(inside).ground, positions[inside], matches, np.array([down, across]))

    def _sighted(
        self, view: DiskView, ground: Pair, positions: np.ndarray, matches: list[Match], size: np.ndarray
    ) -> _Pass:
        """The matches in the image's own pixels. They were made in blocks of `size`."""
        found = np.flatnonzero([match.reason == Reason.ACCEPTED for match in matches])
        if len(found) < _LEAST_LANDMARKS:
            raise NotFound(f"only {len(found)} of {len(matches)} landmarks could be matched")
        known = [self.map_errors.get(landmark_key(*point), (0, 0)) for point in np.transpose(ground)[found].tolist()]
        corrections = np.array(known) @ np.linalg.inv(_degrees_per_pixel(view))
        seen = positions[found] + np.array([matches[index].shift for index in found]) * size - corrections
        floor = np.diag((_FLOOR_PIXELS * size) ** 2 + (_FLOOR_ANGLE / np.array(view.pixel_angles)) ** 2)
        covariances = np.array([matches[index].covariance for index in found]) * np.outer(size, size) + floor
        # A landmark whose map is known to be wrong is corrected, but never fully trusted.
        doubts = 0.5 * np.linalg.norm(corrections / size, axis=1)
        covariances += np.square(doubts)[:, None, None] * np.diag(size**2)
        reasons, scores = [match.reason for match in matches], [match.score for match in matches]
        sightings = Sightings((ground[0][found], ground[1][found]), seen, covariances)
        return _Pass(ground, reasons, scores, found, sightings, corrections, math.sqrt(size.prod()))

    def _judged(self, final: _Pass, fit: CoastFit, prominence: float) -> CoastResult:
        _check_agreement(_telling_distances(final, fit), len(final.reasons), prominence)
        return self._result(final, fit)

    def _result(self, final: _Pass, fit: CoastFit) -> CoastResult:
        sightings = final.sightings
        after = sightings.across(fit.held_out)
        before = sightings.across(self.model.pixels(self.prior.values, sightings.ground) - sightings.pixels)
        coast = Coast(
            len(final.reasons), len(after), int(fit.inliers.sum()), float(np.median(after)), float(np.median(before))
        )
        solution, free = fit.solution, fit.free
        if self.prior.names and coast.error > _CLEARLY_WORSE * coast.error_before:
            # The coasts confirm the limb's answer and cannot better it.
            solution, free = replace(solution, values=self.prior.values), self.prior.names
            coast = replace(coast, error=coast.error_before)
        table = self._table(final, fit.inliers, solution.values)
        return CoastResult(self.model, solution, free, coast, table, partial(self._refit, final))

    def _refit(self, final: _Pass, model: ViewModel, prior: Solution, start: Values) -> CoastResult:
        return replace(self, model=model, prior=prior)._result(
            final, CoastFitter(model, prior).fit(final.sightings, start)
        )

    def _table(self, final: _Pass, inliers: np.ndarray, values: Values) -> tuple[Landmark, ...]:
        positions = self.model.pixels(values, final.ground)
        misses = final.sightings.pixels + final.corrections - positions[final.found]
        angles = misses @ _degrees_per_pixel(self.model.view(values))
        scores = [None if math.isnan(score) else round(float(score), 3) for score in final.scores]
        rows = zip(np.transpose(final.ground).tolist(), positions.round(2).tolist(), final.reasons, scores, strict=True)
        table = [
            Landmark(*landmark_key(*point), row, column, why.value, score) for point, (row, column), why, score in rows
        ]
        found = np.hstack([misses.round(3), angles.round(7), final.sightings.covariances.reshape(-1, 4).round(4)])
        for index, kept, (down, right, east, north, a, b, _, d) in zip(
            final.found, inliers, found.tolist(), strict=True
        ):
            reason = Reason.ACCEPTED if kept else Reason.OUTLIER
            table[index] = table[index]._replace(
                reason=reason.value, down=down, right=right, east=east, north=north, covariance=(a, b, d)
            )
        return tuple(table)


def _degrees_per_pixel(view: DiskView) -> np.ndarray:
    """The matrix that takes a row of (down, right) pixels to (east, north) degrees of scan angle."""
    a, b, _, d, e, _ = view.grid.transform
    return np.degrees(np.array([[b, e], [a, d]]) * view.projection.metres_per_unit / view.projection.height)


def _telling_distances(final: _Pass, fit: CoastFit) -> np.ndarray:
    """Held-out misses in blocks, of the clearer half of the landmarks if there are many. The rest are often clouds."""
    distances = final.sightings.across(fit.held_out) / final.block
    clearest = np.argsort(np.linalg.eigvalsh(final.sightings.covariances)[:, 0], kind="stable")
    return np.asarray(distances[clearest[: max(len(distances) // 2, 30)]])


def _check_agreement(distances: np.ndarray, tried: int, prominence: float) -> None:
    """Refuse unless far more landmarks lie near the solution than chance would put there.

    A coarse vote of great `prominence` is evidence too, and then fewer will do.
    """
    hits, count = int((distances < _NEAR).sum()), len(distances)
    surprise = (hits - _CHANCE * count) / math.sqrt(_CHANCE * (1 - _CHANCE) * count)
    if surprise < (3.0 if prominence > 10 else 4.0) or hits < 0.4 * count:
        raise NotFound(f"only {hits} of {tried} landmarks agree with each other, which may be chance")
