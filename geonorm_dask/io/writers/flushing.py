"""Getting what was written onto the disk. A network disk or a quota may report a failed write only then."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# Flushes wait for the disk, which can serve many with one commit of its journal.
_FLUSHES_AT_ONCE = 16


def flush_files(folder: Path) -> None:
    with ThreadPoolExecutor(_FLUSHES_AT_ONCE) as pool:
        for parent, _, names in os.walk(folder):
            list(pool.map(flush, [Path(parent, name) for name in names]))


def flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        _synchronise(descriptor)
    finally:
        os.close(descriptor)


def _synchronise(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # some file systems have no such step
            raise


def append_line(path: Path, line: bytes) -> None:
    """Add all of a line, or none of it. Writers must take turns."""
    with path.open("a+b", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 1, 0))
        # A line that a crash cut short must not swallow this one.
        rest = b"\n" * (file.read(1) not in (b"", b"\n")) + line + b"\n"
        try:
            while rest:
                rest = rest[file.write(rest) :]
            _synchronise(file.fileno())
        except OSError:
            file.truncate(size)
            raise
