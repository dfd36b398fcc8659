"""The tutorial's camera, and its closed-form inverse, which shares none of its ray tracing."""

import re
from pathlib import Path

import numpy as np
import pyproj

import geonorm_dask as gn

_PAGE = (Path(__file__).parents[2] / "docs/new-sensor.md").read_text()
SOURCE = re.search(r"```python\n(.*?)\n\ncamera = ", _PAGE, re.DOTALL)[1]
exec(SOURCE, _defined := {})
FrameCamera = _defined["FrameCamera"]


def pixels_of(camera, longitude, latitude, height):
    """By the collinearity equations, in PROJ's topocentric frame."""
    lon_0, lat_0, h_0 = camera.position
    steps = f"+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 +lon_0={lon_0} +lat_0={lat_0} +h_0={h_0}"  # noqa: E501
    local = np.array(pyproj.Transformer.from_pipeline(steps).transform(longitude, latitude, height))
    for axes, angle in zip(([0, 1], [2, 0], [1, 2]), np.radians(camera.angles[::-1]), strict=True):
        a, b = local[axes]
        local[axes] = np.cos(angle) * a + np.sin(angle) * b, np.cos(angle) * b - np.sin(angle) * a
    east, north, up = local
    scale = np.where(up < 0, camera.focal_length / -up, np.nan)
    return np.array([camera.centre[0] - north * scale, camera.centre[1] + east * scale])


def seen_at(camera, image, heights):
    """The camera's row and column for each pixel of a map."""
    to_degrees = pyproj.Transformer.from_crs(image.rio.crs.to_wkt(), 4326, always_xy=True)
    longitude, latitude = to_degrees.transform(*np.meshgrid(image.x, image.y))
    return pixels_of(camera, longitude, latitude, heights(longitude, latitude))


class Nameless(gn.geometry.Sensor):
    def to_ground(self, rows, columns, heights):
        return 179.9 + columns / 500, 50 - rows / 500
