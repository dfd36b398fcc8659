"""Which files a name or a pattern means, and what format each is in."""

import glob
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.files import File, FileLike, is_mosaic, is_zarr
from geonorm_dask.io.readers.raster_pixels import open_raster
from geonorm_dask.io.readers.satdump.folders import DATASET, PRODUCT, product_in
from geonorm_dask.io.readers.xrit.headers import SIGNATURE as XRIT_SIGNATURE
from geonorm_dask.io.readers.xrit.providers import is_station_file
from geonorm_dask.io.remote.downloads import fetched, holding
from geonorm_dask.io.remote.location import Remote, located

AnyFile = TypeVar("AnyFile", bound=File)

_NETCDF_SIGNATURES = (b"CDF", b"\x89HDF")
_PACKED_SIGNATURES = (b"\x1f\x8b", b"BZh")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_RASTER_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".vrt")
_IMAGE_SUFFIXES = (*_RASTER_SUFFIXES, ".nc", ".zarr")
_SUFFIXES_WITH_HEADERS = (".bil", ".bip", ".bsq", ".img", ".ntf", ".gif", ".bmp")
SIDECAR_SUFFIXES = (".aux.xml", ".ovr", ".msk", ".wld", ".pgw", ".tfw", ".jgw", ".prj", ".geom", ".rpb", "_rpc.txt")


@holding(lasting=True)
def find_files(paths: FileLike | Iterable[FileLike]) -> list[File]:
    found: list[File] = []
    for given in [paths] if isinstance(paths, str | os.PathLike | Remote) else paths:
        if isinstance(path := located(given), Remote):
            found += _find_remote(path)
            continue
        if path.is_dir() and not is_zarr(path) and not is_mosaic(path) and path.suffix.lower() != ".zarr":
            matches = [path] if _holds_product(path) else without_sidecars(path.iterdir())
        else:
            matches = [path] if path.exists() else without_sidecars(matching(path))
        if len(matches) == 1 and matches[0].name == DATASET and _holds_product(matches[0].parent):
            matches = [matches[0].parent]
        if not matches:
            raise GeonormError(f"{given}: no such file{', the folder is empty' * path.is_dir()}. Check the path.")
        # Absolute, because workers have their own working directory.
        found += [(match.is_dir() and product_in(match.absolute())) or match.absolute() for match in matches]
    if not found:
        raise GeonormError("No input file was given.")
    return list(dict.fromkeys(found))


def _holds_product(folder: Path) -> bool:
    return product_in(folder) is not None


def matching(pattern: Path) -> list[Path]:
    """The file or the folders that exist are taken literally, so that brackets in their names are no pattern."""
    if pattern.exists():
        return [pattern]
    known = next(parent for parent in pattern.parents if parent.is_dir())
    return [known / name for name in glob.glob(str(pattern.relative_to(known)), root_dir=known, recursive=True)]  # noqa: PTH207


def _find_remote(pattern: Remote) -> list[File]:
    folder = pattern.is_folder()
    if folder and (product := product_in(pattern)):
        return [product]
    if not (matches := without_sidecars(pattern.contents() if folder else pattern.matches())):
        raise GeonormError(f"{pattern}: no such file{', the folder is empty' * folder}. Check the address.")
    return [_readable(file) for file in matches]


def _readable(file: Remote) -> File:
    """Zarr and the usual rasters are read where they are. The other readers need a local file."""
    if file.name == PRODUCT or file.is_dir():
        return file
    details = file.details() or {}
    if details.get("type") == "directory":
        raise GeonormError(f"{file} is a folder that is not a Zarr store. Give the files in it.")
    if details.get("size") == 0:
        raise GeonormError(f"{file} is empty. Store it again.")
    start, suffix = file.read(0, 4), file.suffix.lower()
    usual = suffix in _RASTER_SUFFIXES and not start.startswith((*_NETCDF_SIGNATURES, XRIT_SIGNATURE))
    raster = usual or start in _TIFF_SIGNATURES
    if raster and details.get("size") and file.serves_ranges():
        return file
    return fetched(file, with_sidecars=raster or suffix in _SUFFIXES_WITH_HEADERS)


@holding(lasting=True)
def local_copies(files: list[File]) -> list[Path]:
    """For satpy, which cannot read a raster where it is."""
    if stores := [file for file in files if isinstance(file, Remote) and file.is_dir()]:
        raise GeonormError(f"{stores[0]} is a Zarr store, which satpy does not read. Open it alone, with no reader.")
    return [fetched(file, with_sidecars=True) if isinstance(file, Remote) else file for file in files]


def without_sidecars(paths: Iterable[AnyFile]) -> list[AnyFile]:
    kept = (
        path for path in paths if not path.name.startswith(".") and not path.name.lower().endswith(SIDECAR_SUFFIXES)
    )
    return sorted(kept, key=str)


def format_of(path: File) -> str:
    """Judged by content, so that a wrong extension does no harm."""
    if isinstance(path, Remote):
        return "cf" if path.is_dir() else "raster"
    if path.is_dir():
        return "mosaic" if is_mosaic(path) else "cf"
    try:
        with path.open("rb") as file:
            start = file.read(8)
    except OSError as error:
        raise GeonormError(f"Cannot read {path}: {error.strerror}.") from error
    if not start:
        raise GeonormError(f"{path} is empty. Fetch it again.")
    if start.startswith(_NETCDF_SIGNATURES):
        return "cf"
    if start.startswith((XRIT_SIGNATURE, *_PACKED_SIGNATURES)) and is_station_file(path):
        return "xrit"
    if path.suffix.lower() in _IMAGE_SUFFIXES:
        return "raster"
    if not start.startswith(XRIT_SIGNATURE):
        with suppress(GeonormError), open_raster(str(path)):
            return "raster"
    return "vendor"
