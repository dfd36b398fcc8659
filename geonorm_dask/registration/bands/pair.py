"""Two bands to be matched, and the tiles in which they are compared."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import dask.array as da
import numpy as np
from scipy import ndimage

from geonorm_dask.core.blocks import Window, tiles
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.matching.dense import RUN, sample, spline_coefficients
from geonorm_dask.registration.passes import Visit, visited
from geonorm_dask.registration.points import Points

#: Check points are squares of this side, this far apart. No fit sees their pixels before they are measured.
CHECK_SIDE, CHECK_SPACING, CHECK_START = 24, 128, 48

Found = TypeVar("Found")


@dataclass(frozen=True, eq=False)
class Pair:
    base: da.Array
    moving: da.Array
    name: str


def measure_tiles(
    label: str, measure: Callable[["Tile"], Found], pairs: Sequence[Pair], shifts: Sequence[BandShift], halo: int
) -> Iterator[tuple[int, Window, Found]]:
    """Computes, in one pass. A pair's number, a tile that both its bands cover, and the result, in no fixed order.

    Tiles are anchored to the base band.
    """
    visits, numbers = [], []
    for number, (pair, shift) in enumerate(zip(pairs, shifts, strict=True)):
        for own in tiles(pair.base.shape):
            height, width = (math.ceil(size / 32) * 32 for size in own.shape)
            frame = Window(own.top - halo, own.top + height + halo, own.left - halo, own.left + width + halo)
            part = shift.part(frame)
            source = part.reach(frame, 8 + halo / 4 * max(part.scales)).intersection(Window.whole(pair.moving.shape))
            if min(source.shape) >= 8:
                work = partial(_run, measure, own, frame, source, part)
                visits.append(Visit(work, [(pair.base, frame), (pair.moving, source)], own))
                numbers.append(number)
    return ((numbers[index], visits[index].place, found) for index, found in visited(label, visits))


def points_in_tiles(
    label: str, measure: Callable[["Tile"], Points], pairs: Sequence[Pair], shifts: Sequence[BandShift], halo: int
) -> list[Points]:
    """Computes. Each pair's, in the order of its tiles."""
    results = sorted(measure_tiles(label, measure, pairs, shifts, halo), key=lambda item: item[1])
    return [Points.joined([found for owner, _, found in results if owner == number]) for number in range(len(pairs))]


def _run(
    measure: Callable[["Tile"], Found],
    own: Window,
    frame: Window,
    source: Window,
    shift: BandShift,
    base: np.ndarray,
    moving: np.ndarray,
) -> Found:
    scales = np.array(shift.scales)
    base, moving = (
        _as_sharp(np.array(pixels, np.float32, copy=None, order="C"), ratio)
        for pixels, ratio in ((base, 1 / scales), (moving, scales))
    )
    return measure(Tile(own, frame, base, source, spline_coefficients(moving), shift.compact()))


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
        sample(self.moving, self.source.top, self.source.left, shift.on_edges(self.frame, RUN), out)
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
