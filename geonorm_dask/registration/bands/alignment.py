"""What is asked of a band, and what becomes of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.registration.bands.pair import Pair
from geonorm_dask.registration.points import Points

#: With fewer check points, a band's accuracy is unknown.
FEW_CHECKS = 4


class Settings(NamedTuple):
    model: str
    search: int
    relief: int
    tolerance: float


class Band(NamedTuple):
    """A moving band, what its geometry says of it, and the angular rates for its lines."""

    pair: Pair
    start: BandShift
    rates: np.ndarray | None = None


class Unmatched(GeonormError):
    """A band that cannot be aligned. The message is only the cause."""

    def refusal(self, name: str) -> GeonormError:
        return GeonormError(
            f"Band {name} has nothing to match in the base band: {self}. Leave it out with --bands, choose "
            "another --base, or widen --search."
        )


@dataclass(frozen=True, eq=False)
class Alignment:
    """One moving band's result. A check point's target is its place plus its miss. `scale` is the nominal one.

    If fine detail did not match, `fallback` says what did, with its `error` in pixels. If nothing did, `failure` says
    why, and the shift is that of the band's geometry.
    """

    shift: BandShift
    shape: tuple[int, ...]
    scale: float
    points: Points
    checks: Points
    vertices: int | None = None
    fallback: str | None = None
    error: float | None = None
    failure: Unmatched | None = None

    @classmethod
    def failed(cls, start: BandShift, shape: tuple[int, ...], cause: Unmatched) -> "Alignment":
        return cls(start, shape, nominal_scale(start), Points.joined([]), Points.joined([]), failure=cause)

    @property
    def check_residuals(self) -> np.ndarray:
        return np.asarray(np.hypot(*(self.checks.targets - self.checks.places)[self.checks.accepted].T))


def nominal_scale(start: BandShift) -> float:
    return start.scales[1] if abs(start.scales[1] - 1) > 0.02 else 1.0
