"""The two images, lazily, on the pixels in which they are compared."""

import math
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from geonorm_dask.core.blocks import Window, grown
from geonorm_dask.geometry.correction import CorrectedModel, Correction
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.interface import Geometry
from geonorm_dask.geometry.mapping import Reprojection, reprojection
from geonorm_dask.registration.imprints import without_stripes
from geonorm_dask.warping.engines.smooth import Warp
from geonorm_dask.warping.kernels.filters import AVERAGE, CUBIC, LANCZOS

IDENTITY = Correction(np.eye(2, 3))

# An image up to this size is read once and kept, since every pass needs it.
_KEPT_PIXELS = 40_000_000


def outline(model: Geometry, frame: Grid) -> np.ndarray:
    """Where a grid of the image's pixels lies in the frame: (row or column, 33, 33)."""
    pixels = np.meshgrid(*(np.linspace(-0.5, size - 0.5, 33) for size in model.shape), indexing="ij")
    x, y = model.to_crs(pixels[0], pixels[1], frame.wkt)
    return np.array(frame.from_crs(x, y, frame.wkt))


def footprint(model: Geometry, frame: Grid) -> Window:
    places = outline(model, frame).reshape(2, -1)
    if not (places := places[:, np.isfinite(places).all(axis=0)]).size:
        return Window(0, 0, 0, 0)
    (top, left), (bottom, right) = np.floor(places.min(axis=1) + 0.51), np.ceil(places.max(axis=1) + 0.49)
    return Window(int(top), int(bottom), int(left), int(right))


def pixel_size(model: Geometry, frame: Grid) -> float:
    """The side of the image's typical pixel, in the frame's."""
    places = outline(model, frame)
    down, across = np.diff(places, axis=1)[:, :, 1:], np.diff(places, axis=2)[:, 1:]
    areas = np.abs(down[0] * across[1] - down[1] * across[0]) * 32**2 / np.prod(model.shape)
    return float(np.sqrt(np.median(areas[np.isfinite(areas)]))) if np.isfinite(areas).any() else 1.0


def coarser(grid: Grid, factor: float) -> Grid:
    shape = math.ceil(grid.shape[0] / factor), math.ceil(grid.shape[1] / factor)
    return grid.part((factor - 1) / 2, (factor - 1) / 2, shape, (factor, factor))


def frame_for(grid: Grid, model: Geometry) -> Grid:
    """The reference's grid, coarsened to the moving image's pixels if those are larger."""
    return coarser(grid, max(int(pixel_size(model, grid) + 0.3), 1))


@dataclass(frozen=True, eq=False)
class Views:
    """`frame` is `frame_for` the reference's `grid` and the moving image's `model`."""

    reference: da.Array
    grid: Grid
    moving: da.Array
    model: Geometry
    frame: Grid

    def placed(self, correction: Correction) -> CorrectedModel:
        return CorrectedModel(self.model, self.frame, correction)

    def shared(self, correction: Correction, margin: int = 0) -> Window:
        """The frame's pixels that both images cover, or would if they were `margin` larger."""
        windows = footprint(self.placed(correction), self.frame), Window.whole(self.frame.shape)
        return grown(windows[0], margin).intersection(grown(windows[1], margin))

    def kept(self, window: Window) -> "Views":
        """With only the reference under the window, and with small images in memory."""
        factor = round(self.frame.resolution[0] / self.grid.resolution[0])
        part = Window(*(edge * factor for edge in grown(window, 64))).intersection(Window.whole(self.grid.shape))
        reference, moving = (
            pixels.persist() if pixels.size <= _KEPT_PIXELS else pixels
            for pixels in (self.reference[part.within()], self.moving)
        )
        return replace(self, reference=reference, grid=self.grid.part(part.top, part.left, part.shape), moving=moving)

    def destriped(self) -> "Views":
        reference, moving = without_stripes(self.reference, self.moving)
        return replace(self, reference=reference, moving=moving)

    def at(self, window: Window, factor: int, correction: Correction) -> tuple[da.Array, da.Array]:
        """The reference and the corrected moving image over a window whose edges are multiples of `factor`."""
        return self._reference_at(window, factor), self.moving_at(window, factor, correction)

    def _target(self, window: Window, factor: int) -> Grid:
        return coarser(self.frame.part(window.top, window.left, window.shape), factor)

    def _reference_at(self, window: Window, factor: int) -> da.Array:
        target = self._target(window, factor)
        engine = Warp(reprojection(target, self.grid), self.reference.shape, target.shape)
        return engine.apply(self.reference, AVERAGE if factor > 1 else CUBIC)

    def reference_around(self, window: Window, factor: int) -> tuple[da.Array, tuple[int, int]]:
        """An image that holds the window, and where that begins in it. The reference's own pixels need no warp."""
        if factor > 1 or self.frame.resolution != self.grid.resolution:
            return self._reference_at(window, factor), (0, 0)
        top, left = self.grid.from_map(*self.frame.to_map(np.array(window.top), np.array(window.left)))
        return self.reference, (round(float(top)), round(float(left)))

    def moving_at(self, window: Window, factor: int, correction: Correction, precise: bool = False) -> da.Array:
        target = self._target(window, factor)
        engine = Warp(Reprojection(target, self.placed(correction)), self.moving.shape, target.shape)
        # Cubic convolution shifts fine detail by some hundredths of a pixel.
        return engine.apply(self.moving, AVERAGE if factor > 1 else LANCZOS if precise else CUBIC)
