"""The last pass: each tile refines the shift from all its pixels, and measures its check points on the way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from geonorm_dask.core.blocks import Window, tiles
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.geometry.stored_table import StoredTable
from geonorm_dask.matching.dense import SCALES, SQUARE, bends, detail, shift_equations
from geonorm_dask.matching.directions import ACCEPTED, Features, features, match_windows
from geonorm_dask.registration.bands.pair import (
    CHECK_SIDE,
    CHECK_SPACING,
    CHECK_START,
    Pair,
    Tile,
    measure_tiles,
    points_in_tiles,
)
from geonorm_dask.registration.bands.surfaces import best_stiffness, smooth_surface
from geonorm_dask.registration.bands.ties import halo_for
from geonorm_dask.registration.points import Points

STEP = 2 * SQUARE

_WINDOW = 32
_CHECK_SEARCH = 8
# A window that is this far off across the track shows something that moves.
_MOVING_PIXELS = 1.0
# A finer scale is preferred while it keeps this share of the information.
_KEPT_SHARE = 0.4
_MOST_BROAD_STEPS, _SETTLED_PIXELS = 4, 0.6
_FIRST_STIFFNESS, _LONGEST_STEP = 30.0, 0.8
# A line's own correction is expected to be about this large.
_LINE_SIGMA = 0.2
# For the two fine scales: filters, how far their squares are moved, and their shares down and right.
_BLENDS: dict[int, list[tuple[Callable[[np.ndarray], np.ndarray], tuple[int, int], list[float]]]] = {
    1: [(detail, (-1, -1), [0.5, 0.5]), (detail, (1, 1), [0.5, 0.5])],
    2: [
        (SCALES[2][0], (-1, 0), [0.4, 0.0]),
        (bends, (1, 2), [0.3, 0.0]),
        (detail, (1, 0), [0.15, 0.5]),
        (detail, (-1, -2), [0.15, 0.5]),
    ],
}
# A band's relief with more nodes goes to a temporary file.
_MOST_HELD_NODES = 2**22


class _Outcome(NamedTuple):
    """A tile's relief, its rows of squares' shifts across the track with their lines and weights, and check points."""

    relief: np.ndarray
    across: np.ndarray
    checks: Points


def check(pairs: Sequence[Pair], shifts: Sequence[BandShift]) -> list[Points]:
    """Computes. The check points' targets are their places plus their misses, in base pixels."""
    return points_in_tiles("check", _check_tile, pairs, shifts, halo_for(_CHECK_SEARCH))


def refine(pairs: Sequence[Pair], shifts: Sequence[BandShift], search: int) -> list[tuple[BandShift, Points]]:
    """Computes. Check points are as in `check`, and are measured before their own pixels are used."""
    gathered = [_Gathered(shift, pair.base.shape) for pair, shift in zip(pairs, shifts, strict=True)]
    for number, own, found in measure_tiles("relief", partial(_refine_tile, search), pairs, shifts, halo_for(search)):
        gathered[number].add(own, found)
    return [band.result() for band in gathered]


class _Gathered:
    """A band's outcomes. They come in any order, and are summed in one."""

    def __init__(self, shift: BandShift, shape: tuple[int, int]) -> None:
        self._shift, self._shape = shift, shape
        nodes = _nodes_of(Window.whole(shape))
        held = nodes.size <= _MOST_HELD_NODES
        self._relief = np.empty(nodes.shape, np.float32) if held else StoredTable.empty(nodes.shape)
        self._across: dict[Window, np.ndarray] = {}
        self._checks: dict[Window, Points] = {}

    def add(self, own: Window, found: _Outcome) -> None:
        self._relief[_nodes_of(own).within()] = found.relief
        self._across[own], self._checks[own] = found.across, found.checks

    def result(self) -> tuple[BandShift, Points]:
        shift, sums, checks = self._shift, np.zeros((2, self._shift.wobble.shape[1])), []
        for own in tiles(self._shape):
            if own not in self._checks:
                self._relief[_nodes_of(own).within()] = _relief_at(shift.part(own), _nodes_of(own))
                continue
            lines, shifts, weights = self._across[own]
            places = np.rint(lines - shift.origins[1]).astype(int).clip(0, sums.shape[1] - 1)
            np.add.at(sums.T, places, np.transpose([shifts * weights, weights]))
            checks.append(self._checks[own])
        totals, weights = ndimage.gaussian_filter1d(sums, STEP / 2, axis=1) * STEP
        wobble = shift.wobble + np.outer([0, 1], totals / (weights + _LINE_SIGMA**-2))
        return replace(shift, wobble=wobble, relief=self._relief, step=STEP), Points.joined(checks)


