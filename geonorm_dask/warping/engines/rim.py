"""The rim of a disk whose space is masked.

The mask's edge is a staircase of whole pixels. At the limb one pixel spans hundreds of kilometres outwards and
only a few sideways, so a map would stretch each stair into a tooth. The outermost valid pixels are therefore
carried on to the limb before the disk is resampled, and the map ends where the satellite's view does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.task_spec import DataNode, Task

from geonorm_dask.core.blocks import Window, grown
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Geometry
from geonorm_dask.geometry.mapping import Chain, Mapping, Reprojection
from geonorm_dask.geometry.sensors.disk.limb_plane import LimbPlane
from geonorm_dask.geometry.sensors.disk.view import DiskView

# A mask counts as that of space if it ends within so many pixels of the limb, and this share of the disk's radius.
# The share allows for masks that take the limb for an ellipse in scan angles.
_DEPTH, _DEPTH_SHARE = 1.5, 0.001
# Probes this far apart miss no pixel.
_STEP = 0.7
# The limb is cut into straight stretches, of up to so many pixels.
_STRETCH, _FEWEST_STRETCHES, _MOST_STRETCHES = 32, 256, 16_384
_GLOBES = ("Orthographic", "Vertical Perspective")


@dataclass(frozen=True, eq=False)
class Rim:
    """Stretches of the limb, in source pixels: where each starts, its step to its end, and the way inwards."""

    starts: np.ndarray
    steps: np.ndarray
    inwards: np.ndarray
    length: float
    depth: float

    @classmethod
    def through(cls, rows: np.ndarray, columns: np.ndarray) -> "Rim | None":
        """From a closed line of points."""
        points = np.stack([rows, columns], axis=1)
        if not np.isfinite(points).all():
            return None
        steps, radii = np.diff(points, axis=0), points[:-1].mean(axis=0) - points[:-1]
        lengths, radius = np.hypot(*steps.T), np.hypot(*radii.T)
        if lengths.max() > 2 * _STRETCH:  # pixels so fine that no stair could be seen
            return None
        if (lengths > 1.5 * np.roll(lengths, 1)).any():  # the line jumps between scans that overlap
            return None
        depth = _DEPTH + _DEPTH_SHARE * float(radius.max())
        return cls(points[:-1], steps, radii / radius[:, None], float(lengths.max()), depth)

    def node(self, read: Callable[[Window], Task], window: Window) -> Task:
        """As `read(window)`, with the rim filled."""
        reach = math.ceil(self.length + self.depth) + 4
        top, bottom, left, right = grown(window, reach)
        near = ((self.starts >= (top, left)) & (self.starts <= (bottom, right))).all(axis=1)
        if not near.any():
            return read(window)
        part = replace(self, starts=self.starts[near], steps=self.steps[near], inwards=self.inwards[near])
        # A stretch is judged whole, so that every window sees it alike.
        held = grown(window, 2 * reach)
        return Task(None, _filled, read(held), DataNode(None, (part, held, window)))

    def probes(self, depths: np.ndarray) -> np.ndarray:
        """Pixels as (row or column, stretch, place along it, depth)."""
        along = np.linspace(0, 1, math.ceil(self.length / _STEP) + 1)[:, None]
        start, step, inward = (part.T[..., None, None] for part in (self.starts, self.steps, self.inwards))
        return np.asarray(np.rint(start + step * along + inward * depths).astype(np.intp))


def _filled(pixels: np.ndarray, work: tuple[Rim, Window, Window]) -> np.ndarray:
    rim, held, window = work
    origin, result = np.reshape((held.top, held.left), (2, 1, 1, 1)), pixels[window.within(held)]
    rows, columns = rim.probes(np.array([-_STEP, rim.depth])) - origin
    ends = np.isfinite(pixels[..., rows, columns])
    # Where a mask cuts deeper than that, its edge is the user's own.
    wanted = (ends[..., 1].mean(axis=-1) > 0.5) & ~ends[..., 0].all(axis=-1)
    if not wanted.any():
        return result
    pixels, probes = pixels.copy(), rim.probes(np.arange(-_STEP, rim.depth + 2, _STEP)) - origin
    for index in np.ndindex(pixels.shape[:-2]):
        plane, (rows, columns) = pixels[index], probes[:, wanted[index]]
        values = plane[rows, columns]
        first = np.isfinite(values).argmax(axis=-1)[..., None]
        outside = np.arange(values.shape[-1]) < first
        outermost = np.broadcast_to(np.take_along_axis(values, first, -1), values.shape)
        plane[rows[outside], columns[outside]] = outermost[outside]
    return pixels[window.within(held)]


def limb_of(mapping: Mapping) -> Pair | None:
    """A closed line of source pixels along the limb, if the source has one that the mapping stretches."""
    if isinstance(mapping, Chain):
        limb = limb_of(mapping.first)
        return None if limb is None else mapping.second.locate(*limb)
    if not isinstance(mapping, Reprojection):
        return None
    if (trace := _tracer(mapping.source.uncorrected, mapping.target)) is None:
        return None
    around = np.hypot(*np.diff(trace(np.linspace(0, 2 * np.pi, 17)))).sum()
    count = np.clip(np.nan_to_num(around) / _STRETCH, _FEWEST_STRETCHES, _MOST_STRETCHES)
    return trace(np.linspace(0, 2 * np.pi, int(count) + 1))


def _tracer(source: Geometry, target: Grid) -> Callable[[np.ndarray], Pair] | None:
    """What gives the limb's pixels at some angles."""
    if source.overhead:
        return partial(_limb_of_scans, source, source.overhead)
    if (grid := source.map_grid) is None or crs.same(grid.wkt, target.wkt):
        return None
    if source.disk:
        return LimbPlane(source.disk).to_pixels
    projection = crs.parse(grid.wkt).coordinate_operation
    if projection is None or not projection.method_name.startswith(_GLOBES):
        return None
    return partial(_limb_of_globe, grid)


def _limb_of_scans(view: Geometry, disk: DiskView, angles: np.ndarray) -> Pair:
    """By way of the ground, from just inside the limb."""
    ground = disk.to_crs(*LimbPlane(disk).to_pixels(angles, 1 - 1e-4), LONGITUDE_LATITUDE)
    return view.from_crs(*ground, LONGITUDE_LATITUDE)


def _limb_of_globe(grid: Grid, angles: np.ndarray) -> Pair:
    """By bisection from the projection's origin, which is taken to be on the globe."""
    directions, radii = np.array([np.cos(angles), np.sin(angles)]), np.zeros(len(angles))
    for step in 2.0 ** np.arange(22, -1, -1) / crs.parse(grid.wkt).axis_info[0].unit_conversion_factor:
        longitude, _ = crs.transform(grid.wkt, LONGITUDE_LATITUDE, *(directions * (radii + step)))
        radii += step * np.isfinite(longitude)
    return grid.from_map(*(directions * np.where(radii > 0, radii, np.nan)))
