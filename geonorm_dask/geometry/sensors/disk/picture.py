"""A picture of the disk with no header: where it was taken from is known, its scale is not."""

import math
from dataclasses import dataclass

from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.grids.grid import Grid


@dataclass(frozen=True)
class Viewpoint:
    """The satellite's longitude and geocentric latitude in degrees, and its height in metres."""

    longitude: float
    sweep: str = "y"
    latitude: float = 0.0
    height: float = crs.GEOSTATIONARY_HEIGHT

    def __post_init__(self) -> None:
        check_choice("sweep axis", self.sweep, ("x", "y"))
        if not -180 <= self.longitude <= 360:
            raise GeonormError(f"The longitude {self.longitude} is not between -180 and 360 degrees east.")
        if not -89 <= self.latitude <= 89:
            raise GeonormError(f"The satellite's latitude {self.latitude} is not between -89 and 89 degrees.")
        if not 1e7 <= self.height <= 2e9:
            raise GeonormError(f"The satellite's height {self.height} is not between 1e7 and 2e9 metres.")


@dataclass(frozen=True)
class Picture:
    """`frame` is the size of the file; `first` and `step` locate this crop of it, as (row, column)."""

    viewpoint: Viewpoint
    frame: tuple[int, int]
    shape: tuple[int, int]
    first: tuple[float, float] = (0.0, 0.0)
    step: tuple[float, float] = (1.0, 1.0)

    def nominal_grid(self, frame_height: float, frame_width: float) -> Grid:
        """The grid of this crop if the whole frame spans these degrees and is centred on the Earth."""
        viewpoint = self.viewpoint
        wkt = crs.geostationary_wkt(viewpoint.longitude, viewpoint.sweep, viewpoint.height)
        height, width = (math.radians(angle) * viewpoint.height for angle in (frame_height, frame_width))
        resolution = width / self.frame[1], height / self.frame[0]
        whole = Grid.north_up(wkt, -width / 2, height / 2, resolution, self.frame)
        return whole.part(*self.first, self.shape, self.step)
