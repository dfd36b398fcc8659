"""The kernel that draws a swath's mesh of pixels onto the output.

It goes cell by cell, so that the sums which it adds to stay in the processor's cache. Cells are anchored to the
swath, so an output pixel's terms are added in the same order in any tile.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy  # which loads `ndimage` only when it is used

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import helper, inlined, kernel
from geonorm_dask.core.vectors import prefetch
from geonorm_dask.geometry.sensors.swath.survey import CELL
from geonorm_dask.warping.kernels.filters import BILINEAR, NEAREST, RADII, Layout, Where, sample_at
from geonorm_dask.warping.kernels.quadrilaterals import (
    FIELDS,
    ROOM,
    RUN,
    Canvas,
    Found,
    Mesh,
    corners_at,
    extent,
    find_in_large,
    find_in_small,
    keep_joins,
    least,
    measure_run,
    most,
    turns_of_small,
)

# Numbers of eight bytes in a line of the processor's cache.
_CACHE_LINE = 8
# Of the sums, a square of this side is the most that is fetched ahead.
_FETCHED = 256


class Rules(NamedTuple):
    scan_length: int  # 0 if there are no scans
    first_scan: int
    method: int


class Strip(NamedTuple):
    """The quadrilaterals that begin in `own`, which begins with a cell. Only the `cells` that are true are drawn."""

    own: Window
    cells: np.ndarray
    held: Window  # by the next two
    planes: np.ndarray
    broken: np.ndarray  # the quadrilaterals that are left out


class _Source(NamedTuple):
    planes: np.ndarray  # each is flat
    broken: np.ndarray
    wary: np.ndarray  # the quadrilaterals in which a wide kernel gives way to the tent
    gapped: bool
    top: int  # the swath's row at which these begin
    rules: Rules


#: The row and column of a run's first pixel among those held, and that row's number in its scan.
_Run = tuple[int, int, int]


def draw_mesh(strip: Strip, mesh: Mesh, rules: Rules, tile: Window, sums: np.ndarray) -> None:
    """Add to each plane of `sums` the weighted values and the weights. Its rows may be longer than the tile's.

    The mesh begins on the line above the strip. It is NaN beyond the swath, up to the first column after a whole cell.
    """
    own, cells, held, planes, broken = strip
    wary, gapped = broken, bool(broken.any())
    if gapped and (reach := int(RADII[rules.method]) - 1) > 0:  # it would take values from across the gap
        wary = scipy.ndimage.maximum_filter(broken, 2 * reach + 1)
    source = _Source(planes.reshape(len(planes), -1), broken, wary, gapped, held.top, rules)
    inner = own.top - held.top, own.bottom - held.top, own.left - held.left
    canvas = Canvas(tile.top, tile.bottom - 1, tile.left, tile.right - 1, sums.shape[2])
    _draw(source, mesh, inner, cells, canvas, sums.reshape(len(sums), -1), np.empty(1, _work_record(planes.dtype)))


@cache
def _work_record(real: np.dtype) -> np.dtype:
    """The search's memory, with each quadrilateral's four pixels, each try's sample, and a wide kernel's weights."""
    samples = [("value", real, (ROOM,)), ("weight", np.float32, (ROOM,))]
    return np.dtype([*FIELDS, ("taps", real, (4, RUN)), *samples, ("kernel", np.float64, (2, 8))])


@kernel
def _draw(
    source: _Source,
    mesh: Mesh,
    own: tuple[int, int, int],
    cells: np.ndarray,
    canvas: Canvas,
    sums: np.ndarray,
    memory: np.ndarray,
) -> None:
    """One long function, because each level of calls above the sampling would compile all of it again."""
    rules, work = source.rules, memory[0]
    for cell in range(cells.size):
        row, column = divmod(cell, cells.shape[1])
        if not cells[row, column]:
            continue
        top, left, start = own[0] + row * CELL, own[2] + column * CELL, (row * CELL + 1) * mesh.step + column * CELL
        height = min(CELL, own[1] - top)
        ahead = _under_cell(mesh, start + (CELL if column + 1 < cells.shape[1] else 0), height, canvas)
        for i in range(height):
            run = top + i, left, (source.top + top + i - rules.first_scan) % max(rules.scan_length, 1)
            at = start + i * mesh.step
            _fetch_source(source, mesh, run, at)
            _fetch_sums(sums, canvas.step, ahead, i)
            _choose(source, run, work)
            if run[2] == rules.scan_length - 1 and source.top + run[0] > 0:
                keep_joins(mesh, at, work)
            large = measure_run(mesh, at, work)
            first, last = turns_of_small(mesh.turn, canvas, work)
            for turns in range(first, last + 1):
                _add_hits(source, run, find_in_small(turns * mesh.turn, canvas, work), sums, work)
            for j in range(RUN if large else 0):
                resume = 0 if work["large"][j] else -1
                while resume >= 0:
                    found, resume = find_in_large(mesh, at + j, resume, canvas, work)
                    _add_hits(source, (run[0], left + j, run[2]), found, sums, work)


@helper
def _under_cell(mesh: Mesh, at: int, height: int, canvas: Canvas) -> tuple[int, int, int, int]:
    """Roughly the rows and columns of the canvas that a cell covers, or none if they are many."""
    top, bottom = extent(corners_at(mesh.rows, at, CELL, height * mesh.step, 0.0))
    left, right = extent(corners_at(mesh.columns, at, CELL, height * mesh.step, mesh.turn))
    shift = mesh.turn * np.rint((left - canvas.left) / mesh.turn) if mesh.turn else 0.0
    top, bottom = most(0.0, top - _CACHE_LINE - canvas.top), least(canvas.bottom, bottom + _CACHE_LINE) - canvas.top
    left, right = most(0.0, left - shift - canvas.left), least(canvas.right, right - shift + _CACHE_LINE) - canvas.left
    few = 0 < bottom - top < _FETCHED and 0 < right - left < _FETCHED
    return (int(top), int(bottom), int(left), int(right)) if few else (0, 0, 0, 0)


@inlined
def _fetch_source(source: _Source, mesh: Mesh, run: _Run, at: int) -> None:
    """The same line of the next cell. A cell's lines are too short for the processor to see them coming."""
    for j in range(RUN + _CACHE_LINE, 2 * RUN + 1, _CACHE_LINE):
        prefetch(mesh.rows, at + mesh.step + j)
        prefetch(mesh.columns, at + mesh.step + j)
        for plane in range(len(source.planes)):
            prefetch(source.planes[plane], (run[0] + 1) * source.broken.shape[1] + run[1] + j)


