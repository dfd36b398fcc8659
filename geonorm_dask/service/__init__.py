"""The whole chain, and what it reports."""

from geonorm_dask.service.normalizing import normalize

__all__ = ["normalize"]
