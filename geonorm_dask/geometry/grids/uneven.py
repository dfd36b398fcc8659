"""Rows and columns that follow a map's axes at uneven steps, as Gaussian latitudes do."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.earth.crs import Pair
from geonorm_dask.geometry.grids.grid_mappings import GRID_MAPPING, cf_attributes
from geonorm_dask.geometry.interface import Coordinates, Geometry

# A step this many times its neighbour is a gap, across which values would be invented.
_ABRUPT = 3.5


@dataclass(frozen=True, eq=False)
class UnevenGrid(Geometry):
    """`y` and `x` are the pixels' centres, in the CRS's units. Between them positions are linear."""

    wkt: str
    y: np.ndarray
    x: np.ndarray

    # Every centre is a kink.
    spacing = 1

    def __post_init__(self) -> None:
        for name, values in (("y", self.y), ("x", self.x)):
            steps = np.diff(values)
            if not (steps.size and ((steps > 0).all() or (steps < 0).all())):
                raise GeonormError(f"The image's {name} coordinates do not rise or fall steadily. Sort them.")
            if (jumps := np.flatnonzero(np.abs(np.log(steps[1:] / steps[:-1])) > np.log(_ABRUPT))).size:
                raise GeonormError(
                    f"The image's {name} coordinates are not evenly spaced, and have a gap at "
                    f"{values[jumps[0] + 1]:g}. Take each side by itself."
                )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @property
    def usual_crs(self) -> str:
        return self.wkt

    @property
    def keeps_detectors(self) -> bool:
        return False

    @property
    def wraps(self) -> bool:
        step = abs(self.x[-1] - self.x[0]) / (len(self.x) - 1)
        return crs.parse(self.wkt).is_geographic and abs(step * len(self.x) - 360) < 0.01 * step

    def to_crs(self, rows: np.ndarray, columns: np.ndarray, wkt: str) -> Pair:
        y, x = (_along(index, np.arange(len(axis)), axis) for index, axis in ((rows, self.y), (columns, self.x)))
        return crs.transform(self.wkt, wkt, x, y.clip(-90, 90) if crs.parse(self.wkt).is_geographic else y)

    def from_crs(self, x: np.ndarray, y: np.ndarray, wkt: str) -> Pair:
        x, y = crs.transform(wkt, self.wkt, x, y)
        if crs.parse(self.wkt).is_geographic:
            x = x - 360 * np.floor((x - (self.x[0] + self.x[-1]) / 2 + 180) / 360)
        return _along(y, self.y, np.arange(len(self.y))), _along(x, self.x, np.arange(len(self.x)))

    def coordinates(self) -> Coordinates:
        mapping, x_attributes, y_attributes = cf_attributes(self.wkt)
        axes = xr.Variable("y", self.y, dict(y_attributes)), xr.Variable("x", self.x, dict(x_attributes))
        return {"y": axes[0], "x": axes[1], GRID_MAPPING: xr.Variable((), 0, dict(mapping))}

    def georeferencing(self) -> Content:
        raise GeonormError("A raster cannot hold uneven axes. Warp it first, or write .nc or .zarr.")

    def describe(self) -> Content:
        return {"geometry": f"uneven axes in {crs.describe(self.wkt)}", "crs": self.wkt}

    def matches(self, other: Geometry | None) -> bool:
        return isinstance(other, UnevenGrid) and all(map(np.array_equal, vars(self).values(), vars(other).values()))


def _along(places: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear between the known places, and beyond them."""
    if known[0] > known[-1]:
        known, values = known[::-1], values[::-1]
    after = np.searchsorted(known, places).clip(1, len(known) - 1)
    slopes = (values[after] - values[after - 1]) / (known[after] - known[after - 1])
    return np.asarray(values[after - 1] + (places - known[after - 1]) * slopes)
