"""Radar interferometry: from a pair of complex images to unwrapped phase and to heights."""

from geonorm_dask.insar.heights import radar_heights
from geonorm_dask.insar.interfering import interferogram
from geonorm_dask.insar.relief import dem_in_radar
from geonorm_dask.insar.unwrapping.unwrapping import unwrap
from geonorm_dask.io.raw.radar_images import assemble_radar

__all__ = ["assemble_radar", "dem_in_radar", "interferogram", "radar_heights", "unwrap"]
