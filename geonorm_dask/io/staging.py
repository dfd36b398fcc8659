"""Atomic output: everything is written beside its destination, and moved there only when whole."""

import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.cf_reader import is_zarr
from geonorm_dask.io.remote import Remote, located

# Left over from an earlier output, these would override the new one's position or pixels.
_STALE_SIDECARS = (".aux.xml", ".ovr", ".msk")


def check_destination(path: Any, overwrite: bool) -> None:
    """Refuse now what would otherwise fail after all the work."""
    path = located(path)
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
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise GeonormError(f"Cannot write {path}: {folder} is not a writable folder. Choose another place.")


@contextmanager
def staged(path: Any, overwrite: bool) -> Iterator[Path]:
    """Yield where to write. Files there whose names begin with the output's name move with it."""
    check_destination(path := located(path), overwrite)
    folder = None if isinstance(path, Remote) else path.parent.absolute()
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f"{_partial_name(path)}-", dir=folder) as name:
            draft = Path(name) / "new" / path.name
            draft.parent.mkdir()
            yield draft
            _publish(draft, path) if folder else path.upload(draft)
    except (OSError, RasterioError, CPLE_BaseError) as error:
        raise GeonormError(f"Cannot write {path}: {error}. Check the folder and its free space.") from error


def _partial_name(path: Any) -> str:
    return f".geonorm-partial-{zlib.crc32(os.fsencode(path.name)):08x}"


def remove_leftovers(paths: list[Any]) -> None:
    """Delete what killed writers of these outputs have left. Nothing may be writing them now."""
    ours = {path.with_name(_partial_name(path)) for path in paths if isinstance(path, Path)}
    for folder in {path.parent for path in ours}:
        for left in folder.glob(".geonorm-partial-*"):
            if left.with_name(left.name.rsplit("-", 1)[0]) in ours:
                shutil.rmtree(left, ignore_errors=True)


def _publish(draft: Path, path: Path) -> None:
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
