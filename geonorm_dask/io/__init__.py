"""Files in and out."""

from geonorm_dask.io.assembling import assemble
from geonorm_dask.io.mosaic_copying import copy_mosaic
from geonorm_dask.io.opening import open
from geonorm_dask.io.saving import save

__all__ = ["assemble", "copy_mosaic", "open", "save"]
