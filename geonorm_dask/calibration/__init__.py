"""Better geometry at the source: the orbit, the attitude and the instrument."""

from geonorm_dask.calibration.attitude.refining import refine_attitude
from geonorm_dask.calibration.instrument.encoder import calibrate_encoder
from geonorm_dask.calibration.instrument.flight import calibrate_flight
from geonorm_dask.calibration.instrument.grid import calibrate_grid
from geonorm_dask.calibration.instrument.result import InstrumentCalibration
from geonorm_dask.calibration.orbit.refining import refine_orbit

__all__ = [
    "InstrumentCalibration",
    "calibrate_encoder",
    "calibrate_flight",
    "calibrate_grid",
    "refine_attitude",
    "refine_orbit",
]
