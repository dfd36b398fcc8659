"""From an opened image to a file: what the commands do between their arguments and their messages."""

from pathlib import Path
from typing import Any

import xarray as xr

from geonorm_dask.core.images import layers
from geonorm_dask.io import open
from geonorm_dask.io.saving import RASTER_SUFFIXES


def grid_for_file(scene: Any, output: Path, process: Any, like: Path | None, **grid: Any) -> Any:
    """`process(scene, like, **grid)`, with all bands on the finest one's grid if the file holds only one."""
    template = None if like is None else open(like)
    result = process(scene, template, **grid)
    if isinstance(result, xr.DataTree) and output.suffix.lower() in RASTER_SUFFIXES:
        return process(scene, layers(result)[0], resampling=grid["resampling"])
    return result


def heights(given: str | None) -> Any:
    """A number of metres, or else the name of a file to open."""
    try:
        return None if given is None else float(given)
    except ValueError:
        return open(str(given))
