"""A coarse DEM's pixels as cells of the phase's. Each states a mean, which a clump on a wrong cycle would upset."""

from typing import NamedTuple

import numpy as np

from geonorm_dask.core.fitting import robust_sigma

_FIRMEST, _LEAST_WEIGHT = 3.0, 3.0


class Cells(NamedTuple):
    """The rows and the columns at which they begin and end, and the mean that is wanted in each, or NaN."""

    rows: np.ndarray
    columns: np.ndarray
    wanted: np.ndarray

    @property
    def _sizes(self) -> np.ndarray:
        return np.outer(np.diff(self.rows), np.diff(self.columns))

    def means(self, values: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(values[: self.rows[-1], : self.columns[-1]], self.rows[:-1], axis=0)
        return np.asarray(np.add.reduceat(sums, self.columns[:-1], axis=1) / self._sizes)

    def pull(self, found: np.ndarray) -> np.ndarray:
        """The logarithm of the odds that the DEM gives to a cycle more. Its noise is that of the misses."""
        misses = self.wanted - self.means(found)
        firmness = np.minimum(2 * np.pi / (self._sizes * robust_sigma(misses) ** 2 + 1e-6), _FIRMEST)
        pulls = np.nan_to_num(misses * firmness).astype(np.float32)
        spread = np.repeat(np.repeat(pulls, np.diff(self.rows), axis=0), np.diff(self.columns), axis=1)
        return np.pad(spread, [(0, new - old) for new, old in zip(found.shape, spread.shape, strict=True)])


def find_cells(stated: np.ndarray, wanted: np.ndarray, weights: np.ndarray) -> Cells | None:
    """From the DEM's own value at each pixel. There are none unless they are larger, and lie along the rows."""
    stated = np.nan_to_num(stated)
    changes = (stated[1:] != stated[:-1]).mean(axis=1), (stated[:, 1:] != stated[:, :-1]).mean(axis=0)
    rows, columns = (np.r_[0, np.flatnonzero(part) + 1, len(part) + 1] for part in changes)
    if min(len(rows), len(columns)) < 6 or (len(rows) - 1) * (len(columns) - 1) > stated.size / 3.5:
        return None
    cells = Cells(rows, columns, np.empty(0))
    means = np.where(cells.means(weights) > _LEAST_WEIGHT, cells.means(wanted), np.nan)
    means[[0, -1]], means[:, [0, -1]] = np.nan, np.nan  # the tile's edges may cut these
    return cells._replace(wanted=means)
