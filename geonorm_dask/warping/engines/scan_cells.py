"""Approximating a scanner's inverse by cells, each with 5 x 5 exact nodes for every look that sees it.

As in `lattice`, cells are anchored to the output and judged by their own nodes, so chunking cannot change them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import kernel
from geonorm_dask.geometry.sensors.scanner import rays as scan_rays
from geonorm_dask.geometry.sensors.scanner.view import ScanView
from geonorm_dask.warping.engines.lattice import (
    EXACT_SIZE,
    NODES,
    RING,
    TOLERANCE,
    parabola_error,
    quarters,
    root_corners,
    root_size,
)

#: From output rows and columns to Earth-fixed points, or NaN.
Points = Callable[[np.ndarray, np.ndarray], np.ndarray]

_UNSEEN, _SMOOTH, _ROUGH = range(3)


class ScanCells(NamedTuple):
    """Cell k owns the looks from `starts[k]` to `starts[k + 1]`."""

    corners: np.ndarray
    size: int
    starts: np.ndarray
    lines: np.ndarray  # (looks,): the look's first detector among all the frame's
    nodes: np.ndarray  # (looks, 2, 5, 5): element and sample


@dataclass(frozen=True)
class ScanLattice:
    """`scale` is source pixels per output pixel. `hidden_too` keeps the points that the Earth hides."""

    view: ScanView
    output_shape: tuple[int, int]
    scale: float
    hidden_too: bool = False

    @property
    def size(self) -> int:
        """Of the largest cells. Each scan in a cell costs a row of work, so thin scans get small ones."""
        thick = self.view.transposed or self.view.group.elements >= 32
        spacing = min(self.view.roughness.spacing / self.scale, 32 if thick else 16)
        return root_size(spacing, self.output_shape)

    def levels(self, tile: Window, points: Points, size: int) -> list[ScanCells]:
        corners, found = root_corners(tile, size), []
        while len(corners):
            ground, counts = _points_at(corners, size * NODES, points)
            if size > EXACT_SIZE:  # a cell that is partly off the Earth will be split whatever sees it
                ground[counts < 25] = np.nan
            looks, nodes = self._cover(ground, 0.0 if size == EXACT_SIZE else 0.05)
            verdicts = _judge(looks[:, 0].copy(), nodes, counts, size == EXACT_SIZE, self.hidden_too)
            if size > EXACT_SIZE and (blind := counts == 0).any():
                # The limb can bulge into a cell between two nodes; then points just outside it are valid.
                verdicts[blind] = np.where(_points_at(corners[blind], size * RING, points)[1] > 0, _ROUGH, _UNSEEN)
            kept = verdicts[looks[:, 0]] == _SMOOTH
            starts = np.append(np.searchsorted(looks[kept, 0], np.flatnonzero(verdicts == _SMOOTH)), kept.sum())
            found.append(
                ScanCells(corners[verdicts == _SMOOTH], size, starts, self._lines(looks[kept]), nodes[kept, :2].copy())
            )
            size //= 2
            corners = quarters(corners[verdicts == _ROUGH], size, tile)
        return found

    def _cover(self, ground: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
        looks, nodes = scan_rays.cover(self.view.acquisition.tables, self.view.detectors, ground, slack)
        return looks, nodes.reshape(-1, 3, 5, 5)

    def _lines(self, looks: np.ndarray) -> np.ndarray:
        return np.asarray((looks[:, 1] * len(self.view.group.arrays) + looks[:, 2]) * self.view.group.elements)

    def extents(self, strip: Window, points: Points, size: int) -> tuple[np.ndarray, np.ndarray]:
        """For planning: the cell of each look in a strip of the output, and the detectors and samples that it needs."""
        corners = root_corners(strip, size)
        # The nodes reach beyond the cell, so that some are on the Earth if any of its pixels are.
        ground, counts = _points_at(corners, size * (1.5 * NODES - 0.25), points)
        looks, nodes = self._cover(ground, 0.1)
        seen = np.isfinite(nodes[:, 0]).any(axis=(1, 2)) & (nodes[:, 2].any(axis=(1, 2)) | self.hidden_too)
        looks, nodes = looks[seen], nodes[seen].reshape(-1, 3, 25)[:, :2]
        low, high = np.nanmin(nodes, axis=2), np.nanmax(nodes, axis=2)
        margin = (
            8 + 2 * self.view.roughness.reach + np.where(counts[looks[:, 0]] < 25, 0.6 * size * self.scale, 0)[:, None]
        )
        low, high = low - margin, high + margin
        lines, last = self._lines(looks), self.view.group.elements - 1
        boxes = np.stack(
            [lines + low[:, 0].clip(0, last), lines + high[:, 0].clip(0, last), low[:, 1], high[:, 1]], axis=1
        )
        return corners[looks[:, 0]], boxes


def _points_at(corners: np.ndarray, offsets: np.ndarray, points: Points) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (np.add.outer(corners[:, axis], offsets[axis].ravel()) for axis in (0, 1))
    ground = np.array(points(rows.ravel(), columns.ravel()).reshape(*rows.shape, 3), order="C")
    return ground, np.isfinite(ground[..., 0]).sum(axis=1)


@kernel
def _judge(cells: np.ndarray, nodes: np.ndarray, counts: np.ndarray, exact: bool, hidden_too: bool) -> np.ndarray:
    """Each cell's verdict. Nodes that the Earth hides become NaN."""
    verdicts = np.full(len(counts), _UNSEEN)
    for cell in range(0 if exact else len(counts)):
        verdicts[cell] = _ROUGH if 0 < counts[cell] < 25 else _UNSEEN
    for look in range(len(cells)):
        valid = 0
        for i in range(5):
            for j in range(5):
                if np.isfinite(nodes[look, 0, i, j]) and (hidden_too or nodes[look, 2, i, j] == 1):
                    valid += 1
                else:
                    nodes[look, 0, i, j], nodes[look, 1, i, j] = np.nan, np.nan
        if valid:
            smooth = exact or (valid == 25 and parabola_error(nodes[look]) <= TOLERANCE)
            verdicts[cells[look]] = max(verdicts[cells[look]], _SMOOTH if smooth else _ROUGH)
    return verdicts
