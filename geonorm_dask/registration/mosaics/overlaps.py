"""Matching each scene with those that it overlaps, and with the mosaic."""

from typing import NamedTuple

import dask.array as da
import numpy as np

from geonorm_dask.core.blocks import Window, grown
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.io.formats.mosaic_store import Mosaic
from geonorm_dask.registration.mosaics import thumbnails
from geonorm_dask.registration.mosaics.network import MOSAIC
from geonorm_dask.registration.mosaics.scenes import Scene
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes.measuring import NoMatch, NoOverlap, measure
from geonorm_dask.registration.scenes.models import Measured
from geonorm_dask.registration.scenes.views import Views, coarser, footprint, pixel_size

# In pixels of the coarser image: an overlap that is worth a try, and one that must match.
_LEAST_AREA, _TELLING_AREA = 64**2, 160**2
_PAIRS_EACH, _MARGIN = 3, 256


class Overlap(NamedTuple):
    """Between the scene `first` and an earlier one or the `MOSAIC`. All lengths are in the mosaic's pixels.

    `points` lead from the second to the first, and are None if nothing matched. `size` is the pixel in which the two
    were compared. Over 95% of the overlap the match is good to `error`; `bends` is its RMS beyond an affine.
    """

    first: int
    second: int
    points: Points | None
    telling: bool
    size: float = 1.0
    error: float = np.inf
    bends: float = 0.0
    checks: dict[str, np.ndarray] | None = None

    @property
    def apart(self) -> float:
        """The RMS by which their own georeferencing differs."""
        used = self.used
        return float(np.sqrt(np.mean(np.sum((used.targets - used.places) ** 2, axis=1))))

    @property
    def used(self) -> Points:
        return self.points.chosen(self.points.accepted) if self.points else Points.joined([])


def match_overlaps(mosaic: Mosaic, scenes: list[Scene], model: str) -> list[Overlap]:
    """Computes."""
    grid, boxes = mosaic.grid, [footprint(scene.outline, mosaic.grid) for scene in scenes]
    pairs = thumbnails.overlapping(boxes)
    under = [index for index, box in enumerate(boxes) if mosaic.extent and box.intersection(mosaic.extent).size]
    factor = thumbnails.factor_for(boxes)
    windows = [grown(box, 0, factor) for box in boxes]
    masks = {
        index: _valid(scenes[index], grid, windows[index], factor) for index in {*under, *np.ravel(pairs).tolist()}
    }
    shared = {pair: _shared([thumbnails.squares_of(windows[k], factor) for k in pair], masks, pair) for pair in pairs}
    found = []
    for index in under:
        sources = thumbnails.marks_of(mosaic, windows[index], factor)[0]
        if (both := masks[index] & (sources > 0)).any():
            window = grown(_bounding(both, windows[index], factor), _MARGIN).intersection(mosaic.extent or boxes[index])
            fixed = mosaic.pixels(mosaic.content["bands"][0], window), grid.part(window.top, window.left, window.shape)
            sizes = np.array([0, *(item.get("pixel_size", 1) for item in mosaic.content["scenes"])])[sources[both]]
            area = int(both.sum()) * factor**2
            found.append(_match((index, MOSAIC), scenes[index], fixed, grid, area, float(np.median(sizes)), model))
    for pair in thumbnails.strongest({pair: area for pair, area in shared.items() if area}, _PAIRS_EACH):
        fixed = scenes[pair[1]].on_a_map(grid.wkt)
        found.append(_match(pair, scenes[pair[0]], fixed, grid, shared[pair] * factor**2, 1.0, model))
    return [overlap for overlap in found if overlap]


def _valid(scene: Scene, grid: Grid, window: Window, factor: int) -> np.ndarray:
    return np.isfinite(
        np.asarray(scene.placed(scene.first_band, thumbnails.grid_of_squares(grid, window, factor), "nearest"))
    )


def _shared(windows: list[Window], masks: dict[int, np.ndarray], pair: tuple[int, int]) -> int:
    both = windows[0].intersection(windows[1])
    return int(np.sum(masks[pair[0]][both.within(windows[0])] & masks[pair[1]][both.within(windows[1])]))


def _bounding(mask: np.ndarray, window: Window, factor: int) -> Window:
    rows, columns = (np.flatnonzero(mask.any(axis=axis)) for axis in (1, 0))
    edges = rows[0], rows[-1] + 1, columns[0], columns[-1] + 1
    return Window(*(int(edge) * factor for edge in edges)).moved(window.top, window.left)


def _match(
    pair: tuple[int, int], scene: Scene, fixed: tuple[da.Array, Grid], grid: Grid, area: int, detail: float, model: str
) -> Overlap | None:
    """The fixed image has no `detail` finer than so many of its own pixels. `area` is what the two share."""
    moving, own = scene.on_a_map(grid.wkt)
    frame = coarser(fixed[1], max(int(max(pixel_size(own, fixed[1]), detail) + 0.3), 1))
    size = pixel_size(frame, grid)
    if area < _LEAST_AREA * size**2:
        return None
    # Only the part that may show the same ground is read.
    near = grown(footprint(frame, own), round(_MARGIN * pixel_size(frame, own))).intersection(Window.whole(own.shape))
    try:
        found = measure(
            Views(*fixed, moving[near.within()], own.part(near.top, near.left, near.shape), frame),
            model,
            None,
            near=True,
        )
    except NoOverlap:
        return None
    except NoMatch:
        return Overlap(*pair, None, area >= _TELLING_AREA * size**2)
    return _described(pair, found, frame, grid, size)


def _described(pair: tuple[int, int], found: Measured, frame: Grid, grid: Grid, size: float) -> Overlap:
    choice, points, _ = found
    tried, used = points.places[points.tried].T, points.chosen(points.accepted)
    if not len(used.places):
        return Overlap(*pair, None, False)
    error = np.sqrt(np.quantile(choice.variance.at(tried[0], tried[1], fading=False)[0], 0.95))
    bends = used.misses(choice.affine) - used.misses(choice.correction) if choice.correction.local else np.zeros(1)
    places, targets = (
        np.transpose(grid.from_crs(*frame.to_map(part[:, 0], part[:, 1]), frame.wkt)) for part in points[:2]
    )
    moved = Points(places, targets, points.sigmas * size, points.scores, points.reasons)
    checks = {name: misses * size for name, misses in choice.checks.items()}
    return Overlap(*pair, moved, True, size, float(error) * size, float(np.sqrt(np.mean(bends**2))) * size, checks)
