"""The coarse solution: the whole scene's residues, paired on a network of blocks.

Left alone, a tile leads the end of a long cut, such as a fault, to its own nearest edge. This tells it the true course.
Residues are summed and not the phase, so steep fringes do not alias.
"""

import numpy as np
from scipy import ndimage

from geonorm_dask.core.blocks import Window
from geonorm_dask.insar.unwrapping.default import BLOCK, fringe_problem
from geonorm_dask.insar.unwrapping.flows import network, solve
from geonorm_dask.insar.unwrapping.tile import Recipe, phase_and_weights

_LONG = 6


def summarise(inputs: np.ndarray, core: Window, window: Window, recipe: Recipe) -> np.ndarray:
    """For each block of a tile, the cost of crossing it to the right and downwards, and its residues."""
    phase, weights, _ = phase_and_weights(inputs, window, recipe)
    height, width = (-(-size // BLOCK) for size in core.shape)
    if not weights.any():
        return np.zeros((3, height, width), np.int32)
    _, costs, supply = network(*fringe_problem(phase, weights))
    parts = np.array([*costs.sum(axis=1) // 2, supply])[core.within(window)]
    parts = np.pad(parts, ((0, 0), (0, height * BLOCK - core.shape[0]), (0, width * BLOCK - core.shape[1])))
    right, down, residues = parts.reshape(3, height, BLOCK, width, BLOCK)
    return np.array([right.min(axis=1).sum(axis=2), down.min(axis=3).sum(axis=1), residues.sum(axis=(1, 3))], np.int32)


def long_cuts(blocks: np.ndarray) -> np.ndarray:
    """The blocks on or beside a long flow."""
    right, down, supply = np.pad(blocks, ((0, 0), (1, 1), (1, 1)))
    costs = np.array([right + np.roll(right, -1, axis=1), down + np.roll(down, -1, axis=0)])
    flows = solve(np.repeat(costs[:, None], 2, axis=1), supply) != 0
    used = (flows[0] | flows[1] | np.roll(flows[0], 1, axis=1) | np.roll(flows[1], 1, axis=0))[1:-1, 1:-1]
    labels = ndimage.label(used)[0]
    return np.asarray(ndimage.binary_dilation(used & (np.bincount(labels.ravel()) >= _LONG)[labels]))


def under(cuts: np.ndarray, window: Window) -> np.ndarray:
    return cuts[window.top // BLOCK : -(-window.bottom // BLOCK), window.left // BLOCK : -(-window.right // BLOCK)]
