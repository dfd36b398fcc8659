"""One pass over a swath's coordinates: where each part of it lies, its pixel size, its scans and its gaps."""

import math
import uuid
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from geonorm_dask.core.blocks import Window, WindowReader, compute_keys, grown
from geonorm_dask.core.compiling import helper, kernel
from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair
from geonorm_dask.geometry.sensors.swath.gaps import HALO, Gaps, judge, lost_lines, runs_along

if TYPE_CHECKING:
    from geonorm_dask.geometry.sensors.swath.coordinates import Swath

#: The survey knows the extent of each square of this many pixels.
CELL = 32
#: The strip between two scans is ground that they saw if it is at most this many lines wide.
WIDEST_JOIN = 3.0
_PART = 32 * CELL
_LONGEST_SCAN = 64
_SAMPLED_COLUMNS, _NEIGHBOURS = 8, 200
# A cell that spans half the longitudes holds a pole if it comes this far north or south, and otherwise a gap.
_POLAR = 75
# A grid with this many pixels for each measurement, and this many in all, is probably not what was meant.
_SPARSE, _LARGE = 100, 50_000_000


@dataclass(frozen=True, eq=False)
class SwathSurvey:
    """`boxes` hold each cell's west, east, south and north, or NaN. A cell includes the first line of the next.

    `neighbours` are a pixel near the middle, the one below it and the one to its right, as longitudes and
    latitudes. A scan begins at each row that leaves `first_scan` when divided by `scan_length`; 0 means none.
    Only the `placed` pixels count towards the boxes: the others have stray coordinates, or none.
    """

    swath: "Swath"
    boxes: np.ndarray
    neighbours: Pair
    scan_length: int
    first_scan: int
    gaps: Gaps
    placed: int

    def outlines(self, wkt: str) -> Pair:
        """Points around each cell's box, as (cell rows, cell columns, points)."""
        west, east, south, north = (part[..., None] for part in np.moveaxis(self.boxes, -1, 0))
        along, up = np.tile(np.linspace(0, 1, 7), 2), np.repeat([0.0, 1.0], 7)
        return crs.transform(LONGITUDE_LATITUDE, wkt, west + along * (east - west), south + up * (north - south))

    def meridians(self, wkt: str) -> np.ndarray:
        """A longitude for each degree of the wide boxes near the poles, which `outlines` would pass over."""
        wide = self.boxes[self.boxes[..., 1] - self.boxes[..., 0] > 6]
        degrees = np.unique(np.concatenate([[], *(np.arange(math.ceil(box[0]), box[1]) % 360 for box in wide)]))
        found = crs.transform(LONGITUDE_LATITUDE, wkt, degrees, 0 * degrees)[0]
        return np.asarray(found[np.isfinite(found)])

    def pixel_size(self, wkt: str) -> float:
        """The finer side of a pixel near the middle, in the CRS's units."""
        x, y = crs.transform(LONGITUDE_LATITUDE, wkt, *self.neighbours)
        east = (x[1:] - x[0] + 180) % 360 - 180 if crs.parse(wkt).is_geographic else x[1:] - x[0]
        sizes = np.hypot(east, y[1:] - y[0])
        if not np.isfinite(sizes).all(axis=0).any():
            raise GeonormError(f"The middle of the swath is not on the Earth as {crs.describe(wkt)} shows it.")
        return float(np.median(sizes[:, np.isfinite(sizes).all(axis=0)], axis=1).min())

    def warn_if_sparse(self, shape: tuple[int, int], resolution: float) -> None:
        """A thin track around the globe, at its own resolution, makes a huge grid of nearly nothing."""
        pixels = math.prod(shape)
        if pixels > max(_SPARSE * self.placed, _LARGE):
            coarser = resolution * math.sqrt(pixels / max(10 * self.placed, _LARGE / 10))
            warn(
                f"The grid has {shape[0]:,} x {shape[1]:,} pixels ({4 * pixels / 1e9:,.1f} GB a band) for only "
                f"{self.placed:,} measurements. Give a coarser resolution, such as {float(f'{coarser:.1g}'):g}, "
                "or bounds around the part that you need. Only the area between pixel centres is drawn, so "
                "measurements along one line, as an altimeter's are, should be binned as points instead."
            )


class _Part(NamedTuple):
    """`tracks` are some whole columns with those to their right: (coordinate, side, row, column)."""

    boxes: np.ndarray
    tracks: np.ndarray
    placed: int
    strays: int
    runs: np.ndarray
    line_tally: np.ndarray
    column_tally: np.ndarray


class _Findings(NamedTuple):
    strays: int
    boxes: np.ndarray
    neighbours: Pair
    scan_length: int
    first_scan: int
    gaps: Gaps
    placed: int


