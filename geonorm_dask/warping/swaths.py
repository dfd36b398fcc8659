"""Warping a swath. Its mapping is known only forwards, so its mesh of pixels is drawn onto the output.

Every scan that sees a point contributes, with a weight that falls towards the scan's edges (Gektin et al.
2011, (7)). Where scans overlap, the strip between them is folded over and is left out, so there are no
bow-tie ghosts. Where they only abut, that strip is interpolated like any other, so there are no holes.
"""

import math
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task

from geonorm_dask.core.blocks import Pixels, Window, WindowReader
from geonorm_dask.core.compiling import helper, kernel
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.geometry import crs
from geonorm_dask.geometry.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.grid import Grid
from geonorm_dask.geometry.mapping import Reprojection
from geonorm_dask.geometry.swath_survey import CELL, SwathSurvey
from geonorm_dask.warping.engine import Engine, Job
from geonorm_dask.warping.graph import Warp, finer_grid
from geonorm_dask.warping.sampling import CUBIC, LANCZOS, NEAREST

# A side this many times the middle pixel's is a jump across a cut in the map, or across lost lines.
_LONGEST_SIDE = 40
# The strip between two scans is drawn if it is at most this many lines wide.
_WIDEST_JOIN = 3.0
_ROWS_OF_CELLS = 8


class SwathWarp(Engine):
    def __init__(self, survey: SwathSurvey, grid: Grid, chunks: Any = None) -> None:
        swath = survey.swath
        super().__init__((grid, swath.scan_length), grid.shape, chunks, (swath.longitude, swath.latitude))
        self._survey, self._grid = survey, grid
        self._readers = WindowReader(swath.longitude), WindowReader(swath.latitude)
        self._pixel = survey.pixel_size(grid.wkt) / min(grid.resolution)
        self._turn = 360 / grid.transform[0] if grid.in_degrees and not grid.rotated else 0.0
        rows, columns = grid.from_map(*survey.outlines(grid.wkt))
        self._extents = [(np.fmin.reduce(axis, axis=-1), np.fmax.reduce(axis, axis=-1)) for axis in (rows, columns)]

    def overlaps(self, method: int) -> bool:
        return bool(self._windows(Window.whole(self._grid.shape)))

    def apply(self, pixels: Pixels, method: int) -> da.Array:
        if method in (CUBIC, LANCZOS):
            raise GeonormError("A swath is resampled with nearest, bilinear or average.")
        if method == NEAREST or (fine := finer_grid(self._grid, 1 / self._pixel)) is None:
            return super().apply(pixels, method)
        drawn = Engine.apply(SwathWarp(self._survey, fine), pixels, method)
        return Warp(Reprojection(self._grid, fine), fine.shape, self._grid.shape, self.chunks).apply(drawn, method)

    def _windows(self, tile: Window) -> list[Window]:
        """The source under a tile, in strips from the top down."""
        (top, bottom), (left, right) = self._extents
        down, across = 0.1 * (bottom - top) + 1, 0.1 * (right - left) + 1
        apart = (left + right - tile.left - tile.right) / 2
        if self._turn:
            apart = (apart + abs(self._turn) / 2) % abs(self._turn) - abs(self._turn) / 2
        under = (bottom + down >= tile.top) & (top - down <= tile.bottom)
        under &= np.abs(apart) <= (right - left + tile.shape[1]) / 2 + across
        windows = []
        for start in range(0, len(under), _ROWS_OF_CELLS):
            rows, columns = np.nonzero(under[start : start + _ROWS_OF_CELLS])
            if rows.size:
                cells = start + rows.min(), start + rows.max() + 1, columns.min(), columns.max() + 1
                top_row, last_row, first_column, last_column = (int(edge) * CELL for edge in cells)
                # One line more above, against which the first strip between scans is judged.
                window = Window(top_row - 1, last_row + 1, first_column, last_column + 1)
                windows.append(window.intersection(Window.whole(self._survey.swath.shape)))
        return windows

    def _task(self, job: Job) -> Task | None:
        windows, survey = self._windows(job.tile), self._survey
        strips = [List(job.read(window), *(reader.node(window) for reader in self._readers)) for window in windows]
        # On a grid of degrees the pixels near a pole are truly wide.
        longest = _LONGEST_SIDE * self._pixel, np.inf if self._turn else _LONGEST_SIDE * self._pixel
        work = self._grid, job.tile, windows, (survey.scan_length, survey.first_scan), (*longest, abs(self._turn))
        return Task(job.key, _draw_block, List(*strips), DataNode(None, work), job.method) if windows else None


def _draw_block(strips: list[list[np.ndarray]], work: Any, method: int) -> np.ndarray:
    grid, tile, windows, scans, limits = work
    leading, dtype = strips[0][0].shape[:-2], strips[0][0].dtype
    sums = np.zeros((math.prod(leading), *tile.shape, 2), dtype)
    for (pixels, longitude, latitude), window in zip(strips, windows, strict=True):
        # A fill value must not be projected, where it could turn into a place.
        latitude = np.where((np.abs(longitude) <= 360) & (np.abs(latitude) <= 90), latitude, np.nan)
        x, y = crs.transform(
            LONGITUDE_LATITUDE, grid.wkt, *(np.array(axis, float, order="C") for axis in (longitude, latitude))
        )
        _to_pixels(x, y, grid.transform)
        planes = np.array(pixels, order="C").reshape(-1, *window.shape)
        _draw_mesh(planes, y, x, window.top, scans, limits, tile.top, tile.left, method == NEAREST, sums)
    with np.errstate(invalid="ignore", divide="ignore"):
        values = np.where(sums[..., 1] > 0, sums[..., 0], np.nan) if method == NEAREST else sums[..., 0] / sums[..., 1]
    return np.asarray(values.reshape(*leading, *tile.shape))


