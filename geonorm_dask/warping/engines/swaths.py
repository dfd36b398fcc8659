"""Warping a swath. Its mapping is known only forwards, so its mesh of pixels is drawn onto the output.

Every scan that sees a point contributes, with a weight that falls towards the scan's edges (Gektin et al.
2011, (7)). Where scans overlap, the strip between them is folded over and is left out, so there are no
bow-tie ghosts. Where they only abut, that strip is interpolated like any other, so there are no holes.
The gaps that the survey found are never drawn.
"""

import math
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task

from geonorm_dask.core.blocks import Pixels, Window, WindowReader
from geonorm_dask.core.compiling import kernel
from geonorm_dask.core.types import ChunkSize
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.sensors.swath.gaps import Gaps
from geonorm_dask.geometry.sensors.swath.survey import CELL, SwathSurvey
from geonorm_dask.warping.engines.base import Engine, Job
from geonorm_dask.warping.engines.smooth import Reduction, finer_grid, probing_grid
from geonorm_dask.warping.engines.swath_projection import cells_under, fit_cells, project
from geonorm_dask.warping.kernels.filters import AVERAGE, BILINEAR, NEAREST, STATISTICS
from geonorm_dask.warping.kernels.mesh import Rules, draw_mesh

# A side this many times the middle pixel's is a jump across a cut in the map.
_LONGEST_SIDE = 40
# Pixels by which a patch of the mesh may miss a coordinate: the swath's or the output's, whichever are finer.
_TOLERANCE = 0.01
# A swath with no scans is drawn this many lines at a time, and any swath is read in strips of about that many.
_PATCH_LINES, _STRIP_LINES = 16, 256
# The radius of the widest kernel.
_HALO = 3
# Degrees of arc across which a cell's outline is trusted.
_WIDEST_BOX = 30


class _Places(NamedTuple):
    """A strip draws its `own` quadrilaterals from the pixels `held`, which lie in `cells` of the survey."""

    own: Window
    held: Window
    cells: Window
    fits: np.ndarray
    gaps: Gaps


#: Pixels, longitudes and latitudes, and where they are from.
_Strip = tuple[np.ndarray, np.ndarray, np.ndarray, _Places]


