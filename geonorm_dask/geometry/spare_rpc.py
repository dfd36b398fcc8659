"""An RPC that a file has beside its map grid. The grid places the image unless a DEM, or the user, says otherwise."""

import json

import numpy as np
import xarray as xr

from geonorm_dask.core.images import Layer
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import model_text
from geonorm_dask.geometry.metadata import SPARE_RPC, AnyLayer, grid_of
from geonorm_dask.geometry.sensors.rpc import RpcView


def with_spare_rpc(layer: AnyLayer, grid: Grid, view: RpcView) -> AnyLayer:
    """The grid is noted with it, to tell later which crop the layer has become."""
    content = {**view.stored()[0], "crs": grid.wkt, "transform": grid.transform}
    return layer.assign_coords({SPARE_RPC: xr.Variable((), 0, {"model": model_text(content)})})


def spare_rpc(layer: Layer) -> RpcView | None:
    """None too if the layer's pixels are no longer a crop of the file's."""
    if SPARE_RPC not in layer.coords or (grid := grid_of(layer)) is None:
        return None
    content = json.loads(layer[SPARE_RPC].attrs["model"])
    original = Grid(content["crs"], tuple(content["transform"]), grid.shape)
    rows, columns = np.round(original.from_map(*grid.to_map(np.array([0.0, 1, 0]), np.array([0.0, 0, 1]))), 6).tolist()
    if not crs.same(grid.wkt, original.wkt) or rows[2] != rows[0] or columns[1] != columns[0]:
        return None
    step = rows[1] - rows[0], columns[2] - columns[0]
    return RpcView.restore(content, {}).cropped(grid.shape, (rows[0], columns[0]), step)
