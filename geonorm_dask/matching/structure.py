"""Matching by broad structure, for images that share shapes but not detail: radar and optical, or two seasons.

The feature is the structure tensor: the main direction of the edges around a pixel, whatever their sign, and how
much they agree. Speckle has no main direction, so it averages away. No single window is beyond doubt here, so a
match counts only if windows that share no pixel with it agree.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage
from scipy.spatial import KDTree

from geonorm_dask.matching.directions import ACCEPTED, FLAT, NO_DATA, OUT_OF_RANGE, WEAK, Matches

_BLUR, _POOLING = 0.5, 0.8
_LEAST_VALID, _LEAST_ENERGY = 0.5, 1e-3
_WINDOWS_AT_ONCE = 64
# Neighbours agree within so many pixels, and this share of the distance between them.
_AGREEMENT, _STRAIN = 1.5, 0.02
_LEAST_SUPPORT, _SUPPORT_SHARE = 2, 0.2
_MOST_NEIGHBOURS = 64


def structure(pixels: np.ndarray) -> np.ndarray:
    """Complex, with the doubled angle of the edges and a length under 1. It is 0 where pixels are missing."""
    values = np.asarray(pixels, np.float32)
    if not (known := np.isfinite(values)).any():
        return np.zeros(values.shape, np.complex64)
    values = np.where(known, values - np.median(values[known][::7]), np.float32(0))
    down, across = np.gradient(ndimage.gaussian_filter(values / (np.abs(values).max() or 1), _BLUR, radius=1))
    known = ndimage.minimum_filter(known, 5, mode="constant")
    along, skew, energy = (
        ndimage.gaussian_filter(part * known, _POOLING, radius=2)
        for part in (down**2 - across**2, 2 * down * across, down**2 + across**2)
    )
    some = energy[::3, ::3]
    typical = np.median(some[some > 0]) if some.any() else 1
    # A valid pixel is never exactly 0, which marks the missing ones.
    return np.asarray(((along + 1j * skew) / (energy + typical) + np.float32(1e-12)) * known, np.complex64)


def match_structure(fixed: np.ndarray, moving: np.ndarray, corners: np.ndarray, side: int, search: int) -> Matches:
    """The best shift of each square window. Both images have one frame, with `search` pixels around every window."""
    found = np.full((len(corners), 6), np.nan)
    for first in range(0, len(corners), _WINDOWS_AT_ONCE):
        tops, lefts = corners[first : first + _WINDOWS_AT_ONCE].T
        templates = sliding_window_view(fixed, (side, side))[tops, lefts]
        windows = sliding_window_view(moving, (side + 2 * search,) * 2)[tops - search, lefts - search]
        found[first : first + _WINDOWS_AT_ONCE] = _match(templates, windows, search)
    return Matches(found[:, :2], found[:, 2:4], found[:, 4], found[:, 5].astype(np.uint8))


def _match(templates: np.ndarray, windows: np.ndarray, search: int) -> np.ndarray:
    middles = np.s_[:, search:-search, search:-search]
    shared = np.mean((templates != 0) & (windows[middles] != 0), axis=(1, 2))
    templates, windows = _centred(templates), _centred(windows)
    ours, theirs = (np.mean(np.abs(part) ** 2, axis=(1, 2)) for part in (templates, windows[middles]))
    size = [fft.next_fast_len(windows.shape[1])] * 2
    products = fft.ifft2(fft.fft2(windows, size) * fft.fft2(templates, size).conj()).real
    scales = np.sqrt(ours * theirs) * templates[0].size + 1e-9
    found = _peaks(products[:, : 2 * search + 1, : 2 * search + 1] / scales[:, None, None], templates.shape[1])
    unusable = [shared < _LEAST_VALID, np.minimum(ours, theirs) < _LEAST_ENERGY]
    found[:, 5] = np.select(unusable, [NO_DATA, FLAT], found[:, 5])
    found[found[:, 5] != ACCEPTED, :4] = np.nan
    return found


def _centred(windows: np.ndarray) -> np.ndarray:
    """Without their mean direction, which parallel furrows or streets have at any shift."""
    valid = windows != 0
    means = windows.sum(axis=(1, 2), keepdims=True) / np.maximum(valid.sum(axis=(1, 2), keepdims=True), 1)
    return np.asarray((windows - means.astype(np.complex64)) * valid)


def _peaks(surfaces: np.ndarray, side: int) -> np.ndarray:
    """For each: the shift by parabolas, its sigmas, the score and the reason."""
    count, size = surfaces.shape[:2]
    tops = np.array(np.divmod(surfaces.reshape(count, -1).argmax(axis=1), size))
    (rows, columns), each = tops.clip(1, size - 2), np.arange(count)
    peaks = surfaces[each, rows, columns]
    before, after = (
        np.array([surfaces[each, rows + step, columns], surfaces[each, rows, columns + step]]) for step in (-1, 1)
    )
    bends = np.maximum(2 * peaks - before - after, 1e-6)
    shifts = tops - size // 2 + (after - before) / (2 * bends)
    # Noise tilts the surface by about its own height over the features' width, and the bend resists that.
    sigmas = 1 / (side * bends)
    reasons = np.select([peaks <= 0, ((tops == 0) | (tops == size - 1)).any(axis=0)], [WEAK, OUT_OF_RANGE], ACCEPTED)
    return np.column_stack([*shifts, *sigmas, peaks, reasons])


def supported(places: np.ndarray, shifts: np.ndarray, side: int) -> np.ndarray:
    """Whether enough of the windows that lie just clear of each one found the same shift. NaN agrees with nothing."""
    if len(places) <= _LEAST_SUPPORT:
        return np.zeros(len(places), bool)
    distances, others = KDTree(places).query(places, min(_MOST_NEIGHBOURS, len(places)), p=np.inf)
    nearest = np.where(distances >= side, distances, np.inf).min(axis=1, keepdims=True)
    ring = (distances >= side) & (distances <= 1.5 * nearest)
    close = np.linalg.norm(shifts[others] - shifts[:, None], axis=2) < _AGREEMENT + _STRAIN * np.minimum(
        distances, 2 * side
    )
    support = (close & ring).sum(axis=1)
    return np.asarray((support >= _LEAST_SUPPORT) & (support >= _SUPPORT_SHARE * ring.sum(axis=1)))
