"""Evening out brightness and colour between scenes, and across each.

First a scene's contrast is made that of its neighbours, about its mean. Then it is multiplied by a smooth field,
which has the same knots, priors and weights in every band.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from geonorm_dask.core.blocks import Window
from geonorm_dask.registration.mosaics import thumbnails
from geonorm_dask.registration.mosaics.network import MOSAIC, Field, Link, Node, adjust, spacing_for
from geonorm_dask.registration.mosaics.positions import holding
from geonorm_dask.registration.mosaics.scenes import Scene
from geonorm_dask.registration.mosaics.thumbnails import Thumbnail

_LEAST_SAMPLES, _MOST_SAMPLES, _PAIRS_EACH = 30, 8000, 6
_LEAST_SPACING, _MOST_KNOTS, _REACH_SHARE = 32, 900, 0.2
# A scene's exposure is expected to be right within this, unless it is so far off that its units must be others.
_EXPOSURE_SIGMA, _OTHER_UNITS = 0.1, np.log(2.5)
_PEDESTAL_SIGMA = 0.3
# Brightness that varies by less than this across a scene is even.
_EVEN = 0.05
# Neighbouring samples err alike, so this many count as one.
_ALIKE = 4.0
# Bright values are bent down from this share of the ceiling.
_KNEE = 0.8


class Contrast(NamedTuple):
    """Each band is stretched about its pivot by a field. Its floor lifts values that may be negative clear of zero."""

    field: Field
    pivots: np.ndarray
    floors: np.ndarray

    def lifted(self, values: np.ndarray | float, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        pivots, floors = self.pivots[:, None, None], self.floors[:, None, None]
        return np.asarray((values - pivots) * self.field.on_axes(rows, columns) + pivots + floors)


@dataclass(frozen=True, eq=False)
class Tone:
    """`field` is the logarithm of the gain. No value that was within the `ceiling` is taken above it."""

    contrast: Contrast
    field: Field
    ceiling: float | None

    def applied(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """To (band, row, column), whose rows and columns are these of the mosaic."""
        gains, floors = np.exp(self.field.on_axes(rows, columns)), self.contrast.floors[:, None, None]
        found = self.contrast.lifted(values, rows, columns) * gains - floors
        if self.ceiling:
            knee, room = _KNEE * self.ceiling, (1 - _KNEE) * self.ceiling
            top = np.maximum((self.contrast.lifted(self.ceiling, rows, columns) * gains - floors - knee) / room, 1)
            above = np.maximum(found - knee, 0) / room
            found = np.where(above > 0, knee + room * above / (1 + above * (1 - 1 / top)), found)
        return np.asarray(found, np.float32)

    def on_thumbnail(self, thumbnail: Thumbnail) -> Thumbnail:
        return thumbnail._replace(means=self.applied(thumbnail.means, *thumbnail.axes))

    def typical(self, thumbnail: Thumbnail) -> list[list[float]]:
        """Each band's mean gain and offset."""
        plain, valid = replace(self, ceiling=None), thumbnail.cover > 0
        span = (self.contrast.pivots + self.contrast.floors)[:, None, None]
        low, high = (plain.applied(value, *thumbnail.axes)[:, valid].mean(axis=1) for value in (0 * span, span))
        return np.transpose([(high - low) / span.ravel(), low]).tolist()


class _Pair(NamedTuple):
    """Two thumbnails over one window, and the squares that both fill."""

    first: int
    second: int
    ours: Thumbnail
    theirs: Thumbnail
    both: np.ndarray


