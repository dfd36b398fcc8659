"""Which files a name or a pattern means, and what format each is in."""

import glob
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.cf_reader import is_zarr
from geonorm_dask.io.mosaic_store import is_mosaic
from geonorm_dask.io.raster_pixels import open_raster
from geonorm_dask.io.remote import Remote, located

PathLike = str | os.PathLike[str]

_NETCDF_SIGNATURES = (b"CDF", b"\x89HDF")
_HRIT_SIGNATURE = b"\x00\x00\x10"  # the primary header: type 0, 16 bytes long
_IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".vrt", ".nc", ".zarr")
_SIDECAR_SUFFIXES = (".aux.xml", ".ovr", ".msk", ".wld", ".pgw", ".tfw", ".jgw", ".prj", ".geom", ".rpb", "_rpc.txt")


def find_files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    found: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike | Remote) else paths:
        if isinstance(path := located(given), Remote):
            found += _find_remote(path)
            continue
        if path.is_dir() and not is_zarr(path) and not is_mosaic(path) and path.suffix.lower() != ".zarr":
            matches = without_sidecars(path.iterdir())
        else:
            matches = [path] if path.exists() else without_sidecars(matching(path))
        if not matches:
            raise GeonormError(f"{given}: no such file{', the folder is empty' * path.is_dir()}. Check the path.")
        # Absolute, because workers have their own working directory.
        found += [match.absolute() for match in matches]
    if not found:
        raise GeonormError("No input file was given.")
    return list(dict.fromkeys(found))


def matching(pattern: Path) -> list[Path]:
    """The file or the folders that exist are taken literally, so that brackets in their names are no pattern."""
    if pattern.exists():
        return [pattern]
    known = next(parent for parent in pattern.parents if parent.is_dir())
    return [known / name for name in glob.glob(str(pattern.relative_to(known)), root_dir=known, recursive=True)]  # noqa: PTH207


def _find_remote(pattern: Remote) -> list[Any]:
    """Zarr and the usual rasters are read where they are. The other readers need a local file."""
    if not (matches := without_sidecars(pattern.matches())):
        raise GeonormError(f"{pattern}: no such file. Check the address.")
    in_place = [
        file.is_dir()
        or (file.suffix.lower() in _IMAGE_SUFFIXES[:6] and not file.start(4).startswith(_NETCDF_SIGNATURES))
        for file in matches
    ]
    return [file if stays else file.fetched() for file, stays in zip(matches, in_place, strict=True)]


def without_sidecars(paths: Iterable[Any]) -> list[Any]:
    kept = (
        path for path in paths if not path.name.startswith(".") and not path.name.lower().endswith(_SIDECAR_SUFFIXES)
    )
    return sorted(kept, key=str)


def format_of(path: Path | Remote) -> str:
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
    if path.suffix.lower() in _IMAGE_SUFFIXES:
        return "raster"
    if not start.startswith(_HRIT_SIGNATURE):
        with suppress(GeonormError), open_raster(str(path)):
            return "raster"
    return "vendor"
