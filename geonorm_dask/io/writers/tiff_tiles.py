"""On a worker: blocks into the compressed tiles of a cloud-optimised GeoTIFF, with their share of its overviews."""

import struct
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from isal import isal_zlib
from xxhash import xxh3_64_intdigest

from geonorm_dask.core.compiling import inlined, kernel
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.scheduling.regions import Region
from geonorm_dask.io.writers.encoding import Packed, Place
from geonorm_dask.io.writers.spool import leave

TILE = 512
# ISA-L is twice as fast as libdeflate's fastest, for files 2 to 6% larger.
_EFFORT = 2


class Run(NamedTuple):
    """Tiles side by side, from the tile at `column` on. Each is framed as GDAL's layout wants it."""

    level: int
    group: int
    row: int
    column: int
    sizes: tuple[int, ...]
    checksum: int


class Rest(NamedTuple):
    """What is left of a region, too small to fill a tile: part of the first level that other regions share."""

    group: int
    top: int
    left: int
    numbers: np.ndarray


class Tiles(NamedTuple):
    """`content` holds the `runs` one after another, or names the file in the spool that does."""

    runs: list[Run]
    content: np.ndarray | str
    rests: list[Rest]


class _Part(NamedTuple):
    """Tiles by (level, row, column), and the numbers that are left for the next level."""

    tiles: dict[tuple[int, int, int], bytes]
    rest: np.ndarray
    fill: np.generic | None


def level_shapes(shape: tuple[int, int]) -> list[tuple[int, int]]:
    """Down to one tile. Readers stretch an overview over the image, so the nearest whole size places it best."""
    shapes = [shape]
    while max(shapes[-1]) > TILE:
        height, width = (max((size + (1 << len(shapes) - 1)) >> len(shapes), 1) for size in shape)
        shapes.append((height, width))
    return shapes


