"""The head of a cloud-optimised GeoTIFF: a directory for each level, which says where its tiles will lie."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geonorm_dask.io.writers.tiff_tiles import TILE

_SHORT, _LONG, _LONG8 = 3, 4, 16
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8}
_SUBFILE, _WIDTH, _HEIGHT, _COMPRESSION, _PLANAR, _PREDICTOR = 254, 256, 257, 259, 284, 317
_TILE_WIDTH, _TILE_HEIGHT, _OFFSETS, _LENGTHS = 322, 323, 324, 325
_STRIP_TAGS = (273, 278, 279)
# Bits, photometric, samples, colours, extra samples, sample format and nodata: all that an overview needs.
_PIXEL_TAGS = (258, 262, 277, 320, 338, 339, 42113)
_DEFLATE = 8
# GDAL reads these lines to learn that it may fetch a tile without first looking up its length.
_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_FRAME_BYTES = 4
_CLASSIC_BYTES = 2**32 - 1


class Field(NamedTuple):
    kind: int
    content: bytes


class Level(NamedTuple):
    """`sizes` are those of its framed tiles, in TIFF's order."""

    shape: tuple[int, int]
    sizes: np.ndarray


Fields = dict[int, Field]


def read_fields(content: bytes) -> Fields:
    """Of the first directory of a small, little-endian TIFF."""
    (start,), fields = struct.unpack_from("<I", content, 4), {}
    for number in range(struct.unpack_from("<H", content, start)[0]):
        tag, kind, count, offset = struct.unpack_from("<HHII", content, entry := start + 2 + 12 * number)
        size = count * _SIZES[kind]
        fields[tag] = Field(kind, struct.unpack_from(f"{size}s", content, offset if size > 4 else entry + 8)[0])
    return {tag: field for tag, field in fields.items() if tag not in _STRIP_TAGS}


def head(described: Fields, levels: Sequence[Level], floats: bool, together: bool) -> bytes:
    """The tiles follow it with no gap, from the smallest level to the largest."""
    shared = {_COMPRESSION: _DEFLATE, _PLANAR: 1 if together else 2, _PREDICTOR: 3 if floats else 2}
    shared |= {_TILE_WIDTH: TILE, _TILE_HEIGHT: TILE}
    described = described | {tag: _numbers(_SHORT, value) for tag, value in shared.items()}
    overview = {tag: field for tag, field in described.items() if tag in (*_PIXEL_TAGS, *shared)}
    overview[_SUBFILE] = _numbers(_LONG, 1)
    fields = [described, *[overview] * (len(levels) - 1)]
    total = sum(int(level.sizes.sum()) for level in levels)
    big = total + len(_laid_out(fields, levels, None, False)) > _CLASSIC_BYTES
    return _laid_out(fields, levels, len(_laid_out(fields, levels, None, big)), big)


def _numbers(kind: int, values: int | np.ndarray) -> Field:
    return Field(kind, np.asarray(values).astype(f"<u{_SIZES[kind]}").tobytes())


def _laid_out(fields: list[Fields], levels: Sequence[Level], start: int | None, big: bool) -> bytes:
    """With no `start` for the tiles, only its length means anything."""
    directories: list[Fields] = []
    position = start or 0
    for own, level in reversed(list(zip(fields, levels, strict=True))):
        offsets = (position + np.cumsum(level.sizes) - level.sizes + _FRAME_BYTES) * (start is not None)
        sizes = {_HEIGHT: level.shape[0], _WIDTH: level.shape[1], _LENGTHS: level.sizes - 2 * _FRAME_BYTES}
        own = own | {tag: _numbers(_LONG, value) for tag, value in sizes.items()}
        directories.insert(0, own | {_OFFSETS: _numbers(_LONG8 if big else _LONG, offsets)})
        position += int(level.sizes.sum())
    return _serialised(directories, big)


def _serialised(directories: list[Fields], big: bool) -> bytes:
    """Each directory with its values, and last the long lists of tiles, so that a first small read finds them all."""
    word, counter = (8, 8) if big else (4, 2)
    notice = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%b" % (len(_LAYOUT), _LAYOUT)
    content = bytearray((b"II+\0\x08\0\0\0" if big else b"II*\0") + bytes(word) + notice)
    link, lists = word, []

    def append(value: bytes, pointer: int) -> None:
        content.extend(bytes(len(content) % 2))
        content[pointer : pointer + word] = len(content).to_bytes(word, "little")
        content.extend(value)

    for fields in directories:
        append(len(fields).to_bytes(counter, "little"), link)
        long = {}
        for tag, (kind, value) in sorted(fields.items()):
            content.extend(struct.pack("<HH", tag, kind) + (len(value) // _SIZES[kind]).to_bytes(word, "little"))
            if len(value) > word:
                long[tag] = value, len(content)
            content.extend(value[:word].ljust(word, b"\0"))
        link = len(content)
        content.extend(bytes(word))
        lists += [long.pop(tag) for tag in (_OFFSETS, _LENGTHS) if tag in long]
        for value, pointer in long.values():
            append(value, pointer)
    for value, pointer in lists:
        append(value, pointer)
    return bytes(content)
