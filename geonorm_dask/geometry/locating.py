"""`ground_model` and `attach`: asking any image where its pixels lie, and telling it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import (
    AnyImage,
    Image,
    Layer,
    all_bands,
    band_positions,
    layers,
    map_layers,
    pixel_shape,
    with_history,
)
from geonorm_dask.core.types import BandKey, CrsLike
from geonorm_dask.geometry.attached import Attached
from geonorm_dask.geometry.earth.crs import Pair, to_wkt
from geonorm_dask.geometry.interface import Geometry
from geonorm_dask.geometry.metadata import source_geometry, with_geometry
from geonorm_dask.geometry.sensor import Sensor
from geonorm_dask.geometry.spare_rpc import spare_rpc


@dataclass(frozen=True)
class Locator:
    """Both methods take numbers or arrays, and give NaN where there is no answer."""

    _model: Geometry

    def to_ground(self, rows: ArrayLike, columns: ArrayLike, crs: CrsLike = "EPSG:4326") -> Pair:
        """Longitude and latitude, or else x and y."""
        return _called(self._model.to_crs, rows, columns, crs)

    def from_ground(self, x: ArrayLike, y: ArrayLike, crs: CrsLike = "EPSG:4326") -> Pair:
        """Rows and columns, which may lie outside the image. Of overlapping scans, the one that sees the point best."""
        return _called(self._model.from_crs, x, y, crs)


def _called(
    method: Callable[[np.ndarray, np.ndarray, str], Pair], first: ArrayLike, second: ArrayLike, crs: CrsLike
) -> Pair:
    first, second = np.broadcast_arrays(np.asarray(first, np.float64), np.asarray(second, np.float64))
    one, other = method(first.flatten(), second.flatten(), to_wkt(crs))
    return np.reshape(one, first.shape), np.reshape(other, first.shape)


def ground_model(data: Image, band: BandKey | None = None, *, height: float | None = None) -> Locator:
    """Where an image's pixels lie, whatever its geometry. Only a swath's methods compute, on its coordinates.

    Parameters
    ----------
    data
        Whatever `warp` accepts.
    band
        A name, or a number from 1. By default the first.
    height
        For a sensor model: the ground's metres above the ellipsoid. By default an RPC's middle height, or else 0.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> longitude, latitude = gn.ground_model(gn.open("disk.nc")).to_ground(449.5, 449.5)
    >>> round(float(longitude), 3)
    128.2
    """
    arrays = all_bands(data)
    array = arrays[0 if band is None else band_positions([str(array.name) for array in arrays], [band])[0]]
    model = source_geometry(array) if height is None else geometry_over_terrain(array).at_height(float(height))
    return Locator(model.disk or model)


def geometry_over_terrain(layer: Layer) -> Geometry:
    """For one who gives heights, and so means any RPC that the image has beside its grid."""
    return spare_rpc(layer) or source_geometry(layer)


def attach(data: AnyImage, sensor: Sensor) -> AnyImage:
    """The image, placed by a sensor of your own in place of any geometry that it had. Its pixels stay lazy.

    Parameters
    ----------
    data
        The whole image, whose first pixel is the sensor's row 0 and column 0. Crop it afterwards.
    sensor
        An instance of a subclass of `geonorm_dask.geometry.Sensor`. It is copied, so later changes to it do no harm.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> class Chart(gn.geometry.Sensor):
    ...     def to_ground(self, rows, columns, heights):
    ...         return 10 + columns / 100, 50 - rows / 100
    >>> gn.warp(gn.attach(gn.open("disk.png"), Chart()), crs="EPSG:4326", resolution=0.1).shape
    (91, 91)
    """
    if not isinstance(sensor, Sensor):
        given = f"the class {sensor.__name__} itself" if isinstance(sensor, type) else type(sensor).__name__
        raise GeonormError(f"Expected an instance of a subclass of geonorm_dask.geometry.Sensor, not {given}.")
    shapes = {pixel_shape(layer) for layer in layers(data)}
    if len(shapes) > 1:
        raise GeonormError("The tree's grids differ in size, so one sensor cannot place them. Attach one to each.")
    geometry = Attached.of(copy.deepcopy(sensor), shapes.pop())
    geometry.whole.check()
    result = map_layers(data, lambda layer: with_geometry(layer, geometry).transpose(..., "y", "x"))
    return with_history(result, f"attach {type(sensor).__name__}")
