"""Heights above the ellipsoid on an output grid, from a DEM in any CRS."""

from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real

import dask.array as da
import numpy as np
import pyproj
import xarray as xr

from geonorm_dask.core.blocks import Window, measure_patches
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import bands, decoded, layers, lazy_pixels
from geonorm_dask.core.types import ChunkSize, HeightSource
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Geometry
from geonorm_dask.geometry.mapping import reprojection
from geonorm_dask.geometry.metadata import grid_of
from geonorm_dask.warping.engines.smooth import Warp
from geonorm_dask.warping.kernels.filters import BILINEAR

_GEOID_CELLS = 512


@dataclass(frozen=True, eq=False)
class Terrain:
    """The sum of a constant and of some rasters: a DEM, and perhaps the geoid under it."""

    level: float
    surfaces: tuple[tuple[Grid, da.Array], ...]

    @classmethod
    def of(cls, dem: "HeightSource | Terrain | None", geoid: HeightSource | None) -> "Terrain":
        if isinstance(dem, Terrain):
            return dem
        given = {name: part for name, part in (("DEM", dem), ("geoid", geoid)) if part is not None}
        numbers = [float(part) for part in given.values() if isinstance(part, Real)]
        surfaces = {name: _surface(name, part) for name, part in given.items() if not isinstance(part, Real)}
        if dem is None or not np.isfinite(numbers).all():
            raise GeonormError("Give the DEM as an image or as a height in metres; a geoid alone is not enough.")
        if "DEM" in surfaces and geoid is None and crs.parse(surfaces["DEM"][0].wkt).is_vertical:
            surfaces["geoid"] = _geoid_under(surfaces["DEM"][0])
        flat = [(replace(grid, wkt=crs.parse(grid.wkt).to_2d().to_wkt()), pixels) for grid, pixels in surfaces.values()]
        return cls(float(sum(numbers)), tuple(flat))

    def on(self, grid: Grid, chunks: ChunkSize) -> da.Array:
        """Lazy. NaN where the DEM has a void or ends."""
        warped = [
            Warp(reprojection(grid, own), own.shape, grid.shape, chunks).apply(pixels, BILINEAR)
            for own, pixels in self.surfaces
        ]
        total = sum(warped[1:], warped[0])
        return total + np.float32(self.level) if self.level else total

    def range_under(self, view: Geometry) -> tuple[float, float]:
        """The lowest and highest ground that the image's edges meet. Computes, on a few DEM pixels."""
        steps, last = np.linspace(0, 1, 17), np.subtract(view.shape, 1)[:, None]
        edges = np.hstack([[steps, 0 * steps], [steps, 0 * steps + 1], [0 * steps, steps], [0 * steps + 1, steps]])
        rows, columns, levels = np.broadcast_arrays(*edges * last, np.linspace(*view.height_limits, 33)[:, None])
        ground = view.to_ground(rows, columns, levels)
        heights = self.at(*(axis.ravel() for axis in ground)).reshape(levels.shape)
        # Each ray meets the ground between the two levels at which it passes from below it to above.
        crossing = np.diff(heights > levels, axis=0) & np.isfinite(heights[1:] + heights[:-1])
        found = np.concatenate([heights[1:][crossing], heights[:-1][crossing]])
        if not found.size and not (found := self._seen_by(view)).size:
            raise GeonormError("The DEM does not reach under the image, or its heights are not metres. Check it.")
        low, high = np.clip([found.min(), found.max()], *view.height_limits).tolist()
        return low, high

    def _seen_by(self, view: Geometry) -> np.ndarray:
        """Some heights of a DEM that the image's edges do not meet, as when it lies wholly inside."""
        grid, (low, high) = self.surfaces[0][0], view.height_limits
        samples = np.reshape(np.meshgrid(*(np.linspace(0, size - 1, 33) for size in grid.shape)), (2, -1))
        ground = grid.to_crs(samples[0], samples[1], LONGITUDE_LATITUDE)
        heights = self.at(*ground)
        shares = np.array(view.from_ground(*ground, heights)) / np.array(view.shape)[:, None]
        return np.asarray(heights[(np.abs(shares - 0.5) <= 0.5).all(axis=0) & (heights >= low) & (heights <= high)])

    def at(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """Computes. From the nearest pixels."""
        total = np.full(len(longitude), self.level)
        for grid, pixels in self.surfaces:
            found = np.nan_to_num(grid.from_crs(longitude, latitude, LONGITUDE_LATITUDE), nan=-9)
            jobs = [
                (Window(row, row + 1, column, column + 1), None)
                for row, column in np.rint(found).astype(int).T.tolist()
            ]
            total += measure_patches("terrain", pixels, _only_value, jobs)
        return total


def _geoid_under(grid: Grid) -> tuple[Grid, da.Array]:
    """The height of a DEM's zero, if PROJ has the model that its CRS names."""
    # One more node than cells, so that they reach the DEM's edges.
    cells = np.minimum(grid.shape, _GEOID_CELLS)
    coarse = grid.part(-0.5, -0.5, (cells[0] + 1, cells[1] + 1), (grid.shape[0] / cells[0], grid.shape[1] / cells[1]))
    x, y = coarse.to_map(*np.indices(coarse.shape, float))
    with suppress(pyproj.exceptions.ProjError):
        shift = pyproj.Transformer.from_crs(crs.parse(grid.wkt), "EPSG:4979", always_xy=True, allow_ballpark=False)
        if np.isfinite(heights := shift.transform(x, y, 0 * x)[2]).any():
            return coarse, da.from_array(np.where(np.isfinite(heights), heights, np.nan).astype(np.float32))
    raise GeonormError(
        f"The DEM's CRS, {crs.parse(grid.wkt).name}, says that its heights are not above the ellipsoid, and "
        "PROJ lacks that geoid. Fetch it with `pyproj sync`, or give --geoid: a raster of its height, or its local "
        "value in metres."
    )


def _only_value(pixels: np.ndarray, _: None) -> float:
    return float(pixels[0, 0])


def _surface(name: str, image: object) -> tuple[Grid, da.Array]:
    if not isinstance(image, xr.DataArray | xr.Dataset | xr.DataTree):
        raise GeonormError(f"The {name} must be an image or a number of metres. Read a file with geonorm_dask.open.")
    arrays = [band for layer in layers(image) for band in bands(layer)]
    grid = grid_of(layers(image)[0])
    if len(arrays) != 1 or arrays[0].size != np.prod(arrays[0].shape[-2:]) or grid is None:
        raise GeonormError(f"The {name} must be one band on a map grid.")
    return grid, lazy_pixels(decoded(arrays[0]))[(0,) * (arrays[0].ndim - 2)]
