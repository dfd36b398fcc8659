"""Local copies of remote files, for readers that need one. They last while this process does, if there is room."""

import atexit
import hashlib
import os
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.remote.location import Details, Remote, located, stamp_of_parts
from geonorm_dask.io.remote.sidecars import sidecars_of

_KEPT_BYTES = 4 * 2**30
_KEPT_IMAGES = 16

_lock = threading.Lock()
_sizes: dict[Path, int] = {}  # of each copy's folder, the least recently used first
_in_use: dict[object, set[Path]] = {}
_opened: deque[set[Path]] = deque(maxlen=_KEPT_IMAGES)
_current: ContextVar[set[Path] | None] = ContextVar("downloads", default=None)


@contextmanager
def holding(lasting: bool = False) -> Iterator[None]:
    """What is fetched within stays to the end, whatever its size. An outer `holding` takes the place of this one.

    `lasting` is for a lazy image, which will be read at an unknown time: the files of the latest ones stay.
    """
    if _current.get() is not None:
        yield
        return
    held, key = set[Path](), object()
    token = _current.set(held)
    with _lock:
        _in_use[key] = held
    try:
        yield
    finally:
        _current.reset(token)
        with _lock:
            del _in_use[key]
            if lasting and held:
                _opened.append(held)


def local_file(given: str | os.PathLike[str] | Remote) -> Path:
    """The file itself, or a copy if it is at a URL."""
    path = located(given)
    return fetched(path) if isinstance(path, Remote) else path


def fetched(file: Remote, with_sidecars: bool = False) -> Path:
    """A copy under the file's own name."""
    if (details := file.details()) is None:
        raise GeonormError(f"{file}: no such file. Check the address.")
    files = {**(sidecars_of(file) if with_sidecars else {}), file: details}
    identity = repr((file.__dask_tokenize__(), stamp_of_parts(list(files.values()))))
    folder = _folder() / hashlib.sha256(identity.encode()).hexdigest()[:16]
    with holding(lasting=True):
        _make_room(folder, sum(item["size"] or 0 for item in files.values()))
        for each, item in files.items():
            if not (folder / each.name).exists():
                _download(each, item, folder / each.name)
    return folder / file.name


def _download(file: Remote, details: Details, copy: Path) -> None:
    with file.system("download") as (system, path), tempfile.TemporaryDirectory(dir=_folder()) as aside:
        system.get_file(path, str(part := Path(aside, "part")))
        if details["size"] not in (None, part.stat().st_size):
            raise GeonormError(f"{file} did not arrive whole, or has changed meanwhile. Try again.")
        copy.parent.mkdir(exist_ok=True)
        part.replace(copy)


@cache
def _folder() -> Path:
    folder = tempfile.mkdtemp(prefix="geonorm-downloads-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _make_room(new: Path, size: int) -> None:
    with _lock:
        if (held := _current.get()) is not None:
            held.add(new)
        _sizes.pop(new, None)
        _sizes[new] = size
        needed, total = set[Path]().union(*_in_use.values(), *_opened), sum(_sizes.values())
        for folder in [folder for folder in _sizes if folder not in needed]:
            if total > _KEPT_BYTES:
                total -= _sizes.pop(folder)
                shutil.rmtree(folder, ignore_errors=True)
