"""Which of the geometries in GDAL's raster model places an image: a grid, an RPC, or control points."""

from typing import NamedTuple

import numpy as np
from rasterio.io import DatasetReader

from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.geometry.attached import Attached
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Geometry
from geonorm_dask.geometry.sensors.points import METHODS, ControlPoints
from geonorm_dask.geometry.sensors.rpc import Rpc, RpcView
from geonorm_dask.geometry.sensors.swath.coordinates import swath_of_control_points
from geonorm_dask.io.files import File
from geonorm_dask.io.formats.attributes import VERSION_KEY
from geonorm_dask.io.formats.raster_layout import Placement
from geonorm_dask.io.readers.rpc_files import read_rpc
from geonorm_dask.io.remote.sidecars import sidecar_with_suffix

GEOMETRIES = ("auto", "grid", "rpc", *METHODS)

_DOUBTFUL_PIXELS = 1.0


class Placing(NamedTuple):
    """What the user has asked for."""

    geometry: str = "auto"
    rpc: File | None = None


def read_placement(path: File, dataset: DatasetReader, asked: Placing) -> Placement:
    if asked.rpc and asked.geometry not in ("auto", "rpc"):
        raise GeonormError(f"An RPC file does not go with the geometry {asked.geometry!r}. Give one of them.")
    terms = {"rpcs": dataset.rpcs, "gcps": dataset.gcps[0]}
    if asked == Placing():
        if grid := _grid(dataset):
            return Placement(grid, terms, spare=_own_rpc(dataset))
        return Placement(_rpc(path, dataset, None) or _by_points(path, dataset, "auto"), terms)
    found: Geometry | None
    if asked.geometry == "grid":
        found, what = _grid(dataset), "map grid"
    elif asked.geometry in METHODS:
        found, what = _by_points(path, dataset, asked.geometry), "control points with a CRS"
    else:
        found, what = _rpc(path, dataset, asked.rpc), "RPC"
    if found is None:
        raise GeonormError(f"{path} has no {what}. Leave out --geometry; `geonorm info` says what it has.")
    return Placement(found, terms, insisted=asked.geometry != "grid")


def _grid(dataset: DatasetReader) -> Grid | None:
    if not dataset.crs or dataset.transform.is_identity:
        return None
    return Grid(crs.to_wkt(dataset.crs), tuple(dataset.transform)[:6], dataset.shape)


def _own_rpc(dataset: DatasetReader) -> RpcView | None:
    try:
        return dataset.rpcs and RpcView(Rpc.of_gdal(dataset.rpcs), dataset.shape)
    except GeonormError:
        if _grid(dataset):  # which does not need it
            return None
        raise


def _rpc(path: File, dataset: DatasetReader, file: File | None) -> RpcView | None:
    if file is None and dataset.rpcs:
        return _own_rpc(dataset)
    if not (file := file or sidecar_with_suffix(path, (".geom", ".GEOM"))):
        return None
    # A crop keeps its full image's RPC, and a geotransform with no CRS then holds its place in that image.
    a, b, c, d, e, f = tuple(dataset.transform)[:6]
    cropped = not dataset.crs and b == d == 0 and min(a, e) > 0
    crop = ((f + e / 2 - 0.5, c + a / 2 - 0.5), (e, a)) if cropped else ((0.0, 0.0), (1.0, 1.0))
    return RpcView(read_rpc(file), dataset.shape, *crop)


def _by_points(path: File, dataset: DatasetReader, method: str) -> Geometry | None:
    given, system = dataset.gcps
    if not given or not system:
        return None
    wkt = crs.to_wkt(system)
    points = np.array([(point.row - 0.5, point.col - 0.5, point.x, point.y, point.z or 0) for point in given])
    if method == "auto":
        ground = crs.transform(wkt, crs.LONGITUDE_LATITUDE, points[:, 2], points[:, 3])
        if swath := swath_of_control_points(np.column_stack([points[:, :2], *ground]), dataset.shape):
            return swath
    sensor = ControlPoints(points, wkt, "polynomial" if method == "auto" else method)
    try:
        misfit = sensor.misfit
    except GeonormError as error:
        if method != "auto":
            raise
        warn(f"{path} is not placed. {error}")
        return None
    if misfit > _DOUBTFUL_PIXELS and VERSION_KEY not in dataset.tags():
        warn(
            f"The fit misses the control points of {path.name} by {misfit:.1f} px RMS. If they are sound, "
            "--geometry thin-plate passes through them."
        )
    return Attached.of(sensor, dataset.shape)
