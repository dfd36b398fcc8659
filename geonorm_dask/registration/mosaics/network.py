"""Block adjustment: a smooth field over each scene, from what their differences must be where they overlap.

A field is a level, two slopes and a local part. Each has a prior, so that beyond its overlaps a scene returns to what
it was. One sparse system holds all scenes, so errors do not chain.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.splines import knot_count, spline_matrix
from geonorm_dask.geometry.correction import Surface

#: In a link, the mosaic itself, which does not change.
MOSAIC = -1

_MOST_KNOTS = 60_000
_TINY = 1e-7


@dataclass(frozen=True, eq=False)
class Node:
    """The sigmas of a field's `level`, of its `slope` from the middle to an edge, and of its `local` part.

    That part has knots `spacing` pixels apart, is alike over `reach` pixels, and is the smoother the higher `order`.
    """

    window: Window
    level: float = 0.0
    slope: float = 0.0
    local: float = 0.0
    spacing: float = 64.0
    reach: float = 128.0
    order: int = 2

    @cached_property
    def counts(self) -> tuple[int, int]:
        down, across = (knot_count(size, self.spacing) if self.local else 0 for size in self.window.shape)
        return down, across

    @property
    def size(self) -> int:
        return 3 + self.counts[0] * self.counts[1]

    @property
    def knots(self) -> np.ndarray:
        """Their places: (row or column, down, across)."""
        return np.asarray((np.indices(self.counts) - 1) * self.spacing + np.reshape(self.window[::2], (2, 1, 1)))

    def plane(self, places: np.ndarray) -> np.ndarray:
        return np.column_stack([(places - self.window[::2]) / self.window.shape * 2 - 1, np.ones(len(places))])

    def design(self, places: np.ndarray) -> sparse.csr_array:
        parts = [sparse.csr_array(self.plane(places))]
        if self.local:
            parts.append(spline_matrix(tuple((places - self.window[::2]).T), self.window.shape, self.spacing))
        return sparse.csr_array(sparse.hstack(parts))

    def precision(self) -> sparse.sparray:
        plane = sparse.diags_array(np.maximum([self.slope, self.slope, self.level], _TINY) ** -2.0)
        if not self.local:
            return plane
        steps = [sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)) for size in self.counts[::-1]]
        level, laplacian = (self.spacing / self.reach) ** 2, sparse.kronsum(*(step.T @ step for step in steps))
        spectrum = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in self.counts)) + level
        root = sparse.csr_array(laplacian + level * sparse.eye_array(laplacian.shape[0]))
        scale = np.mean(spectrum**-self.order) / self.local**2
        return sparse.block_diag([plane, scale * sparse.linalg.matrix_power(root, self.order)])


class Link(NamedTuple):
    """The `first` scene's field `here`, less the `second` one's `there`, should be `values`: a column for each part."""

    first: int
    second: int
    here: np.ndarray
    there: np.ndarray
    values: np.ndarray
    sigmas: np.ndarray


@dataclass(frozen=True, eq=False)
class Field:
    node: Node
    values: np.ndarray

    @cached_property
    def local(self) -> Surface | None:
        if not self.node.local:
            return None
        knots = np.ascontiguousarray(self.values[3:].T).reshape(-1, *self.node.counts)
        return Surface(knots, (self.node.window.top, self.node.window.left), self.node.spacing)

    @property
    def affine(self) -> np.ndarray:
        """For each part: its slopes down and right for a pixel, and its value at the grid's corner."""
        slopes = self.values[:2].T * 2 / self.node.window.shape
        return np.column_stack([slopes, self.values[2] - self.values[:2].sum(axis=0) - slopes @ self.node.window[::2]])

    def at(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(self.node.design(places) @ self.values)

    def on_axes(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(part, row, column). Each value has the same bits whatever else is asked for with it."""
        down, right, level = self.affine.T[:, :, None, None]
        found = down * rows[:, None] + right * columns + level
        if self.local:
            first, second = (
                spline_matrix((axis - start,), (size,), self.node.spacing)
                for axis, start, size in zip((rows, columns), self.local.origin, self.node.window.shape, strict=True)
            )
            found += np.array([(second @ (first @ knots).T).T for knots in self.local.knots])
        return np.asarray(found)


def spacing_for(windows: Sequence[Window], least: float, most_each: int) -> list[float]:
    """Knots are no closer than `least`, and few enough for each scene and for all."""
    most = min(most_each, max(_MOST_KNOTS // len(windows), 25))
    return [max(least, float(np.sqrt(window.size / most))) for window in windows]


def adjust(nodes: Sequence[Node], links: Sequence[Link], turns: int = 3) -> tuple[list[Field], list[np.ndarray]]:
    """Also what each link still misses by. It is robust, and trusts or distrusts all parts of a value alike."""
    starts = np.cumsum([0, *(node.size for node in nodes)])

    def columns(number: int, places: np.ndarray) -> sparse.csr_array:
        if number == MOSAIC:
            return sparse.csr_array((len(places), starts[-1]))
        own = nodes[number].design(places)
        return sparse.csr_array((own.data, own.indices + starts[number], own.indptr), (len(places), starts[-1]))

    design = sparse.vstack([columns(link.first, link.here) - columns(link.second, link.there) for link in links], "csr")
    values, sigmas = (np.concatenate([getattr(link, name) for link in links]) for name in ("values", "sigmas"))
    prior, trust = sparse.block_diag([node.precision() for node in nodes]), np.ones(len(values))
    ends = np.cumsum([len(link.values) for link in links])[:-1]
    for _ in range(turns):
        weighted = design.T @ sparse.diags_array(trust / sigmas**2)
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        solution = splu(sparse.csc_array(weighted @ design + prior), **options).solve(weighted @ values)
        misses = np.split(values - design @ solution, ends)
        trust = np.concatenate([_trust(part / link.sigmas[:, None]) for part, link in zip(misses, links, strict=True)])
    return [Field(node, part) for node, part in zip(nodes, np.split(solution, starts[1:-1]), strict=True)], misses


def _trust(misses: np.ndarray) -> np.ndarray:
    squares = np.mean(misses**2, axis=1)
    return np.asarray((1 + squares / (12 * np.median(squares) + 1e-12)) ** -2)
