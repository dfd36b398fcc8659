"""Atomic output: everything is written beside its destination, checked, and only then moved there."""

import errno
import os
import shutil
import tempfile
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.upstream.rasterio import is_raster_error
from geonorm_dask.io.files import File, FileLike, is_zarr
from geonorm_dask.io.remote.location import Remote, located
from geonorm_dask.io.remote.store_upload import StoreUpload
from geonorm_dask.io.remote.uploading import abort_uploads
from geonorm_dask.io.writers.flushing import flush, flush_files
from geonorm_dask.io.writers.verifying import IncompleteError, verify

# Left over from an earlier output, these would override the new one's position or pixels.
_STALE_SIDECARS = (".aux.xml", ".ovr", ".msk")
_CLEANING_PAUSES = 0.05, 0.2, 1.0
_NETCDF_HEADER_BYTES = 2**17


def check_suffix(path: FileLike, suffixes: Sequence[str]) -> None:
    if (file := located(path)).suffix.lower() not in suffixes:
        choices = " or ".join(filter(None, [", ".join(suffixes[:-1]), suffixes[-1]]))
        raise GeonormError(f"Cannot tell the format of {file} from its extension. Use {choices}.")


def check_destination(path: FileLike, overwrite: bool, suffixes: Sequence[str] | None = None) -> None:
    """Refuse now what would otherwise fail after all the work."""
    path = located(path)
    if suffixes:
        check_suffix(path, suffixes)
    if (exists := path.exists()) and not overwrite:
        raise GeonormError(f"{path} exists. Choose another name, or replace it with --overwrite (overwrite=True).")
    if isinstance(path, Remote):
        with path.system() as (system, name):
            if (
                exists
                and not path.is_dir()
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


class Draft(NamedTuple):
    """Where to write. For a URL, `upload` takes the chunks of a Zarr store, which then need not pass through `path`."""

    path: Path
    upload: StoreUpload | None = None


class _Waiting(NamedTuple):
    """The outputs of a `together`, and the drafts among them that are whole."""

    names: set[str]
    folders: ExitStack
    drafts: list[tuple[Draft, File]]


_waiting: ContextVar[_Waiting | None] = ContextVar("waiting", default=None)


@contextmanager
def together(outputs: Sequence[tuple[FileLike, Sequence[str]]], overwrite: bool) -> Iterator[list[tuple[Draft, File]]]:
    """Check some outputs, each with its possible extensions. They appear only if all that is within succeeds.

    It yields the list of the drafts that are whole, which grows as they are written.
    """
    names = [_full_name(path) for path, _ in outputs]
    for name, (path, suffixes) in zip(names, outputs, strict=True):
        check_destination(path, overwrite, suffixes)
        if names.count(name) > 1:
            raise GeonormError(f"Two outputs would be written to {name}. Give each a name of its own.")
    with ExitStack() as folders:
        token = _waiting.set(waiting := _Waiting(set(names), folders, []))
        try:
            yield waiting.drafts
        finally:
            _waiting.reset(token)
        for draft, path in waiting.drafts:
            with _explaining(path):
                _publish(draft, path)


def _full_name(path: FileLike) -> str:
    return str(found if isinstance(found := located(path), Remote) else found.resolve())


@contextmanager
def staged(path: FileLike, overwrite: bool) -> Iterator[Path]:
    """Yield where to write. Files there whose names begin with the output's name move with it."""
    with drafted(path, overwrite) as draft:
        yield draft.path


@contextmanager
def drafted(path: FileLike, overwrite: bool) -> Iterator[Draft]:
    """As `staged`, for a writer that may make a Zarr store."""
    check_destination(path := located(path), overwrite)
    waiting = _waiting.get()
    with _explaining(path), ExitStack() as own:
        if waiting is None or _full_name(path) not in waiting.names:
            yield (draft := own.enter_context(_draft(path)))
            _finish(draft, path)
            _publish(draft, path)
        else:
            yield (draft := waiting.folders.enter_context(_draft(path)))
            _finish(draft, path)
            waiting.drafts.append((draft, path))


def _finish(draft: Draft, path: File) -> None:
    if not isinstance(path, Remote):
        flush_files(draft.path.parent)
    verify(draft.path)
    if draft.upload and draft.path.is_dir():
        draft.upload.prepare(draft.path)


@contextmanager
def _explaining(path: File) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not (isinstance(error, OSError) or is_raster_error(error)):
            raise
        # GDAL does not pass on the system's reason.
        likely = " The disk has probably filled up." * (isinstance(error, IncompleteError) or is_raster_error(error))
        raise GeonormError(f"Cannot write {path}: {_cause(error)}.{likely} {_remedy(path)}") from error


def _cause(error: BaseException) -> str:
    """Without the draft's name, and without rasterio's "See previous exception"."""
    while is_raster_error(error) and error.__cause__:
        error = error.__cause__
    return str(getattr(error, "strerror", None) or error).rstrip(".")


def _remedy(path: File) -> str:
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()) if isinstance(path, Remote) else _nearest_folder(path)
        return f"Check the free space in {folder}, which is {_amount(shutil.disk_usage(folder).free)}, and any quota."
    return "Check the folder and its free space."


