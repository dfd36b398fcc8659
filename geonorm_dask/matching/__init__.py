"""Correlation search: where a small template lies in an image, to a fraction of a pixel."""

from geonorm_dask.matching.points import match_points

__all__ = ["match_points"]
