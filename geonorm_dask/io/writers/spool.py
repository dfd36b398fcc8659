"""A folder in which finished pieces wait until it is known where, or how, they are to be written."""

import math
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np


class Spooled(NamedTuple):
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Spool:
    def __init__(self, folder: Path, file: BinaryIO) -> None:
        self.folder, self._file, self._end = folder, file, 0

    def add(self, array: np.ndarray) -> Spooled:
        self._file.seek(start := self._end)
        self._end += self._file.write(np.ascontiguousarray(array).data)  # NumPy's own writer loses an error at the end
        return Spooled(start, array.shape, array.dtype)

    def read(self, piece: Spooled) -> np.ndarray:
        self._file.seek(piece.start)
        content = self._file.read(math.prod(piece.shape) * piece.dtype.itemsize)
        return np.frombuffer(content, piece.dtype).reshape(piece.shape)

    def copy(self, name: str | None, start: int, size: int, target: BinaryIO) -> None:
        """From what was added, or else what a worker has left under a name, to the end of an unbuffered file."""
        self._file.flush()
        with nullcontext(self._file) if name is None else (self.folder / name).open("rb") as source:
            end = start + size
            # Linux copies without passing the bytes through this process. A real fault shows again below.
            with suppress(AttributeError, OSError):
                while start < end and (
                    done := os.copy_file_range(source.fileno(), target.fileno(), end - start, start)
                ):
                    start += done
            source.seek(start)
            write_whole(target, source.read(end - start))


def leave(folder: Path, contents: list[bytes]) -> str | None:
    """On a worker: put bytes into a spool's folder, and return their name there. None if it cannot write there."""
    name = uuid.uuid4().hex
    try:
        with (folder / name).open("xb") as file:
            file.writelines(contents)
    except (FileNotFoundError, PermissionError):
        return None
    return name


def write_whole(file: BinaryIO, content: bytes) -> None:
    """An unbuffered file may take only a part at a time."""
    rest = memoryview(content)
    while rest:
        rest = rest[file.write(rest) :]


@contextmanager
def spool_beside(draft: Path) -> Iterator[Spool]:
    """Outside the draft's own folder, whose files are published."""
    (folder := draft.parent.parent / "spool").mkdir()
    with (folder / "own").open("w+b") as file:
        yield Spool(folder, file)
    shutil.rmtree(folder, ignore_errors=True)
