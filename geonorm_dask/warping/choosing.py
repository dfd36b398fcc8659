"""The output grid and the engine for each kind of source geometry."""

from dataclasses import replace
from typing import Any, NamedTuple

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Layer
from geonorm_dask.geometry.grid import Grid
from geonorm_dask.geometry.mapping import reprojection
from geonorm_dask.geometry.metadata import source_geometry
from geonorm_dask.geometry.rpc import RpcView
from geonorm_dask.geometry.swath import Swath
from geonorm_dask.geometry.swath_survey import SwathSurvey, survey_swath
from geonorm_dask.geometry.target import choose_grid, grid_for_rpc, grid_for_swath
from geonorm_dask.geometry.view import DiskView
from geonorm_dask.warping.engine import Engine
from geonorm_dask.warping.graph import Warp
from geonorm_dask.warping.relief import ReliefWarp
from geonorm_dask.warping.swaths import SwathWarp
from geonorm_dask.warping.terrain import Terrain


class Source(NamedTuple):
    """An image's geometry, with the terrain if that is not level."""

    geometry: Grid | DiskView | RpcView | SwathSurvey
    terrain: Terrain | None = None

    @classmethod
    def of(cls, layer: Layer, terrain: Terrain | None) -> "Source":
        """Computes, for a swath."""
        geometry = source_geometry(layer)
        if isinstance(geometry, RpcView) and terrain is not None:
            return cls(geometry, terrain) if terrain.surfaces else cls(replace(geometry, height=terrain.level))
        if terrain is not None:
            raise GeonormError("A DEM is used only for an image with an RPC. This one is placed without heights.")
        return cls(survey_swath(geometry) if isinstance(geometry, Swath) else geometry)

    def grid(self, like: Any, crs: Any, resolution: Any, bounds: Any) -> Grid:
        """Computes, on a few pixels of the DEM, if there is one and the bounds are left open."""
        if like is not None or isinstance(self.geometry, Grid | DiskView):
            return choose_grid(self.geometry, like, crs, resolution, bounds)  # type: ignore[arg-type]
        if isinstance(self.geometry, SwathSurvey):
            return grid_for_swath(self.geometry, crs, resolution, bounds)
        heights = self.terrain.range_under(self.geometry) if self.terrain and bounds is None else [self.geometry.height]
        return grid_for_rpc([replace(self.geometry, height=height) for height in heights], crs, resolution, bounds)

    def engine(self, grid: Grid, chunks: Any) -> Engine:
        if isinstance(self.geometry, SwathSurvey):
            return SwathWarp(self.geometry, grid, chunks)
        if isinstance(self.geometry, RpcView) and self.terrain:
            return ReliefWarp(self.geometry, grid, self.terrain, chunks)
        return Warp(reprojection(grid, self.geometry), self.geometry.shape, grid.shape, chunks)
