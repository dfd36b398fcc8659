"""Having workers pack and compress whole planes, and settling the nodata value from what they saw."""

import math
import uuid
from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from itertools import product
from typing import NamedTuple, Protocol, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import DataNode, List, Task, TaskRef

from geonorm_dask.core.cluster import stage
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.scheduling.jobs import Job, Upstream
from geonorm_dask.core.scheduling.regions import Plane, Region, plan_regions
from geonorm_dask.core.scheduling.running import run_bundles, thread_count
from geonorm_dask.io.writers.progress import Advance
from geonorm_dask.io.writers.storage import Storage, Survey

Piece = TypeVar("Piece")
Product = TypeVar("Product", covariant=True)
#: A group of planes, and a row and a column of blocks.
Place = tuple[int, int, int]

#: Stored bytes that one job may make, if they come back compressed and if they come back plain.
JOB_BYTES, PLAIN_BYTES = 128 * 2**20, 32 * 2**20


class Packed(NamedTuple):
    """A block's stored numbers, as (plane, row, column). `fill` is None if none of them is missing."""

    numbers: np.ndarray
    fill: np.generic | None
    empty: bool


class Encoder(Protocol[Piece, Product]):
    """What a format does on a worker: with each block of a job, and then with all of them. It is pickled."""

    def block(self, packed: Packed, place: Place) -> Piece: ...

    def job(self, pieces: dict[Place, Piece], region: Region) -> Product: ...


class Plain:
    """For the formats that only the calling process can write: each block comes back as its stored numbers."""

    def block(self, packed: Packed, place: Place) -> np.ndarray:
        return np.asarray(packed.numbers[0])

    def job(self, pieces: dict[Place, np.ndarray], region: Region) -> dict[Place, np.ndarray]:
        return pieces


class Planes:
    """The planes of some arrays of one size, each with its storage, in groups that are encoded together."""

    def __init__(
        self, arrays: Sequence[da.Array], storages: Sequence[Storage], together: bool, most_bytes: int = JOB_BYTES
    ) -> None:
        arrays = [_aligned(array) for array in arrays]
        planes = [(array.name, *index) for array in arrays for index in np.ndindex(array.shape[:-2])]
        self._groups: list[Sequence[Plane]] = [planes] if together else [[plane] for plane in planes]
        self._upstream = Upstream.of(arrays)
        self._shape, size = arrays[0].shape[-2:], len(self._groups[0])
        most_blocks = most_bytes // (BLOCK_SIDE**2 * size * storages[0].dtype.itemsize)
        self.plan = plan_regions(self._upstream, self._groups, arrays[0].numblocks[-2:], most_blocks, thread_count())
        #: With the nodata value, once `encode` has ended.
        self.storages, self.clipped = list(storages), 0

    def encode(
        self, encoder: Encoder[Piece, Product], advance: Advance, implied: int | None = None
    ) -> AbstractContextManager[Iterator[Product]]:
        """Computes, and leaves nothing running. A region may come again, and its later product then counts.

        Integers that have no nodata value are written with the likeliest one. Only if a valid pixel turns out to have
        that value are the regions which it affects made again. `implied` is as in `Survey.with_fill`.
        """
        return closing(self._products(encoder, advance, implied))

    def _products(self, encoder: Encoder[Piece, Product], advance: Advance, implied: int | None) -> Generator[Product]:
        surveys = {}
        for region, (made, survey) in self._run(encoder, self.plan.regions):
            surveys[region] = survey
            advance(self._pixels(region))
            yield made
        whole = Survey.of(surveys.values())
        self.clipped = whole.clipped
        guessed, self.storages = self.storages[0], [whole.with_fill(storage, implied) for storage in self.storages]
        if (
            guessed.fill is None
            and (fill := self.storages[0].fill) is not None
            and whole.missing
            and whole.uses(guessed.likely_fill)
        ):
            # An overview's means could fall on a value that is not at an end of the range.
            at_end = fill in (np.iinfo(guessed.dtype).min, np.iinfo(guessed.dtype).max)
            again = [region for region, survey in surveys.items() if survey.missing or survey.uses(fill) or not at_end]
            yield from (made for _, (made, _) in self._run(encoder, again))

    def _pixels(self, region: Region) -> int:
        sides = (
            min(part.stop * BLOCK_SIDE, size) - part.start * BLOCK_SIDE
            for part, size in zip(region[1:], self._shape, strict=True)
        )
        return len(region.groups) * len(self._groups[0]) * math.prod(sides)

    def _run(
        self, encoder: Encoder[Piece, Product], regions: list[Region]
    ) -> Iterator[tuple[Region, tuple[Product, Survey]]]:
        name = f"save-{uuid.uuid4().hex}"
        jobs = (self._job(encoder, region, (name, number)) for number, region in enumerate(regions))
        bundles = (self._upstream.bundle(job, self.plan.whole) for job in jobs)
        with stage("save"), closing(run_bundles(self._upstream, bundles)) as outcomes:
            for key, result in outcomes:
                yield regions[key[1]], result

    def _job(self, encoder: Encoder[Piece, Product], region: Region, key: tuple[str, int]) -> Job:
        # A block of each group in turn, since their planes may come of one read.
        places = [(group, row, column) for row, column, group in product(region.rows, region.columns, region.groups)]
        tasks: dict[object, Task] = {}
        for group, row, column in places:
            size = len(planes := self._groups[group])
            blocks = List(*(TaskRef((*plane, row, column)) for plane in planes))
            work = DataNode(None, (encoder, self.storages[group * size : (group + 1) * size], (group, row, column)))
            own = (*key, group, row, column)
            tasks[own] = Task(own, _encode_block, blocks, work)
        work = DataNode(None, (encoder, places, region))
        return Job(key, tasks | {key: Task(key, _finish_job, List(*map(TaskRef, tasks)), work)})


def planes_of(bands: Sequence[xr.DataArray]) -> list[tuple[xr.DataArray, tuple[int, ...]]]:
    """Each plane's band and its index there, in the order of `Planes`."""
    return [(band, index) for band in bands for index in np.ndindex(band.shape[:-2])]


def _aligned(array: da.Array) -> da.Array:
    # Not "p2p": its barrier would tie every job to all the others.
    return array.rechunk((1,) * (array.ndim - 2) + (BLOCK_SIDE, BLOCK_SIDE), method="tasks")


def _encode_block(
    blocks: list[np.ndarray], work: tuple[Encoder[Piece, Product], list[Storage], Place]
) -> tuple[Piece, Survey]:
    encoder, storages, place = work
    numbers, surveys = np.empty((len(blocks), *blocks[0].shape[-2:]), storages[0].dtype), []
    for block, storage, plane in zip(blocks, storages, numbers, strict=True):
        surveys.append(storage.pack(np.reshape(block, plane.shape), plane))
    survey, first = Survey.of(surveys), storages[0]
    fill = first.fill if first.fill is not None else first.likely_fill if survey.missing else None
    return encoder.block(Packed(numbers, fill, survey.missing == numbers.size), place), survey


def _finish_job(
    blocks: list[tuple[Piece, Survey]], work: tuple[Encoder[Piece, Product], list[Place], Region]
) -> tuple[Product, Survey]:
    encoder, places, region = work
    pieces = {place: piece for place, (piece, _) in zip(places, blocks, strict=True)}
    return encoder.job(pieces, region), Survey.of(survey for _, survey in blocks)
