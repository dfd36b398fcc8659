"""The share of land in each pixel, drawn from the shorelines."""

import math
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.compiling import kernel
from geonorm_dask.geometry.earth.shorelines import Shorelines, load_shorelines
from geonorm_dask.geometry.sensors.disk.view import DiskView

_ANTARCTICA = 5  # its outline is an ice front, which moves
_SCANLINES = 3
_BAND = 32


class Outlines(NamedTuple):
    """Shoreline edges in some image's pixels. Crossing one from the left changes land by its `sign` if it runs down."""

    edges: np.ndarray  # (edges, 4): row and column of both ends
    signs: np.ndarray
    areas: np.ndarray  # square kilometres of the edge's ring

    def land(self, corners: np.ndarray, shape: tuple[int, int], step: float = 1.0) -> np.ndarray:
        """Chips of `shape` cells of `step` pixels. `corners` are the centres of their first cells."""
        low, high = np.minimum(self.edges[:, 0], self.edges[:, 2]), np.maximum(self.edges[:, 0], self.edges[:, 2])
        chips = np.empty((len(corners), *shape), np.float32)
        bands = corners[:, 0] // _BAND
        for band in np.unique(bands):
            near = np.flatnonzero((high >= band * _BAND - step) & (low <= (band + 1) * _BAND + shape[0] * step))
            chips[bands == band] = _draw(self.edges[near], self.signs[near], corners[bands == band], shape, step)
        # A ring around the point opposite the satellite is turned inside out, which lowers everything by one.
        inverted = len(chips) and np.median(chips.min(axis=(1, 2))) < -0.5
        return np.asarray(np.clip(chips + np.float32(inverted), 0, 1))


def outlines_in_view(view: DiskView, detail: str) -> Outlines:
    shorelines = load_shorelines(detail)
    points = view.surface_points(*shorelines.points.astype(np.float64).T)
    pixels = np.stack(view.pixels_of(points), axis=1)
    # The far side is mirrored in the limb. Rings then stay closed, and clear of the disk.
    centre = np.ravel(view.pixels_of(np.zeros((3, 1))))
    hidden = view.zenith_cosine(points) < 0
    radii = 1.01 * view.disk_radius / np.array(view.pixel_angles)
    offsets = pixels[hidden] - centre
    pixels[hidden] = centre + offsets / np.maximum(((offsets / radii) ** 2).sum(axis=1, keepdims=True), 1e-12)
    return _outlines(shorelines, pixels)


def outlines_of_world(degrees: float, detail: str) -> Outlines:
    """On a grid of longitude and latitude whose first pixel touches 180 W and 90 N."""
    shorelines = load_shorelines(detail)
    longitude, latitude = shorelines.points.astype(np.float64).T
    return _outlines(shorelines, np.stack([90 - latitude, longitude + 180], axis=1) / degrees - 0.5)


def _outlines(shorelines: Shorelines, pixels: np.ndarray) -> Outlines:
    """`pixels` must have north up and east to the right."""
    starts, counts = shorelines.starts[:-1], np.diff(shorelines.starts)
    following = np.arange(1, len(pixels) + 1)
    following[shorelines.starts[1:] - 1] = starts
    x, y = shorelines.points.astype(np.float64).T
    anticlockwise = np.sign(np.add.reduceat((x - x[following]) * (y + y[following]), starts))
    signs = np.repeat(anticlockwise * np.where(shorelines.levels % 2, 1, -1), counts).astype(np.float32)
    kept = np.repeat(shorelines.levels != _ANTARCTICA, counts)
    return Outlines(
        np.hstack([pixels, pixels[following]])[kept], signs[kept], np.repeat(shorelines.areas, counts)[kept]
    )


@kernel
def _draw(edges: np.ndarray, signs: np.ndarray, corners: np.ndarray, shape: tuple[int, int], step: float) -> np.ndarray:
    """Each edge marks where it crosses a few scanlines in each row, and a running sum fills between them."""
    height, width = shape
    chips = np.zeros((len(corners), height, width + 1), np.float32)
    for chip in range(len(corners)):
        top, left = corners[chip, 0] - step / 2, corners[chip, 1] - step / 2
        for edge in range(len(edges)):
            y0, y1 = (edges[edge, 0] - top) * (_SCANLINES / step), (edges[edge, 2] - top) * (_SCANLINES / step)
            first = max(math.ceil(min(y0, y1) - 0.5), 0)
            last = min(math.ceil(max(y0, y1) - 0.5), height * _SCANLINES)
            change = (signs[edge] if y1 > y0 else -signs[edge]) / _SCANLINES
            for line in range(first, last):
                along = (line + 0.5 - y0) / (y1 - y0)
                x = max((edges[edge, 1] + along * (edges[edge, 3] - edges[edge, 1]) - left) / step, 0.0)
                if x < width:
                    chips[chip, line // _SCANLINES, int(x)] += change * (1 - x % 1)
                    chips[chip, line // _SCANLINES, int(x) + 1] += change * (x % 1)
        for row in range(height):
            for column in range(1, width):
                chips[chip, row, column] += chips[chip, row, column - 1]
    return chips[:, :, :width]