def survey_swath(swath: "Swath") -> SwathSurvey:
    """Computes, if the coordinates are lazy. Only a few numbers for each thousand pixels and each gap come back."""
    graph, keys = _part_tasks(swath)
    name, parts = f"survey-{uuid.uuid4().hex}", List(*(List(*map(TaskRef, row)) for row in keys))
    graph[name] = Task(name, _join_parts, parts, DataNode(None, swath.shape), swath.scan_length)
    (found,) = compute_keys(graph, [name])
    if found.strays:
        warn(
            f"{found.strays:,} of the swath's pixels are left out for stray coordinates: a fill value such as -999, or "
            "a place far from their neighbours, such as (0, 0). Set those coordinates to NaN to silence this."
        )
    return SwathSurvey(swath, *found[1:])


def _join_parts(parts: list[list[_Part]], shape: tuple[int, int], scan_length: int | None) -> _Findings:
    every = [part for row in parts for part in row]
    boxes = np.concatenate([np.concatenate([part.boxes for part in row], axis=1) for row in parts])
    pieces = [np.concatenate([part.tracks for part in row], axis=-1) for row in parts]
    tracks = np.concatenate([*(piece[:, :, :-1] for piece in pieces[:-1]), pieces[-1]], axis=2, dtype=float)
    neighbours = _neighbours(tracks)
    lines = lost_lines(np.hstack([sum(part.line_tally for part in row) for row in parts]))
    columns = lost_lines(np.hstack([sum(part.column_tally for part in side) for side in zip(*parts, strict=True)]))
    length, first = _scans(tracks[:, 0], scan_length, lines)
    if length:  # scans need not abut exactly
        lines = lines[(lines + 1 - first) % length != 0]
    gaps = Gaps.of([*(part.runs for part in every), runs_along(lines, columns, shape)])
    strays, placed = sum(part.strays for part in every), sum(part.placed for part in every)
    return _Findings(strays, boxes, neighbours, length, first, gaps, placed)


def _part_tasks(swath: "Swath") -> tuple[dict[Hashable, object], list[list[tuple[str, int, int]]]]:
    """The parts are anchored to the swath, so its chunks change nothing."""
    height, width = swath.shape
    readers = WindowReader(swath.longitude), WindowReader(swath.latitude)
    graph: dict[Hashable, object] = {}
    for array in (array for array in (swath.longitude, swath.latitude) if isinstance(array, da.Array)):
        graph.update(array.__dask_graph__())
    name, keys = f"survey-{uuid.uuid4().hex}", []
    for top in range(0, max(height - 1, 1), _PART):
        keys.append([(name, top, left) for left in range(0, max(width - 1, 1), _PART)])
        for key in keys[-1]:
            own = Window(top, min(top + _PART + 1, height), key[2], min(key[2] + _PART + 1, width))
            held = grown(own, HALO).intersection(Window.whole(swath.shape))
            graph[key] = Task(key, _survey_part, *(reader.node(held) for reader in readers), held, own)
    return graph, keys


def _survey_part(longitude: np.ndarray, latitude: np.ndarray, held: Window, own: Window) -> _Part:
    dtype, inner = np.result_type(longitude, latitude, np.float32), own.within(held)
    x, y = (np.require(part, dtype, ["C", "W"]) for part in (longitude, latitude))
    verdicts = judge(x, y, held, own)
    placed = verdicts.placed[inner]
    if not placed.all():
        x, y = (np.where(verdicts.placed, part, np.nan) for part in (x, y))
    columns = np.linspace(0, max(own.shape[1] - 2, 0), _SAMPLED_COLUMNS).astype(int)
    sides = columns, (columns + 1).clip(max=own.shape[1] - 1)
    tracks = np.array([[part[inner][:, side] for side in sides] for part in (x, y)])
    x, y = (part[inner[1]].astype(np.float32, copy=False) for part in (x, y))
    boxes = _boxes(x, y, inner[2].start, inner[2].stop)
    return _Part(boxes, tracks, int(np.count_nonzero(placed[:_PART, :_PART])), *verdicts[1:])


