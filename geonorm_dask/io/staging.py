"""Atomic output: everything is written beside its destination, and moved there only when whole."""

import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.cf_reader import is_zarr
from geonorm_dask.io.remote import Remote, located

# Left over from an earlier output, these would override the new one's position or pixels.
_STALE_SIDECARS = (".aux.xml", ".ovr", ".msk")


def check_suffix(path: Any, suffixes: Sequence[str]) -> None:
    if (path := located(path)).suffix.lower() not in suffixes:
        choices = " or ".join(filter(None, [", ".join(suffixes[:-1]), suffixes[-1]]))
        raise GeonormError(f"Cannot tell the format of {path} from its extension. Use {choices}.")


def check_destination(path: Any, overwrite: bool, suffixes: Sequence[str] | None = None) -> None:
    """Refuse now what would otherwise fail after all the work."""
    path = located(path)
    if suffixes:
        check_suffix(path, suffixes)
    if path.exists() and not overwrite:
        raise GeonormError(f"{path} exists. Choose another name, or replace it with --overwrite (overwrite=True).")
    if isinstance(path, Remote):
        with path.system() as (system, name):
            if (
                not path.is_dir()
                and (found := system.find(name))
                and found != [name]
                and not any(".zarray" in key for key in found)
            ):
                raise GeonormError(
                    f"{path} is a folder that is not a Zarr store, so it is not replaced. Choose another name."
                )
        return
    if path.is_dir() and any(path.iterdir()) and not is_zarr(path):
        raise GeonormError(f"{path} is a folder that is not a Zarr store, so it is not replaced. Choose another name.")
    folder = _nearest_folder(path)
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise GeonormError(f"Cannot write {path}: {folder} is not a writable folder. Choose another place.")


class _Waiting(NamedTuple):
    """The outputs of a `together`, and the drafts among them that are whole."""

    names: set[str]
    folders: ExitStack
    drafts: list[tuple[Path, Any]]


_waiting: ContextVar[_Waiting | None] = ContextVar("waiting", default=None)


@contextmanager
def together(outputs: Sequence[tuple[Any, Sequence[str]]], overwrite: bool) -> Iterator[None]:
    """Check some outputs, each with its possible extensions. They appear only if all that is within succeeds."""
    names = [_full_name(path) for path, _ in outputs]
    for name, (path, suffixes) in zip(names, outputs, strict=True):
        check_destination(path, overwrite, suffixes)
        if names.count(name) > 1:
            raise GeonormError(f"Two outputs would be written to {name}. Give each a name of its own.")
    with ExitStack() as folders:
        token = _waiting.set(waiting := _Waiting(set(names), folders, []))
        try:
            yield
        finally:
            _waiting.reset(token)
        for draft, path in waiting.drafts:
            with _explaining(path):
                _publish(draft, path)


def _full_name(path: Any) -> str:
    return str(found if isinstance(found := located(path), Remote) else found.resolve())


@contextmanager
def staged(path: Any, overwrite: bool) -> Iterator[Path]:
    """Yield where to write. Files there whose names begin with the output's name move with it."""
    check_destination(path := located(path), overwrite)
    waiting = _waiting.get()
    with _explaining(path), ExitStack() as own:
        if waiting is None or _full_name(path) not in waiting.names:
            yield (draft := own.enter_context(_draft(path)))
            _publish(draft, path)
        else:
            yield (draft := waiting.folders.enter_context(_draft(path)))
            waiting.drafts.append((draft, path))


@contextmanager
def _explaining(path: Any) -> Iterator[None]:
    try:
        yield
    except (OSError, RasterioError, CPLE_BaseError) as error:
        raise GeonormError(f"Cannot write {path}: {error}. Check the folder and its free space.") from error


@contextmanager
def _draft(path: Any) -> Iterator[Path]:
    """In the nearest folder that exists, so that a failure leaves no new folder either."""
    folder = None if isinstance(path, Remote) else _nearest_folder(path)
    with tempfile.TemporaryDirectory(prefix=f"{_partial_name(path)}-", dir=folder) as name:
        draft = Path(name) / "new" / path.name
        draft.parent.mkdir()
        yield draft


def _nearest_folder(path: Path) -> Path:
    return next(parent for parent in path.absolute().parents if parent.exists())


def write_text(path: Any, text: str, overwrite: bool) -> None:
    with staged(path, overwrite) as draft:
        draft.write_text(text, encoding="utf-8")


def _partial_name(path: Any) -> str:
    return f".geonorm-partial-{zlib.crc32(os.fsencode(_full_name(path))):08x}"


def remove_leftovers(paths: list[Any]) -> None:
    """Delete what killed writers of these outputs have left. Nothing may be writing them now."""
    local = [path for path in paths if isinstance(path, Path)]
    ours = set(map(_partial_name, local))
    for folder in {parent for path in local for parent in path.absolute().parents}:
        for left in folder.glob(".geonorm-partial-*"):
            if left.name.rsplit("-", 1)[0] in ours:
                shutil.rmtree(left, ignore_errors=True)


def _publish(draft: Path, path: Any) -> None:
    if isinstance(path, Remote):
        path.upload(draft)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    previous = draft.parent.parent / "previous"
    if path.is_dir() or (path.exists() and draft.is_dir()):  # a folder cannot be replaced in one step
        path.rename(previous)
    try:
        draft.replace(path)
    except BaseException:
        if previous.exists():
            previous.rename(path)
        raise
    for suffix in _STALE_SIDECARS:
        path.with_name(path.name + suffix).unlink(missing_ok=True)
    for sidecar in draft.parent.glob("*"):
        if sidecar.name.startswith(path.name):
            sidecar.replace(path.with_name(sidecar.name))


def check_free_space(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(f"writing needs {needed / 1e9:.1f} GB of working space, and {free / 1e9:.1f} GB is free")
