"""Vendor formats, through the optional satpy."""

import bz2
import gzip
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from satpy import Scene
from satpy.readers.core.config import configs_for_reader
from satpy.readers.core.loading import load_reader
from satpy.readers.core.remote import FSFile

from geonorm_dask.core.errors import GeonormError, check_choice, warn
from geonorm_dask.core.images import decoded
from geonorm_dask.geometry.metadata import grid_of_area, with_geometry
from geonorm_dask.geometry.swath import read_swath
from geonorm_dask.io.attributes import flat_attributes

_HRIT_READERS = ["seviri_l1b_hrit", "ahi_hrit", "electrol_hrit", "goes-imager_hrit", "jami_hrit", "mtsat2-imager_hrit"]
_UNPACKERS: dict[str, Any] = {".bz2": bz2.open, ".gz": gzip.open}


class _StationFile(FSFile):
    """An HRIT segment as stations keep it, compressed or with an extension, under the name satpy expects."""

    def __init__(self, path: Path) -> None:
        self._stored = path
        super().__init__(str(path.with_name(_transmitted_name(path))))

    def open(self, *_arguments: Any, **_options: Any) -> Any:
        return _UNPACKERS.get(self._stored.suffix.lower(), open)(self._stored, "rb")

    def to_upath(self) -> Any:
        """Newer satpy opens whatever this returns."""
        return self


def _transmitted_name(path: Path) -> str:
    return re.sub(r"(\.[hl]rit)?(\.bz2|\.gz)?$", "", path.name, count=1, flags=re.IGNORECASE)


def read_vendor(paths: list[Path], reader: str | None, chunks: Any, wanted: Sequence[Any]) -> list[xr.DataArray]:
    """The calibrated channels. Missing segments are NaN, and space is left as it was transmitted."""
    try:
        with _quiet_satpy():
            reader, files = _choose_reader(paths, reader)
            scene = Scene(reader=reader, filenames=files)
            _keep_space(scene)
            names = _channel_names(scene, wanted)
            scene.load(names)
            arrays = [scene[name] for name in names if name in scene]
    except GeonormError:
        raise
    except Exception as error:  # each of satpy's readers fails in its own way
        raise GeonormError(
            f"satpy cannot read {paths[0]} as {reader}: {error}. Check that the files are whole, and for "
            "HRIT that the prologue and epilogue are among them and the segments are decompressed."
        ) from error
    if not arrays:
        raise GeonormError(f"satpy found no channel that it can load in {paths[0]} and the files with it.")
    if missing := [name for name in names if name not in scene]:
        warn(f"satpy could not load {', '.join(missing)}; the other channels were read.")
    return [_as_image(array, chunks) for array in arrays]


@contextmanager
def _quiet_satpy() -> Iterator[None]:
    """satpy logs a traceback for each reader whose libraries are absent, and for each missing segment."""
    logger = logging.getLogger("satpy")
    level = logger.level
    logger.setLevel(level or logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _choose_reader(paths: list[Path], named: str | None) -> tuple[str, list[Any]]:
    segments = [str(path) if _transmitted_name(path) == path.name else _StationFile(path) for path in paths]
    for names in [[named]] if named else [_HRIT_READERS, None]:
        for configuration in configs_for_reader(names):
            try:
                reader = load_reader(configuration)
            except Exception:  # its libraries are not installed
                if named:
                    raise
                continue
            files: list[Any] = segments if reader.name in _HRIT_READERS else [str(path) for path in paths]
            matched = set(map(str, reader.filter_selected_filenames(files)))
            if len(matched) == len(files):
                _check_one_frame(reader, files)
                return reader.name, files
            if matched and reader.name in _HRIT_READERS:
                stranger = next(path for path, file in zip(paths, files, strict=True) if str(file) not in matched)
                raise GeonormError(f"{stranger} does not belong with the {reader.name} files. Give one frame.")
    raise GeonormError(
        f"Cannot read {paths[0]}: neither GDAL nor satpy recognises it. satpy goes by a file's name, so "
        "keep the name that the provider gave."
    )


def _check_one_frame(reader: Any, files: list[Any]) -> None:
    """satpy would stack the segments of several frames into one tall image."""
    if reader.name not in _HRIT_READERS:
        return
    times = {
        fields.get("start_time")
        for _, file_type in reader.sorted_filetype_items()
        for _, fields in reader.filename_items_for_filetype(files, file_type)
    }
    if len(times) > 1:
        raise GeonormError(f"The HRIT files are from {len(times)} different times. Give one frame's files.")


def _keep_space(scene: Any) -> None:
    """Japanese readers blank all that is outside the header's disk, and with it the real limb."""
    for reader in scene._readers.values():
        for handlers in reader.file_handlers.values():
            for handler in handlers:
                if hasattr(handler, "_mask_space"):
                    handler._mask_space = _unchanged


def _unchanged(data: Any) -> Any:
    return data


def _channel_names(scene: Any, wanted: Sequence[Any]) -> list[str]:
    available: list[str] = scene.available_dataset_names()
    if wanted and not any(str(name).isdigit() for name in wanted):
        for name in wanted:
            check_choice("band", name, available)
        return list(wanted)
    channels = {key["name"] for key in scene.available_dataset_ids() if key.get("wavelength")}
    return sorted(channels) or available


def _as_image(array: xr.DataArray, chunks: Any) -> xr.DataArray:
    area, name = array.attrs["area"], array.attrs["name"]
    geometry = read_swath(array) or grid_of_area(area.squeeze() if hasattr(area, "defs") else area)
    array = decoded(array.rename(name))
    if array.dtype == np.float64:  # a by-product of satpy's calibration tables, not precision
        array = array.astype(np.float32)
        array.encoding = {}
    array = with_geometry(array, geometry)
    array.attrs = flat_attributes(array.attrs)
    return array.chunk(dict(zip("yx", np.broadcast_to(chunks, 2).tolist(), strict=True))) if chunks else array
