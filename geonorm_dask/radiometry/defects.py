"""Lines that no correction can save, found from the survey's tables."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from geonorm_dask.core.compiling import helper, kernel
from geonorm_dask.radiometry.survey import Tables

#: The bits of the quality mask.
FLAGS = {"dead": 1, "stuck": 2, "noisy": 4, "lost": 8, "impulse": 16, "interpolated": 32}

# A thicker band of missing lines is taken for the image's own outline.
_THICKEST_LOSS = 32
_SHORTEST_LOSS = 96
_LEAST_CELLS = 12
_DEAD_RESPONSE = 0.25
# Noise this many times the neighbours' texture, in variance, is worse than interpolating.
_NOISY_RATIO = 5.0


class Defect(NamedTuple):
    """Samples from `start` up to `stop`. Of a lost or stuck line only those count that are nodata or `value`."""

    direction: str
    line: int
    kind: str
    start: int
    stop: int
    value: float = np.nan


def find_defects(tables: Tables, samples: int, span: float) -> list[Defect]:
    """`span` is the image's range of brightness. A flat line is called lost here: its detector is not yet known."""
    direction, cell = tables.layout.direction, tables.cell
    found = []
    blank = _blank_cells(tables.level, tables.texture, 0.05 * span)
    for line in np.flatnonzero(blank.sum(axis=1) * cell >= min(_SHORTEST_LOSS, samples // 2)).tolist():
        for first, last, value in _losses(blank[line], tables.level[line], tables.texture[line]):
            if blank[line, first:last].sum() * cell >= min(_SHORTEST_LOSS, samples // 2):
                start, stop = max(first - 1, 0) * cell, min((last + 1) * cell, samples)
                found.append(Defect(direction, line, "lost", start, stop, value))
    usable = np.ones(len(blank), bool)
    usable[[defect.line for defect in found]] = False
    lines = np.flatnonzero(usable)
    dead = _dead(tables.level[usable])
    for kind, marked in (("dead", dead), ("noisy", _noisy(tables.texture[usable]) & ~dead)):
        found += [Defect(direction, line, kind, 0, samples) for line in lines[marked].tolist()]
    return found


def _losses(blank: np.ndarray, level: np.ndarray, texture: np.ndarray) -> list[tuple[int, int, float]]:
    """Each stretch of cells that holds one value, or none, and has a blank cell."""
    losses = []
    for value in np.unique(level[blank]).tolist():
        same = np.isnan(texture) if np.isnan(value) else (level == value) & ~(texture > 0)
        losses += [(part.start, part.stop, value) for (part,) in ndimage.find_objects(ndimage.label(same)[0])]
    return losses


@kernel
def _blank_cells(level: np.ndarray, texture: np.ndarray, contrast: float) -> np.ndarray:
    """Cells that are missing, or flat and unlike their surroundings, in a thin band between cells that are not."""
    lines, cells = level.shape
    blank, began = np.zeros((lines, cells), np.bool_), np.zeros(cells, np.int64)
    for line in range(1, lines):
        for cell in range(cells):
            value, first = level[line - 1, cell], began[cell]
            flat, missing = texture[line - 1, cell] == 0, np.isnan(value)
            goes_on = (
                np.isnan(level[line, cell]) if missing else level[line, cell] == value and texture[line, cell] == 0
            )
            if (flat or missing) and goes_on:
                continue
            began[cell] = line
            if (flat or missing) and line - first <= _THICKEST_LOSS:
                before, after = level[first - 1 if first else line, cell], level[line, cell]
                apart = min(abs(value - before), abs(value - after)) > contrast
                busy = min(texture[first - 1 if first else line, cell], texture[line, cell]) > contrast**2 / 25
                # Missing lines at the image's edge have nothing beyond them, and are its outline.
                if np.isfinite(before + after) and (
                    first > 0 if missing else (apart or busy) and first + 2 > line - first
                ):
                    blank[first:line, cell] = True
    return blank


@kernel
def _dead(level: np.ndarray) -> np.ndarray:
    """Lines that hardly follow the swings of brightness on which some line before and some line after agree."""
    lines, cells = level.shape
    dead, swing = np.zeros(lines, np.bool_), np.zeros(lines)
    for line in range(lines):
        swing[line] = _swing(level[line], level[line], level[line])[0]
    for line in range(1, lines - 1):
        for before in range(max(line - 3, 0), line):
            for after in range(line + 1, min(line + 4, lines)):
                if swing[line] < 2 * _DEAD_RESPONSE * min(swing[before], swing[after]):
                    own, shared, apart, broad = _swing(level[line], level[before], level[after])
                    dead[line] |= broad and own < _DEAD_RESPONSE * shared and apart < 0.7 * shared
    return dead


@helper
def _swing(own: np.ndarray, before: np.ndarray, after: np.ndarray) -> tuple[float, float, float, bool]:
    """Mean deviations of a line, of its neighbours' mean and of their difference, and whether many cells make them."""
    count = first = second = third = 0.0
    for cell in range(len(own)):
        if np.isfinite(own[cell] + before[cell] + after[cell]):
            count, first, second, third = count + 1, first + own[cell], second + before[cell], third + after[cell]
    alone = shared = apart = squares = 0.0
    for cell in range(len(own)):
        if np.isfinite(own[cell] + before[cell] + after[cell]):
            a, b = before[cell] - second / count, after[cell] - third / count
            alone, shared, apart = alone + abs(own[cell] - first / count), shared + abs(a + b) / 2, apart + abs(a - b)
            squares += (a + b) ** 2 / 4
    return alone / count, shared / count, apart / count, count >= _LEAST_CELLS and shared**2 > 0.35 * count * squares


def _noisy(texture: np.ndarray) -> np.ndarray:
    """Lines that are much rougher than the calmer neighbours on both sides, in most of their cells."""
    if len(texture) < 8:
        return np.zeros(len(texture), bool)
    padded = np.pad(texture, ((3, 3), (0, 0)), mode="reflect")
    calmest = np.fmin(np.fmin(padded[:-2], padded[1:-1]), padded[2:])
    around = np.maximum(calmest[:-4], calmest[4:])
    judged = (around > 0) & (texture > 0)
    rough = judged & (texture > _NOISY_RATIO * around)
    return np.asarray((judged.sum(axis=1) >= _LEAST_CELLS) & (rough.sum(axis=1) > 0.6 * judged.sum(axis=1)))
