"""The warp engine: applies any mapping to an image, lazily, with one resampling."""

from geonorm_dask.warping.warping import warp

__all__ = ["warp"]
