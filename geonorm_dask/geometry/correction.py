"""A measured correction to an image's place on a map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.base import tokenize
from scipy.ndimage import map_coordinates

from geonorm_dask.geometry.crs import Pair
from geonorm_dask.geometry.grid import Grid
from geonorm_dask.geometry.mapping import GroundModel


@dataclass(frozen=True, eq=False)
class Surface:
    """Quadratic B-splines, one for each of `knots`, over pixels from `origin`. Beyond them they fade to zero."""

    knots: np.ndarray
    origin: tuple[float, float]
    spacing: float

    def at(self, rows: np.ndarray, columns: np.ndarray, fading: bool = True) -> np.ndarray:
        places = [
            np.ravel(axis - first) / self.spacing + 1 for axis, first in zip((rows, columns), self.origin, strict=True)
        ]
        inside = np.array(
            [np.nan_to_num(axis).clip(0.5, size - 1.5) for axis, size in zip(places, self.knots.shape[1:], strict=True)]
        )
        values = np.array(
            [map_coordinates(part, inside, order=2, prefilter=False, mode="nearest") for part in self.knots]
        )
        share = np.exp(-np.sum((places - inside) ** 2, axis=0) / _FADING_KNOTS**2) if fading else 1
        return np.reshape(values * share, (len(self.knots), *np.shape(rows)))


_FADING_KNOTS = 6


@dataclass(frozen=True, eq=False)
class Correction:
    """From where a place truly is to where the image's own geometry has it, in the pixels of some frame."""

    affine: np.ndarray
    local: Surface | None = None

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        found = np.array([a * rows + b * columns + c for a, b, c in self.affine])
        found += 0 if self.local is None else self.local.at(rows, columns)
        return found[0], found[1]

    def invert(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        wanted, inverse = np.array([rows, columns], np.float64), np.linalg.inv(self.affine[:, :2])
        found = np.zeros_like(wanted)
        for _ in range(1 if self.local is None else 10):
            found = found + np.tensordot(inverse, wanted - self.locate(found[0], found[1]), 1)
        return found[0], found[1]


@dataclass(frozen=True, eq=False)
class CorrectedModel:
    """A ground model with a correction that was measured in the pixels of `frame`."""

    model: GroundModel
    frame: Grid
    correction: Correction

    def __dask_tokenize__(self) -> Any:
        local = self.correction.local
        return tokenize(self.model, self.frame, self.correction.affine, local and vars(local))

    @property
    def shape(self) -> tuple[int, int]:
        return self.model.shape

    def from_ground(self, x: np.ndarray, y: np.ndarray, wkt: str) -> Pair:
        nominal = self.correction.locate(*self.frame.from_ground(x, y, wkt))
        return self.model.from_ground(*self.frame.to_map(*nominal), self.frame.wkt)

    def to_ground(self, rows: np.ndarray, columns: np.ndarray, wkt: str) -> Pair:
        nominal = self.frame.from_ground(*self.model.to_ground(rows, columns, self.frame.wkt), self.frame.wkt)
        return self.frame.to_ground(*self.correction.invert(*nominal), wkt)
