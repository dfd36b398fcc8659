"""On a worker: blocks into the chunks of a Zarr array. One block is one chunk, so no chunk has two writers."""

import os
from dataclasses import dataclass
from pathlib import Path

import numcodecs
import numpy as np

from geonorm_dask.core.scheduling.regions import Region
from geonorm_dask.io.remote.store_files import Stored
from geonorm_dask.io.remote.store_upload import RemoteDraft
from geonorm_dask.io.writers.encoding import Packed, Place

# xarray's default is Blosc, which most builds of GDAL lack.
CODEC = numcodecs.Zstd(1)

#: By each chunk's key in the store: what was written, or else its content, for the caller to write.
Chunks = dict[str, Stored | bytes]


@dataclass(frozen=True)
class ChunkEncoder:
    """`prefixes` begin the keys of each plane's chunks, such as "red/0."."""

    store: Path | RemoteDraft
    prefixes: tuple[str, ...]
    shape: tuple[int, int]

    def block(self, packed: Packed, place: Place) -> Chunks:
        if packed.empty:  # a chunk that is absent is all nodata
            return {}
        numbers = packed.numbers[0].astype(packed.numbers.dtype.newbyteorder("<"), copy=False)
        if numbers.shape != self.shape:
            numbers = np.pad(
                numbers, [(0, whole - size) for whole, size in zip(self.shape, numbers.shape, strict=True)]
            )
        key, content = f"{self.prefixes[place[0]]}{place[1]}.{place[2]}", CODEC.encode(numbers)
        return {key: self._written(key, content) or bytes(content)}

    def _written(self, key: str, content: bytes) -> Stored | None:
        if isinstance(self.store, RemoteDraft):
            return self.store.offer(key, bytes(content))
        try:
            return write_chunk(self.store / key, content)
        except FileNotFoundError:  # this worker does not see the disk
            return None

    def job(self, pieces: dict[Place, Chunks], region: Region) -> Chunks:
        return {key: value for piece in pieces.values() for key, value in piece.items()}


def write_chunk(path: Path, content: bytes) -> Stored:
    """Under a name of its own first: a worker that was given up for dead may still be writing the same chunk."""
    aside = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    aside.write_bytes(content)
    aside.replace(path)
    return Stored(len(content))
