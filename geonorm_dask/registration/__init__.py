"""Bringing images onto one another by their content."""

from geonorm_dask.registration.coregistering import coregister
from geonorm_dask.registration.result import Coregistration

__all__ = ["Coregistration", "coregister"]
