"""Tie points between two images."""

from collections import Counter
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from geonorm_dask.matching.directions import ACCEPTED, FLAT, NO_DATA, REASONS


class Locator(Protocol):
    """A shift or a correction: where it puts pixels."""

    def locate(self, rows: np.ndarray, columns: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]: ...


class Points(NamedTuple):
    """(row, column) in the fixed and in the moving image, the sigmas of that, and an index into `REASONS`."""

    places: np.ndarray
    targets: np.ndarray
    sigmas: np.ndarray
    scores: np.ndarray
    reasons: np.ndarray

    @classmethod
    def exact(cls, places: np.ndarray, targets: np.ndarray, sigma: float) -> "Points":
        count = len(places)
        return cls(places, targets, np.full((count, 2), sigma), np.ones(count), np.zeros(count, np.uint8))

    @classmethod
    def joined(cls, parts: list["Points"]) -> "Points":
        nothing = cls.exact(np.empty((0, 2)), np.empty((0, 2)), 1)
        return cls(*(np.concatenate(columns) for columns in zip(nothing, *parts, strict=True)))

    @property
    def accepted(self) -> np.ndarray:
        return np.asarray(self.reasons == ACCEPTED)

    @property
    def tried(self) -> np.ndarray:
        """Those with something to match."""
        return ~np.isin(self.reasons, (NO_DATA, FLAT))

    def chosen(self, which: np.ndarray | slice) -> "Points":
        return Points(*(column[which] for column in self))

    def misses(self, shift: Locator) -> np.ndarray:
        return np.asarray(self.targets - np.transpose(shift.locate(*self.places.T)))

    def tally(self) -> dict[str, int]:
        return {REASONS[code].value: count for code, count in Counter(self.reasons.tolist()).most_common()}

    def table(self, residuals: np.ndarray) -> xr.Dataset:
        columns = {"row": self.places[:, 0], "column": self.places[:, 1]}
        columns |= dict(zip(("down", "right"), (self.targets - self.places).T, strict=True))
        columns |= dict(zip(("residual_down", "residual_right"), residuals.T, strict=True))
        columns |= {
            "score": self.scores,
            "reason": np.array([reason.value for reason in REASONS], object)[self.reasons],
        }
        return xr.Dataset({name: ("point", values) for name, values in columns.items()})
