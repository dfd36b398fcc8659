"""What the rest of the code may ask of any image's geometry. The answers here are those of the plainest sensor."""

import json
from abc import abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.fitting import Unknown, Values
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.earth import crs, frames
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair
from geonorm_dask.geometry.sensor import Sensor

if TYPE_CHECKING:
    from geonorm_dask.geometry.correction import Correction
    from geonorm_dask.geometry.grids.grid import Grid
    from geonorm_dask.geometry.sensors.disk.picture import Picture
    from geonorm_dask.geometry.sensors.disk.view import DiskView
    from geonorm_dask.geometry.sensors.scanner.view import ScanView
    from geonorm_dask.geometry.sensors.swath.coordinates import Swath

#: The scalar coordinate that holds, as JSON, whatever CF cannot say.
MODEL = "geonorm_geometry"
#: Every height of land and sea above the ellipsoid.
HEIGHTS = (-500.0, 9000.0)

Heights = np.ndarray | float
Coordinates = dict[Hashable, xr.Variable]

# Metres across which one UTM zone serves.
_ONE_ZONE = 8e5


class Adjustment(NamedTuple):
    """The parameters that a correction may move, and their present values."""

    start: Values
    unknowns: dict[str, Unknown]


class Geometry(Sensor):
    """A sensor together with the image that it places. Immutable, and cheap to pickle.

    Its methods take arrays of any shape, and give NaN where there is no answer. A kind in which heights do not
    matter implements `to_crs` and `from_crs`; the others derive from `Frame`.
    """

    uses_heights = False
    #: Pixels between samples that are sure to reveal every wiggle.
    spacing = 32

    if TYPE_CHECKING:

        @property
        def shape(self) -> tuple[int, int]: ...

    # Where pixels lie

    @abstractmethod
    def to_crs(self, rows: np.ndarray, columns: np.ndarray, wkt: str) -> Pair:
        """Map coordinates on level ground."""

    @abstractmethod
    def from_crs(self, x: np.ndarray, y: np.ndarray, wkt: str) -> Pair:
        """Rows and columns of points on level ground. They go on smoothly beyond the image's edges."""

    def to_ground(self, rows: np.ndarray, columns: np.ndarray, heights: Heights) -> Pair:
        return self.to_crs(rows, columns, LONGITUDE_LATITUDE)

    def from_ground(self, longitudes: np.ndarray, latitudes: np.ndarray, heights: Heights) -> Pair:
        return self.from_crs(longitudes, latitudes, LONGITUDE_LATITUDE)

    @property
    def placed(self) -> bool:
        """Whether it can say where its pixels lie. If not, `check_placed` says why."""
        return True

    def check_placed(self) -> None:
        """Refuse to go on unless its answers can be used."""

    def of_band(self, band: xr.DataArray) -> "Geometry":
        """The bands of an image may look in slightly different directions."""
        return self

    # Heights

    @property
    def level(self) -> float:
        """Metres above the ellipsoid of the level ground."""
        return 0.0

    @property
    def height_limits(self) -> tuple[float, float]:
        """The lowest and highest ground for which it holds."""
        return HEIGHTS

    def at_height(self, height: float) -> Self:
        """The same over other level ground."""
        raise GeonormError(
            "A DEM or a height is used only with an RPC or raw scans, or a sensor of your own. "
            "This image is placed without heights."
        )

    # How it is best warped

    @property
    def looks(self) -> "ScanView | None":
        """Its scans and arrays, if several of them may see one point."""
        return None

    @property
    def mesh(self) -> "Swath | None":
        """Its pixels' positions, if it knows the way to the ground and not the way back."""
        return None

    @property
    def wraps(self) -> bool:
        """Whether the last column is the first one's neighbour."""
        return False

    def quickest(self) -> "Geometry":
        """The same in the form that is fastest to invert."""
        return self

    @property
    def map_grid(self) -> "Grid | None":
        """The grid that its `x` and `y` are on, before any correction. It is then the default output grid."""
        return None

    @property
    def usual_crs(self) -> str:
        """The UTM zone of the image's middle if the image is small enough, and else longitude and latitude."""
        rows, columns = (np.array([[0.5, 0, 0, 1, 1], [0.5, 0, 1, 0, 1]]).T * np.subtract(self.shape, 1)).T
        longitude, latitude = self.to_crs(rows, columns, LONGITUDE_LATITUDE)
        points = frames.surface_points(longitude, latitude, LONGITUDE_LATITUDE)
        if not np.linalg.norm(points - points[0], axis=1).max() < _ONE_ZONE / 2:
            return LONGITUDE_LATITUDE
        return f"EPSG:{(32601 if latitude[0] >= 0 else 32701) + int((longitude[0] + 180) % 360 // 6)}"

    @property
    def direct_crs(self) -> str:
        """The CRS in which it answers with no conversion."""
        return LONGITUDE_LATITUDE

    # The Earth's disk

    @property
    def disk(self) -> "DiskView | None":
        """Its own pixels as a view from a high orbit, which has a limb."""
        return None

    @property
    def earth_view(self) -> "DiskView | Picture | None":
        """What navigation corrects: the `disk`, or a picture of it whose scale is still unknown."""
        return self.disk

    @property
    def overhead(self) -> "DiskView | None":
        """The ideal view that stands in for a scanner on a high orbit."""
        return None

    # Detectors

    @property
    def keeps_detectors(self) -> bool:
        """Whether its rows and columns are still those that the instrument recorded."""
        return True

    @property
    def places_scans(self) -> bool:
        """Whether it says by itself where each scan lies, so that none may be moved sideways."""
        return True

    # Corrections

    def corrected(self, frame: "Grid", correction: "Correction") -> "Geometry":
        """With a correction that was measured in the pixels of `frame`."""
        return correction.applied_to(self, frame)

    @property
    def uncorrected(self) -> "Geometry":
        return self

    def resampled(
        self, top: float, left: float, shape: tuple[int, int], step: tuple[float, float]
    ) -> "Geometry | None":
        """That of pixels `step` times as large, the first centred on (top, left). None if it cannot follow."""
        return None

    # How it is stored and described

    def coordinates(self) -> Coordinates:
        """What an xarray object carries of it."""
        raise GeonormError("Only a map grid, a swath or a sensor model can be rewritten. Resample the image instead.")

    def georeferencing(self) -> Content:
        """The same in GDAL's terms, as arguments for rasterio. What those cannot say goes into our own tag."""
        return {}

    def check_storable(self, name: str) -> str | None:
        """Refuse if no file can hold it. Return a warning if other tools will not understand the file."""
        return None

    def describe(self) -> Content:
        """For `geonorm info`: a phrase under "geometry", and any figures."""
        return {"geometry": type(self).__name__}

    def matches(self, other: "Geometry | None") -> bool:
        """Whether bands of the two can share their coordinates."""
        return self == other


