"""A file in which finished pieces wait until it is known where, or how, they are to be written."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np


class Spooled(NamedTuple):
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Spool:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._end = file, 0

    def add(self, array: np.ndarray) -> Spooled:
        self._file.seek(start := self._end)
        self._end += self._file.write(np.ascontiguousarray(array).data)  # NumPy's own writer loses an error at the end
        return Spooled(start, array.shape, array.dtype)

    def read(self, piece: Spooled) -> np.ndarray:
        content = self._bytes(piece.start, math.prod(piece.shape) * piece.dtype.itemsize)
        return np.frombuffer(content, piece.dtype).reshape(piece.shape)

    def _bytes(self, start: int, size: int) -> bytes:
        self._file.seek(start)
        return self._file.read(size)

    def copy(self, start: int, size: int, target: BinaryIO) -> None:
        """To the end of an unbuffered file. Linux does it without passing the bytes through this process."""
        self._file.flush()
        end = start + size
        with suppress(AttributeError, OSError):  # a real fault shows again below
            while start < end and (
                done := os.copy_file_range(self._file.fileno(), target.fileno(), end - start, start)
            ):
                start += done
        write_whole(target, self._bytes(start, end - start))


def write_whole(file: BinaryIO, content: bytes) -> None:
    """An unbuffered file may take only a part at a time."""
    rest = memoryview(content)
    while rest:
        rest = rest[file.write(rest) :]


@contextmanager
def spool_beside(draft: Path) -> Iterator[Spool]:
    """Outside the draft's own folder, whose files are published."""
    path = draft.parent.parent / "spool"
    with path.open("w+b") as file:
        yield Spool(file)
    path.unlink()
