"""Changes to the ways of single satpy readers: space is kept, and nothing is downloaded."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from satpy import Scene

from geonorm_dask.core.errors import GeonormError


def _handlers(scene: Scene) -> Iterator[Any]:
    """One for each file. They share no interface for what is changed here."""
    for reader in scene._readers.values():
        for handlers in reader.file_handlers.values():
            yield from handlers


def adjust_handlers(scene: Scene) -> None:
    """Call it before anything is loaded."""
    _forbid_downloads(scene)
    for handler in _handlers(scene):
        _keep_space(handler)
        if type(handler).__name__ == "GMS5VISSRFileHandler":
            # satpy multiplies this 16-bit number by a line's bytes, which overflows under NumPy 2.
            block, lines = handler._header["control_block"], "available_block_size_of_image_data"
            block[lines] = int(block[lines])


def _keep_space(handler: Any) -> None:
    """Some readers blank all that is outside the header's disk, and with it the real limb."""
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


def _forbid_downloads(scene: Scene) -> None:
    """For the readers that ignore satpy's setting `download_aux`."""
    for handler in _handlers(scene):
        if hasattr(handler, "lut_dir") and not Path(handler.lut_dir, handler.product_name).exists():
            raise GeonormError(
                "Gridded Himawari files need their provider's calibration tables, and nothing is downloaded. "
                f"Put the tables in {handler.lut_dir}, or load one such file with satpy itself, which fetches them."
            )
        if type(handler).__name__ == "HRPTFile" and not os.environ.get("TLES"):
            raise GeonormError(
                "HRPT frames are placed by orbital elements, and nothing is downloaded. "
                "Set the environment variable TLES to a file of two-line elements from the day of the pass."
            )