def _amount(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB" if size >= 1e6 else f"{size / 1e3:.0f} kB"


@contextmanager
def _draft(path: File) -> Iterator[Draft]:
    with _local_draft(path) as local:
        if isinstance(path, Remote):
            with closing(StoreUpload(path)) as upload:
                yield Draft(local, upload)
        else:
            yield Draft(local)


@contextmanager
def _local_draft(path: File) -> Iterator[Path]:
    """In the nearest folder that exists, so that a failure leaves no new folder either."""
    parent = None if isinstance(path, Remote) else _nearest_folder(path)
    folder = Path(tempfile.mkdtemp(prefix=f"{_partial_name(path)}-", dir=parent))
    try:
        (folder / "new").mkdir()
        yield folder / "new" / path.name
    except BaseException:
        _discard(folder)
        raise
    shutil.rmtree(folder, ignore_errors=True)


def _discard(folder: Path) -> None:
    """Zarr's other writes go on for a moment after one has failed, and make their folders again."""
    shared = any(folder.glob("new/*/"))
    for file in folder.glob("new/*.[nN][cC]"):
        with suppress(OSError):
            os.truncate(file, 0)  # HDF5 keeps a file open once it has failed, and so would keep its space
    shutil.rmtree(folder, ignore_errors=True)
    for pause in _CLEANING_PAUSES if shared else ():
        time.sleep(pause)
        if not folder.exists():
            return
        shutil.rmtree(folder, ignore_errors=True)


def _nearest_folder(path: Path) -> Path:
    return next(parent for parent in path.absolute().parents if parent.exists())


def write_text(path: FileLike, text: str, overwrite: bool) -> None:
    with staged(path, overwrite) as draft:
        draft.write_text(text, encoding="utf-8")


def _partial_name(path: FileLike) -> str:
    return f".geonorm-partial-{zlib.crc32(os.fsencode(_full_name(path))):08x}"


def remove_leftovers(paths: Sequence[File], on_servers: bool = True) -> None:
    """Delete what killed writers of these outputs have left. Nothing may be writing them now."""
    ours, folders = set(map(_partial_name, paths)), set[Path]()
    for path in paths:
        folders |= {Path(tempfile.gettempdir())} if isinstance(path, Remote) else set(path.absolute().parents)
    for folder in folders:
        for left in folder.glob(".geonorm-partial-*"):
            if left.name.rsplit("-", 1)[0] in ours:
                shutil.rmtree(left, ignore_errors=True)
    for path in paths if on_servers else ():
        if isinstance(path, Remote):
            with suppress(GeonormError), path.writing() as (system, name):
                abort_uploads(system, name)


def _publish(draft: Draft, path: File) -> None:
    if not isinstance(path, Remote):
        _move_into_place(draft.path, path)
    elif draft.upload and draft.path.is_dir():
        draft.upload.publish()
    else:
        path.upload(draft.path)


def _move_into_place(draft: Path, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    moved: list[tuple[Path, Path]] = []
    try:
        for source, target in _moves(draft, path):
            source.replace(target)
            moved.append((source, target))
    except BaseException:
        for source, target in reversed(moved):
            target.replace(source)
        raise
    with suppress(OSError):  # not every system can flush a folder's names
        flush(path.parent)


def _moves(draft: Path, path: Path) -> list[tuple[Path, Path]]:
    """The output itself comes last, so that it never appears without its sidecars."""
    old = [path.with_name(path.name + suffix) for suffix in _STALE_SIDECARS]
    if path.is_dir() or draft.is_dir():  # a folder cannot be replaced in one step
        old.append(path)
    sidecars = [item for item in draft.parent.iterdir() if item != draft and item.name.startswith(path.name)]
    aside = [(item, draft.parent.parent / f"previous-{number}") for number, item in enumerate(old) if item.exists()]
    return [*aside, *((item, path.with_name(item.name)) for item in sidecars), (draft, path)]


def check_free_space(folder: Path, needed: int) -> None:
    if needed > shutil.disk_usage(folder).free:
        raise OSError(f"it needs {_amount(needed)} of working space")


@contextmanager
def writing_netcdf(draft: Path, size: int) -> Iterator[None]:
    """Around a write of `size` bytes. HDF5 neither recovers from a full disk nor names it, so it is kept from one."""
    if size + _NETCDF_HEADER_BYTES > shutil.disk_usage(draft.parent).free:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    try:
        yield
    except (RuntimeError, PermissionError) as error:  # the latter is netCDF's word for any failure to create
        raise OSError(f"the netCDF library failed ({_cause(error)})") from error
