"""An image's position and metadata, in the terms of GDAL's raster model."""

import math
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Layer, bands
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.geometry.sensors.disk.view import DiskView
from geonorm_dask.geometry.sensors.rpc import RpcView
from geonorm_dask.geometry.sensors.scanner.view import RawFrame
from geonorm_dask.geometry.sensors.swath.coordinates import Swath
from geonorm_dask.io.formats.attributes import FORMAT_VERSION, VERSION_KEY
from geonorm_dask.io.formats.raster_layout import LAYOUT_KEY, band_labels, describe_layout
from geonorm_dask.io.readers.rpc_files import rpc_for_gdal
from geonorm_dask.io.writers.storage import Storage


def georeferencing(layer: Layer) -> dict[str, Any]:
    geometry = read_geometry(layer)
    if isinstance(geometry, Swath | RawFrame):
        what = "a swath's coordinates" if isinstance(geometry, Swath) else "the telemetry of raw scans"
        raise GeonormError(f"A raster cannot hold {what}. Warp it first, or write .nc or .zarr.")
    if isinstance(geometry, RpcView):
        return {"rpcs": rpc_for_gdal(geometry)}
    grid = geometry.grid if isinstance(geometry, DiskView) else geometry
    return {"crs": grid.wkt, "transform": rasterio.Affine(*grid.transform)} if isinstance(grid, Grid) else {}


def write_metadata(dataset: Any, layer: Layer, storages: list[Storage]) -> None:
    texts = {
        key: str(layer.attrs[key]) for key in ("history", "start_time", "geonorm_navigation") if key in layer.attrs
    }
    dataset.update_tags(**texts, **{VERSION_KEY: FORMAT_VERSION, LAYOUT_KEY: describe_layout(layer)})
    dataset.descriptions = labels = band_labels(layer)
    arrays = list(bands(layer))
    dataset.units = [str(array.attrs.get("units", "")) for array in arrays for _ in range(math.prod(array.shape[:-2]))]
    if any(storage.packed for storage in storages):
        dataset.scales, dataset.offsets = ([item.scale for item in storages], [item.offset for item in storages])
    if labels == ["red", "green", "blue"]:
        dataset.colorinterp = [ColorInterp.red, ColorInterp.green, ColorInterp.blue]
    elif len(labels) == 1 and "colormap" in arrays[0].attrs and storages[0].dtype.name in ("uint8", "uint16"):
        dataset.write_colormap(1, dict(enumerate(np.reshape(arrays[0].attrs["colormap"], (-1, 4)).tolist())))
