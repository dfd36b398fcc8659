"""The output grid and the engine for each kind of source geometry."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Image, Layer, bands, layers
from geonorm_dask.geometry.correction import CorrectedModel
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.mapping import reprojection
from geonorm_dask.geometry.metadata import read_geometry, source_geometry
from geonorm_dask.geometry.output_grids import (
    check_request,
    choose_grid,
    grid_for_open_area,
    grid_for_sensor,
    grid_for_swath,
)
from geonorm_dask.geometry.sensors.disk.view import DiskView
from geonorm_dask.geometry.sensors.radar import RadarView
from geonorm_dask.geometry.sensors.rpc import RpcView
from geonorm_dask.geometry.sensors.scanner.overhead import is_high
from geonorm_dask.geometry.sensors.scanner.view import RawFrame, ScanView
from geonorm_dask.geometry.sensors.swath.coordinates import Swath
from geonorm_dask.geometry.sensors.swath.survey import SwathSurvey, survey_swath
from geonorm_dask.warping.engines.base import Engine
from geonorm_dask.warping.engines.relief import ReliefWarp
from geonorm_dask.warping.engines.scans import scan_engine
from geonorm_dask.warping.engines.smooth import Warp
from geonorm_dask.warping.engines.swaths import SwathWarp
from geonorm_dask.warping.terrain import Terrain


def check_grid(image: Image, like: Any = None, crs: Any = None, resolution: Any = None, bounds: Any = None) -> None:
    """Refuse now what `warp` would refuse after a long measurement. Nothing is computed."""
    geometry = read_geometry(layer := layers(image)[0])
    view = geometry.view(next(bands(layer))) if isinstance(geometry, RawFrame) else geometry
    check_request(view, like, crs, resolution, bounds)


class Source(NamedTuple):
    """An image's geometry, with the terrain if that is not level."""

    geometry: Grid | DiskView | RpcView | ScanView | SwathSurvey | CorrectedModel
    terrain: Terrain | None = None

    @classmethod
    def of(cls, layer: Layer, terrain: Terrain | None) -> "Source":
        """Computes, for a swath."""
        geometry: Any = source_geometry(layer)
        geometry = geometry.view(next(bands(layer))) if isinstance(geometry, RawFrame) else geometry
        geometry = geometry.as_rpc() if isinstance(geometry, RadarView) else geometry
        if isinstance(geometry, RpcView | ScanView) and terrain is not None:
            return cls(geometry, terrain) if terrain.surfaces else cls(replace(geometry, height=terrain.level))
        if terrain is not None:
            raise GeonormError("A DEM is used only with an RPC or raw scans. This image is placed without heights.")
        return cls(survey_swath(geometry) if isinstance(geometry, Swath) else geometry)

    def grid(self, like: Any, crs: Any, resolution: Any, bounds: Any) -> Grid:
        """Computes, on a few pixels of the DEM, if there is one and the bounds are left open."""
        if crs is resolution is bounds is None and (grid := grid_for_open_area(like, partial(self.grid, None))):
            return grid
        if like is not None or isinstance(self.geometry, Grid | DiskView | CorrectedModel):
            return choose_grid(self.geometry, like, crs, resolution, bounds)  # type: ignore[arg-type]
        if isinstance(self.geometry, SwathSurvey):
            return grid_for_swath(self.geometry, crs, resolution, bounds)
        views = [self.geometry]
        if self.terrain and bounds is None and not (isinstance(self.geometry, ScanView) and is_high(self.geometry)):
            views = [replace(self.geometry, height=height) for height in self.terrain.range_under(self.geometry)]
        return grid_for_sensor(views, crs, resolution, bounds)

    def of_band(self, band: xr.DataArray) -> "Source":
        """The channels of a raw acquisition look in slightly different directions."""
        if not isinstance(self.geometry, ScanView):
            return self
        return self._replace(geometry=replace(self.geometry, channel=self.geometry.frame.view(band).channel))

    def engine(self, grid: Grid, chunks: Any) -> Engine:
        if isinstance(self.geometry, ScanView):
            return scan_engine(self.geometry, grid, self.terrain, chunks)
        if isinstance(self.geometry, SwathSurvey):
            return SwathWarp(self.geometry, grid, chunks)
        if isinstance(self.geometry, RpcView) and self.terrain:
            return ReliefWarp(self.geometry, grid, self.terrain, chunks)
        return Warp(reprojection(grid, self.geometry), self.geometry.shape, grid.shape, chunks)