@kernel
def _boxes(longitude: np.ndarray, latitude: np.ndarray, left: int, right: int) -> np.ndarray:
    """For the cells between two columns."""
    boxes = np.empty((max(len(longitude) - 2, 0) // CELL + 1, max(right - left - 2, 0) // CELL + 1, 4))
    ranges = np.empty((4, longitude.shape[1]), np.float32)
    for i in range(boxes.shape[0]):
        x, y = longitude[i * CELL : (i + 1) * CELL + 1], latitude[i * CELL : (i + 1) * CELL + 1]
        _column_ranges(x, ranges[0], ranges[1])
        _column_ranges(y, ranges[2], ranges[3])
        for j in range(boxes.shape[1]):
            start = left + j * CELL
            box = _box(x, y, ranges, start, min(start + CELL + 1, right))
            boxes[i, j, 0], boxes[i, j, 1], boxes[i, j, 2], boxes[i, j, 3] = box
    return boxes


@helper
def _column_ranges(values: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> None:
    for j in range(len(lowest)):
        lowest[j], highest[j] = np.inf, -np.inf
    for i in range(len(values)):
        for j in range(len(lowest)):
            value, low, high = values[i, j], lowest[j], highest[j]
            lowest[j], highest[j] = value if value < low else low, value if value > high else high


@helper
def _box(
    longitude: np.ndarray, latitude: np.ndarray, ranges: np.ndarray, start: int, stop: int
) -> tuple[float, float, float, float]:
    west, east, south, north = np.inf, -np.inf, np.inf, -np.inf
    for j in range(start, stop):
        west, east = min(west, ranges[0, j]), max(east, ranges[1, j])
        south, north = min(south, ranges[2, j]), max(north, ranges[3, j])
    if west > east:
        return np.nan, np.nan, np.nan, np.nan
    if east - west > 180:
        west, east = _across_the_cut(longitude[:, start:stop])
    if east - west > 170 and max(north, -south) > _POLAR:
        return -180.0, 180.0, -90.0 if south < -_POLAR else south, 90.0 if north > _POLAR else north
    return west, east, south, north


@helper
def _across_the_cut(longitude: np.ndarray) -> tuple[float, float]:
    """The range of longitudes, each taken on the turn of the globe that is nearest the first."""
    origin, west, east = np.nan, 0.0, 0.0
    for row in range(len(longitude)):
        for column in range(longitude.shape[1]):
            origin = longitude[row, column] if math.isnan(origin) else origin
            x = longitude[row, column] - origin
            x -= math.copysign(360, x) if abs(x) > 180 else 0.0
            west, east = x if x < west else west, x if x > east else east
    return origin + west, origin + east


def _neighbours(tracks: np.ndarray) -> Pair:
    """The pixels nearest the middle, with their neighbours below and to the right."""
    known = np.isfinite(tracks).all(axis=0)
    rows, columns = np.nonzero(known[0, :-1] & known[0, 1:] & known[1, :-1])
    if not rows.size:
        raise GeonormError("The swath has no three neighbouring pixels with a valid longitude and latitude.")
    away = np.abs(columns - (tracks.shape[-1] - 1) / 2) * 1e6 + np.abs(rows - np.median(rows))
    near = np.flatnonzero(away <= np.partition(away, min(_NEIGHBOURS, len(away)) - 1)[:_NEIGHBOURS].max())
    nearest = near[np.argsort(away[near], kind="stable")[:_NEIGHBOURS]]
    i, j = rows[nearest], columns[nearest]
    longitude, latitude = np.stack([tracks[:, 0, i, j], tracks[:, 0, i + 1, j], tracks[:, 1, i, j]], axis=1)
    return longitude, latitude


def _medians_by_phase(values: np.ndarray, rows: np.ndarray, length: int) -> np.ndarray:
    table = np.full((rows.max(initial=0) // length + 1, length), np.inf)
    table.flat[rows] = values
    counts = np.bincount(rows % length, minlength=length)
    middles = np.sort(table, axis=0)[np.array([(counts - 1) // 2, counts // 2]), np.arange(length)]
    return np.where(counts > 0, middles.mean(axis=0), 0.0)


def _scans(tracks: np.ndarray, given: int | None, gaps: np.ndarray) -> tuple[int, int]:
    """The scans' length and first row, from the hitch that the ground track shows between two scans.

    `gaps` are the lines after which the step is long from edge to edge.
    """
    longitude, latitude = np.radians(tracks)
    points = np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    steps = np.diff(points, axis=1)
    # Entry k is how far the step into row k + 2 departs from the steps on both sides of it.
    before, after = (np.linalg.norm(steps[:, 1:-1] - other, axis=0) for other in (steps[:, :-2], steps[:, 2:]))
    hitches = np.minimum(before, after) / np.maximum(np.linalg.norm(steps[:, :-2], axis=0), 1e-12)
    seen = np.isfinite(hitches).any(axis=1)
    # A gap's hitch would drown those of the scans. Long steps that recur within a scan's length may be their joins.
    apart = np.diff(gaps, prepend=-np.inf, append=np.inf) > _LONGEST_SCAN
    seen &= ~np.isin(np.arange(len(seen)) + 1, gaps[apart[:-1] & apart[1:]])
    hitches, rows = np.nan_to_num(hitches).max(axis=1, initial=0)[seen], np.flatnonzero(seen) + 2
    for length in [given] if given else range(_LONGEST_SCAN, 2, -1):  # a divisor of the true length may pass too
        typical = _medians_by_phase(hitches, rows, length)
        first, others = int(np.argmax(typical)), np.sort(typical)[:-1]
        # One or two hitches make no period, unless they are all that there are.
        repeats = (
            len(rows) > length
            and hitches[rows % length == first].sum() > 0.4 * hitches[hitches > typical[first] / 2].sum()
        )
        if length > 2 and typical[first] > 0.1 and typical[first] > 4 * others[-1] and (given or repeats):
            return length, first
    return (given if given and given > 1 else 0), 0
