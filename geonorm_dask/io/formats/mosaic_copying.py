"""`copy_mosaic`."""

import asyncio
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.files import is_mosaic
from geonorm_dask.io.formats.mosaic_store import CHUNK, DATE, SOURCE, Mosaic
from geonorm_dask.io.remote.location import located
from geonorm_dask.io.writers.staging import staged


def copy_mosaic(path: str | os.PathLike[str], destination: str | os.PathLike[str]) -> None:
    """Copy a mosaic, without its earlier versions, into the layout that opens under every supported Python.

    It computes, a chunk at a time. `destination` must not exist, and `path` is left as it is.
    """
    source, target = located(path), located(destination)
    if not (isinstance(source, Path) and isinstance(target, Path)):
        raise GeonormError("Mosaics must be on a file system, not at a URL.")
    if not is_mosaic(source):
        raise GeonormError(f"{source} is not a mosaic. Check the path.")
    if target.exists():
        raise GeonormError(f"{target} exists. Choose another name.")
    mosaic = Mosaic.open(source.absolute())
    bands = {name: dict(_layer(mosaic, name).attrs) for name in mosaic.content["bands"]}
    with staged(target, overwrite=False) as draft:
        Mosaic.create(draft, mosaic.grid, bands).commit(_stored_chunks(mosaic), mosaic.content, "Copy the mosaic")


def _layer(mosaic: Mosaic, name: str) -> zarr.Array:
    return zarr.open_array(mosaic.session.store, path=name, mode="r")


def _stored_chunks(mosaic: Mosaic) -> Iterator[tuple[str, Window, np.ndarray]]:
    """Scenes may lie far apart, with millions of empty chunks between them."""

    async def places(name: str) -> list[tuple[int, ...]]:
        return [place async for place in mosaic.session.chunk_coordinates(f"/{name}")]

    for name in [*mosaic.content["bands"], SOURCE, DATE]:
        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread already runs an event loop
            found = thread.submit(asyncio.run, places(name)).result()
        layer = _layer(mosaic, name)
        for row, column in found:
            window = Window(row * CHUNK, (row + 1) * CHUNK, column * CHUNK, (column + 1) * CHUNK)
            window = window.intersection(Window.whole(mosaic.grid.shape))
            yield name, window, np.asarray(layer[window.within()])
