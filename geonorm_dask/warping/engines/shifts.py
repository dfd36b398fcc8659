"""Warping through a `BandShift`, which has too much detail for a lattice and so is evaluated at every pixel."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from dask.task_spec import DataNode, Task

from geonorm_dask.core.blocks import Window, grown
from geonorm_dask.core.compiling import kernel
from geonorm_dask.core.types import ChunkSize
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.geometry.mapping import Reprojection
from geonorm_dask.warping.engines.base import Engine, Job, Key, blank
from geonorm_dask.warping.engines.lattice import Lattice
from geonorm_dask.warping.engines.rim import Rim, limb_of
from geonorm_dask.warping.engines.smooth import Warp
from geonorm_dask.warping.engines.source_windows import Piece
from geonorm_dask.warping.kernels.filters import RADII, STATISTICS
from geonorm_dask.warping.kernels.quartics import along_row, fit_quartics, horner
from geonorm_dask.warping.kernels.sampling import resample_at
from geonorm_dask.warping.kernels.statistics import around_part, summarise_at

_ROWS_AT_ONCE = 32  # so that the positions stay in the processor's cache


def _window(shift: BandShift, tile: Window, shape: tuple[int, int], method: int, scale: float) -> Window:
    return shift.reach(tile, RADII[method] * max(scale, 1) + 2).intersection(Window.whole(shape))


class _Work(NamedTuple):
    """A tile of the output, with the window of the moving band and the part of the shift that it needs."""

    tile: Window
    window: Window
    shift: BandShift


class ShiftWarp(Engine):
    """A moving band of `source_shape` onto the base band's pixels."""

    def __init__(
        self, shift: BandShift, source_shape: tuple[int, int], shape: tuple[int, int], chunks: ChunkSize = None
    ) -> None:
        super().__init__((vars(shift), source_shape), shape, chunks)
        self._shift, self._source_shape = shift, source_shape

    def overlaps(self, method: int) -> bool:
        return True

    def _task(self, job: Job) -> Task | None:
        part = self._shift.part(grown(job.tile, 1) if job.method in STATISTICS else job.tile)
        window = _window(part, job.tile, self._source_shape, job.method, max(part.scales))
        work = DataNode(None, _Work(job.tile, window, part))
        return Task(job.key, _shift_block, job.read(window), work, job.method) if window.size else None


def _shift_block(pixels: np.ndarray, work: _Work, method: int) -> np.ndarray:
    tile, window, shift = work.tile, work.window, work.shift.compact()
    pixels, output = np.ascontiguousarray(pixels), np.empty((*pixels.shape[:-2], *tile.shape), pixels.dtype)
    for top in range(tile.top, tile.bottom, _ROWS_AT_ONCE):
        part = tile._replace(top=top, bottom=min(top + _ROWS_AT_ONCE, tile.bottom))
        if method in STATISTICS:
            values = summarise_at(pixels, window, shift.on(grown(part, 1)), max(shift.scales), method)
        else:
            rows, columns = shift.on(part)
            values = resample_at(pixels, window, rows, columns, shift.scales, method)
        output[part.within(tile)] = values
    return output


class ChainedWarp(Warp):
    """From a map grid into the base band by a lattice, and on into the moving band, so it is resampled once."""

    def __init__(
        self, to_base: Reprojection, shift: BandShift, source_shape: tuple[int, int], chunks: ChunkSize = None
    ) -> None:
        super().__init__(to_base, to_base.source.shape, to_base.target.shape, chunks, (vars(shift), source_shape))
        self._shift, self._source_shape = shift, source_shape

    @cached_property
    def _rim(self) -> Rim | None:
        limb = limb_of(self._lattice.mapping)
        return None if limb is None else Rim.through(*self._shift.locate(*limb))

    def _piece_task(self, key: Key, job: Job, number: int, piece: Piece) -> Task:
        part = self._shift.part(piece.window)
        window = _window(part, piece.window, self._source_shape, job.method, max(part.scales))
        if not window.size:
            return Task(key, blank, (*job.planes, *piece.tile.shape), job.dtype)
        work = DataNode(None, _Work(piece.tile, window, part))
        return Task(key, _chain_block, self._read(job, window), self._shared_lattice(job), work, job.method)


def _chain_block(pixels: np.ndarray, lattice: Lattice, work: _Work, method: int) -> np.ndarray:
    tile, window, shift = work.tile, work.window, work.shift.compact()
    pixels, output = np.ascontiguousarray(pixels), np.full((*pixels.shape[:-2], *tile.shape), np.nan, pixels.dtype)
    cells, limits = lattice.cells(tile), lattice.limits
    for (top, left), size, nodes, extent in zip(
        cells.corners.tolist(), cells.sizes.tolist(), cells.nodes, cells.extents, strict=True
    ):
        cell = Window(top, top + size, left, left + size)
        part = cell.intersection(tile)
        if method in STATISTICS:
            places = np.array(shift.locate(*around_part(nodes, size, part, top, left)))
            output[part.within(tile)] = summarise_at(
                pixels, window, places, max(extent[4:]) * max(shift.scales), method
            )
            continue
        rows, columns = _in_cell(nodes, size)[part.within(cell)]
        beyond = (rows < -0.5) | (rows > limits.bottom - 0.5) | (columns < -0.5) | (columns > limits.right - 0.5)
        found = shift.locate(np.where(beyond, np.nan, rows), columns)
        scales = extent[4] * shift.scales[0], extent[5] * shift.scales[1]
        output[part.within(tile)] = resample_at(pixels, window, found[0], found[1], scales, method)
    return output


@kernel
def _in_cell(nodes: np.ndarray, size: int) -> np.ndarray:
    if size == 4:  # its nodes are its pixels
        return nodes[:2, :4, :4].copy()
    polynomials, out = np.empty((2, 5, 5)), np.empty((2, size, size))
    fit_quartics(nodes, polynomials)
    for axis in range(2):
        for row in range(size):
            terms = along_row(polynomials[axis], nodes[axis, 0, 0], row / size)
            for column in range(size):
                out[axis, row, column] = horner(terms, column / size)
    return out
