"""One interface to every geometry: from pixels to the ground, and back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Image, all_bands, band_positions
from geonorm_dask.geometry.earth.crs import Pair, geostationary, to_wkt
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.mapping import GroundModel
from geonorm_dask.geometry.metadata import read_geometry, source_geometry
from geonorm_dask.geometry.sensors.disk.view import DiskView
from geonorm_dask.geometry.sensors.radar import RadarView
from geonorm_dask.geometry.sensors.rpc import RpcView
from geonorm_dask.geometry.sensors.scanner.view import RawFrame, ScanView
from geonorm_dask.geometry.sensors.swath.coordinates import Swath
from geonorm_dask.geometry.sensors.swath.points import SwathPoints


@dataclass(frozen=True)
class Locator:
    """Both methods take numbers or arrays, and give NaN where there is no answer."""

    _model: GroundModel

    def to_ground(self, rows: Any, columns: Any, crs: Any = "EPSG:4326") -> Pair:
        """Longitude and latitude, or else x and y."""
        return _called(self._model.to_ground, rows, columns, crs)

    def from_ground(self, x: Any, y: Any, crs: Any = "EPSG:4326") -> Pair:
        """Rows and columns, which may lie outside the image. Of overlapping scans, the one that sees the point best."""
        return _called(self._model.from_ground, x, y, crs)


def _called(method: Any, first: Any, second: Any, crs: Any) -> Pair:
    first, second = np.broadcast_arrays(np.asarray(first, np.float64), np.asarray(second, np.float64))
    one, other = method(first.flatten(), second.flatten(), to_wkt(crs))
    return np.reshape(one, first.shape), np.reshape(other, first.shape)


def ground_model(data: Image, band: str | int | None = None, *, height: float | None = None) -> Locator:
    """Where an image's pixels lie, whatever its geometry. Only a swath's methods compute, on its coordinates.

    Parameters
    ----------
    data
        Whatever `warp` accepts.
    band
        A name, or a number from 1. By default the first.
    height
        For an RPC or raw scans: the ground's metres above the ellipsoid. By default the RPC's middle height, or 0.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> longitude, latitude = gn.ground_model(gn.open("disk.nc")).to_ground(449.5, 449.5)
    >>> round(float(longitude), 3)
    128.2
    """
    arrays = all_bands(data)
    array = arrays[0 if band is None else band_positions([str(array.name) for array in arrays], [band])[0]]
    model: Any = source_geometry(array)
    if isinstance(model, RawFrame):
        model = model.view(array)
    elif isinstance(model, Swath):
        model = SwathPoints(model)
    elif isinstance(model, Grid) and geostationary(model.wkt):
        model = DiskView(model)
    if height is not None and not isinstance(model, RadarView | RpcView | ScanView):
        raise GeonormError("A height is used only with an RPC or raw scans. This image is placed without heights.")
    return Locator(model if height is None else replace(model, height=float(height)))


def model_of(band: xr.DataArray) -> Any:
    """The band's ground model, or None if it has none that is cheap to invert."""
    geometry = read_geometry(band)
    if isinstance(geometry, RawFrame):
        return geometry.view(band)
    return geometry if isinstance(geometry, Grid | DiskView | RpcView) else None
