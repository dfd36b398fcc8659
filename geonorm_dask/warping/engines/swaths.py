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

from geonorm_dask.core.blocks import Pixels, Window, WindowReader, grown
from geonorm_dask.core.compiling import kernel
from geonorm_dask.core.gathering import fills_output
from geonorm_dask.core.types import ChunkSize
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.sensors.swath.gaps import Gaps
from geonorm_dask.geometry.sensors.swath.survey import CELL, SwathSurvey
from geonorm_dask.warping.engines.base import Engine, Job
from geonorm_dask.warping.engines.smooth import Reduction, finer_grid, probing_grid
from geonorm_dask.warping.engines.swath_projection import cells_under, fit_groups, project
from geonorm_dask.warping.kernels.filters import AVERAGE, BILINEAR, NEAREST, RADII, STATISTICS
from geonorm_dask.warping.kernels.mesh import Rules, Strip, draw_mesh
from geonorm_dask.warping.kernels.quadrilaterals import Mesh

# A side this many times the middle pixel's is a jump across a cut in the map.
_LONGEST_SIDE = 40
# The swath is read in strips of this many rows of cells.
_STRIP_CELLS = 8
# Columns added to the sums, so that their rows do not all fall on the same lines of the processor's cache.
_PADDING = 24
# Degrees of arc across which a cell's outline is trusted.
_WIDEST_BOX = 30


class _Places(NamedTuple):
    """A strip draws some `cells` of its `own` quadrilaterals from the pixels `held`.

    It needs the coordinates of those `placed`, which lie in the survey's `boxes`.
    """

    own: Window
    cells: np.ndarray
    held: Window
    placed: Window
    boxes: np.ndarray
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
        return bool(self._strips(Window.whole(self._grid.shape)))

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
        reducing = Reduction(self._grid, fine, self.chunks, lambda window: bool(finer._strips(window)))
        return reducing.apply(Engine.apply(finer, pixels, drawing), method)

    def _strips(self, tile: Window) -> list[tuple[Window, np.ndarray]]:
        """From the top down: windows of quadrilaterals, by their first pixels, and which of their cells meet a tile."""
        (rows, down), (columns, across) = self._extents
        under = np.abs(rows - (tile.top + tile.bottom) / 2) <= down + tile.shape[0] / 2
        apart = columns[under] - (tile.left + tile.right) / 2
        if self._turn:
            apart -= self._turn * np.rint(apart / self._turn)
        under[under.copy()] = np.abs(apart) <= across[under] + tile.shape[1] / 2
        (height, width), strips = self._survey.swath.shape, []
        for first in np.unique(np.flatnonzero(under.any(axis=1)) // _STRIP_CELLS * _STRIP_CELLS).tolist():
            rows, columns = (np.flatnonzero(under[first : first + _STRIP_CELLS].any(axis=axis)) for axis in (1, 0))
            cells = Window(first + int(rows[0]), first + int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)
            own = Window(*(CELL * edge for edge in cells)).intersection(Window(0, height - 1, 0, width - 1))
            strips.append((own, under[cells.within()].copy()))
        return strips

    def _task(self, job: Job) -> Task | None:
        survey, longest, whole = self._survey, _LONGEST_SIDE * self._pixel, Window.whole(self._survey.swath.shape)
        # On a grid of degrees the pixels near a pole are truly wide.
        limits = longest, np.inf if self._turn else longest, abs(self._turn)
        strips = []
        for own, cells in self._strips(job.tile):
            corners = own._replace(bottom=own.bottom + 1, right=own.right + 1)
            held = grown(corners, max(int(RADII[job.method]) - 1, 0)).intersection(whole)
            # A join between two scans is judged by the line before it.
            placed = corners._replace(top=max(own.top - 1, 0))
            boxes = survey.boxes[cells_under(placed, survey.boxes.shape).within()[1:]].copy()
            places = DataNode(None, _Places(own, cells, held, placed, boxes, survey.gaps.part(held)))
            strips.append(List(job.read(held), *(reader.node(placed) for reader in self._readers), places))
        work = DataNode(None, (self._grid, job.tile, limits, Rules(survey.scan_length, survey.first_scan, job.method)))
        return Task(job.key, _draw_block, List(*strips), work) if strips else None


@fills_output
def _draw_block(
    strips: list[_Strip], work: tuple[Grid, Window, tuple[float, float, float], Rules], output: np.ndarray | None = None
) -> np.ndarray:
    grid, tile, limits, rules = work
    leading, dtype = strips[0][0].shape[:-2], strips[0][0].dtype
    sums = np.zeros((math.prod(leading), tile.shape[0], tile.shape[1] + _PADDING, 2), dtype)
    fitted = fit_groups([places.boxes for *_, places in strips], grid)
    for (pixels, longitude, latitude, (own, cells, held, placed, _, gaps)), fits in zip(strips, fitted, strict=True):
        positions = _positions(longitude, latitude, own, placed, fits, grid)
        planes = np.require(pixels, requirements=["C", "W"]).reshape(-1, *held.shape)
        mesh = Mesh(positions[0].reshape(-1), positions[1].reshape(-1), positions.shape[2], *limits)
        draw_mesh(Strip(own, cells, held, planes, gaps.mask(held)), mesh, rules, tile, sums)
    output = np.empty((*leading, *tile.shape), dtype) if output is None else output
    for index, plane in zip(np.ndindex(leading), sums, strict=True):
        _means(plane, rules.method == NEAREST, output[index])
    return output


def _positions(
    longitude: np.ndarray, latitude: np.ndarray, own: Window, placed: Window, fits: np.ndarray, grid: Grid
) -> np.ndarray:
    """Output rows and columns, laid out as `draw_mesh` takes them."""
    positions = np.empty((2, own.shape[0] + 2, math.ceil(own.shape[1] / CELL) * CELL + 1))
    positions[:, :, placed.shape[1] :] = np.nan
    rows, columns = positions[:, -placed.shape[0] :]
    project(longitude, latitude, placed.top % CELL, fits, grid, rows, columns)
    return positions


@kernel
def _means(sums: np.ndarray, nearest: bool, output: np.ndarray) -> None:
    for i in range(len(output)):
        pairs, values = sums[i].reshape(-1), output[i]
        for j in range(len(values)):
            total, weight = pairs[2 * j], pairs[2 * j + 1]
            values[j] = total / (weight / weight if nearest else weight)
