"""Bringing images onto one another by their content."""

from geonorm_dask.registration.bands.coregistering import coregister
from geonorm_dask.registration.bands.result import Coregistration
from geonorm_dask.registration.mosaics.updating import update_mosaic
from geonorm_dask.registration.scenes.registering import register
from geonorm_dask.registration.scenes.result import Registration

__all__ = ["Coregistration", "Registration", "coregister", "register", "update_mosaic"]
