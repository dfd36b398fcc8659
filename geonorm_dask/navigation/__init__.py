"""Finding where an image of the Earth's disk really looks."""

from geonorm_dask.geometry.sensors.disk.view import Pointing
from geonorm_dask.navigation.forecast.history import History
from geonorm_dask.navigation.navigating import navigate
from geonorm_dask.navigation.result import Navigation

__all__ = ["History", "Navigation", "Pointing", "navigate"]
