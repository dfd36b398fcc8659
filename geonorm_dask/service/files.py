"""From an opened image to a file: what the commands do between their arguments and their messages."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import layers, pixel_dimensions, pixel_shape
from geonorm_dask.io import open
from geonorm_dask.io.saving import RASTER_SUFFIXES, check_output
from geonorm_dask.io.staging import check_destination
from geonorm_dask.service.reports import check_report


def check_outputs(
    images: Sequence[Path | None], report: Path | None, overwrite: bool, others: Sequence[Path | None] = ()
) -> None:
    """Refuse now what could not be written at the end."""
    for path in filter(None, images):
        check_output(path, overwrite)
    if report:
        check_report(report, overwrite)
    for path in filter(None, others):
        check_destination(path, overwrite)
    paths = [path.resolve() for path in (*images, report, *others) if path]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise GeonormError(f"Two outputs would be written to {twice[0]}. Give each a name of its own.")


def grid_for_file(scene: Any, output: Path, process: Any, like: Path | str | None, **grid: Any) -> Any:
    """`process(scene, like, **grid)`, with all bands on the finest one's grid if the file holds only one."""
    template = None if like is None else open(like)
    result = process(scene, template, **grid)
    if (
        isinstance(result, xr.DataTree)
        and output.suffix.lower() in RASTER_SUFFIXES
        and len({pixel_shape(layer) for layer in layers(result)}) > 1
    ):
        return process(scene, layers(result)[0], resampling=grid["resampling"])
    return result


def heights(given: str | None) -> Any:
    """A number of metres, or else the name of a file to open."""
    try:
        return None if given is None else float(given)
    except ValueError:
        return open(str(given))


def split_references(counts: Any, *references: str) -> list[Any]:
    """The scene, and then each reference view: a file, or START:STOP of the columns, which the scene loses."""
    column = pixel_dimensions(layers(counts)[0])[1]
    scene, views = np.ones(counts.sizes[column], bool), []
    for text in references:
        if not (match := re.fullmatch(r"(-?\d*):(-?\d*)", text)):
            views.append(open(text))
            continue
        part = slice(*(int(end) if end else None for end in match.groups()))
        views.append(counts.isel({column: part}))
        scene[part] = False
    # Margins between the references and the edge are not scene either.
    starts, stops = np.flatnonzero(np.diff(scene, prepend=False, append=False)).reshape(-1, 2).T
    if not starts.size:
        raise GeonormError("The references cover every column, and leave no scene.")
    longest = np.argmax(stops - starts)
    return [counts.isel({column: slice(starts[longest], stops[longest])}), *views]
