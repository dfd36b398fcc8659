"""The parts of satpy that move between its modules, and the insides of its file handlers.

Importing this imports satpy.
"""

import atexit
import bz2
import gzip
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import satpy
import trollsift
import xarray as xr
import yaml

from geonorm_dask.core.upstream import find

_configs_for_reader = find("configs_for_reader", "satpy.readers.core.config", "satpy.readers")
_load_reader = find("load_reader", "satpy.readers.core.loading", "satpy.readers")
_FSFile = find("FSFile", "satpy.readers.core.remote", "satpy.readers")
_FileYAMLReader = find("FileYAMLReader", "satpy.readers.core.yaml_reader", "satpy.readers.yaml_reader")
_load_yaml_configs = find("load_yaml_configs", "satpy.readers.core.yaml_reader", "satpy.readers.yaml_reader")

#: The YAML files that describe one reader.
Configuration = tuple[str, ...]
File = str | os.PathLike[str]
#: What reads one file. They share no interface for what is changed here.
Handler = Any

_UNPACKERS: dict[str, Callable[..., Any]] = {".bz2": bz2.open, ".gz": gzip.open}


class _ImportingNothing(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Reads a reader's description, but not the classes that it names."""


_ImportingNothing.add_multi_constructor("tag:yaml.org,2002:python/", lambda *_: None)


def configurations(names: Sequence[str] | None) -> list[Configuration]:
    """Of those readers, or of all."""
    if _configs_for_reader:
        return sorted(map(tuple, _configs_for_reader(names)))
    readers: list[Any] = satpy.available_readers(as_dict=True, yaml_loader=_ImportingNothing)
    found = {reader["name"]: tuple(reader["config_files"]) for reader in readers}
    if unknown := set(names or ()) - set(found):
        raise ValueError(f"No reader named: {', '.join(sorted(unknown))}")
    return sorted(found[name] for name in names or found)


def loaded_name(configuration: Configuration) -> str:
    """The reader's name. This fails if its libraries do not import."""
    if _load_reader:
        return str(_load_reader(configuration).name)
    return str(_descriptions(configuration, yaml.UnsafeLoader)[0]["reader"]["name"])  # as satpy loads them


def _descriptions(configuration: Configuration, loader: type) -> list[Any]:
    return [yaml.load(Path(name).read_bytes(), loader) for name in configuration]


def fields_of_names(configuration: Configuration, files: Sequence[File]) -> dict[str, Mapping[str, object]]:
    """What the name says of each file that a reader would take, whether or not its libraries are there."""
    patterns = _patterns(configuration)
    if match := getattr(_FileYAMLReader, "filename_items_for_filetype", None):
        return {str(file): fields for file, fields in match(files, {"file_patterns": patterns})}
    found: dict[str, Mapping[str, object]] = {}
    for pattern in patterns:
        for file in files:
            with suppress(ValueError):
                end = Path(file).parts[-1 - pattern.count(os.sep) :]
                found.setdefault(str(file), trollsift.parse(pattern, str(Path(*end))))
    return found


@cache
def _patterns(configuration: Configuration) -> list[str]:
    if _load_yaml_configs:
        parts = [_load_yaml_configs(*configuration, loader=_ImportingNothing)]
    else:
        parts = _descriptions(configuration, _ImportingNothing)
    kinds = [kind for part in parts for kind in part.get("file_types", {}).values()]
    return [pattern.replace("/", os.sep) for kind in kinds for pattern in kind.get("file_patterns", ())]


def _unpacked(path: Path) -> IO[bytes]:
    return _UNPACKERS.get(path.suffix.lower(), open)(path, "rb")


class _RenamedFile(_FSFile or object):  # type: ignore[misc]
    def __init__(self, path: Path, name: str) -> None:
        self._stored = path
        super().__init__(str(path.with_name(name)))

    def open(self, *_arguments: object, **_keywords: object) -> IO[bytes]:
        return _unpacked(self._stored)

    def to_upath(self) -> "_RenamedFile":
        """Newer satpy opens whatever this returns."""
        return self


def renamed(path: Path, name: str) -> File:
    """The file under another name, and unpacked. The fallback is a copy, which lasts while this process does."""
    if _FSFile:
        return _RenamedFile(path, name)
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="geonorm-segment-"), ignore_errors=True)
    with _unpacked(path) as source, Path(folder, name).open("wb") as copy:
        shutil.copyfileobj(source, copy)
    return copy.name


def handlers(scene: satpy.Scene) -> Iterator[Handler]:
    """One for each file, or none if this satpy keeps them elsewhere."""
    for reader in getattr(scene, "_readers", {}).values():
        for group in getattr(reader, "file_handlers", {}).values():
            yield from group


def keep_space(handler: Handler) -> bool:
    """Return whether a mask of space was found, and taken off."""
    if callable(getattr(handler, "_mask_space", None)):  # Himawari and MTSAT
        handler._mask_space = _unchanged
        return True
    if hasattr(handler, "_get_earth_mask") and "earth_mask" in getattr(handler, "meta", ()):  # GOES 8 to 15 in netCDF
        handler.get_dataset = partial(_with_space, handler.meta, handler.get_dataset)
        return True
    return False


def _unchanged(data: xr.DataArray) -> xr.DataArray:
    return data


def _with_space(
    meta: dict[str, object], read: Callable[..., xr.DataArray], key: Mapping[str, object], info: object
) -> xr.DataArray:
    """The coordinates keep their mask, since those of space are fill values."""
    earth = meta["earth_mask"]
    meta["earth_mask"] = True if key.get("wavelength") else earth
    try:
        return read(key, info)
    finally:
        meta["earth_mask"] = earth


def widen_line_count(handler: Handler) -> bool:
    """For GMS-5, satpy multiplies this 16-bit number by a line's bytes, which overflows under NumPy 2."""
    with suppress(AttributeError, LookupError, TypeError):
        block, lines = handler._header["control_block"], "available_block_size_of_image_data"
        block[lines] = int(block[lines])
        return True
    return False


def calibration_tables(handler: Handler) -> Path | None:
    """Where a handler of gridded Himawari files looks for its table, before it downloads them all."""
    with suppress(AttributeError):
        return Path(handler.lut_dir, handler.product_name)
    return None
