"""An image's position and metadata, in the terms of GDAL's raster model."""

import math

import numpy as np
from rasterio.enums import ColorInterp
from rasterio.io import DatasetWriter

from geonorm_dask.core.images import Layer, bands
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.geometry.spare_rpc import spare_rpc
from geonorm_dask.io.formats.attributes import FORMAT_VERSION, VERSION_KEY
from geonorm_dask.io.formats.raster_layout import LAYOUT_KEY, band_labels, describe_layout
from geonorm_dask.io.writers.storage import Storage


def georeferencing(layer: Layer) -> Content:
    geometry = read_geometry(layer)
    spare = spare_rpc(layer)
    return {**(geometry.georeferencing() if geometry else {}), **(spare.georeferencing() if spare else {})}


def write_metadata(dataset: DatasetWriter, layer: Layer, storages: list[Storage]) -> None:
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
