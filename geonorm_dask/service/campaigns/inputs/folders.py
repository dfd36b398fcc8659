"""One of SatDump's folders as a frame."""

from contextlib import suppress
from pathlib import Path

from geonorm_dask.io.files import File, is_mosaic, is_zarr
from geonorm_dask.io.readers.satdump.folders import DATASET, PRODUCT, is_begun
from geonorm_dask.io.readers.satdump.product import is_whole
from geonorm_dask.io.remote.location import Remote


def folder_of(file: File) -> File | None:
    """The folder that an input stands for, if it is SatDump's."""
    if file.name in (PRODUCT, DATASET):
        return file.parent
    with suppress(OSError):  # it was moved away just now, or will fail as a frame
        if isinstance(file, Path) and file.is_dir() and file.suffix.lower() != ".zarr":
            return file if not is_zarr(file) and not is_mosaic(file) and is_begun(file) else None
    return None


def contents_stamp(file: File, folder: File, output: File | None) -> object:
    """Changes with any file in the folder, but for the frame's own output with its sidecars and drafts."""
    if isinstance(folder, Remote):
        assert isinstance(file, Remote)
        return (file if folder.address.on_web else folder).stamp()  # a web server need not list a folder
    found = []
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder)
        if (
            path.is_file()
            and not (output and str(path).startswith(str(output)))
            and not any(part[0] == "." for part in name.parts)
        ):
            status = path.stat()
            found.append((name.as_posix(), status.st_mtime_ns, status.st_size))
    return found


def is_arriving(files: list[File]) -> bool:
    """Whether one of them is a folder that SatDump, or a copy, has not finished."""
    return any(isinstance(folder := folder_of(file), Path) and not is_whole(folder) for file in files)