def match_tones(
    scenes: list[Scene], own: list[Thumbnail], under: list[Thumbnail | None], ceiling: float | None
) -> list[Tone | None]:
    """`under` is the mosaic beneath each scene. A scene that stays as it is has None."""
    if not (pairs := _pairs(own, under)):
        return [None] * len(scenes)
    held = holding(scenes, [pair[:2] for pair in pairs])
    moving = [held.get(index) != 1 for index in range(len(scenes))]
    windows = [Window(*(edge * item.factor for edge in item.window)) for item in own]
    lows, highs = np.array([_range(item) for item in [*own, *filter(None, under)]]).transpose(1, 0, 2)
    floors = np.where(lows.min(axis=0) > 0, 0, highs.max(axis=0) - 2 * lows.min(axis=0) + 1e-9)
    contrasts = []
    for index, pedestals in enumerate(_pedestals(pairs, own, moving, floors)):
        mine = [pair.ours if index == pair.first else pair.theirs for pair in pairs if index in pair[:2]]
        pivots = np.hstack([item.means[:, item.whole] for item in mine]).mean(axis=1) if mine else 1 + 0 * floors
        stretch = (pivots + floors + 1e-30) / (pivots + pedestals + 1e-30)
        contrasts.append(Contrast(Field(Node(windows[index % len(own)]), np.outer([0, 0, 1], stretch)), pivots, floors))
    units, variations = _exposures(windows, moving, [_link(pair, contrasts) for pair in pairs])
    spacings = spacing_for(windows, max(_LEAST_SPACING, 3 * own[0].factor), _MOST_KNOTS)
    nodes = [Node(window) for window in windows]
    for index in np.flatnonzero(moving).tolist():
        reach = _REACH_SHARE * np.sqrt(windows[index].size)
        nodes[index] = Node(windows[index], _EXPOSURE_SIGMA, 0, variations[index], spacings[index], reach)
        shared = np.vstack([np.empty((0, 2)), *(pair.ours.places(pair.both) for pair in pairs if index in pair[:2])])
        contrasts[index] = _fading(nodes[index], contrasts[index], shared)
    fields = _fields(nodes, [_link(pair, contrasts) for pair in pairs], units)
    return [
        Tone(contrasts[index], fields[index], ceiling if scene.is_bytes else None) if moving[index] else None
        for index, scene in enumerate(scenes)
    ]


def _range(thumbnail: Thumbnail) -> np.ndarray:
    values = thumbnail.means[:, thumbnail.cover > 0]
    return np.quantile(values, [0.002, 0.998], axis=1) if values.size else np.ones((2, len(values)))


def _pairs(own: list[Thumbnail], under: list[Thumbnail | None]) -> list[_Pair]:
    def pair(first: int, second: int, other: Thumbnail) -> _Pair:
        window = own[first].window.intersection(other.window)
        ours, theirs = own[first].over(window), other.over(window)
        return _Pair(first, second, ours, theirs, ours.whole & theirs.whole)

    areas = {
        key: int(pair(*key, own[key[1]]).both.sum()) for key in thumbnails.overlapping([item.window for item in own])
    }
    found = [pair(*key, own[key[1]]) for key in thumbnails.strongest(areas, _PAIRS_EACH)]
    found += [pair(index, MOSAIC, other) for index, other in enumerate(under) if other]
    return [item for item in found if item.both.sum() >= _LEAST_SAMPLES]


def _smoothed(values: np.ndarray, valid: np.ndarray, sigma: float) -> np.ndarray:
    blurred = ndimage.gaussian_filter(np.where(valid, values, 0), sigma, axes=(-2, -1), mode="constant")
    return np.asarray(blurred / np.maximum(ndimage.gaussian_filter(valid * 1.0, sigma, mode="constant"), 1e-9))


def _contrasts(pair: _Pair) -> tuple[np.ndarray, np.ndarray, float]:
    """The means and the contrasts of the two, by band, where they agree; and how unlike their worst band is."""
    values = np.array([pair.ours.means, pair.theirs.means], np.float64)
    details = (values - _smoothed(values, pair.both, 4))[:, :, pair.both]
    weights = np.ones(details.shape[-1])
    for _ in range(5):
        spreads = np.sqrt(np.average(details**2, axis=-1, weights=weights)) + 1e-30
        # Cloud and changed fields are far off the line that the rest follows.
        misses = np.mean(np.diff(details / spreads[..., None], axis=0)[0] ** 2, axis=0)
        weights = np.maximum(1 - misses / (25 * np.median(misses) + 1e-30), 0) ** 2
    likeness = np.average(details[0] * details[1], axis=-1, weights=weights) / spreads.prod(axis=0)
    return np.average(values[:, :, pair.both], axis=-1, weights=weights), spreads, float(1 - likeness.min())