class SwathWarp(Engine):
    def __init__(self, survey: SwathSurvey, grid: Grid, chunks: ChunkSize = None) -> None:
        swath = survey.swath
        super().__init__((grid, swath.scan_length), grid.shape, chunks, (swath.longitude, swath.latitude))
        self._survey, self._grid = survey, grid
        self._readers = WindowReader(swath.longitude), WindowReader(swath.latitude)
        self._pixel = survey.pixel_size(grid.wkt) / min(grid.resolution)
        self._turn = 360 / grid.transform[0] if grid.in_degrees and not grid.rotated else 0.0
        self._fits = fit_cells(survey.boxes, grid)
        rows, columns = grid.from_map(*survey.outlines(grid.wkt))
        # Each cell's middle and reach in the output. Its outline is curved between the points, hence the margin.
        ends = [(np.fmin.reduce(axis, axis=-1), np.fmax.reduce(axis, axis=-1)) for axis in (rows, columns)]
        self._extents = [((low + high) / 2, 0.6 * (high - low) + 1) for low, high in ends]
        # A box that spans two far granules may have its outline off the map, while its pixels are on it.
        west, east, south, north = np.moveaxis(survey.boxes, -1, 0)
        wide = np.maximum((east - west) * np.cos(np.radians(np.maximum(north, -south))), north - south) > _WIDEST_BOX
        for middle, reach in self._extents:
            middle[wide], reach[wide] = 0, np.inf

    def overlaps(self, method: int) -> bool:
        return bool(self._windows(Window.whole(self._grid.shape)))

    def apply(self, pixels: Pixels, method: int) -> da.Array:
        if method in STATISTICS:
            longer = max(self._grid.resolution) / min(self._grid.resolution)
            drawing, fine = NEAREST, probing_grid(self._grid, longer / self._pixel)
        else:
            drawing = BILINEAR if method == AVERAGE else method
            fine = None if method == NEAREST else finer_grid(self._grid, 1 / self._pixel)
        if fine is None:
            return super().apply(pixels, drawing)
        finer = SwathWarp(self._survey, fine)
        reducing = Reduction(self._grid, fine, self.chunks, lambda window: bool(finer._windows(window)))
        return reducing.apply(Engine.apply(finer, pixels, drawing), method)

    def _windows(self, tile: Window) -> list[Window]:
        """The quadrilaterals under a tile, by their first pixels, in strips of whole scans from the top down."""
        (rows, down), (columns, across) = self._extents
        under = np.abs(rows - (tile.top + tile.bottom) / 2) <= down + tile.shape[0] / 2
        apart = columns[under] - (tile.left + tile.right) / 2
        if self._turn:
            apart -= self._turn * np.rint(apart / self._turn)
        under[under.copy()] = np.abs(apart) <= across[under] + tile.shape[1] / 2
        if not under.any():
            return []
        (height, width), length, windows = self._survey.swath.shape, self._survey.scan_length or _PATCH_LINES, []
        step = length * math.ceil(_STRIP_LINES / length)
        for start in range(self._survey.first_scan - step, height - 1, step):
            first = max(start, 0) // CELL
            rows, columns = np.nonzero(under[first : math.ceil((start + step) / CELL)])
            if rows.size:
                low = max(int((first + rows.min()) * CELL - start) // length * length, 0)
                high = min(math.ceil(((first + rows.max() + 1) * CELL - start) / length) * length, step)
                window = Window(start + low, start + high, int(columns.min()) * CELL, int(columns.max() + 1) * CELL)
                windows.append(window.intersection(Window(0, height - 1, 0, width - 1)))
        return [window for window in windows if window.size]

    def _task(self, job: Job) -> Task | None:
        survey, longest = self._survey, _LONGEST_SIDE * self._pixel
        scans = survey.scan_length or _PATCH_LINES, survey.first_scan, survey.scan_length > 0
        # On a grid of degrees the pixels near a pole are truly wide.
        limits = _TOLERANCE * min(self._pixel, 1.0), longest, np.inf if self._turn else longest, abs(self._turn)
        strips = []
        for own in self._windows(job.tile):
            held = Window(
                own.top - _HALO, own.bottom + max(scans[0], _HALO + 1), own.left - _HALO, own.right + _HALO + 1
            )
            held = held.intersection(Window.whole(survey.swath.shape))
            cells = cells_under(held, self._fits.shape)
            places = DataNode(
                None, _Places(own, held, cells, self._fits[cells.within()[1:]].copy(), survey.gaps.part(held))
            )
            strips.append(List(job.read(held), *(reader.node(held) for reader in self._readers), places))
        work = DataNode(None, (self._grid, job.tile, Rules(*scans, *limits, job.method)))
        return Task(job.key, _draw_block, List(*strips), work) if strips else None


def _draw_block(strips: list[_Strip], work: tuple[Grid, Window, Rules]) -> np.ndarray:
    grid, tile, rules = work
    leading, dtype = strips[0][0].shape[:-2], strips[0][0].dtype
    sums = np.zeros((math.prod(leading), *tile.shape, 2), dtype)
    for pixels, longitude, latitude, (own, held, cells, fits, gaps) in strips:
        rows, columns = project(longitude, latitude, held, cells, fits, grid)
        planes = np.require(pixels, requirements=["C", "W"]).reshape(-1, *held.shape)
        inner = own.top - held.top, own.bottom - held.top, own.left - held.left, own.right - held.left
        draw_mesh(planes, rows, columns, gaps.mask(held), held.top, inner, rules, (tile.top, tile.left), sums)
    return _means(sums.reshape(-1, 2), rules.method == NEAREST).reshape(*leading, *tile.shape)


@kernel
def _means(sums: np.ndarray, nearest: bool) -> np.ndarray:
    values, flat = np.empty(len(sums), sums.dtype), sums.reshape(-1)
    for k in range(len(values)):
        total, weight = flat[2 * k], flat[2 * k + 1]
        values[k] = total / (weight / weight if nearest else weight)
    return values
