"""Where each hole of the grid appears, from the few that a theodolite has surveyed (Egoshkin 2019, (5))."""

from typing import NamedTuple

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import TableSource
from geonorm_dask.geometry.earth import frames
from geonorm_dask.io.tables.table import columns, read_table


class Collimator(NamedTuple):
    """The grid's place, pitch and turn, and two terms of radial distortion."""

    terms: np.ndarray
    radius: float

    def directions(self, indices: np.ndarray) -> np.ndarray:
        return frames.unit(np.column_stack([self._plane(indices), np.ones(len(indices))]))

    def indices(self, directions: np.ndarray) -> np.ndarray:
        """Fractional, and without the distortion, which neighbours share."""
        plane = directions[:, :2] / directions[:, 2:] - self.terms[0]
        return np.asarray(np.linalg.solve(self.terms[1:3].T, plane.T).T * self.radius)

    def _plane(self, indices: np.ndarray) -> np.ndarray:
        return np.asarray(_basis(indices / self.radius)[:, : len(self.terms)] @ self.terms)


def _basis(places: np.ndarray) -> np.ndarray:
    squares = (places**2).sum(axis=1, keepdims=True)
    return np.hstack([np.ones_like(squares), places, places * squares, places * squares**2])


def fit_collimator(holes: TableSource) -> Collimator:
    values = columns(read_table(holes, "table of holes"), ("i", "j", "along", "across"), (None, None, "deg", "deg"))
    values = values[np.isfinite(values).all(axis=1)]
    indices, (along, across) = values[:, :2], np.radians(values[:, 2:].T)
    if len(values) < 9 or np.linalg.matrix_rank(_basis(indices)[:, :3]) < 3 or np.abs(values[:, 2:]).max() > 45:
        raise GeonormError("The survey needs 9 holes or more, not all in a line, with their angles in degrees.")
    plane, radius = np.column_stack([np.tan(along), np.tan(across) / np.cos(along)]), np.hypot(*indices.T).max()
    basis = _basis(indices / radius)
    size = next(size for size in (7, 5, 3) if np.linalg.cond(basis[:, :size]) < 300 or size == 3)
    terms = np.linalg.lstsq(basis[:, :size], plane)[0]
    misses = np.linalg.norm(plane - basis[:, :size] @ terms, axis=1)
    if misses.max() > 0.05 * np.linalg.norm(terms[1]) / radius:
        i, j = indices[misses.argmax()]
        raise GeonormError(f"The surveyed hole {i:g}, {j:g} is {np.degrees(misses.max()):.2g} degrees off the grid.")
    return Collimator(terms, float(radius))
