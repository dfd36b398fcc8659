"""An image as named planes of pixels, each of which has detectors of its own."""

from collections.abc import Callable, Iterator

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.images import (
    AnyImage,
    Image,
    Layer,
    all_bands,
    bands,
    decoded,
    is_measurement,
    lazy_pixels,
    map_layers,
)


def planes(image: Image) -> Iterator[tuple[str, xr.DataArray, da.Array]]:
    """Each plane's name, band and pixels. Masks and classes are left out."""
    for band in filter(is_measurement, all_bands(image)):
        for name, pixels in _planes_of(decoded(band)):
            yield name, band, pixels


def _planes_of(band: xr.DataArray) -> Iterator[tuple[str, da.Array]]:
    pixels = lazy_pixels(band)
    for index in np.ndindex(band.shape[:-2]):
        numbers = [str(number + 1) for number in index] if pixels.size > np.prod(band.shape[-2:]) else []
        yield " ".join([str(band.name or "band"), *numbers]), pixels[index]


def map_planes(image: AnyImage, function: Callable[[str, da.Array], da.Array], others: bool = True) -> AnyImage:
    """The image with `function(name, pixels)` for each plane. Masks and classes stay if `others` is set."""

    def map_band(band: xr.DataArray) -> xr.DataArray:
        band = decoded(band)
        results = [function(name, pixels) for name, pixels in _planes_of(band)]
        return band.copy(deep=False, data=results[0] if band.ndim == 2 else da.stack(results).reshape(band.shape))

    def map_layer(layer: Layer) -> Layer:
        found = {band.name: map_band(band) for band in bands(layer) if is_measurement(band)}
        if isinstance(layer, xr.DataArray):
            return found[layer.name].transpose(*layer.dims) if found else layer
        return (layer if others else layer[list(found)]).assign(found)

    return map_layers(image, map_layer)
