"""An image as named two-dimensional bands, and putting it together again on one grid."""

from collections.abc import Callable, Hashable

import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import AnyImage, Image, Layer, all_bands, bands, map_layers


def _split(array: xr.DataArray) -> dict[str, xr.DataArray]:
    long = [name for name in array.dims[:-2] if array.sizes[name] > 1]
    if len(long) > 1:
        raise GeonormError(f"{array.name or 'The image'} has both {long[0]} and {long[1]}. Select one {long[0]}.")
    array = array.isel({name: 0 for name in array.dims[:-2] if name not in long})
    if not long:
        return {str(array.name or "band"): array}
    labels = array[long[0]].values if long[0] in array.coords else range(1, len(array) + 1)
    return {str(label): array[index] for index, label in enumerate(labels)}


def named_bands(image: Image) -> dict[str, xr.DataArray]:
    """A stack's bands go by their labels, or their numbers from 1."""
    found = [item for array in all_bands(image) for item in _split(array).items()]
    names = [name for name, _ in found]
    if twice := [name for name in names if names.count(name) > 1]:
        raise GeonormError(f"Two bands are called {twice[0]!r}. Give each band a variable with a name of its own.")
    return dict(found)


def placing_coordinates(band: xr.DataArray) -> dict[Hashable, xr.Variable]:
    """Those that say where its pixels are, and not which band it is."""
    return {
        name: value.variable
        for name, value in band.coords.items()
        if value.ndim or value.attrs.keys() & {"crs_wkt", "model"}
    }


def map_bands(
    image: AnyImage, function: Callable[[str, xr.DataArray], xr.DataArray | xr.Variable], like: xr.DataArray
) -> AnyImage:
    """The image with `function(name, band)` for each band's pixels, all on the grid of `like`."""
    place: dict[Hashable, xr.Variable] = placing_coordinates(like)

    def map_array(array: xr.DataArray) -> xr.DataArray:
        results = [function(name, band) for name, band in _split(array).items()]
        planes = [xr.Variable(like.dims, result.data) for result in results]
        pixels = (planes[0] if len(planes) == 1 else xr.Variable.concat(planes, "stack")).data
        stale = placing_coordinates(array[(0,) * (array.ndim - 2)])
        own = {name: value.variable for name, value in array.coords.items() if name not in stale}
        dimensions, shape = (*array.dims[:-2], *like.dims), (*array.shape[:-2], *like.shape)
        result = xr.DataArray(pixels.reshape(shape), {**own, **place}, dimensions, array.name, results[0].attrs)
        result.encoding = {
            key: value for key, value in results[0].encoding.items() if "chunk" not in key and key != "original_shape"
        }
        return result

    def map_layer(layer: Layer) -> Layer:
        found = {array.name: map_array(array) for array in bands(layer)}
        if isinstance(layer, xr.DataArray):
            return found[layer.name]
        first: xr.DataArray = next(bands(layer))
        stale = [*place, *placing_coordinates(first[(0,) * (first.ndim - 2)])]
        return layer.drop_dims(first.dims[-2:]).drop_vars(stale, errors="ignore").assign(found)

    return map_layers(image, map_layer)
