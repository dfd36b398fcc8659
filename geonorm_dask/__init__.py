"""Turn raw satellite imagery into clean, correctly placed maps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geonorm_dask.core.errors import GeonormError, GeonormWarning
from geonorm_dask.core.extras import importing as _importing
from geonorm_dask.core.version import __version__

if TYPE_CHECKING:
    from geonorm_dask.calibration import refine_attitude, refine_orbit
    from geonorm_dask.geometry import attach, ground_model
    from geonorm_dask.insar import unwrap
    from geonorm_dask.io import assemble, open, save
    from geonorm_dask.navigation import navigate
    from geonorm_dask.radiometry import colorize, destripe, measure_stripes
    from geonorm_dask.registration import coregister, register, update_mosaic
    from geonorm_dask.restoration import deblur, fuse
    from geonorm_dask.service import campaign_status, normalize, preview, run_campaign
    from geonorm_dask.simulation import simulate
    from geonorm_dask.warping import warp

__all__ = [
    "GeonormError",
    "GeonormWarning",
    "__version__",
    "assemble",
    "attach",
    "campaign_status",
    "colorize",
    "coregister",
    "deblur",
    "destripe",
    "fuse",
    "ground_model",
    "measure_stripes",
    "navigate",
    "normalize",
    "open",
    "preview",
    "refine_attitude",
    "refine_orbit",
    "register",
    "run_campaign",
    "save",
    "simulate",
    "unwrap",
    "update_mosaic",
    "warp",
]

# Imported on first use, so that `geonorm --help` does not wait for the numerical stack.
_HOMES = {
    "assemble": "io",
    "refine_attitude": "calibration",
    "refine_orbit": "calibration",
    "unwrap": "insar",
    "colorize": "radiometry",
    "coregister": "registration",
    "register": "registration",
    "update_mosaic": "registration",
    "campaign_status": "service",
    "preview": "service",
    "run_campaign": "service",
    "deblur": "restoration",
    "fuse": "restoration",
    "destripe": "radiometry",
    "measure_stripes": "radiometry",
    "attach": "geometry",
    "ground_model": "geometry",
    "simulate": "simulation",
    "navigate": "navigation",
    "normalize": "service",
    "open": "io",
    "save": "io",
    "warp": "warping",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES.values():  # as in gn.geometry.Sensor
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _importing():
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
