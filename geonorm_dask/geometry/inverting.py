"""From the ground back to pixels, for a sensor that knows only the way there."""

from collections.abc import Callable

import numpy as np
import scipy  # which loads `spatial` only when it is used

from geonorm_dask.geometry.earth.crs import Pair

Forward = Callable[[np.ndarray, np.ndarray, np.ndarray], Pair]

# Pixels: between the starting points, of the differences that give the slopes, and of the last step.
_SEED_SPACING, _DIFFERENCE, _SETTLED = 32, 0.05, 1e-3
_FEWEST_SEEDS, _MOST_SEEDS = 17, 257
_MOST_STEPS = 30
# From a seed on the horizon every step may lead into space, so the next nearest are tried too.
_SEED_RANKS = 1, 2, 4
# A point this many pixels off the surface that the sensor sees is behind the Earth.
_ASIDE = 0.5


class Inverse:
    """Newton's method from the nearest of a lattice of pixels.

    `forward` is asked only about pixels within the image, where a table or a lens model is sure to hold. Beyond the
    edges its slopes carry on. Each point takes its own steps, so its answer does not depend on the others.
    """

    def __init__(self, forward: Forward, shape: tuple[int, int], level: float) -> None:
        self._forward, self._last = forward, np.array(shape)[:, None] - 0.5
        counts = np.clip(np.array(shape) // _SEED_SPACING, _FEWEST_SEEDS, _MOST_SEEDS)
        axes = (np.linspace(0, size - 1, count) for size, count in zip(shape, counts, strict=True))
        pixels = np.reshape(np.meshgrid(*axes, indexing="ij"), (2, -1))
        points = self._points(pixels, np.full(pixels.shape[1], level))
        seen = np.isfinite(points).all(axis=0)
        #: Pixels that see the ground, as (row or column, pixel).
        self.seeds = pixels[:, seen]
        self._tree = scipy.spatial.KDTree(points[:, seen].T)

    def _points(self, pixels: np.ndarray, heights: np.ndarray) -> np.ndarray:
        return _directions(*self._forward(pixels[0], pixels[1], heights))

    def __call__(self, longitudes: np.ndarray, latitudes: np.ndarray, heights: np.ndarray) -> Pair:
        """For flat, finite arrays."""
        wanted, found = _directions(longitudes, latitudes), np.full((2, len(heights)), np.nan)
        for rank in _SEED_RANKS:
            if (lacking := np.flatnonzero(np.isnan(found[0]))).size:
                nearest = self._tree.query(wanted[:, lacking].T, [min(rank, self._tree.n)])[1][:, 0]
                found[:, lacking] = self._from_seeds(self.seeds[:, nearest], wanted[:, lacking], heights[lacking])
        return found[0], found[1]

    def _from_seeds(self, seeds: np.ndarray, wanted: np.ndarray, heights: np.ndarray) -> np.ndarray:
        found, active = np.full(seeds.shape, np.nan), np.arange(len(heights))
        trial = sound = seeds
        for _ in range(_MOST_STEPS):
            step, aside = self._step(trial, wanted[:, active], heights[active])
            lost, ahead = ~np.isfinite(step).all(axis=0), np.clip(trial + step, -0.5, self._last)
            settled = np.abs(ahead - trial).max(axis=0) < _SETTLED
            # Beyond the edges the ground curves away from the slopes, so only points within can be checked.
            true = settled & ((aside < _ASIDE) | (ahead != trial + step).any(axis=0))
            found[:, active[true]] = (trial + step)[:, true]
            # A step into space is taken back by half.
            going = ~settled & ~(lost & (np.abs(trial - sound).max(axis=0) < _SETTLED))
            trial, sound = np.where(lost, (trial + sound) / 2, ahead)[:, going], np.where(lost, sound, trial)[:, going]
            if not (active := active[going]).size:
                break
        return found

    def _step(self, pixels: np.ndarray, wanted: np.ndarray, heights: np.ndarray) -> Pair:
        """The step in pixels, and how far in pixels the point lies off the plane in which it is taken."""
        here, inward = self._points(pixels, heights), np.where(pixels > self._last / 2, -_DIFFERENCE, _DIFFERENCE)
        down, right = (
            (self._points(pixels + inward * unit[:, None], heights) - here) / inward[axis]
            for axis, unit in enumerate(np.eye(2))
        )
        miss = wanted - here
        a, b, c, u, v = ((one * other).sum(0) for one, other in _products(down, right, miss))
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.array([c * u - b * v, a * v - b * u]) / (a * c - b * b)
            aside = np.sqrt(((miss - down * step[0] - right * step[1]) ** 2).sum(0) / np.maximum(a, c))
        # Slopes would carry the far side of the Earth back into the image.
        return np.where((wanted * here).sum(0) > 0, step, np.nan), aside


def _products(down: np.ndarray, right: np.ndarray, miss: np.ndarray) -> tuple[Pair, ...]:
    return (down, down), (down, right), (right, right), (down, miss), (right, miss)


def _directions(longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray:
    """As vectors, the antimeridian and the poles are not special."""
    east, north = np.radians(longitudes), np.radians(latitudes)
    across = np.cos(north)
    return np.array([across * np.cos(east), across * np.sin(east), np.sin(north)])
