"""Pictures of one image against another, by which an operator can judge an alignment."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import dask.array as da
import numpy as np

from geonorm_dask.core.blocks import Window, cut, grown
from geonorm_dask.core.figures import embedded, new_figure
from geonorm_dask.core.thinning import thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OVERVIEW, _DETAIL, _CLOSE = 900, 420, 32
_SQUARES, _EXTREMES, _MOST_ARROWS = 8, 3, 500


class Marks(NamedTuple):
    """Points, as (row, column) in the compared images, and their misses in pixels of `size` `units` each."""

    title: str
    places: np.ndarray
    misses: np.ndarray
    names: list[str] | None = None
    size: float = 1.0
    units: str = "px"

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(np.hypot(*self.misses.T) * self.size)


class Comparison(NamedTuple):
    """Lazy planes on one grid. With control points alone there is no `fixed` one."""

    fixed: da.Array | None
    before: da.Array
    after: da.Array
    marks: list[Marks]


def pictures(comparison: Comparison) -> Iterator[str]:
    """Computes overviews and a few windows."""
    step = math.ceil(max(comparison.after.shape) / _OVERVIEW)
    overviews = [None if plane is None else _stretched(np.asarray(thinned(plane, step))) for plane in comparison[:3]]
    marks = [item for item in comparison.marks if len(item.places)]
    if comparison.fixed is not None:
        middle = np.median(marks[0].places, axis=0) if marks else np.divide(comparison.after.shape, 2)
        window = _around(middle, _DETAIL // 2).intersection(Window.whole(comparison.after.shape))
        details = [_stretched(_part(plane, window)) for plane in comparison[:3] if plane is not None]
        yield from _against_the_fixed([item for item in overviews if item is not None], details)
    for item in marks:
        yield _arrows(item, overviews[2], step)
        yield _close_views(comparison, item)


def _around(place: np.ndarray, reach: int) -> Window:
    row, column = np.rint(place).astype(int).tolist()
    return grown(Window(row, row + 1, column, column + 1), reach)


def _part(plane: da.Array, window: Window) -> np.ndarray:
    held = window.intersection(Window.whole(plane.shape))
    if not held.size:
        return np.full(window.shape, np.nan)
    return cut(np.asarray(plane[held.within()], np.float32), window.moved(-held.top, -held.left))


def _stretched(pixels: np.ndarray) -> np.ndarray:
    low, high = np.nanpercentile(pixels, [2, 98]) if np.isfinite(pixels).any() else (0.0, 1.0)
    return np.asarray(np.clip((pixels - low) / ((high - low) or 1), 0, 1))


def _show(axes: "Axes", pixels: np.ndarray, title: str) -> None:
    axes.imshow(pixels, "gray", vmin=0, vmax=1)
    axes.set(xticks=[], yticks=[], facecolor="#cde")
    axes.set_title(title, fontsize=10)


def _in_two_colours(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    shown = np.dstack([fixed, moving, fixed])
    return np.dstack([np.nan_to_num(shown), np.isfinite(shown).any(axis=2)])


def _checkered(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    squares = np.indices(fixed.shape) // math.ceil(max(fixed.shape) / _SQUARES)
    return np.where(squares.sum(axis=0) % 2, fixed, moving)


def _against_the_fixed(overviews: list[np.ndarray], details: list[np.ndarray]) -> Iterator[str]:
    height = 5.25 * float(np.clip(np.divide(*overviews[0].shape), 0.3, 1.6))
    figure = new_figure(10.5, height + 5.8)
    panels = figure.subplots(2, 2, height_ratios=[height, 5.25])
    for row, (fixed, *both), scale in zip(panels, (overviews, details), ("whole", "a part at full size"), strict=True):
        for axes, moving, label in zip(row, both, ("Before", "After"), strict=True):
            _show(axes, _in_two_colours(fixed, moving), f"{label}, {scale}")
    figure.supxlabel("The reference is magenta and the image green. Coloured fringes are misalignment.", fontsize=10)
    yield embedded(figure, "Before and after, with the reference in magenta and the image in green")
    figure = new_figure(10.5, max(height, 5.25) + 0.3)
    for axes, planes, scale in zip(
        figure.subplots(1, 2), (overviews, details), ("whole", "a part at full size"), strict=True
    ):
        _show(axes, _checkered(planes[0], planes[2]), f"Checkerboard after, {scale}")
    yield embedded(figure, "A checkerboard of the reference and the result")


def _arrows(marks: Marks, overview: np.ndarray | None, step: int) -> str:
    figure = new_figure(10.5, 7.5)
    axes, some = figure.subplots(), np.random.default_rng(0).permutation(len(marks.places))[:_MOST_ARROWS]
    places, misses = (marks.places[some] - step // 2) / step, marks.misses[some] * marks.size
    if overview is not None:
        _show(axes, 0.75 * overview, f"Residuals of the {marks.title}")
    key, extent = (
        float(f"{max(np.quantile(marks.lengths, 0.9), 1e-3):.1g}"),
        max(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())),
    )
    scale = key / extent * max(1.5 * math.sqrt(len(some)), 12)
    arrows = axes.quiver(
        *places.T[::-1], *misses.T[::-1], angles="xy", scale_units="xy", scale=scale, color="#ffd400", width=0.003
    )
    axes.set_xlabel("\n")  # room for the key, which the layout does not count
    axes.quiverkey(arrows, 0.5, -0.03, key, f"{key:g} {marks.units}", labelpos="E", color="black")
    if marks.names:
        axes.plot(*places.T[::-1], "o", color="#ffd400", markersize=3)
        for number, (row, column) in zip(some[:40], places, strict=False):
            axes.annotate(
                marks.names[number], (column, row), (4, 4), textcoords="offset points", color="white", parse_math=False
            )
    return embedded(figure, f"The residuals of the {marks.title} as arrows, with a scale")


def _close_views(comparison: Comparison, marks: Marks) -> str:
    order = np.argsort(marks.lengths, kind="stable")
    best, worst = order[: min(_EXTREMES, len(order) // 2)], order[len(order) // 2 :][-_EXTREMES:]
    planes = {
        name: plane
        for name, plane in zip(("reference", "before", "after"), comparison, strict=False)
        if isinstance(plane, da.Array)
    }
    figure = new_figure(10.5, 1.75 * len(planes) + 0.7)
    panels = figure.subplots(len(planes), 2 * _EXTREMES, squeeze=False)
    for column, number in zip(panels.T, [*best, *worst], strict=False):
        window = _around(place := marks.places[number], _CLOSE)
        for axes, (label, plane) in zip(column, planes.items(), strict=True):
            _show(axes, _stretched(_part(plane, window)), "")
            axes.plot(
                place[1] - window.left, place[0] - window.top, "+", color="#ffd400", markersize=22, markeredgewidth=0.8
            )
            axes.set_ylabel(label if axes in panels[:, 0] else "")
        name = f" {marks.names[number]}" if marks.names else ""
        title = f"{'best' if number in best else 'worst'}{name}: {marks.lengths[number]:.2f} {marks.units}"
        column[0].set_title(title, fontsize=9, parse_math=False)
    for axes in panels[:, len(best) + len(worst) :].ravel():
        axes.set_axis_off()
    figure.suptitle(f"The best and the worst {marks.title}. The cross is the true place", fontsize=10)
    return embedded(figure, f"Close views of the best and worst {marks.title}")
