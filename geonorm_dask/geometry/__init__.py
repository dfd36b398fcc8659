"""Grids, views of the Earth, sensor models, mappings between pixels, and shorelines."""

from geonorm_dask.geometry.locating import Locator, ground_model

__all__ = ["Locator", "ground_model"]
