"""The result of `register`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError, check_choice, warn
from geonorm_dask.core.figures import Displayed
from geonorm_dask.core.images import AnyImage, AnyLayer, Image, layers, map_layers, pixel_shape, with_history
from geonorm_dask.core.types import Content, CrsLike, Like, Resolution
from geonorm_dask.geometry.correction import CorrectedModel, Correction, Surface
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.grids.fields import on_grid
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.metadata import grid_of, read_geometry, source_geometry, with_geometry
from geonorm_dask.geometry.output_grids import choose_grid
from geonorm_dask.geometry.spare_rpc import spare_rpc
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes import summary
from geonorm_dask.registration.scenes.evidence import Evidence
from geonorm_dask.registration.scenes.models import Choice
from geonorm_dask.registration.scenes.placing import Placement
from geonorm_dask.registration.scenes.sensors import Refinement
from geonorm_dask.registration.scenes.views import coarser, pixel_size
from geonorm_dask.warping.kernels.filters import CUBIC
from geonorm_dask.warping.sources import Source
from geonorm_dask.warping.terrain import Terrain
from geonorm_dask.warping.warping import RESAMPLING, warp_layer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Registration(Displayed):
    """How an image lies against a reference. Its pixels are those of the coarser of the two.

    `_whole` is the whole error. `_left` is the fit whose uncertainty remains, which differs only for a sensor model.
    """

    model: str
    warnings: tuple[str, ...]
    _frame: Grid
    _grid: Grid
    _points: Points
    _whole: Choice
    _left: Choice
    _evidence: Evidence
    _sensor: Refinement | None
    #: Where an image with no geometry was taken to lie, and whether the reference had none either.
    _assumed: Grid | None
    _unplaced: bool
    _matched: bool
    _fallback: str | None
    #: Metres in a pixel, and of the reference's own error.
    _metres: float
    _reference_accuracy: float
    #: The two bands, for pictures.
    _start: Placement
    _reference: xr.DataArray | None = None

    def apply(
        self,
        data: AnyImage,
        like: Like | None = None,
        *,
        crs: CrsLike | None = None,
        resolution: Resolution = None,
        bounds: Sequence[float] | None = None,
        resampling: str = "auto",
        keep_resolution: bool = False,
    ) -> AnyImage:
        """The image, or another with its georeferencing, resampled once into its true place. Lazy.

        The grid is chosen as in `warp`. By default it has the image's resolution and extent, and the
        reference's CRS and alignment. "auto" is cubic, or nearest for masks and classes. With
        `keep_resolution`, bands that are coarser than the finest stay so, on grids with the same corner.
        """
        check_choice("resampling", resampling, RESAMPLING)
        finest = self._output(like, crs, resolution, bounds)
        sizes = self._sizes(data) if keep_resolution else {}
        if sizes and like is None and resolution is None:
            finest = _scaled(finest, min(sizes.values()) / self._sizes(self._start.band).popitem()[1])

        def move(layer: AnyLayer) -> AnyLayer:
            grid = _scaled(finest, sizes[pixel_shape(layer)] / min(sizes.values())) if sizes else finest
            layer = self._placed(layer)
            if self._sensor:
                layer = self._sensor.on(layer)
                source = Source.of(layer, Terrain.of(self._sensor.dem(grid), None))
            else:
                source = Source(source_geometry(layer).corrected(self._frame, self._whole.correction))
            return self._finished(warp_layer(layer, source, grid, None, resampling, CUBIC))

        return with_history(map_layers(data, move), f"register, model {self.model}")

    def _sizes(self, data: Image) -> dict[tuple[int, int], float]:
        """How large the pixels of each layer are, by its shape."""
        return {
            pixel_shape(layer): pixel_size(source_geometry(self._placed(layer)), self._frame) for layer in layers(data)
        }

    def _output(
        self,
        like: Like | None = None,
        crs: CrsLike | None = None,
        resolution: Resolution = None,
        bounds: Sequence[float] | None = None,
    ) -> Grid:
        if all(value is None for value in (like, crs, resolution, bounds)):
            return self._grid
        if self._unplaced:
            raise GeonormError("The reference has no map grid, so the result can only have its pixels.")
        return choose_grid(self._grid, like, crs, resolution, bounds)

    def _placed(self, layer: AnyLayer) -> AnyLayer:
        if self._assumed is not None:
            if pixel_shape(layer) != self._assumed.shape:
                raise GeonormError(
                    f"The image has no georeferencing, and not the {self._assumed.shape} pixels that were registered."
                )
            return with_geometry(layer, self._assumed)
        if self._sensor and (spare := spare_rpc(layer)):
            layer = with_geometry(layer, spare)
        if (geometry := read_geometry(layer)) is None or bool(self._sensor) != geometry.uses_heights:
            raise GeonormError("The image is not placed in the same way as the one that was registered.")
        return layer

    def _finished(self, layer: AnyLayer) -> AnyLayer:
        return with_geometry(layer.drop_vars(["y", "x"]), None) if self._unplaced else layer

    def georeference(self, data: AnyImage) -> AnyImage:
        """The same pixels with a corrected transform or sensor model. What is not affine is lost, with a warning."""
        if self._unplaced:
            raise GeonormError("The reference has no map grid, so there is no georeferencing to write.")

        def mend(layer: AnyLayer) -> AnyLayer:
            if self._sensor:
                return self._sensor.on(self._placed(layer))
            if grid := self._assumed or grid_of(layer):
                return with_geometry(layer, self._corrected_grid(grid))
            return with_geometry(layer, source_geometry(layer).corrected(self._frame, self._whole.correction))

        return with_history(map_layers(data, mend), f"register, model {self.model}, georeferencing only")

    def _corrected_grid(self, grid: Grid) -> Grid:
        pixels = np.reshape(np.meshgrid(*(np.linspace(0, size - 1, 17) for size in grid.shape)), (2, -1))
        ground = np.transpose(
            CorrectedModel(grid, self._frame, self._whole.correction).to_crs(pixels[0], pixels[1], grid.wkt)
        )
        design = np.column_stack([pixels[1] + 0.5, pixels[0] + 0.5, np.ones(len(ground))])
        transform = np.linalg.lstsq(design, ground)[0].T
        # A turn too small to matter would only make the grid awkward for other tools.
        turn = np.abs(transform[:, :2] - np.reshape(grid.transform, (2, 3))[:, :2]) @ grid.shape[::-1] / 2
        if self.model == "shift" or turn.max() < 0.1 * min(grid.resolution):
            transform[:, :2] = np.reshape(grid.transform, (2, 3))[:, :2]
            transform[:, 2] = np.mean(ground - design[:, :2] @ transform[:, :2].T, axis=0)
        result = replace(grid, transform=tuple(transform.ravel().tolist()))
        if (worst := np.abs(result.from_map(*ground.T) - pixels).max()) > 0.5:
            warn(f"A transform cannot hold the correction, and is up to {worst:.1f} px off. Resample instead.")
        return result

    def accuracy(self, like: Like | None = None) -> xr.DataArray:
        """The expected length of the remaining error, in pixels, on the result's grid or that of `like`. Lazy."""
        function = partial(_accuracy, self._left.variance)
        return self._finished(on_grid(self._output(like), self._frame, function, ["accuracy"], "pixel"))["accuracy"]

    def displacement(self, like: Like | None = None) -> xr.Dataset:
        """How far `down` and `right` of its true place the image had each place, in the reference's axes. Lazy."""
        function = partial(_displacement, self._whole.correction)
        return self._finished(on_grid(self._output(like), self._frame, function, ["down", "right"], "pixel"))

    def height_correction(self, like: Like | None = None) -> xr.DataArray:
        """For a sensor model: metres to add to the DEM. Lazy."""
        if self._sensor is None:
            raise GeonormError("Only an image with an RPC or a sensor model gives heights.")
        return self._sensor.height_correction(self._output(like))

    def tie_points(self) -> xr.Dataset:
        """Each window's place, its shift and residuals in pixels, its a-priori `sigma`, `score` and `reason`."""
        points = self._points
        table = points.table(points.misses(self._whole.correction)).assign(sigma=("point", np.hypot(*points.sigmas.T)))
        if self._unplaced:
            return table
        rows, columns = points.places.T
        places = *self._frame.to_map(rows, columns), *self._frame.to_crs(rows, columns, LONGITUDE_LATITUDE)
        return table.assign(
            {name: ("point", values) for name, values in zip(("x", "y", "longitude", "latitude"), places, strict=True)}
        )

    def control_points(self) -> xr.Dataset:
        """Each one's pixel and place, its residual `east` and `north` in metres, the same `before_`, and a `reason`."""
        if self._evidence.control is None:
            raise GeonormError("No control points were given. Pass `gcps` to `register`.")
        return self._evidence.control.table

    def check_points(self) -> xr.Dataset:
        """The same for the points that only score the result."""
        if self._evidence.checks is None:
            raise GeonormError("No check points were given. Pass `check_points` to `register`.")
        return self._evidence.checks.table

    def plot(self) -> "Figure":
        """A figure of the tie points and the accuracy map."""
        from geonorm_dask.registration.plots import draw_registration

        return draw_registration(self, self._expected_errors(300))

    def to_dict(self) -> Content:
        """A summary in JSON's types."""
        return summary.as_content(self)

    def __repr__(self) -> str:
        return summary.as_text(self.to_dict())

    def _expected(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The accuracy map at the frame's pixels."""
        return np.asarray(_accuracy(self._left.variance, rows, columns)[0])

    def _expected_errors(self, side: int) -> np.ndarray:
        """The same at a lattice over the result, `side` places along its longer side."""
        shape = self._grid.shape
        axes = (np.linspace(0, size - 1, max(side * size // max(shape), 2)) for size in shape)
        return self._expected(*self._frame.from_map(*self._grid.to_map(*np.meshgrid(*axes, indexing="ij"))))


def _scaled(grid: Grid, factor: float) -> Grid:
    whole = round(factor) if factor > 0.75 else 1 / round(1 / factor)
    return grid if whole == 1 else coarser(grid, whole if abs(factor / whole - 1) < 0.03 else factor)


def _accuracy(variance: Surface, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Beyond the tie points' lattice the local part is unknown, and the plane's error grows."""
    near, far = variance.at(rows, columns, fading=False)
    halves = (np.array(variance.knots.shape[1:]) - 3) * variance.spacing / 2
    axes = list(zip((rows, columns), variance.origin + halves, halves, strict=True))
    outside = np.hypot(*(np.maximum(np.abs(axis - middle) - half, 0) for axis, middle, half in axes))
    unknown = 1 - np.exp(-((outside / variance.spacing) ** 2))
    return np.asarray(np.sqrt(near * (1 + outside / halves.min()) + far * unknown))[None]


def _displacement(correction: Correction, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.asarray(np.subtract(correction.locate(rows, columns), [rows, columns]))
