"""An image as `warp` sees it: the output grid and the engine that suit what its sensor can do."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import xarray as xr

from geonorm_dask.core.extras import importing
from geonorm_dask.core.images import Image, Layer, layers
from geonorm_dask.core.limits import GRID_PIXELS
from geonorm_dask.core.types import ChunkSize, CrsLike, Like, Resolution
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Geometry
from geonorm_dask.geometry.locating import geometry_over_terrain
from geonorm_dask.geometry.mapping import reprojection
from geonorm_dask.geometry.metadata import band_geometry, source_geometry
from geonorm_dask.geometry.output_grids import check_request, choose_grid
from geonorm_dask.warping.engines.base import Engine
from geonorm_dask.warping.engines.relief import ReliefWarp
from geonorm_dask.warping.engines.smooth import Warp
from geonorm_dask.warping.terrain import Terrain


def check_grid(
    image: Image,
    like: Like | None = None,
    crs: CrsLike | None = None,
    resolution: Resolution = None,
    bounds: Sequence[float] | None = None,
    most: int = GRID_PIXELS,
) -> None:
    """Refuse now what `warp` or `save` would refuse after a long measurement. Nothing is computed."""
    check_request(band_geometry(layers(image)[0]), like, crs, resolution, bounds, most)


class Source(NamedTuple):
    """An image's geometry, with the terrain if that is not level."""

    geometry: Geometry
    terrain: Terrain | None = None

    @classmethod
    def of(cls, layer: Layer, terrain: Terrain | None) -> "Source":
        if terrain is None:
            return cls(source_geometry(layer).quickest())
        geometry = geometry_over_terrain(layer).quickest()
        level = geometry.at_height(terrain.level)  # which a geometry that has no use for heights refuses
        return cls(geometry, terrain) if terrain.surfaces else cls(level)

    @property
    def smooth(self) -> bool:
        """Whether one smooth mapping leads from the ground to its pixels."""
        looks = self.geometry.looks
        return not (self.terrain or self.geometry.mesh) and (looks is None or looks.seamless)

    def grid(
        self, like: Like | None, crs: CrsLike | None, resolution: Resolution, bounds: Sequence[float] | None
    ) -> Grid:
        """Computes, on a swath's coordinates, or on a few pixels of the DEM if the bounds are left open."""
        heights = partial(self.terrain.range_under, self.geometry) if self.terrain else None
        return choose_grid(self.geometry, like, crs, resolution, bounds, heights)

    def of_band(self, band: xr.DataArray) -> "Source":
        return self._replace(geometry=self.geometry.of_band(band))

    def engine(self, grid: Grid, chunks: ChunkSize) -> Engine:
        """Computes, for a swath. The two large engines are imported only for the images that need them."""
        if swath := self.geometry.mesh:
            with importing():
                from geonorm_dask.warping.engines.swaths import SwathWarp
            return SwathWarp(swath.survey, grid, chunks)
        if not self.smooth and (looks := self.geometry.looks):
            with importing():
                from geonorm_dask.warping.engines.scans import ScanWarp
            return ScanWarp(looks, grid, self.terrain, chunks)
        if self.terrain:
            return ReliefWarp(self.geometry, grid, self.terrain, chunks)
        return Warp(reprojection(grid, self.geometry), self.geometry.shape, grid.shape, chunks)
