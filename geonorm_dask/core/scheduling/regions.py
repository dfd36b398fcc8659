"""Cutting an image's blocks into regions, one for each job."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from geonorm_dask.core.scheduling.jobs import Key, Upstream
from geonorm_dask.core.scheduling.running import JOBS_PER_THREAD

#: A plane's blocks are the keys (*plane, row, column).
Plane = tuple[Key, ...]

# Blocks of a region. Fewer than the least would read most of their source twice.
_MOST_BLOCKS, _LEAST_BLOCKS = 16, 4
# Source blocks that one job may read, one after another.
_MOST_READS = 400


class Region(NamedTuple):
    """Some groups of planes, and rows and columns of blocks."""

    groups: range
    rows: range
    columns: range


class Plan(NamedTuple):
    """`size` is a region's rows and columns, both powers of two. If jobs are `whole`, they read their own blocks."""

    regions: list[Region]
    size: tuple[int, int]
    whole: bool


def plan_regions(
    upstream: Upstream, groups: Sequence[Sequence[Plane]], blocks: tuple[int, int], most: int, threads: int
) -> Plan:
    """The regions that read least for what they make, among those that keep the threads busy.

    So regions are wide over a file in strips, and deep over one whose bands are interleaved. The planes of a group
    stay in one job, and a job has up to the `most` blocks of groups.
    """
    extent = (len(groups), *blocks)

    def keys(region: Region) -> list[Key]:
        places = list(product(region.rows, region.columns))
        return [(*plane, *place) for group in region.groups for plane in groups[group] for place in places]

    costs: dict[tuple[int, int, int], float] = {}
    for size in _sizes(extent, most):
        counts = [math.ceil(whole / part) for whole, part in zip(extent, size, strict=True)]
        if math.prod(counts) < (JOBS_PER_THREAD if math.prod(size) > _LEAST_BLOCKS else 1) * threads > 1:
            continue
        # Samples on a diagonal, since the middle alone may be empty.
        samples = {_region(extent, size, [int(count * share) for count in counts]) for share in (0.3, 0.5, 0.7)}
        reads = [upstream.reads(keys(region)) for region in samples]
        if max(reads) <= _MOST_READS:
            costs[size] = (sum(reads) + len(reads)) / sum(math.prod(map(len, region)) for region in samples)
    size = min(costs, key=lambda size: (round(costs[size], 1), abs(math.log(size[1] / size[2]))), default=(1, 1, 1))
    return Plan(_regions(extent, size), size[1:], bool(costs))


def _sizes(extent: tuple[int, int, int], most: int) -> list[tuple[int, int, int]]:
    powers = [[2**power for power in range(8) if 2**power < 2 * whole] for whole in extent]
    return [
        (depth, rows, columns)
        for depth, rows, columns in product(*powers)
        if min(_LEAST_BLOCKS, math.prod(extent)) <= depth * rows * columns
        and rows * columns <= _MOST_BLOCKS
        and depth * rows * columns <= max(most, _LEAST_BLOCKS)
    ]


def _region(extent: Sequence[int], size: Sequence[int], index: Sequence[int]) -> Region:
    return Region(
        *(range(n * part, min((n + 1) * part, whole)) for whole, part, n in zip(extent, size, index, strict=True))
    )


def _regions(extent: Sequence[int], size: Sequence[int]) -> list[Region]:
    counts = (range(math.ceil(whole / part)) for whole, part in zip(extent, size, strict=True))
    return [_region(extent, size, index) for index in product(*counts)]
