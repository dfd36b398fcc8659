"""Two bands to be matched, and the tiles in which they are compared."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import dask.array as da
import numpy as np
from scipy import ndimage

from geonorm_dask.core.blocks import Window, measure_pairs, tiles
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.matching.dense import sample, spline_coefficients

#: Check points are squares of this side, this far apart. No fit sees their pixels before they are measured.
CHECK_SIDE, CHECK_SPACING, CHECK_START = 24, 128, 48

_ROWS_AT_ONCE = 32
# Tiles in one graph, so that neither it nor its results grow with the strip.
_TILES_AT_ONCE = 256

Options = TypeVar("Options")
Found = TypeVar("Found")


@dataclass(frozen=True, eq=False)
class Pair:
    base: da.Array
    moving: da.Array
    name: str

    def measure(
        self, label: str, measure: Callable[["Tile", Options], Found], shift: BandShift, halo: int, options: Options
    ) -> Iterator[tuple[Window, Found]]:
        """Computes `measure(tile, options)` for each tile that both bands cover. Tiles are anchored to the base."""
        squares = tiles(self.base.shape)
        for first in range(0, len(squares), _TILES_AT_ONCE):
            jobs = [job for tile in squares[first : first + _TILES_AT_ONCE] if (job := self._job(tile, shift, halo))]
            work = [(frame, source, (measure, options, own, frame, source, part)) for own, frame, source, part in jobs]
            yield from zip(
                (job[0] for job in jobs), measure_pairs(label, self.base, self.moving, _run, work), strict=True
            )

    def _job(self, own: Window, shift: BandShift, halo: int) -> tuple[Window, Window, Window, BandShift] | None:
        height, width = (math.ceil(size / 32) * 32 for size in own.shape)
        frame = Window(own.top - halo, own.top + height + halo, own.left - halo, own.left + width + halo)
        part = shift.part(frame)
        source = part.reach(frame, 8 + halo / 4 * max(part.scales)).intersection(Window.whole(self.moving.shape))
        return (own, frame, source, part) if min(source.shape) >= 8 else None


def _run(
    base: np.ndarray,
    moving: np.ndarray,
    job: tuple[Callable[["Tile", Options], Found], Options, Window, Window, Window, BandShift],
) -> Found:
    measure, options, own, frame, source, shift = job
    scales = np.array(shift.scales)
    base, moving = (
        _as_sharp(np.array(pixels, np.float32, copy=None, order="C"), ratio)
        for pixels, ratio in ((base, 1 / scales), (moving, scales))
    )
    return measure(Tile(own, frame, base, source, spline_coefficients(moving), shift), options)


def _as_sharp(pixels: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Blurred like the other band, whose pixels are `ratios` of these."""
    return (
        ndimage.gaussian_filter(pixels, 0.45 * np.sqrt(np.maximum(ratios**2 - 1, 0)), truncate=2.5)
        if ratios.max() > 1.2
        else pixels
    )


@dataclass(frozen=True, eq=False)
class Tile:
    """`base` holds the `frame` around the tile's `own` pixels, and `moving` the spline over `source`."""

    own: Window
    frame: Window
    base: np.ndarray
    source: Window
    moving: np.ndarray
    shift: BandShift

    def warped(self, shift: BandShift) -> np.ndarray:
        """The moving band on the frame's pixels."""
        out = np.empty(self.frame.shape, np.float32)
        for top in range(self.frame.top, self.frame.bottom, _ROWS_AT_ONCE):
            part = self.frame._replace(top=top, bottom=min(top + _ROWS_AT_ONCE, self.frame.bottom))
            sample(self.moving, self.source.top, self.source.left, shift.on(part), out[part.within(self.frame)])
        return out

    def held_out(self, step: int = 1) -> np.ndarray:
        """Which squares of `step` pixels in the frame belong to check points."""
        rows, columns = (
            (np.arange(*ends, step) - CHECK_START) % CHECK_SPACING < CHECK_SIDE
            for ends in (self.frame[:2], self.frame[2:])
        )
        return np.logical_and.outer(rows, columns)

    @property
    def corner(self) -> np.ndarray:
        return np.array([self.frame.top, self.frame.left])
