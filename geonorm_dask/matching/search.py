"""One match: the peak of a correlation surface, judged and then refined."""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.compiling import helper, kernel, variable
from geonorm_dask.matching.subpixel import MARGIN, refine


class Reason(StrEnum):
    """Why a point is not used."""

    ACCEPTED = "accepted"
    NO_DATA = "no data"
    CLOUD = "cloud"
    FLAT = "no contrast"
    WEAK = "weak peak"
    AMBIGUOUS = "ambiguous"
    OUT_OF_RANGE = "peak at the edge of the search"
    BROAD = "broad peak"
    ONE_WAY = "not found in reverse"
    MOVING = "moved across the track"
    ISOLATED = "few others nearby"
    OFF_FRAGMENT = "off its fragment's affine"
    UNSTABLE = "no sub-pixel fit"
    OUTLIER = "disagrees with the others"


class Match(NamedTuple):
    """`shift` is (down, right) from the middle of the search. `score` is the signed correlation there."""

    shift: np.ndarray
    covariance: np.ndarray
    score: float
    coherence: float
    reason: Reason


def rejected(reason: Reason, score: float = math.nan) -> Match:
    return Match(np.full(2, np.nan), np.full((2, 2), np.nan), score, math.nan, reason)


# A direction in which a match says nothing gets this standard deviation, in pixels.
_UNKNOWN_SIGMA = 30.0
_RIVAL_SHARE, _RIDGE_SHARE = 0.93, 0.85


def choose_peak(surface: np.ndarray, least_score: float, either_sign: bool) -> Match:
    """The best whole-pixel position, with no covariance yet."""
    row, column, score, rival, edge = _peak(surface, either_sign)
    if math.isnan(score):
        return rejected(Reason.NO_DATA)
    if score == 0:
        return rejected(Reason.FLAT, score)
    if (abs(score) if either_sign else score) < least_score:
        return rejected(Reason.WEAK, score)
    if edge:
        return rejected(Reason.OUT_OF_RANGE, score)
    if rival > _RIVAL_SHARE * abs(score):
        return rejected(Reason.AMBIGUOUS, score)
    shift = np.array([row - surface.shape[0] // 2, column - surface.shape[1] // 2], np.float64)
    return Match(shift, np.full((2, 2), np.nan), score, math.nan, Reason.ACCEPTED)


@kernel
def _peak(surface: np.ndarray, either_sign: bool) -> tuple[int, int, float, float, bool]:
    """The peak, the highest point that a valley parts from it, and whether it is on the surface's edge."""
    height, width = surface.shape
    row, column, best = 0, 0, -np.inf
    for i in range(height):
        for j in range(width):
            if (abs(surface[i, j]) if either_sign else surface[i, j]) > best:
                row, column, best = i, j, abs(surface[i, j]) if either_sign else surface[i, j]
    if best == -np.inf:
        return 0, 0, np.nan, 0.0, False
    row, column = _along_ridge(surface, variable(row), variable(column))
    sign, rival = -1.0 if either_sign and surface[row, column] < 0 else 1.0, 0.0
    for i in range(height):
        for j in range(width):
            value = abs(surface[i, j]) if either_sign else surface[i, j]
            if value > rival and max(abs(i - row), abs(j - column)) > 1:
                steps = max(abs(i - row), abs(j - column))
                for step in range(1, steps):
                    between = surface[
                        round(row + (i - row) * step / steps), round(column + (j - column) * step / steps)
                    ]
                    if sign * between < 0.6 * value or sign * surface[i, j] < 0:
                        rival = value
    edge = row == 0 or column == 0 or row == height - 1 or column == width - 1
    return row, column, surface[row, column], rival, edge


@helper
def _along_ridge(surface: np.ndarray, row: int, column: int) -> tuple[int, int]:
    """A straight edge gives a ridge, which may be highest where it leaves the search. Follow it to the middle."""
    height, width = surface.shape
    if 0 < row < height - 1 and 0 < column < width - 1:
        return row, column
    peak = surface[row, column]
    while True:
        best, next_row, next_column = _RIDGE_SHARE, row, column
        away = (row - height // 2) ** 2 + (column - width // 2) ** 2
        for i in range(max(row - 1, 1), min(row + 2, height - 1)):
            for j in range(max(column - 1, 1), min(column + 2, width - 1)):
                share, crest = surface[i, j] / peak, 0.0
                for one, other in ((surface[i - 1, j], surface[i + 1, j]), (surface[i, j - 1], surface[i, j + 1])):
                    if share >= max(one / peak, other / peak):
                        crest = max(crest, 2 * share - (one + other) / peak)
                # The slope of a peak beyond the search falls faster than it curves; a ridge does not.
                on_ridge = crest > max(surface[row, column] / peak - share, 0.0)
                if on_ridge and share > best and (i - height // 2) ** 2 + (j - width // 2) ** 2 < away:
                    best, next_row, next_column = share, i, j
        if next_row == row and next_column == column:
            return row, column
        row, column = next_row, next_column


def refined(peak: Match, template: np.ndarray, window: np.ndarray) -> Match:
    """The match to a fraction of a pixel. `template` has `MARGIN` pixels around what was correlated."""
    if peak.reason != Reason.ACCEPTED:
        return peak
    height, width = template.shape[0] - 2 * MARGIN, template.shape[1] - 2 * MARGIN
    top, left = (
        (window.shape[0] - height) // 2 + int(peak.shift[0]),
        (window.shape[1] - width) // 2 + int(peak.shift[1]),
    )
    shift, information, coherence = refine(
        template, np.ascontiguousarray(window[top : top + height, left : left + width])
    )
    if math.isnan(shift[0]):
        return rejected(Reason.UNSTABLE, peak.score)
    return Match(peak.shift + shift, covariance_of(information), peak.score, coherence, Reason.ACCEPTED)


@kernel
def covariance_of(information: np.ndarray) -> np.ndarray:
    a, b, d = information[0, 0] + _UNKNOWN_SIGMA**-2, information[0, 1], information[1, 1] + _UNKNOWN_SIGMA**-2
    return np.array(((d, -b), (-b, a))) / (a * d - b * b)


def by_moments(peak: Match, surface: np.ndarray, sharpness: np.ndarray) -> Match:
    """The papers' way: parabolas through the peak, and weights from the template's `sharpness` by direction."""
    if peak.reason != Reason.ACCEPTED:
        return peak
    row, column = (int(shift) + size // 2 for shift, size in zip(peak.shift, surface.shape, strict=True))
    near = surface[row - 1 : row + 2, column - 1 : column + 2].astype(np.float64) / peak.score
    slope = np.array([near[2, 1] - near[0, 1], near[1, 2] - near[1, 0]]) / 2
    twist = (near[0, 0] + near[2, 2] - near[0, 2] - near[2, 0]) / 4
    bend = np.array([[2 - near[0, 1] - near[2, 1], -twist], [-twist, 2 - near[1, 0] - near[1, 2]]])
    shift = covariance_of(bend + 0.02 * np.trace(bend) * np.eye(2)) @ slope
    if not np.abs(shift).max() <= 1:
        return rejected(Reason.UNSTABLE, peak.score)
    coherence = peak.score**2
    information = sharpness * coherence / (1.02 - coherence)
    return Match(peak.shift + shift, covariance_of(information), peak.score, coherence, Reason.ACCEPTED)
