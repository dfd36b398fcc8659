"""Navigating raw scans: draw them as an ideal disk, measure that, and fit the scanner's own angles to it.

The drawing serves only for measuring. The image itself is resampled once, later, through the corrected model.
"""

from dataclasses import asdict, dataclass, field, replace

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.fitting import Values, derivatives
from geonorm_dask.core.images import Layer
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair
from geonorm_dask.geometry.metadata import scans_of, with_geometry
from geonorm_dask.geometry.sensors.disk.view import DiskView, Pointing, Viewpoint
from geonorm_dask.geometry.sensors.scanner.overhead import Overhead, disk_view
from geonorm_dask.geometry.sensors.scanner.view import ScanView
from geonorm_dask.navigation.bands import one_plane
from geonorm_dask.navigation.coast.matching import CoastResult
from geonorm_dask.navigation.measuring import Hints, Measurement, held, measure_band
from geonorm_dask.navigation.model import POINTING_NAMES, Solution, ViewModel, unknown
from geonorm_dask.warping.engines.scans import ScanWarp
from geonorm_dask.warping.kernels.filters import BILINEAR

_NAMES = tuple(name for name in POINTING_NAMES if name != "rotation_share")
# Radii of the disk that the drawing spans, so that a mispointed limb has space around it.
_REACH = 1.15
# A drawing that was this many pixels off is made again, since a moving platform distorts it in proportion.
_REDRAW_PIXELS = 4.0


@dataclass(frozen=True)
class RawModel(ViewModel):
    """Parameters correct the scanner, and pixels are those of the drawing that is made with the values `drawn`."""

    nominal: DiskView
    scanner: ScanView
    drawn: Pointing
    _slopes: dict[bytes, np.ndarray] = field(default_factory=dict, compare=False, repr=False)

    @property
    def disk(self) -> DiskView:
        return self.nominal

    @property
    def is_raw(self) -> bool:
        return True

    @property
    def station(self) -> Viewpoint | None:
        return self.viewpoint if self.disk.is_geostationary else None

    @property
    def nominal_pointing(self) -> Pointing:
        return self.scanner.acquisition.pointing

    def view(self, values: Values) -> DiskView:
        return self.disk

    def redrawn(self, values: Values) -> "RawModel":
        return RawModel(self.nominal, self.scanner, _pointing(values))

    def drawing(self, pixels: da.Array) -> da.Array:
        return ScanWarp(self.scanner.pointed(self.drawn), Overhead(self.disk)).apply(pixels, BILINEAR)

    def ground_samples(self, values: Values) -> Pair:
        longitude, latitude = super().ground_samples(values)
        seen = self.slopes((longitude, latitude)).any(axis=(1, 2))
        return longitude[seen], latitude[seen]

    def pixels(self, values: Values, ground: Pair) -> np.ndarray:
        change = [values[name] - getattr(self.drawn, name) for name in _NAMES]
        return np.asarray(super().pixels(values, ground) + self.slopes(ground) @ change)

    def slopes(self, ground: Pair) -> np.ndarray:
        """How the points move in the drawing with each parameter: (points, 2, parameters)."""
        if (key := ground[0].tobytes()) not in self._slopes:
            rows, columns = self.scanner.pointed(self.drawn).from_crs(*ground, LONGITUDE_LATITUDE)

            def seen(values: Values) -> np.ndarray:
                rays = self.scanner.pointed(_pointing(values)).rays(rows, columns)
                return np.stack(Overhead(self.disk).pixels_along(*rays), axis=1)

            # Where a detector truly looks to the east of what was drawn, the ground appears to the west.
            self._slopes[key] = -derivatives(seen, asdict(self.drawn), {name: unknown(name) for name in _NAMES})
        return self._slopes[key]

    def fold(self, model: ViewModel, solution: Solution) -> Solution:
        """The scanner's values that move the ground as a solution for the drawing does."""
        ground, start = self.ground_samples({}), asdict(self.drawn)
        # The telemetry's range is trusted. From afar a change in it looks like one of scale.
        theirs = ["scale" if name == "height_offset" else name for name in solution.names if name in _NAMES]
        ours = tuple(dict.fromkeys(theirs))
        inverse = np.linalg.pinv(
            self.slopes(ground)[..., [_NAMES.index(name) for name in ours]].reshape(-1, len(ours)) * _steps(ours)
        )
        inverse *= _steps(ours)[:, None]
        change = inverse @ (model.pixels(solution.values, ground) - self.pixels(start, ground)).ravel()
        slopes = derivatives(
            lambda trial: model.pixels(trial, ground), solution.values, {name: unknown(name) for name in solution.names}
        )
        mixing = inverse @ slopes.reshape(-1, len(solution.names))
        values = {**start, **{name: start[name] + float(step) for name, step in zip(ours, change, strict=True)}}
        return Solution(values, ours, mixing @ solution.covariance @ mixing.T)