@kernel
def _to_pixels(x: np.ndarray, y: np.ndarray, transform: Any) -> None:
    """In place: `x` becomes the column and `y` the row."""
    a, b, c, d, e, f = transform
    gain, east, north = 1 / (a * e - b * d), x.reshape(-1), y.reshape(-1)
    for k in range(len(east)):
        right, up = east[k] - c, north[k] - f
        east[k], north[k] = (e * right - b * up) * gain - 0.5, (a * up - d * right) * gain - 0.5


@kernel
def _draw_mesh(
    planes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    first_row: int,
    scans: Any,
    limits: Any,
    top: int,
    left: int,
    nearest: bool,
    sums: np.ndarray,
) -> None:
    """Add each quadrilateral of four pixels to `sums`: weighted values, and weights."""
    length, first_scan = scans
    tallest, widest, turn = limits
    bottom, right = top + sums.shape[1] - 1, left + sums.shape[2] - 1
    for i in range(1 if first_row else 0, len(rows) - 1):
        line = (first_row + i - first_scan) % length if length else 0
        join = length > 0 and line == length - 1 and i > 0
        weights = (_line_weight(line, length), _line_weight(0 if join else line + 1, length))
        for j in range(rows.shape[1] - 1):
            y = rows[i, j], rows[i, j + 1], rows[i + 1, j], rows[i + 1, j + 1]
            low, high = min(y), max(y)
            first, last = max(np.ceil(low - 1e-6), top), min(np.floor(high + 1e-6), bottom)
            if not (first <= last and high - low <= tallest):
                continue
            x = columns[i, j], columns[i, j + 1], columns[i + 1, j], columns[i + 1, j + 1]
            if not math.isfinite(x[0] + x[1] + x[2] + x[3] + y[0] + y[1] + y[2] + y[3]):
                continue
            if turn and max(x) - min(x) > turn / 2:
                x = x[0], _near(x[1], x[0], turn), _near(x[2], x[0], turn), _near(x[3], x[0], turn)
            if max(x) - min(x) > widest or (
                join and not _joins(y, x, rows[i - 1, j], _near(columns[i - 1, j], x[0], turn))
            ):
                continue
            shift = turn * np.ceil((left - 1e-6 - max(x)) / turn) if turn else 0.0
            while min(x) + shift <= right + 1e-6:
                start, stop = max(np.ceil(min(x) + shift - 1e-6), left), min(np.floor(max(x) + shift + 1e-6), right)
                for row in range(int(first), int(last) + 1):
                    for column in range(int(start), int(stop) + 1):
                        down, across = _within(y, x, row, column - shift)
                        if down >= 0:
                            weight = weights[0] + down * (weights[1] - weights[0])
                            _add(planes, i, j, down, across, weight, nearest, sums, row - top, column - left)
                shift += turn if turn else np.inf


@helper
def _line_weight(line: int, length: int) -> float:
    return 1 - abs(2 * line - (length - 1)) / length if length else 1.0


@helper
def _near(column: float, other: float, turn: float) -> float:
    return column - turn * np.floor((column - other) / turn + 0.5) if turn else column


@helper
def _joins(y: Any, x: Any, above_y: float, above_x: float) -> bool:
    """Whether the strip after a scan runs on in the scan's direction at either end, and not too far."""
    down, across = y[1] - y[0], x[1] - x[0]
    usual = (y[0] - above_y) * across - (x[0] - above_x) * down
    one, other = (y[2] - y[0]) * across - (x[2] - x[0]) * down, (y[3] - y[1]) * across - (x[3] - x[1]) * down
    return 0 < max(one / usual, other / usual) <= _WIDEST_JOIN


@helper
def _within(y: Any, x: Any, row: float, column: float) -> tuple[float, float]:
    """A point's fractions down and across a quadrilateral, taken as two triangles; or -1 if it is outside."""
    for half in range(2):
        if half == 0:
            dy, dx, ay, ax, by, bx = row - y[0], column - x[0], y[2] - y[0], x[2] - x[0], y[1] - y[0], x[1] - x[0]
        else:
            dy, dx, ay, ax, by, bx = row - y[3], column - x[3], y[1] - y[3], x[1] - x[3], y[2] - y[3], x[2] - x[3]
        area = ay * bx - ax * by
        sign = 1.0 if area > 0 else -1.0
        down, across, area = (dy * bx - dx * by) * sign, (ay * dx - ax * dy) * sign, area * sign
        if min(down, across, area - down - across) >= -1e-7 * area and area > 0:
            down, across = min(max(down / area, 0.0), 1.0), min(max(across / area, 0.0), 1.0)
            return (1 - down, 1 - across) if half else (down, across)
    return -1.0, -1.0


@helper
def _add(
    planes: np.ndarray,
    i: int,
    j: int,
    down: float,
    across: float,
    weight: float,
    nearest: bool,
    sums: np.ndarray,
    row: int,
    column: int,
) -> None:
    for plane in range(len(planes)):
        closest = planes[plane, i + (down >= 0.5), j + (across >= 0.5)]
        if not math.isfinite(closest):
            continue
        if nearest:  # labels are never blended: the scan that sees the point best wins
            if weight > sums[plane, row, column, 1]:
                sums[plane, row, column, 0], sums[plane, row, column, 1] = closest, weight
            continue
        total, share = 0.0, 0.0
        for corner in range(4):
            value = planes[plane, i + corner // 2, j + corner % 2]
            part = (down if corner // 2 else 1 - down) * (across if corner % 2 else 1 - across)
            if math.isfinite(value):
                total, share = total + part * value, share + part
        sums[plane, row, column, 0] += weight * total
        sums[plane, row, column, 1] += weight * share
