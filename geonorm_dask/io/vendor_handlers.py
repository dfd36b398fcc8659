"""Changes to the ways of single satpy readers: space is kept, and nothing is downloaded."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import xarray as xr
from satpy import Scene

from geonorm_dask.core.errors import GeonormError


def _handlers(scene: Scene) -> Iterator[Any]:
    """One for each file. They share no interface for what is changed here."""
    for reader in scene._readers.values():
        for handlers in reader.file_handlers.values():
            yield from handlers


def keep_space(scene: Scene) -> None:
    """Some readers blank all that is outside the header's disk, and with it the real limb."""
    for handler in _handlers(scene):
        if hasattr(handler, "_mask_space"):  # a method for Himawari and MTSAT, and a switch for GMS-5
            handler._mask_space = _unchanged if callable(handler._mask_space) else False
        elif hasattr(handler, "_get_earth_mask"):  # GOES 8 to 15 in netCDF
            handler.get_dataset = partial(_with_space, handler.meta, handler.get_dataset)


def _unchanged(data: xr.DataArray) -> xr.DataArray:
    return data


def _with_space(meta: dict[str, object], read: Callable[..., xr.DataArray], key: Any, info: object) -> xr.DataArray:
    """The coordinates keep their mask, since those of space are fill values."""
    earth = meta["earth_mask"]
    meta["earth_mask"] = True if key.get("wavelength") else earth
    try:
        return read(key, info)
    finally:
        meta["earth_mask"] = earth


def forbid_downloads(scene: Scene) -> None:
    """For the readers that ignore satpy's setting `download_aux`."""
    for handler in _handlers(scene):
        if hasattr(handler, "_get_luts"):
            handler._get_luts = partial(_refuse_tables, handler.lut_dir)
    if "avhrr_l0_hrpt" in scene._readers and not os.environ.get("TLES"):
        raise GeonormError(
            "HRPT frames are placed by orbital elements, and nothing is downloaded. "
            "Set the environment variable TLES to a file of two-line elements from the day of the pass."
        )


def _refuse_tables(folder: str) -> NoReturn:
    raise GeonormError(
        "Gridded Himawari files need their provider's count2tbb calibration tables, and nothing is downloaded. "
        f"Put the tables in {folder}, or load one such file with satpy itself, which fetches them."
    )
