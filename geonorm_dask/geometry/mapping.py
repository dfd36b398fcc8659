"""All geometry as one thing: a mapping from output pixel to source pixel."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.earth.crs import Pair
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Geometry


class Mapping(ABC):
    """Says where in the source each output pixel comes from. Immutable, and cheap to pickle."""

    @property
    def spacing(self) -> int:
        """Output pixels between samples that are sure to reveal every wiggle. 1 evaluates each pixel."""
        return 32

    @property
    def wraps(self) -> bool:
        """Whether the source's last column is the neighbour of its first."""
        return False

    @abstractmethod
    def locate(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        """Exact source positions, in float64, or NaN where the source cannot see the point.

        Points beyond the source's edges are continued smoothly, not cut off. The answer for a point
        may not depend on the other points in the call.
        """


@dataclass(frozen=True)
class Reprojection(Mapping):
    """From a map grid, through the ground, into the source."""

    target: Grid
    source: Geometry

    @property
    def wraps(self) -> bool:
        return self.source.wraps

    @property
    def spacing(self) -> int:
        return self.source.spacing

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        return self.source.from_crs(*self.target.to_map(rows, columns), self.target.wkt)


def reprojection(target: Grid, source: Geometry) -> Reprojection:
    if (disk := source.disk) and not crs.same(disk.grid.wkt, target.wkt):
        # Faster than PROJ, whose spherical form also projects the far side of the Earth.
        source = disk
    return Reprojection(target, source)


@dataclass(frozen=True)
class Thinning(Mapping):
    """From an image into its every `step`th pixel, counted from `first`."""

    first: tuple[int, int]
    step: int

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        return (rows - self.first[0]) / self.step, (columns - self.first[1]) / self.step


@dataclass(frozen=True)
class Chain(Mapping):
    """`first` and then `second`, so that the pixels are resampled once.

    `first` must not shrink by much, or `second`'s wiggles become finer than its spacing promises.
    """

    first: Mapping
    second: Mapping

    @property
    def spacing(self) -> int:
        return min(self.first.spacing, self.second.spacing)

    @property
    def wraps(self) -> bool:
        return self.second.wraps

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        return self.second.locate(*self.first.locate(rows, columns))
