"""Stripes, defective detectors, thermal arrays, and colour."""

from geonorm_dask.radiometry.colour import colorize
from geonorm_dask.radiometry.stripes.corrections import Corrections
from geonorm_dask.radiometry.stripes.destriping import destripe, measure_stripes
from geonorm_dask.radiometry.thermal import DetectorCalibration, calibrate_detectors, fuse_rows

__all__ = [
    "Corrections",
    "DetectorCalibration",
    "calibrate_detectors",
    "colorize",
    "destripe",
    "fuse_rows",
    "measure_stripes",
]
