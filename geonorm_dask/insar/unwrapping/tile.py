"""One tile from its inputs to its pieces, which are the connected areas that can be trusted."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.voids import nearest_filled
from geonorm_dask.insar.unwrapping.default import by_fringes, by_relief, local_steps, phasors
from geonorm_dask.insar.unwrapping.flows import TURN, steps_of, wrapped
from geonorm_dask.insar.unwrapping.paper import by_least_squares

_LEAST_AGREEMENT, _LEAST_PIECE = 0.36, 100


class Recipe(NamedTuple):
    """`trend` is radians for each row, column and metre, if there is a DEM; `cuts` are the tile's, if not."""

    method: str
    looks: float
    congruent: bool
    trend: tuple[float, ...] | None
    cuts: Any = None


class Tile(NamedTuple):
    """`residual` is the unwrapped phase less the trend, or NaN. Piece 0 is all that is doubtful."""

    residual: np.ndarray
    pieces: np.ndarray


def trend_of(window: Window, heights: np.ndarray, terms: tuple[float, ...] | np.ndarray) -> np.ndarray:
    rows, columns = np.ogrid[window.top : window.bottom, window.left : window.right]
    return np.asarray(terms[0] * rows + terms[1] * columns + terms[2] * heights.astype(np.float64))


def phase_and_weights(
    inputs: np.ndarray, window: Window, recipe: Recipe
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The phase less the trend, its weights, and the trend or None."""
    known = np.isfinite(inputs[0])
    reference = trend_of(window, nearest_filled(inputs[2]), recipe.trend) if recipe.trend else None
    phase = np.where(known, inputs[0], 0) - (0 if reference is None else reference)
    phase = ((phase + np.pi) % (2 * np.pi) - np.pi).astype(np.float32)
    return phase, _weights(phase, inputs[1], known, recipe.looks), reference


def unwrap_tile(inputs: np.ndarray, window: Window, recipe: Recipe) -> Tile:
    """`inputs` is the phase, the coherence, the interpolated heights and those of the DEM's own pixels."""
    known, (phase, weights, reference) = np.isfinite(inputs[0]), phase_and_weights(inputs, window, recipe)
    if not weights.any():
        return Tile(np.where(known, phase, np.nan), np.zeros(window.shape, np.int32))
    if recipe.method == "paper":
        smooth = by_least_squares(phase, weights, reference)
    elif reference is None or not recipe.trend:
        smooth = by_fringes(phase, weights, recipe.cuts)
    else:
        smooth = by_relief(phase, weights, reference, inputs[3], np.float32(recipe.trend[2]) * (inputs[3] - inputs[2]))
    misses = wrapped(phase - smooth)
    snapped = phase + TURN * np.rint((smooth - phase) / TURN)
    found = snapped if recipe.congruent or not recipe.trend else smooth
    return Tile(np.where(known, found, np.nan), _pieces(smooth, misses, weights))


def _weights(phase: np.ndarray, coherence: np.ndarray, known: np.ndarray, looks: float) -> np.ndarray:
    """About one over the variance. A coherence from few looks is too high where it is low, so its mean is lowered."""
    if not np.isfinite(coherence).any():
        agreement = local_steps(phasors(phase) * known, 7)[1].mean(axis=0)
        return np.asarray(known / -np.log(agreement.clip(1e-3, 0.99)) * 2 * agreement.clip(0.02), np.float32)
    present = known & np.isfinite(coherence)
    own = np.where(present, coherence, 0).clip(0, 0.99)
    usual = ndimage.uniform_filter(own**2, 5).clip(0) / np.maximum(
        ndimage.uniform_filter(present.astype("f4"), 5), 0.01
    )
    # One that is smooth from pixel to pixel came from a wider window, and is hardly too high.
    rough = present.any() and np.median(np.abs(np.diff(own, axis=1))[present[:, 1:] | present[:, :-1]]) > 0.06
    usual = np.maximum(usual - (1 - usual) / max(looks - 1 if rough else 9 * looks, 2), 0.01 * usual).clip(0, 0.98)
    return np.asarray(2 * looks * own * np.sqrt(usual) / (1 - usual), np.float32)


def _pieces(smooth: np.ndarray, misses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Trust ends where the phase is noise, and at the cuts across which cycles were chosen."""
    used = (weights > 0).astype(np.float32)
    count = np.maximum(ndimage.uniform_filter(used, 7), 0.02)
    agreement, weight = (ndimage.uniform_filter(part * used, 7) / count for part in (np.cos(misses), weights))
    steps = steps_of(smooth)
    cut = (np.abs(steps - ndimage.uniform_filter(steps, (1, 3, 3))) > np.pi).any(axis=0)
    sound = (weights > 0) & (agreement > _LEAST_AGREEMENT) & (weight > 0.9) & ~ndimage.maximum_filter(cut, 3)
    labels = ndimage.label(sound)[0]
    large = np.bincount(labels.ravel()) >= min(_LEAST_PIECE, labels.size / 8)
    large[0] = False
    return np.asarray((np.cumsum(large) * large).astype(np.int32)[labels])
