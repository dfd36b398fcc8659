"""A swath's coordinates as output pixels. PROJ is asked for a few points of each cell, and for all only if need be."""

import numpy as np

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import inlined, kernel
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, transform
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


def fit_groups(groups: list[np.ndarray], grid: Grid) -> list[np.ndarray]:
    """The fits for several tables of boxes, with one call to PROJ."""
    fits = _fit_cells(np.concatenate([boxes.reshape(-1, 4) for boxes in groups]), grid)
    parts = np.split(fits, np.cumsum([boxes.size // 4 for boxes in groups[:-1]], dtype=int))
    return [part.reshape(*boxes.shape[:2], -1) for part, boxes in zip(parts, groups, strict=True)]


def _fit_cells(boxes: np.ndarray, grid: Grid) -> np.ndarray:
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
    longitude: np.ndarray,
    latitude: np.ndarray,
    top: int,
    fits: np.ndarray,
    grid: Grid,
    rows: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Put output positions into the first columns of `rows` and `columns`.

    The coordinates begin at the first column of the cells that have these `fits`, `top` lines down.
    """
    longitude, latitude = (
        np.require(part, np.result_type(longitude, latitude, np.float32), ["C", "W"]) for part in (longitude, latitude)
    )
    if not _by_fits(longitude, latitude, fits, top, rows, columns):
        rows, columns = rows[:, : longitude.shape[1]], columns[:, : longitude.shape[1]]
        # A fill value must not be projected, where it could turn into a place.
        rest = np.isnan(rows) & (np.abs(longitude) <= 360) & (np.abs(latitude) <= 90)
        exact = transform(LONGITUDE_LATITUDE, grid.wkt, longitude[rest].astype(float), latitude[rest].astype(float))
        rows[rest], columns[rest] = grid.from_map(*exact)


@kernel
def _by_fits(
    longitude: np.ndarray, latitude: np.ndarray, fits: np.ndarray, top: int, rows: np.ndarray, columns: np.ndarray
) -> bool:
    """Return whether every cell that has coordinates had a fit."""
    whole, (height, width) = True, longitude.shape
    for i in range(height):
        line = fits[min((top + i) // CELL, len(fits) - 1)]
        for cell in range(len(line)):
            start, fit = cell * CELL, line[cell]
            count = width - start if cell == len(line) - 1 else CELL
            whole &= fit[4] == fit[4] or fit[0] != fit[0]
            if count == CELL:  # a constant length makes much better vector code
                _by_fit(longitude, latitude, fit, i, start, int(CELL), rows, columns)
            else:
                _by_fit(longitude, latitude, fit, i, start, count, rows, columns)
    return whole


@inlined
def _by_fit(
    longitude: np.ndarray,
    latitude: np.ndarray,
    fit: np.ndarray,
    i: int,
    start: int,
    count: int,
    rows: np.ndarray,
    columns: np.ndarray,
) -> None:
    east, north, per_east, per_north = fit[0], fit[1], fit[2], fit[3]
    a0, a1, a2, a3, a4, a5, a6, a7, a8 = fit[4], fit[5], fit[6], fit[7], fit[8], fit[9], fit[10], fit[11], fit[12]
    b0, b1, b2, b3, b4, b5, b6, b7, b8 = fit[13], fit[14], fit[15], fit[16], fit[17], fit[18], fit[19], fit[20], fit[21]
    for k in range(count):
        at = np.uint64(i), np.uint64(start + k)
        x, y = longitude[at], latitude[at]
        u = x - east
        u = (u - 360 * np.rint(u * (1 / 360))) * per_east
        v = (y - north) * per_north + (0.0 if (abs(x) <= 360) & (abs(y) <= 90) else np.nan)
        rows[at] = a0 + v * (a1 + v * a2) + u * (a3 + v * (a4 + v * a5) + u * (a6 + v * (a7 + v * a8)))
        columns[at] = b0 + v * (b1 + v * b2) + u * (b3 + v * (b4 + v * b5) + u * (b6 + v * (b7 + v * b8)))
