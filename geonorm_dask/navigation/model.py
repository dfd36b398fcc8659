"""The parameters that navigation fits, and the view that they describe."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.fitting import Unknown, Values, derivatives
from geonorm_dask.core.images import Layer
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.geometry.sensors.disk.picture import Picture
from geonorm_dask.geometry.sensors.disk.view import DiskView, Pointing, Viewpoint

POINTING_NAMES = tuple(field.name for field in fields(Pointing))

#: The degrees that a picture with no header spans. They take the place of `scale` and `roll_drift`.
FRAME_NAMES = ("frame_height", "frame_width")

# Each moves the image by about a hundredth of a 4 km pixel.
_STEPS = {"roll": 1e-4, "pitch": 1e-4, "yaw": 5e-4, "roll_drift": 2e-4, "pitch_drift": 2e-4, "scale": 1e-5}
_STEPS |= {"longitude_offset": 5e-4, "latitude": 5e-4, "height_offset": 400.0, "rotation_share": 0.02}
_STEPS |= {"frame_height": 2e-4, "frame_width": 2e-4, "limb_height": 50.0}


def unknown(name: str, prior_mean: float = 0.0, prior_sigma: float = np.inf) -> Unknown:
    return Unknown(_STEPS[name], prior_mean, prior_sigma)


@dataclass(frozen=True)
class ViewModel:
    """An image's nominal geometry, which a set of parameter values turns into a view."""

    nominal: DiskView | Picture

    @classmethod
    def of(cls, layer: Layer) -> "ViewModel":
        geometry = read_geometry(layer)
        if geometry is None:
            raise GeonormError(
                "The image has no header that says where it was taken from. "
                "Give the satellite's --longitude DEG or its name with --satellite."
            )
        if view := geometry.earth_view:
            return cls(view)
        if grid := geometry.map_grid:
            raise GeonormError(
                f"The image is already a map in {crs.describe(grid.wkt)}, not a view of the Earth's disk, "
                "so it cannot be navigated. Use `warp` to reproject it."
            )
        raise GeonormError("A swath or an image with an RPC is not a view of the disk. Use `warp` to place it.")

    @classmethod
    def whole_disk(
        cls, viewpoint: Viewpoint | None, frame: tuple[float, float] | None, pixel_angle: float
    ) -> "ViewModel":
        """A frame of square pixels of so many degrees. With no `frame` it has a header, and just holds the Earth."""
        height, width = (round(angle / pixel_angle) for angle in frame or (18.0, 18.0))
        picture = Picture(viewpoint or Viewpoint(0.0), (height, width), (height, width))
        return cls(picture if frame else DiskView(picture.nominal_grid(height * pixel_angle, width * pixel_angle)))

    @property
    def viewpoint(self) -> Viewpoint:
        return self.nominal.viewpoint

    @property
    def station(self) -> Viewpoint | None:
        """The viewpoint, if successive frames share it."""
        return self.viewpoint

    @property
    def is_raw(self) -> bool:
        return False

    def with_sweep(self, sweep: str) -> "ViewModel":
        return self if sweep == self.viewpoint.sweep else ViewModel(self.nominal.with_sweep(sweep))

    @property
    def has_header(self) -> bool:
        return self.nominal.placed

    @property
    def nominal_pointing(self) -> Pointing:
        return self.nominal.pointing

    def start(self) -> Values:
        """The values before any measurement."""
        return {**asdict(self.nominal_pointing), **self.nominal.frame_guess}

    def view(self, values: Values) -> DiskView:
        return DiskView(self.nominal.grid_for(values), Pointing(**{name: values[name] for name in POINTING_NAMES}))

    def ground_samples(self, values: Values) -> Pair:
        """Longitudes and latitudes spread evenly over the part of the image that is on the Earth."""
        view = self.view(values)
        rows, columns = np.meshgrid(*((np.arange(24) + 0.5) * size / 24 for size in view.shape), indexing="ij")
        longitude, latitude = view.to_crs(rows.ravel(), columns.ravel(), LONGITUDE_LATITUDE)
        return longitude[np.isfinite(longitude)], latitude[np.isfinite(longitude)]

    def pixels(self, values: Values, ground: Pair) -> np.ndarray:
        """Where ground points appear, as (points, 2)."""
        view = self.view(values)
        return np.stack(view.pixels_of(view.surface_points(*ground)), axis=1)

    def distance(self, first: Values, second: Values) -> float:
        """The RMS distance in pixels between two solutions, over the image."""
        ground = self.ground_samples(first)
        return _root_mean(((self.pixels(first, ground) - self.pixels(second, ground)) ** 2).sum(axis=1))

    def uncertainty(self, values: Values, names: tuple[str, ...], covariance: np.ndarray) -> float:
        """The expected RMS error in pixels over the image."""
        ground = self.ground_samples(values)
        slopes = derivatives(lambda trial: self.pixels(trial, ground), values, {name: unknown(name) for name in names})
        return _root_mean(np.einsum("pai,ij,paj->p", slopes, covariance, slopes))


def _root_mean(squares: np.ndarray | Sequence[float]) -> float:
    return math.sqrt(float(np.mean(squares))) if len(squares) else 0.0


@dataclass(frozen=True)
class Solution:
    """Parameter values, with the covariance of those that were free."""

    values: Values
    names: tuple[str, ...]
    covariance: np.ndarray

    def sigma(self, name: str) -> float:
        return math.sqrt(self.covariance[(self.names.index(name),) * 2]) if name in self.names else 0.0


class NotFound(GeonormError):
    """A measurement found nothing that it could trust. The message says why."""
