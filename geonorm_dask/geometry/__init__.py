"""Where pixels are: the Earth, map grids, sensors, and the mappings between them."""

from geonorm_dask.geometry.locating import Locator, attach, ground_model
from geonorm_dask.geometry.sensor import Sensor

__all__ = ["Locator", "Sensor", "attach", "ground_model"]
