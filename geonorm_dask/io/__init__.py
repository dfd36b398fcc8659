"""Files in and out."""

from geonorm_dask.io.formats.mosaic_copying import copy_mosaic
from geonorm_dask.io.raw.assembling import assemble
from geonorm_dask.io.readers.opening import open
from geonorm_dask.io.writers.saving import save

__all__ = ["assemble", "copy_mosaic", "open", "save"]
