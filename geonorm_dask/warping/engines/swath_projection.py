"""A swath's coordinates as output pixels. PROJ is asked for a few points of each cell, and for all only if need be."""

import numpy as np

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import kernel
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair, transform
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.sensors.swath.survey import CELL

# Output pixels by which a cell's biquadratic may miss PROJ.
_TOLERANCE = 0.002
# Nine nodes, and four points between them that check the fit.
_POINTS = np.array(
    [(u, v) for u in (-1, 0, 1) for v in (-1, 0, 1)] + [(u, v) for u in (-0.6, 0.6) for v in (-0.6, 0.6)]
)
_POWERS = np.array([[u**i * v**j for i in range(3) for j in range(3)] for u, v in _POINTS])
_FIT = np.linalg.inv(_POWERS[:9])


def fit_cells(boxes: np.ndarray, grid: Grid) -> np.ndarray:
    """For each cell: its middle and inverse half size in degrees, and nine terms each for row and column, or NaN."""
    west, east, south, north = np.moveaxis(boxes, -1, 0)
    middle, half = np.stack([west + east, south + north], -1) / 2, np.stack([east - west, north - south], -1) / 2 + 1e-6
    longitude, latitude = np.moveaxis(middle[..., None, :] + half[..., None, :] * _POINTS, -1, 0)
    found = np.stack(grid.from_map(*transform(LONGITUDE_LATITUDE, grid.wkt, longitude, latitude)), axis=-2)
    terms = found[..., :9] @ _FIT.T
    sound = (np.abs(terms @ _POWERS[9:].T - found[..., 9:]) <= _TOLERANCE).all(axis=(-1, -2)) & (half[..., 0] < 45)
    return np.concatenate(
        [middle, 1 / half, np.where(sound[..., None], terms.reshape(*sound.shape, 18), np.nan)], axis=-1
    )


def cells_under(window: Window, shape: tuple[int, ...]) -> Window:
    """The last cell on each side holds one line more."""
    rows, columns = (
        np.minimum(np.array([low, high - 1]) // CELL, size - 1)
        for low, high, size in ((*window[:2], shape[0]), (*window[2:], shape[1]))
    )
    return Window(int(rows[0]), int(rows[1]) + 1, int(columns[0]), int(columns[1]) + 1)


def project(
    longitude: np.ndarray, latitude: np.ndarray, window: Window, cells: Window, fits: np.ndarray, grid: Grid
) -> Pair:
    """Output rows and columns for a window of the swath. `fits` are those of its `cells`."""
    rows, columns = np.empty((2, *window.shape))
    longitude, latitude = (
        np.require(part, np.result_type(longitude, latitude, np.float32), ["C", "W"]) for part in (longitude, latitude)
    )
    first = window.top - cells.top * CELL, window.left - cells.left * CELL
    if not _by_fits(longitude, latitude, fits, *first, rows, columns):
        # A fill value must not be projected, where it could turn into a place.
        rest = np.isnan(rows) & (np.abs(longitude) <= 360) & (np.abs(latitude) <= 90)
        exact = transform(LONGITUDE_LATITUDE, grid.wkt, longitude[rest].astype(float), latitude[rest].astype(float))
        rows[rest], columns[rest] = grid.from_map(*exact)
    return rows, columns


@kernel
def _by_fits(
    longitude: np.ndarray,
    latitude: np.ndarray,
    fits: np.ndarray,
    top: int,
    left: int,
    rows: np.ndarray,
    columns: np.ndarray,
) -> bool:
    """Return whether every cell that has coordinates had a fit."""
    whole = True
    for i in range(len(rows)):
        line = fits[min((top + i) // CELL, len(fits) - 1)]
        for cell in range(len(line)):
            start, stop = (
                max(cell * CELL - left, 0),
                rows.shape[1] if cell == len(line) - 1 else (cell + 1) * CELL - left,
            )
            x, y, down, across = (
                longitude[i, start:stop],
                latitude[i, start:stop],
                rows[i, start:stop],
                columns[i, start:stop],
            )
            east, north, per_east, per_north, a0, a1, a2, a3, a4, a5, a6, a7, a8 = line[cell, :13]
            b0, b1, b2, b3, b4, b5, b6, b7, b8 = line[cell, 13:]
            whole &= a0 == a0 or east != east
            for j in range(len(x)):
                u = x[j] - east
                u = (u - 360 * np.floor(u * (1 / 360) + 0.5)) * per_east
                v = (y[j] - north) * per_north + (0.0 if (abs(x[j]) <= 360) & (abs(y[j]) <= 90) else np.nan)
                down[j] = a0 + v * (a1 + v * a2) + u * (a3 + v * (a4 + v * a5) + u * (a6 + v * (a7 + v * a8)))
                across[j] = b0 + v * (b1 + v * b2) + u * (b3 + v * (b4 + v * b5) + u * (b6 + v * (b7 + v * b8)))
    return whole