@inlined
def _fetch_sums(sums: np.ndarray, step: int, box: tuple[int, int, int, int], line: int) -> None:
    """One line's share of the sums under the next cell."""
    for plane in range(len(sums)):
        for row in range(box[0] + line, box[1], CELL):
            for column in range(box[2], box[3], _CACHE_LINE):
                prefetch(sums[plane], 2 * (row * step + column))


@inlined
def _choose(source: _Source, run: _Run, work: np.record) -> None:
    for j in range(RUN):
        work["wanted"][j] = True
    for j in range(min(RUN, source.broken.shape[1] - run[1]) if source.gapped else 0):
        work["wanted"][j] = not source.broken[run[0], np.uint64(run[1] + j)]


@helper
def _add_hits(source: _Source, run: _Run, found: Found, sums: np.ndarray, work: np.record) -> None:
    (hits, tries), rules, width = found, source.rules, source.broken.shape[1]
    bilinear, one, infinity = rules.method == BILINEAR, np.uint64(1), np.float32(np.inf)
    for plane in range(len(sums) if hits else 0):
        total, pixels, done = sums[plane], source.planes[plane], bilinear
        _interpolate(pixels, width, run, rules.scan_length, tries, work)
        for n in range(hits if bilinear else 0):
            k = work["hits"][n]
            place, value, weight = np.uint64(2 * work["place"][k]), work["value"][k], work["weight"][k]
            if abs(value) < infinity:
                total[place], total[place + one] = total[place] + weight * value, total[place + one] + weight
            else:
                done = False
        for n in range(0 if done else hits):
            k = work["hits"][n]
            if not (bilinear and abs(work["value"][k]) < infinity):
                corner = run[0], run[1] + (k & (work["members"] - 1)), run[2]
                layout, first, where, method = _wider_taps(source, corner, work["down"][k], work["across"][k])
                sample = sample_at(pixels[first:], layout, where, method, work["kernel"])
                _add(sample, work["weight"][k], rules.method, total[2 * work["place"][k] :])


@inlined
def _load_taps(pixels: np.ndarray, at: int, width: int, members: int, taps: np.ndarray) -> None:
    upper, lower = pixels[at:], pixels[at + width :]
    if members == 1:
        for j in range(RUN):
            taps[0, j], taps[1, j], taps[2, j], taps[3, j] = upper[0], upper[1], lower[0], lower[1]
    else:  # what lies beyond the row's end is never a hit
        for j in range(min(RUN, len(lower) - 1)):
            taps[0, j], taps[1, j], taps[2, j], taps[3, j] = upper[j], upper[j + 1], lower[j], lower[j + 1]


@inlined
def _interpolate(pixels: np.ndarray, width: int, run: _Run, length: int, tries: int, work: np.record) -> None:
    """Each try's bilinear value and its weight.

    That falls from a scan's middle to its edges (Gektin et al. 2011, (7)), and is least in a join.
    """
    taps = work["taps"]
    _load_taps(pixels, run[0] * width + run[1], width, work["members"], taps)
    slope, middle = np.float32(2 / length if length else 0.0), np.float32((length - 1) / 2 - run[2])
    for first in range(0, tries, RUN):
        for j in range(RUN):
            k = np.uint64(first + j)
            down, across = work["down"][k], work["across"][k]
            upper = taps[0, j] + across * (taps[1, j] - taps[0, j])
            work["value"][k] = upper + down * (taps[2, j] + across * (taps[3, j] - taps[2, j]) - upper)
            work["weight"][k] = most(np.float32(1) - slope * abs(down - middle), slope * np.float32(0.5))


@inlined
def _add(value: float, weight: float, method: int, sums: np.ndarray) -> None:
    if math.isnan(value):
        return
    if method != NEAREST:
        sums[0], sums[1] = sums[0] + weight * value, sums[1] + weight
    elif weight > sums[1]:  # labels are never blended: the scan that sees the point best wins
        sums[0], sums[1] = value, weight


@inlined
def _wider_taps(source: _Source, corner: _Run, down: float, across: float) -> tuple[Layout, int, Where, int]:
    """For `sample_at`: the pixels that it may use, the first of them, the place and the method.

    A wide kernel stays in its scan, or its join.
    """
    (i, j, line), (height, width), (length, _, method) = corner, source.wary.shape, source.rules
    first, last, snap = 0, height - 1, 2.0**20  # snapped, so that adding the window's origin is exact
    if line == length - 1:
        first, last = i, i + 1
    elif length:
        first, last = max(i - line, 0), min(i - line + length - 1, last)
    where = i - first + np.floor(down * snap + 0.5) / snap, j + np.floor(across * snap + 0.5) / snap, 1.0, 1.0
    method = min(method, BILINEAR) if source.wary[i, j] else method
    return (0, 0, last + 1 - first, width, width, 0), first * width, where, method
