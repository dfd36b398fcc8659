"""The pass that finds tie points between two bands."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.matching.directions import energies, features, match_windows
from geonorm_dask.registration.bands.pair import Pair, Tile, points_in_tiles
from geonorm_dask.registration.points import Points

# Low and wide, because the wobble changes from line to line.
_WINDOW = 16, 48
_LINES_APART, _PER_LINE, _LEAST_APART = 8, 16, 64
# Wobble and relief bend even one window, whatever its peak promises.
_LEAST_SIGMA = 0.08


def halo_for(search: int) -> int:
    return -(-(search + 8 + _WINDOW[1] // 2) // 16) * 16


def find_tie_points(pairs: Sequence[Pair], shifts: Sequence[BandShift], search: int) -> list[Points]:
    """Computes. Every 8 lines have about 16 windows, each the richest in edges of its stretch."""
    apart = max(pairs[0].base.shape[1] // _PER_LINE // 16 * 16, _LEAST_APART)
    return points_in_tiles("tie-points", partial(_in_tile, apart, search), pairs, shifts, halo_for(search))


def _in_tile(apart: int, search: int, tile: Tile) -> Points:
    base, half = features(tile.base, tile.held_out()), np.array(_WINDOW) // 2
    middles = _candidates(tile, apart)
    richness = energies(base.coarse, middles.reshape(-1, 2) - half - tile.corner, *_WINDOW).reshape(middles.shape[:2])
    middles = middles[np.arange(len(middles)), richness.argmax(axis=1)]
    warped = tile.warped(tile.shift)
    found = match_windows(base, features(warped), middles - half - tile.corner, _WINDOW, search)
    places = middles - 0.5 + np.outer(_off_centre(tile.base, warped, middles - tile.corner), (1, 0))
    targets = np.transpose(tile.shift.locate(*(places + found.shifts).T))
    return Points(
        places, targets, np.hypot(found.sigmas, _LEAST_SIGMA) * tile.shift.scales, found.scores, found.reasons
    )


def _off_centre(base: np.ndarray, warped: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """At the end of a strip a window has only some of its lines, and measures the wobble of those."""
    lines = np.arange(_WINDOW[0]) - _WINDOW[0] // 2
    index = middles[:, :1] + lines, middles[:, 1:]
    shown = np.isfinite(base[index] + warped[index])
    return np.asarray(shown @ (lines + 0.5) / np.maximum(shown.sum(axis=1), 1))


def _candidates(tile: Tile, apart: int) -> np.ndarray:
    """Three even middles for each window. Successive lines are staggered, so that together they cover the width."""
    own = tile.own
    rows = np.arange(own.top, own.bottom, _LINES_APART)[:, None]
    columns = (np.arange(own.left // apart - 1, own.right // apart + 1) + rows // _LINES_APART * 0.382 % 1) * apart
    inside = (columns >= own.left) & (columns < own.right)
    spread = min(apart // 4, _WINDOW[1]) * np.array([0, -1, 1])
    columns = (columns[inside][:, None] + spread).clip(own.left, own.right - 1).astype(int) // 2 * 2
    return np.stack(np.broadcast_arrays(np.broadcast_to(rows, inside.shape)[inside][:, None], columns), axis=-1)
