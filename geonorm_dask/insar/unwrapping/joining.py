"""The tiles reconciled: each piece of each tile gets its whole cycles and its component, from the overlaps."""

from collections import defaultdict
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from geonorm_dask.core.blocks import Window, grown
from geonorm_dask.core.voids import nearest_filled
from geonorm_dask.insar.unwrapping.default import BLOCK
from geonorm_dask.insar.unwrapping.flows import TURN
from geonorm_dask.insar.unwrapping.tile import Recipe, Tile, unwrap_tile

SIDE, _HALO, _SEAM = 1280, 64, 8


class Survey(NamedTuple):
    """What the joining needs of a tile. `whole` is kept only for a small scene, to spare unwrapping it again."""

    seams: list[tuple[Window, Tile]]
    sums: np.ndarray  # for each piece, the products of (1, row, column, height, residual) over its own pixels
    whole: Tile | None


class Joined(NamedTuple):
    """For each tile and piece its cycles and component; and what is left of the trend, with a constant first."""

    cycles: list[np.ndarray]
    components: list[np.ndarray]
    terms: np.ndarray
    share: float


def layout(shape: tuple[int, ...]) -> list[list[Window]]:
    """Tiles of about one size, whose edges suit the filter's patches and the blocks of the cuts."""
    edges = [np.linspace(0, size, -(-size // SIDE) + 1) for size in shape]
    rows, columns = ([*(int(edge) // BLOCK * BLOCK for edge in part[:-1]), int(part[-1])] for part in edges)
    return [[Window(*down, *across) for across in pairwise(columns)] for down in pairwise(rows)]


def with_halo(core: Window, shape: tuple[int, ...]) -> Window:
    return grown(core, _HALO).intersection(Window.whole(shape))


def survey(inputs: np.ndarray, core: Window, window: Window, recipe: Recipe, keep: bool) -> Survey:
    tile, inner = unwrap_tile(inputs, window, recipe), core.within(window)
    edges = [core._replace(top=row - _SEAM, bottom=row + _SEAM) for row in core[:2] if window.top < row < window.bottom]
    edges += [
        core._replace(left=end - _SEAM, right=end + _SEAM) for end in core[2:] if window.left < end < window.right
    ]
    seams = [(edge, Tile(*(part[edge.within(window)].copy() for part in tile))) for edge in edges]
    known, count = np.isfinite(tile.residual[inner]), tile.pieces.max() + 1
    rows, columns = np.nonzero(known)
    terms = (
        np.ones(len(rows)),
        rows + core.top,
        columns + core.left,
        nearest_filled(inputs[2])[inner][known],
        tile.residual[inner][known],
    )
    pieces, sums = tile.pieces[inner][known].astype(np.intp), np.zeros((count, 5, 5))
    for i, j in zip(*np.triu_indices(5), strict=True) if recipe.trend else ((0, 0), (0, 4)):
        sums[:, i, j] = sums[:, j, i] = np.bincount(pieces, np.multiply(terms[i], terms[j], dtype=float), count)
    return Survey(seams, sums, tile if keep else None)


def _votes(surveys: list[Survey], firsts: np.ndarray) -> list[tuple[float, int, int, int, bool]]:
    """Rows of a weight, two pieces, the cycles by which the second is lower, and whether they are one area."""
    shared, votes = defaultdict(list), []
    for first, item in zip(firsts, surveys, strict=False):
        for edge, tile in item.seams:
            shared[edge].append((first, tile))
        # A tile's own flows say how its pieces stand to each other, but any shared ground says it better.
        main = int(item.sums[:, 0, 0].argmax())
        votes += [
            (0.5 - 1 / (2 + size), first + main, first + piece, 0, False)
            for piece, size in enumerate(item.sums[:, 0, 0])
        ]
    for (first, ours), (second, theirs) in (pair for sides in shared.values() for pair in combinations(sides, 2)):
        known = np.isfinite(apart := np.rint((ours.residual - theirs.residual) / TURN))
        rows, counts = np.unique(
            np.array([ours.pieces[known], theirs.pieces[known], apart[known]], np.int64), axis=1, return_counts=True
        )
        for (one, other, cycles), count in zip(rows.T.tolist(), counts.tolist(), strict=True):
            sound = one > 0 and other > 0
            votes.append((count if sound else 1e-6 * count, first + one, second + other, cycles, sound))
    return sorted(votes, reverse=True)


def join(surveys: list[Survey], by_dem: bool) -> Joined:
    """Along the tree of the strongest votes. Pieces that share no ground with the rest are levelled apart."""
    firsts = np.cumsum([0, *(len(item.sums) for item in surveys)])
    sums, cycles = np.concatenate([item.sums for item in surveys]), np.zeros(firsts[-1], np.int64)
    groups, areas = DisjointSet(range(len(sums))), DisjointSet(range(len(sums)))
    for _, one, other, apart, sound in _votes(surveys, firsts):
        if not groups.connected(one, other):
            smaller, sign = (other, 1) if groups.subset_size(other) <= groups.subset_size(one) else (one, -1)
            cycles[list(groups.subset(smaller))] += sign * (cycles[one] + apart - cycles[other])
            groups.merge(one, other)
        if sound and cycles[other] - cycles[one] == apart:
            areas.merge(one, other)
    sizes, trusted = sums[:, 0, 0], ~np.isin(np.arange(len(sums)), firsts)
    for members in map(list, groups.subsets()):
        mean = (sums[members, 0, 4] / TURN + cycles[members] * sizes[members]).sum() / max(sizes[members].sum(), 1)
        cycles[members] -= round(mean)
    owners = np.array([areas[piece] for piece in range(len(sums))])
    totals = np.bincount(owners, sizes * trusted, len(sums))
    components = (np.argsort(np.argsort(-totals, kind="stable")) + 1)[owners] * trusted
    terms = _trend_left(sums[trusted], cycles[trusted]) if by_dem else np.zeros(4)
    share = float(sizes[trusted].sum() / sizes.sum()) if sizes.any() else np.nan
    return Joined(np.split(cycles, firsts[1:-1]), np.split(components, firsts[1:-1]), terms, share)


def _trend_left(sums: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    normal = sums[:, :4, :4].sum(axis=0)
    pulls = sums[:, :4, 4].sum(axis=0) + float(TURN) * cycles @ sums[:, :4, 0]
    # On level ground the scale stays as it was: it takes some tens of metres of relief to move it.
    return np.linalg.solve(normal + np.diag([1e-9, 1e-9, 1e-9, 1e-9 + 100 * normal[0, 0]]), pulls)