def _pedestals(pairs: list[_Pair], own: list[Thumbnail], moving: list[bool], floors: np.ndarray) -> np.ndarray:
    """What to add to each scene and band, so that contrast goes with brightness as it does in its neighbours.

    The last row is the mosaic's. Overlaps that are unlike leave them at the floors.
    """
    count, bands = len(own) + 1, len(floors)
    lows, highs = np.array([_range(item) for item in own]).transpose(1, 0, 2) + floors
    sizes = np.vstack([np.abs(lows + highs) / 2 + 1e-30, np.ones(bands)])
    sigmas = np.where([*moving, False], _PEDESTAL_SIGMA, 1e-9)
    normal, right = np.tile(np.diag(sigmas**-2.0), (bands, 1, 1)), np.zeros((bands, count))
    for pair in pairs:
        (means, spreads, unlikeness), index = _contrasts(pair), np.array(pair[:2]) % count
        ratios = (means + floors) / spreads
        sigma = np.abs(ratios).mean(axis=0) * (3 * unlikeness + 1e-3)
        row = (sizes[index] / spreads * [[1], [-1]] / sigma).T
        normal[:, index[:, None], index] += row[:, :, None] * row[:, None]
        right[:, index] += row * ((ratios[1] - ratios[0]) / sigma)[:, None]
    found = np.linalg.solve(normal, right[..., None])[..., 0].T * sizes * (sigmas > 1e-9)[:, None]
    # The darkest ground must stay above black.
    return np.asarray(np.vstack([np.maximum(found[:-1], -0.7 * np.maximum(lows, 0)), found[-1]]) + floors)


def _fading(node: Node, even: Contrast, shared: np.ndarray) -> Contrast:
    """Where brightness varies across a scene so does haze, and what an overlap shows of it holds only near there."""
    distances = KDTree(shared[::5]).query(node.knots.reshape(2, -1).T)[0]
    lost = (1 - np.exp(-((distances / node.reach) ** 2))) * node.local**2 / (node.local**2 + _EVEN**2)
    plane = even.field.values
    return even._replace(field=Field(node, np.vstack([plane, np.outer(lost, 1 - plane[2])])))


def _link(pair: _Pair, contrasts: list[Contrast]) -> Link:
    """The logarithm of the second's brightness over the first's."""
    ours, theirs = (
        contrasts[index].lifted(item.means, *item.axes) for index, item in zip(pair[:2], pair[2:4], strict=True)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.log(theirs / ours)
    valid = pair.both & np.isfinite(values).all(axis=0)
    noise = 1.48 * np.median(np.abs(values - _smoothed(values, valid, 2))[:, valid]) if valid.any() else 1.0
    step = int(valid.sum()) // _MOST_SAMPLES + 1
    places = pair.ours.places(valid)[::step]
    sigmas = np.full(len(places), max(noise, 1e-4) * np.sqrt(max(_ALIKE / step, 1)))
    return Link(pair.first, pair.second, places, places, values[:, valid].T[::step], sigmas)


def _exposures(windows: list[Window], moving: list[bool], links: list[Link]) -> tuple[np.ndarray, np.ndarray]:
    """From one level for each scene: the logarithm of its units, and how much its brightness seems to vary."""
    flat, left = adjust([Node(window, 100.0 * moves) for window, moves in zip(windows, moving, strict=True)], links)
    levels = np.array([*(field.values[2] for field in flat), 0 * flat[0].values[2]])
    variations = np.full(len(levels), 1e-4)
    for link, misses in zip(links, left, strict=True):
        varying = np.sqrt(max((1.48 * np.median(np.abs(misses))) ** 2 - link.sigmas[0] ** 2 / _ALIKE, 0))
        np.maximum.at(variations, list(link[:2]), 2 * varying)
    return levels * (np.abs(levels).max(axis=1, keepdims=True) > _OTHER_UNITS), variations


def _fields(nodes: list[Node], links: list[Link], units: np.ndarray) -> list[Field]:
    links = [link._replace(values=link.values - units[link.first] + units[link.second]) for link in links]
    fields = adjust(nodes, links)[0]
    for field, unit in zip(fields, units, strict=False):
        field.values[2] += unit
    return fields
