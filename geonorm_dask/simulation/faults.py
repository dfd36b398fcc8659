"""What may go wrong in a simulated acquisition, and the random values that one seed gives each fault."""

import math
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from geonorm_dask.core.errors import GeonormError, check_choice

#: Each fault's usual size on a high orbit and on a low one, and its limit. docs/simulation.md gives the units.
SIZES = {
    "pointing": (0.25, 0.01, 5.0),
    "drift": (0.01, 0.001, 1.0),
    "wobble": (0.5, 0.5, 50.0),
    "mirror": (0.6, 0.6, 20.0),
    "offsets": (1.5, 1.5, 5000.0),
    "stripes": (0.02, 0.02, 0.3),
    "noise": (1.5, 1.5, 200.0),
    "cloud": (0.35, 0.1, 1.0),
    "lost": (0.002, 0.002, 0.5),
}
USUAL = ("pointing", "drift", "noise", "cloud")

Chosen = str | Iterable[str] | Mapping[str, float | None]


@dataclass(frozen=True)
class Faults:
    sizes: dict[str, float]
    seed: int

    @classmethod
    def of(cls, chosen: Chosen, seed: int, low_orbit: bool) -> "Faults":
        """From names, each perhaps with "=SIZE", or "all" or "none"; or from sizes by name."""
        if not isinstance(chosen, Mapping):
            items = [
                item.strip() for text in ([chosen] if isinstance(chosen, str) else chosen) for item in text.split(",")
            ]
            items = [
                name for item in items for name in (SIZES if item == "all" else [item]) if name not in ("", "none")
            ]
            chosen = {item.partition("=")[0]: item.partition("=")[2] or None for item in items}
        sizes = dict.fromkeys(SIZES, 0.0)
        for name, size in chosen.items():
            check_choice("fault", name, SIZES)
            sizes[name] = SIZES[name][low_orbit] if size is None else _size(name, size)
        return cls(sizes, seed)

    def random(self, *purpose: object) -> np.random.Generator:
        """Its own stream for each purpose, so that adding one fault does not change another."""
        return np.random.default_rng([self.seed, zlib.crc32(repr(purpose).encode())])

    def _shift(self, name: str, *purpose: object) -> np.ndarray:
        angle = self.random(name, *purpose).uniform(0, 2 * math.pi)
        return self.sizes[name] * np.array([math.cos(angle), math.sin(angle)])

    @property
    def pointing(self) -> np.ndarray:
        """Roll, pitch and yaw."""
        return np.append(self._shift("pointing"), self.random("yaw").uniform(-0.3, 0.3) * self.sizes["pointing"])

    @property
    def drift(self) -> np.ndarray:
        return np.append(self._shift("drift"), 0.0)

    def offset(self, channel: str) -> np.ndarray:
        """Pixels along the scan and across it."""
        return self._shift("offsets", channel)

    def responses(self, channel: str, detectors: int) -> np.ndarray:
        """Each detector's offset, gain error and curvature, as shares of the middle of the range."""
        return (
            self.random("stripes", channel).normal(size=(3, detectors)) * self.sizes["stripes"] * [[0.5], [1], [0.25]]
        )

    def lost_lines(self, channel: str, lines: int) -> np.ndarray:
        return np.flatnonzero(self.random("lost", channel).random(lines) < self.sizes["lost"])


def _size(name: str, given: float | str) -> float:
    try:
        size = float(given)
    except ValueError:
        size = math.nan
    if not 0 <= size <= SIZES[name][2]:
        raise GeonormError(f"The size of the fault {name} must be from 0 to {SIZES[name][2]:g}, not {given}.")
    return size
