"""A STAC item for an output. It uses no extension, so that it validates with no network."""

from datetime import UTC, datetime

import numpy as np

from geonorm_dask.core.errors import warn
from geonorm_dask.core.images import Image, layers
from geonorm_dask.core.times import parse_time
from geonorm_dask.core.types import Content
from geonorm_dask.core.version import __version__
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.metadata import band_geometry
from geonorm_dask.io.files import File

_CLOUD_OPTIMISED = "image/tiff; application=geotiff; profile=cloud-optimized"
_TYPES = {".png": "image/png", ".nc": "application/netcdf", ".zarr": "application/vnd+zarr"}
_FIGURES = ("navigation", "correction_pixels", "uncertainty_pixels", "residual_pixels", "valid_share")


def item_for(name: str, image: Image, output: File, entry: Content) -> Content:
    now = datetime.now(UTC).replace(tzinfo=None)
    if not entry.get("time"):
        warn("The frame has no time, so its STAC item has that of the processing.")
    properties = {
        "datetime": f"{parse_time(entry.get('time') or now).isoformat()}Z",
        "created": f"{now.isoformat()}Z",
        "geonorm:version": __version__,
        **{f"geonorm:{key}": entry[key] for key in _FIGURES if entry.get(key) is not None},
    }
    asset = {"href": f"./{output.name}", "type": _TYPES.get(output.suffix.lower(), _CLOUD_OPTIMISED)}
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "id": name.replace("/", "_"),
        **_footprint(image),
        "properties": properties,
        "links": [],
        "assets": {"image": asset | {"roles": ["data"]}},
    }


def _footprint(image: Image) -> Content:
    """Its bounds. Across 180 degrees, the west one is the larger, and there are two boxes."""
    if (geometry := band_geometry(layers(image)[0])) is None or not geometry.placed:
        return {"geometry": None}
    pixels = np.meshgrid(*(np.linspace(-0.5, size - 0.5, 65) for size in geometry.shape), indexing="ij")
    longitudes, latitudes = geometry.to_crs(pixels[0], pixels[1], LONGITUDE_LATITUDE)
    if not (known := np.isfinite(longitudes + latitudes)).any():
        return {"geometry": None}
    turn = np.unique((longitudes[known] + 180) % 360 - 180)
    gaps = np.diff(turn, append=turn[0] + 360)
    west, east = (-180, 180) if gaps.max() < 12 else (turn[(gaps.argmax() + 1) % len(turn)], turn[gaps.argmax()])
    west, east = float(west), 180.0 if east == -180 else float(east)
    south, north = np.clip([latitudes[known].min(), latitudes[known].max()], -90, 90).tolist()
    boxes = [
        [[[left, south], [right, south], [right, north], [left, north], [left, south]]]
        for left, right in ([(west, east)] if west <= east else [(west, 180.0), (-180.0, east)])
    ]
    shape = (
        {"type": "MultiPolygon", "coordinates": boxes} if boxes[1:] else {"type": "Polygon", "coordinates": boxes[0]}
    )
    return {"geometry": shape, "bbox": [west, south, east, north]}
