"""Replacing the pixels of defective lines, and impulses, from their neighbours."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.compiling import kernel
from geonorm_dask.core.types import Slices
from geonorm_dask.radiometry.stripes.defects import FLAGS, Defect
from geonorm_dask.radiometry.stripes.impulses import TALLEST, remove_impulses

#: The most lines that are interpolated across. A wider gap is left as nodata.
REACH = 4

_EXACT = FLAGS["lost"] | FLAGS["stuck"]


@dataclass(frozen=True, eq=False)
class Repairs:
    """`places` has a row (top, bottom, left, right, flag, along columns) for each defect, and `values` its value."""

    places: np.ndarray
    values: np.ndarray
    impulses: float | None

    @classmethod
    def of(cls, defects: Iterable[Defect], impulses: float | None) -> "Repairs":
        places, values = [], []
        for direction, line, kind, start, stop, value in defects:
            box = (start, stop, line, line + 1) if direction == "columns" else (line, line + 1, start, stop)
            places.append((*box, FLAGS[kind], direction == "columns"))
            values.append(value)
        return cls(np.array(places, np.int64).reshape(-1, 6), np.array(values, np.float32), impulses)

    def __bool__(self) -> bool:
        return len(self.places) > 0 or self.impulses is not None

    def near(self, block: Window, margin: int) -> "Repairs":
        top, bottom, left, right = self.places[:, :4].T
        chosen = (bottom > block.top - margin) & (top < block.bottom + margin)
        chosen &= (right > block.left - margin) & (left < block.right + margin)
        return Repairs(self.places[chosen], self.values[chosen], self.impulses)

    def window(self, block: Window) -> Window:
        """What a block must read. It takes no neighbour that it does not need."""
        top, bottom, left, right, _, turned = self.near(block, REACH + 1).places.T
        least = TALLEST * (self.impulses is not None)
        both = turned.any() and not turned.all()
        sides = [
            (top < block.top + REACH) & (turned == 0),
            (bottom > block.bottom - REACH) & (turned == 0),
            (left < block.left + REACH) & (turned == 1),
            (right > block.right - REACH) & (turned == 1),
        ]
        up, down, back, on = (least + REACH * bool(both or side.any()) for side in sides)
        return Window(block.top - up, block.bottom + down, block.left - back, block.right + on)


def _bad_pixels(raw: np.ndarray, window: Window, repairs: Repairs) -> Iterator[tuple[int, int, Slices, np.ndarray]]:
    """For each defect in the window: its flag, whether it is a column, its index, and which pixels there are bad."""
    for (*box, flag, turned), value in zip(repairs.places.tolist(), repairs.values, strict=True):
        if (place := Window(*box).intersection(window)).size:
            part = raw[index := place.within(window)]
            yield flag, turned, index, np.isnan(part) | (part.astype(np.float32) == value) | (not flag & _EXACT)


def blanked(pixels: np.ndarray, window: Window, repairs: Repairs) -> np.ndarray:
    """The same array, with NaN in its defects."""
    for _, _, index, bad in _bad_pixels(pixels, window, repairs):
        pixels[index][bad] = np.nan
    return pixels


def repair(raw: np.ndarray, even: np.ndarray, window: Window, repairs: Repairs) -> tuple[np.ndarray, np.ndarray]:
    """The mended pixels and their flags, from those as recorded and those with the stripes removed."""
    pixels, flags = even.copy() if even is raw else even, np.zeros(even.shape, np.uint8)
    parts = list(_bad_pixels(raw, window, repairs))
    for flag, _, index, bad in parts:
        flags[index] |= np.uint8(flag) * bad
        pixels[index][bad] = np.nan
    if repairs.impulses is not None:
        cleaned = remove_impulses(pixels, repairs.impulses)
        flags[np.abs(cleaned - pixels) > 0] = FLAGS["impulse"] | FLAGS["interpolated"]
        pixels = cleaned
    # Rows come first, and columns then mend the crossings.
    for turned in (0, 1):
        lines = [(box[turned], box[1 - turned], bad.ravel()) for _, way, (_, *box), bad in parts if way == turned]
        view, marks = (pixels.T, flags.T) if turned else (pixels, flags)
        filled = [_across(view, line.start, samples.start, bad) for line, samples, bad in lines]
        for (line, samples, _), values in zip(lines, filled, strict=True):
            np.copyto(view[line.start, samples], values, where=np.isfinite(values))
            marks[line.start, samples] |= np.uint8(FLAGS["interpolated"]) * np.isfinite(values)
    return pixels, flags


@kernel
def _across(pixels: np.ndarray, line: int, start: int, bad: np.ndarray) -> np.ndarray:
    """Straight between the nearest good lines on both sides, or a copy of the next line at an edge. Else NaN."""
    out, last = np.full(len(bad), np.nan, pixels.dtype), len(pixels) - 1
    for m in np.flatnonzero(bad):
        values, above, below = pixels[:, start + m], max(line - 1, 0), min(line + 1, last)
        while above > max(line - REACH, 0) and np.isnan(values[above]):
            above -= 1
        while below < min(line + REACH, last) and np.isnan(values[below]):
            below += 1
        if line in (0, last):
            out[m] = values[min(1, last) if line == 0 else last - 1]
        elif below - above <= REACH + 1:
            out[m] = values[above] + (values[below] - values[above]) * (line - above) / (below - above)
    return out
