"""A measured correction to an image's place on a map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # which loads `ndimage` only when it is used
from dask.base import tokenize

from geonorm_dask.geometry.earth.crs import Pair
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Geometry

# Knots over which a surface fades.
_MARGIN = 16


@dataclass(frozen=True, eq=False)
class Surface:
    """Quadratic B-splines, one for each of `knots`, over pixels from `origin`. Beyond them they fade to zero."""

    knots: np.ndarray
    origin: tuple[float, float]
    spacing: float

    @cached_property
    def _faded(self) -> np.ndarray:
        taper = np.exp(-((np.arange(1, _MARGIN + 1) / _MARGIN * 3.5) ** 2))
        down, across = (np.concatenate([taper[::-1], np.ones(size), taper]) for size in self.knots.shape[1:])
        return np.pad(self.knots, ((0, 0), (_MARGIN, _MARGIN), (_MARGIN, _MARGIN)), "edge") * np.outer(down, across)

    def at(self, rows: np.ndarray, columns: np.ndarray, fading: bool = True) -> np.ndarray:
        """Unless it is `fading`, it goes on level."""
        knots, first = (self._faded, _MARGIN + 1) if fading else (self.knots, 1)
        axes = zip((rows, columns), self.origin, knots.shape[1:], strict=True)
        places = [
            np.nan_to_num((np.ravel(axis) - start) / self.spacing + first).clip(0, size) for axis, start, size in axes
        ]
        values = [
            scipy.ndimage.map_coordinates(part, places, order=2, prefilter=False, mode="nearest") for part in knots
        ]
        return np.reshape(values, (len(knots), *np.shape(rows)))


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
            found = found + _times(inverse, wanted - self.locate(found[0], found[1]))
        return found[0], found[1]

    def true_places(self, frame: Grid, x: np.ndarray, y: np.ndarray, wkt: str) -> Pair:
        """Of what the image's own geometry has at these places."""
        return frame.to_crs(*self.invert(*frame.from_crs(x, y, wkt)), wkt)

    def applied_to(self, geometry: Geometry, frame: Grid) -> "CorrectedModel":
        return CorrectedModel(geometry, frame, self)

    def __dask_tokenize__(self) -> str:
        return str(tokenize(self.affine, self.local and (self.local.knots, self.local.origin, self.local.spacing)))


@dataclass(frozen=True, eq=False)
class CorrectedModel(Geometry):
    """A geometry with a correction that was measured in the pixels of `frame`."""

    model: Geometry
    frame: Grid
    correction: Correction

    @property
    def uncorrected(self) -> Geometry:
        return self.model

    @property
    def spacing(self) -> int:  # type: ignore[override]
        return self.model.spacing

    @property
    def shape(self) -> tuple[int, int]:
        return self.model.shape

    def from_crs(self, x: np.ndarray, y: np.ndarray, wkt: str) -> Pair:
        nominal = self.correction.locate(*self.frame.from_crs(x, y, wkt))
        return self.model.from_crs(*self.frame.to_map(*nominal), self.frame.wkt)

    def to_crs(self, rows: np.ndarray, columns: np.ndarray, wkt: str) -> Pair:
        nominal = self.frame.from_crs(*self.model.to_crs(rows, columns, self.frame.wkt), self.frame.wkt)
        return self.frame.to_crs(*self.correction.invert(*nominal), wkt)


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    # Not a matrix product: BLAS rounds differently for different array lengths, and so for different chunks.
    return np.array([a * vectors[0] + b * vectors[1] for a, b in matrix])
