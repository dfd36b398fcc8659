"""Raw acquisitions with known faults. Rays are traced forwards only, by code that nothing else uses."""

from geonorm_dask.simulation.radar import simulate_pair
from geonorm_dask.simulation.simulating import simulate

__all__ = ["simulate", "simulate_pair"]
