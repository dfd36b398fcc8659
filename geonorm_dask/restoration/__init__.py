"""Sharper images: undoing smear and defocus, matching the sharpness of bands, and fusing shifted lines."""

from geonorm_dask.restoration.deblurring import deblur
from geonorm_dask.restoration.fusing import fuse
from geonorm_dask.restoration.points import estimate_psf

__all__ = ["deblur", "estimate_psf", "fuse"]
