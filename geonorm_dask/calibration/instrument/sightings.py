"""Places in raw scans as rows of (look, element, sample), where a look is one array during one scan."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Image
from geonorm_dask.core.planes import planes
from geonorm_dask.geometry.metadata import scans_of
from geonorm_dask.geometry.sensors.scanner.acquisition import Acquisition
from geonorm_dask.geometry.sensors.scanner.view import ScanView, trace_looks

_LEAST_ELEMENTS = 8


class Band(NamedTuple):
    """`pixels` has the detectors down its rows, also for a push-broom."""

    view: ScanView
    pixels: da.Array

    @property
    def looks(self) -> int:
        return int(self.pixels.shape[0] // self.view.group.elements)

    def rays(self, places: np.ndarray, acquisition: Acquisition | None = None, bench: bool = False) -> np.ndarray:
        acquisition = acquisition or self.view.acquisition
        view = self.view
        if acquisition is not view.acquisition:
            view = replace(view, frame=replace(view.frame, acquisition=acquisition))
        tables = acquisition.bench_tables if bench else acquisition.tables
        return trace_looks(tables, view.detectors, *np.moveaxis(places, -1, 0))

    def phases(self, places: np.ndarray) -> np.ndarray:
        return np.asarray((places[:, 2] + 0.5) / self.pixels.shape[1])


def bands_of(raw: Image) -> dict[str, Band]:
    found: dict[str, Band] = {}
    for _, band, pixels in planes(raw):
        if not (view := scans_of(band)):
            raise GeonormError("Calibration needs a raw acquisition. Assemble one, with its instrument.")
        if view.shape != view.acquisition.instrument.shape(view.channel, view.acquisition.telemetry.scans):
            raise GeonormError("Calibration needs the whole frame, not a crop.")
        if view.channel in view.group.tabulated:
            raise GeonormError(f"Calibration fits straight arrays, and {view.channel} has a table of look_angles.")
        if view.group.elements < _LEAST_ELEMENTS:
            raise GeonormError(
                f"Calibration needs arrays of {_LEAST_ELEMENTS} detectors, and {view.channel} has fewer."
            )
        # All share one acquisition, so that its tables are made once.
        shared = next(iter(found.values())).view.acquisition if found else view.acquisition
        view = replace(view, frame=replace(view.frame, acquisition=shared))
        found.setdefault(view.channel, Band(view, pixels.T if view.transposed else pixels))
    if not found:
        raise GeonormError("The image has no band of measurements.")
    return found


def per_pixel(function: Callable[[np.ndarray], np.ndarray], places: np.ndarray) -> np.ndarray:
    """The matrices that turn a small change of `function(places)`, a vector, into elements and samples."""
    slopes = np.stack([function(places + step) - function(places - step) for step in np.eye(3)[1:] / 2], axis=2)
    return np.linalg.pinv(np.nan_to_num(slopes))