def _nodes_of(tile: Window) -> Window:
    return Window(tile.top // STEP, -(-tile.bottom // STEP), tile.left // STEP, -(-tile.right // STEP))


def _relief_at(shift: BandShift, nodes: Window) -> np.ndarray:
    alone = replace(shift, affine=np.zeros((2, 3)), profile=np.zeros((2, 2)))
    rows, columns = ((axis + 0.5) * STEP - 0.5 for axis in np.ogrid[nodes.top : nodes.bottom, nodes.left : nodes.right])
    return np.asarray(alone.trace(rows, columns)[2], np.float32)


@dataclass
class _State:
    """What a tile has added to its first shift, in base pixels: a `surface`, and for each row of squares `lines`."""

    tile: Tile
    surface: np.ndarray
    lines: np.ndarray
    blended: list[np.ndarray] | None = None

    @cached_property
    def nodes(self) -> Window:
        return Window(*(edge // STEP for edge in self.tile.frame))

    @cached_property
    def first_relief(self) -> np.ndarray:
        return _relief_at(self.tile.shift, self.nodes)

    @cached_property
    def details(self) -> list[np.ndarray]:
        return [pick(self.tile.base) for pick, _ in SCALES]

    @cached_property
    def moving_lines(self) -> np.ndarray:
        """The line that each row of squares reads, in the middle of the tile."""
        frame = self.tile.frame
        return self.tile.shift.trace(
            np.arange(frame.top, frame.bottom, STEP) + (STEP - 1) / 2, np.array((frame.left + frame.right) / 2)
        )[2]

    def shift(self) -> BandShift:
        first, (down, right) = self.tile.shift, self.tile.shift.scales
        relief = self.first_relief + (self.surface + self.lines[0, :, None]) * down
        order = np.argsort(self.moving_lines)
        across = np.interp(
            first.origins[1] + np.arange(first.wobble.shape[1]), self.moving_lines[order], self.lines[1, order]
        )
        wobble, origins = (
            first.wobble + np.outer([0, right], across),
            (*first.origins[:2], self.nodes.top, self.nodes.left),
        )
        return replace(first, relief=relief.astype(np.float32), step=STEP, wobble=wobble, origins=origins)

    def equations(self, warped: np.ndarray, scale: int) -> tuple[np.ndarray, np.ndarray]:
        """Each node's weights and shifts, down and right."""
        pick, level = SCALES[scale]
        found = shift_equations(self.details[scale], pick(warped), 2 // level)
        shifts = (found[2:] / np.maximum(found[:2], 1e-6)).clip(-2 * _LONGEST_STEP, 2 * _LONGEST_STEP)
        return found[:2] / level**2, shifts * level

    def best_equations(self, warped: np.ndarray, scale: int) -> tuple[np.ndarray, np.ndarray]:
        """The same from several filters, each on squares that lie otherwise. Their errors are partly independent."""
        if not scale:
            return self.equations(warped, 0)
        total = np.zeros((4, *self.surface.shape), np.float32)
        for base, (pick, offset, shares) in zip(self._blended_base(scale), _BLENDS[scale], strict=True):
            found = shift_equations(base, np.roll(pick(warped), offset, (0, 1)), 2)
            found[2:] = found[2:].clip(-2 * _LONGEST_STEP * found[:2], 2 * _LONGEST_STEP * found[:2])
            total += found * np.array(2 * shares, np.float32)[:, None, None]
        return total[:2], total[2:] / np.maximum(total[:2], 1e-6)

    def _blended_base(self, scale: int) -> list[np.ndarray]:
        if not self.blended:
            self.blended = [np.roll(pick(self.tile.base), offset, (0, 1)) for pick, offset, _ in _BLENDS[scale]]
        return self.blended

    def update(self, weights: np.ndarray, shifts: np.ndarray, stiffness: float) -> None:
        # The cross-track shift should be none, so where it is not, the two bands show different things.
        local = [ndimage.uniform_filter(part, 3) for part in (weights[1] * shifts[1], weights[1])]
        surprise = local[0] ** 2 / np.maximum(local[1], 1e-3) * 9
        weights = weights / (1 + (surprise / 5) ** 2) / (1 + weights * shifts**2 / 8)
        wanted = self.surface + self.lines[0, :, None] + shifts[0]
        for _ in range(2):
            self.surface = smooth_surface(weights[0], wanted - self.lines[0, :, None], stiffness, self.surface)
            self.lines[0] = _row_means(weights[0], wanted - self.surface)
        self.lines[1] = _row_means(weights[1], shifts[1] + self.lines[1, :, None])


def _row_means(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray((weights * values).sum(axis=1) / (weights.sum(axis=1) + _LINE_SIGMA**-2))


def _refine_tile(search: int, tile: Tile) -> _Outcome:
    held_out, base = tile.held_out(STEP), features(tile.base, tile.held_out())
    state = _State(tile, np.zeros(held_out.shape, np.float32), np.zeros((2, len(held_out)), np.float32))
    state.surface, steady = _by_windows(tile, base, search)
    used = steady & ~held_out
    for _ in range(_MOST_BROAD_STEPS):
        weights, shifts = state.equations(tile.warped(state.shift()), 0)
        before = state.surface
        state.update(weights * used, shifts, _FIRST_STIFFNESS)
        if np.mean(np.abs(state.surface - before) > _SETTLED_PIXELS) < 0.02:
            break
    scale, weights, shifts = _finest_scale(state, weights)
    state.update(weights * used, shifts, _FIRST_STIFFNESS)
    weights, shifts = state.best_equations(tile.warped(state.shift()), scale)
    stiffness = best_stiffness(weights * used, shifts[0] + state.surface, shifts[1])
    state.update(weights * used, shifts, stiffness)
    weights, shifts = state.best_equations(warped := tile.warped(state.shift()), scale)
    checks = _check_points(tile, warped, weights, shifts)
    state.update(weights * steady, shifts, stiffness)
    index = _nodes_of(tile.own).within(state.nodes)
    across = (
        state.moving_lines[index[1]],
        state.lines[1, index[1]] * tile.shift.scales[1],
        (weights[1] * steady)[index].sum(axis=1),
    )
    return _Outcome(np.array(state.shift().relief[index]), np.array(across), checks)


def _finest_scale(state: _State, broad_weights: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """The scale to go on with, and equations for the next step. Chance alone gives any scale some weight."""
    warped = state.tile.warped(state.shift())
    found = {scale: state.equations(warped, scale) for scale in (1, 2)}
    known = [np.mean(weights[0] ** 2) ** 0.5 for weights in (broad_weights, found[1][0], found[2][0])]
    if known[1] < known[0]:
        return 0, *state.equations(warped, 0)
    return 1 + int(known[2] > _KEPT_SHARE * known[1]), *found[1]


def _by_windows(tile: Tile, base: Features, search: int) -> tuple[np.ndarray, np.ndarray]:
    """A first surface from correlation, which reaches further than least squares; and where nothing moves."""
    room, per_window = -(-(search + 8) // STEP) * STEP, _WINDOW // STEP
    tops, lefts = (np.arange(room, size - room - _WINDOW + 1, _WINDOW) for size in tile.frame.shape)
    corners = np.stack(np.meshgrid(tops, lefts, indexing="ij"), axis=-1)
    found = match_windows(base, features(tile.warped(tile.shift)), corners, (_WINDOW, _WINDOW), search)
    down, right = np.nan_to_num(found.shifts.T.reshape(2, *corners.shape[:2])).astype(np.float32)
    accepted = (found.reasons == ACCEPTED).reshape(down.shape)
    moving = accepted & (np.abs(right) > _MOVING_PIXELS + 3 * np.nan_to_num(found.sigmas[:, 1]).reshape(down.shape))
    weights = accepted & ~moving & (np.abs(right) < 2 * _MOVING_PIXELS)
    surface = smooth_surface(weights * np.float32(10), down, 1.0, np.zeros_like(down))
    surface = smooth_surface(weights * 10 / (1 + (down - surface) ** 2 * 4), down, 0.3, surface)
    rows, columns = ((np.arange(size // STEP) + 0.5 - room // STEP) / per_window - 0.5 for size in tile.frame.shape)
    nearest = np.ix_(
        *(np.rint(axis).astype(int).clip(0, size - 1) for axis, size in zip((rows, columns), down.shape, strict=True))
    )
    return ndimage.gaussian_filter(surface[nearest], per_window / 2.5, mode="nearest"), ~moving[nearest]


def _check_tile(tile: Tile) -> Points:
    warped, empty = tile.warped(tile.shift), np.empty((0, 0))
    return _check_points(tile, warped, *_State(tile, empty, empty).equations(warped, 1))


def _check_points(tile: Tile, warped: np.ndarray, weights: np.ndarray, shifts: np.ndarray) -> Points:
    """Each is found by correlation, and by least squares if that puts it within half a pixel."""
    own, side = tile.own, CHECK_SIDE // STEP
    tops, lefts = (
        np.arange(low + CHECK_START, high - CHECK_SIDE + 1, CHECK_SPACING) for low, high in (own[:2], own[2:])
    )
    corners = np.stack(np.meshgrid(tops, lefts, indexing="ij"), axis=-1).reshape(-1, 2) - tile.corner
    if not len(corners):
        return Points.joined([])
    # Only the patches around them are needed, so those are laid end to end.
    room = _CHECK_SEARCH + 8
    patches = [
        np.s_[top - room : top + CHECK_SIDE + room, left - room : left + CHECK_SIDE + room] for top, left in corners
    ]
    base, moving = (features(np.vstack([pixels[patch] for patch in patches])) for pixels in (tile.base, warped))
    stacked = np.outer(np.arange(len(corners)), [CHECK_SIDE + 2 * room, 0]) + room
    found = match_windows(base, moving, stacked, (CHECK_SIDE, CHECK_SIDE), _CHECK_SEARCH)
    squares = [np.s_[:, top : top + side, left : left + side] for top, left in corners // STEP]
    known, drawn = (
        np.array([part[square].sum(axis=(1, 2)) for square in squares]) for part in (weights, weights * shifts)
    )
    near = (np.abs(found.shifts).max(axis=1, keepdims=True) < 0.5) & (known > 1)
    misses, places = (
        np.where(near, drawn / np.maximum(known, 1), found.shifts),
        corners + tile.corner + (CHECK_SIDE - 1) / 2,
    )
    return Points(places, places + misses, found.sigmas, found.scores, found.reasons)