@dataclass(frozen=True)
class TileEncoder:
    """It is given blocks of the level `first`, and makes `count` levels. `shapes` are those of all levels."""

    shapes: tuple[tuple[int, int], ...]
    classes: bool
    first: int
    count: int
    #: Where a worker that sees the disk leaves its tiles, so that they need not travel.
    spool: Path | None = None

    def block(self, packed: Packed, place: Place) -> _Part:
        own = min(self.count, (BLOCK_SIDE // TILE).bit_length())
        return self._descend(packed, place[1] * BLOCK_SIDE, place[2] * BLOCK_SIDE, range(self.first, self.first + own))

    def job(self, pieces: dict[Place, _Part], region: Region) -> Tiles:
        own = min(self.count, (BLOCK_SIDE // TILE).bit_length())
        top, left = (part.start * BLOCK_SIDE >> own for part in region[1:])
        runs, contents, rests = [], [], []
        for group in region.groups:
            parts = [[pieces[group, row, column] for column in region.columns] for row in region.rows]
            fill = next((part.fill for line in parts for part in line if part.fill is not None), None)
            joined = Packed(np.block([[part.rest for part in line] for line in parts]), fill, False)
            last = self._descend(joined, top, left, range(self.first + own, self.first + self.count))
            if self.first + self.count < len(self.shapes):
                rests.append(Rest(group, top >> self.count - own, left >> self.count - own, last.rest))
            lines = defaultdict(list)
            for (level, row, column), tile in sorted(
                item for part in chain(*parts, [last]) for item in part.tiles.items()
            ):
                lines[level, row].append((column, tile))
            for (level, row), line in lines.items():
                contents.append(content := b"".join(tile for _, tile in line))
                sizes = tuple(len(tile) for _, tile in line)
                runs.append(Run(level, group, row, line[0][0], sizes, xxh3_64_intdigest(content)))
        if self.spool and (name := leave(self.spool, contents)):
            return Tiles(runs, name, rests)
        # As an array it travels beside the pickle, uncopied.
        return Tiles(runs, np.frombuffer(b"".join(contents), np.uint8), rests)

    def _descend(self, packed: Packed, top: int, left: int, levels: range) -> _Part:
        numbers, tiles = packed.numbers, {}
        for level in levels:
            # A level may end before the last, partial, pixel of its numbers.
            height, width = (
                min(size, whole - start)
                for size, whole, start in zip(numbers.shape[1:], self.shapes[level], (top, left), strict=True)
            )
            for row, column in np.ndindex(max(-(-height // TILE), 0), max(-(-width // TILE), 0)):
                part = numbers[:, row * TILE : (row + 1) * TILE, column * TILE : (column + 1) * TILE]
                tile = _blank(len(part), part[0, 0, 0].tobytes(), part.dtype) if packed.empty else compressed(part)
                tiles[level, top // TILE + row, left // TILE + column] = tile
            numbers, top, left = self._halved(numbers, packed, level), top // 2, left // 2
        return _Part(tiles, numbers, packed.fill)

    def _halved(self, numbers: np.ndarray, packed: Packed, level: int) -> np.ndarray:
        if packed.empty:
            return numbers[:, ::2, ::2]
        if self.classes:
            # The second of two pixels and the first, by turns, stay near the middle of what they stand for.
            rows, columns = (
                np.arange(1 - level % 2, size + size % 2, 2).clip(max=size - 1) for size in numbers.shape[1:]
            )
            return np.ascontiguousarray(numbers[:, rows[:, None], columns])
        result = np.empty((len(numbers), *((size + 1) // 2 for size in numbers.shape[1:])), numbers.dtype)
        fill, whole = numbers.dtype.type(packed.fill or 0), numbers.dtype.kind != "f"
        for plane, halved in zip(np.require(numbers, requirements=["C", "W"]), result, strict=True):
            _means(plane, fill, packed.fill is not None, whole, halved)
        return result


@kernel
def _means(plane: np.ndarray, fill: float, has_fill: bool, whole: bool, halved: np.ndarray) -> None:
    """Of the valid ones among each four. One that falls on the nodata value gives way to one of them."""
    last = plane.shape[1] - 1
    for i in range(len(halved)):
        upper, lower, line = plane[2 * i], plane[min(2 * i + 1, len(plane) - 1)], halved[i]
        pairs = plane.shape[1] // 2
        for j in range(pairs):
            line[j] = _mean(upper[2 * j], upper[2 * j + 1], lower[2 * j], lower[2 * j + 1], fill, has_fill, whole)
        if pairs < len(line):
            line[pairs] = _mean(upper[last], upper[last], lower[last], lower[last], fill, has_fill, whole)


@inlined
def _mean(a: float, b: float, c: float, d: float, fill: float, has_fill: bool, whole: bool) -> float:
    total, count, some = 0.0, 0.0, np.float64(fill)
    for number in (a, b, c, d):
        valid = (number == number) & ((number != fill) | (not has_fill))
        total += np.float64(number) if valid else 0.0
        count += 1.0 if valid else 0.0
        some = np.float64(number) if valid else some
    mean = np.rint(total / count) if whole else total / count
    return mean if (count > 0) & (mean != fill) else some


def compressed(numbers: np.ndarray) -> bytes:
    """One tile, between its length and a repeat of its last four bytes."""
    if numbers.shape[1:] != (TILE, TILE):
        numbers = np.pad(numbers, [(0, 0), *((0, TILE - size) for size in numbers.shape[1:])], "edge")
    content = isal_zlib.compress(_differences(numbers.transpose(1, 2, 0)).data, _EFFORT)
    return b"".join([struct.pack("<I", len(content)), content, content[-4:]])


def _differences(pixels: np.ndarray) -> np.ndarray:
    """TIFF's predictors: from pixel to pixel, of integers, or of floats' bytes in order of significance."""
    if pixels.dtype.kind == "f":
        digits = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("<")).view(np.uint8).reshape(*pixels.shape, -1)
        pixels = np.moveaxis(digits[..., ::-1], -1, 1).reshape(TILE, -1, pixels.shape[-1])
    result = np.empty(pixels.shape, pixels.dtype.newbyteorder("<"))
    # A plane at a time, so that NumPy's inner loop runs along the row.
    for plane, changes in zip(pixels.transpose(2, 0, 1), result.transpose(2, 0, 1), strict=True):
        changes[:, 0] = plane[:, 0]
        np.subtract(plane[:, 1:], plane[:, :-1], out=changes[:, 1:])
    return result


@lru_cache(maxsize=8)
def _blank(planes: int, fill: bytes, dtype: np.dtype) -> bytes:
    return compressed(np.full((planes, TILE, TILE), np.frombuffer(fill, dtype)[0]))