class Frame(Geometry):
    """A crop of an image that is still in its sensor's rows and columns. Subclasses are frozen dataclasses.

    `first` and `step` locate the crop in the whole image, as (row, column). They travel as its `y` and `x`.
    """

    uses_heights = True
    #: Over fewer pixels than this, its error is a shift, and any slope is the DEM's.
    rigid_span = 0

    if TYPE_CHECKING:

        @property
        def first(self) -> tuple[float, float]: ...

        @property
        def step(self) -> tuple[float, float]: ...

    @abstractmethod
    def to_ground(self, rows: np.ndarray, columns: np.ndarray, heights: Heights) -> Pair: ...

    @abstractmethod
    def from_ground(self, longitudes: np.ndarray, latitudes: np.ndarray, heights: Heights) -> Pair: ...

    def of_band(self, band: xr.DataArray) -> "Frame":
        return self

    def quickest(self) -> "Frame":
        return self

    @abstractmethod
    def stored(self) -> tuple[Content, dict[str, np.ndarray]]:
        """The whole image's model in JSON's types, and any arrays that are too long for that."""

    def to_crs(self, rows: np.ndarray, columns: np.ndarray, wkt: str) -> Pair:
        return crs.transform(LONGITUDE_LATITUDE, wkt, *self.to_ground(rows, columns, self.level))

    def from_crs(self, x: np.ndarray, y: np.ndarray, wkt: str) -> Pair:
        return self.from_ground(*crs.transform(wkt, LONGITUDE_LATITUDE, x, y), self.level)

    def at_height(self, height: float) -> Self:
        return self._changed(height=height) if self.uses_heights else super().at_height(height)

    def cropped(self, shape: tuple[int, int], first: tuple[float, float], step: tuple[float, float]) -> Self:
        return self._changed(shape=shape, first=first, step=step)

    def _changed(self, **fields: object) -> Self:
        return replace(self, **fields)  # type: ignore[type-var]

    def resampled(self, top: float, left: float, shape: tuple[int, int], step: tuple[float, float]) -> Geometry | None:
        (row, column), (down, right) = self.first, self.step
        return self.cropped(shape, (row + down * top, column + right * left), (down * step[0], right * step[1]))

    @property
    def adjustment(self) -> Adjustment | None:
        """The physical parameters that `adjusted` takes. Without any, a correction is an affine, for `shifted`."""
        return None

    def adjusted(self, values: Values) -> "Frame":
        raise NotImplementedError

    def shifted(self, affine: np.ndarray) -> "Frame":
        """With a 2 x 3 affine applied to the pixels that it gives."""
        raise NotImplementedError

    def corrected_like(self, other: "Frame") -> "Frame | None":
        """With the correction that another crop or band has had. None if that is of another kind."""
        return other.cropped(self.shape, self.first, self.step) if type(other) is type(self.quickest()) else None

    def coordinates(self) -> Coordinates:
        content, arrays = self.stored()
        axes = zip("yx", self.first, self.step, self.shape, strict=True)
        found: Coordinates = {
            name: xr.Variable(name, first + step * np.arange(size, dtype=np.float64))
            for name, first, step, size in axes
        }
        text = ModelText(model_text(content))
        text.frame, text.arrays = self, arrays
        return {**found, MODEL: xr.Variable((), 0, {"model": text, **arrays})}


def model_text(content: Content) -> str:
    return json.dumps({"format_version": 1, **content})


class ModelText(str):
    """The JSON of a model, which remembers the object that it describes.

    So a geometry is parsed once however often it is asked for, its tables are kept, and a sensor that has no stored
    form still travels with its image.
    """

    frame: Frame
    arrays: dict[str, np.ndarray]

    def describes(self, attributes: Mapping[Hashable, object]) -> bool:
        return hasattr(self, "frame") and all(attributes.get(name) is array for name, array in self.arrays.items())

    def __deepcopy__(self, _copied: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type[str], tuple[str], dict[str, object] | None]:
        """Telemetry is in the attributes already, and would be sent twice."""
        return (ModelText, (str(self),), vars(self)) if not self.arrays else (str, (str(self),), None)