def _pointing(values: Values) -> Pointing:
    return Pointing(**{name: float(values[name]) for name in _NAMES})


def _steps(names: tuple[str, ...]) -> np.ndarray:
    return np.array([unknown(name).step for name in names])


def model_of(layer: Layer) -> ViewModel:
    if not (scanner := scans_of(layer)):
        return ViewModel.of(layer)
    if not scanner.overhead:
        raise GeonormError("Raw scans from a low orbit are not a view of the disk. Use `warp` to place them.")
    return RawModel(disk_view(scanner, _REACH), scanner, scanner.acquisition.pointing)


def as_disk(band: xr.DataArray) -> xr.DataArray:
    """A raw band as the drawing in which its landmarks are counted. Lazy."""
    model = model_of(band)
    assert isinstance(model, RawModel)
    return with_geometry(xr.DataArray(model.drawing(one_plane(band)), dims=("y", "x"), name=band.name), model.disk)


def measure_raw(pixels: da.Array, model: RawModel, method: str, matcher: str, hints: Hints) -> Measurement:
    """Computes."""
    pixels, ideal, forecast = held(pixels), ViewModel(model.disk), hints.forecast
    if forecast is not None:
        model, forecast = model.redrawn(forecast.values), replace(forecast, values=ideal.start())
    drawing = held(model.drawing(pixels))
    # The limb alone is quick, and usually takes out the bulk of the error.
    stages = [*(["limb"] if method == "auto" and forecast is None else []), method, method]
    for number, stage in enumerate(stages, 1):
        found = measure_band(drawing, ideal, stage, matcher, hints._replace(forecast=forecast))
        best = found.coasts.solution if found.coasts else found.limb and found.limb[0]
        far = best is not None and found.model.distance(best.values, ideal.start()) > _REDRAW_PIXELS
        if number == len(stages) or (stage == method and not far):
            break
        if best is not None and far:
            model = model.redrawn(model.fold(found.model, best).values)
            drawing = held(model.drawing(pixels))
    limb = found.limb and (model.fold(ideal, found.limb[0]), found.limb[1])
    return replace(
        found, model=model, limb=limb, coasts=found.coasts and _refitted(found.coasts, model, limb and limb[0])
    )


def _refitted(coasts: CoastResult, model: RawModel, limb: Solution | None) -> CoastResult:
    """A drift in time is not quite one from north to south, so the scanner's own model is fitted."""
    prior = limb or Solution(model.start(), (), np.zeros((0, 0)))
    result = coasts.refit(model, prior, model.fold(coasts.model, coasts.solution).values)
    ground = np.array([landmark[:2] for landmark in result.landmarks]).T
    places = ViewModel(model.disk).pixels(asdict(model.disk.pointing), (ground[0], ground[1])).round(2).tolist()
    moved = (
        landmark._replace(row=row, column=column)
        for landmark, (row, column) in zip(result.landmarks, places, strict=True)
    )
    return result._replace(landmarks=tuple(moved))
