"""The default method, on one tile. Each gives a smooth unwrapped phase, to which the input can then be snapped."""

import cv2
import numpy as np
from scipy import ndimage

from geonorm_dask.insar.filtering import goldstein
from geonorm_dask.insar.unwrapping.cells import find_cells
from geonorm_dask.insar.unwrapping.flows import TURN, step_weights, unwrapped
from geonorm_dask.insar.unwrapping.weighing import blurred, weigh

#: The side of the blocks on which long cuts are found.
BLOCK = 8

_PRICE, _ON_CUTS, _BROAD, _HELD = 1000, 0.1, 24, 0.8
# Agreements of neighbouring steps between which the filter gives way to the phase itself.
_NOISY, _CLEAN = 0.7, 0.85


def phasors(angles: np.ndarray) -> np.ndarray:
    """Far faster than a complex exponential."""
    found = np.empty(angles.shape, np.complex64)
    found.real, found.imag = np.cos(angles), np.sin(angles)
    return found


def local_steps(waves: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The usual step of phase around each pixel, and how well the steps there agree."""
    products = np.zeros((2, *waves.shape), np.complex64)
    products[0, :-1], products[1, :, :-1] = waves[1:] * waves[:-1].conj(), waves[:, 1:] * waves[:, :-1].conj()
    means, sizes = (ndimage.uniform_filter(part, (1, side, side)) for part in (products, np.abs(products)))
    return np.angle(means), np.abs(means) / np.maximum(sizes, 1e-6)


def fringe_problem(phase: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A strong filter where there is noise, then the local slope of the fringes and the prices of leaving it."""
    plain = np.sqrt(weights) * phasors(phase)
    clean = _local_mean(local_steps(plain, 5)[1].mean(axis=0), (weights > 0).astype(np.float32), 16)
    clean = np.clip((clean - _NOISY) / (_CLEAN - _NOISY), 0, 1)
    plain, waves = (part / (np.abs(part)[weights > 0].mean() + 1e-9) for part in (plain, goldstein(plain, 1.0)))
    waves = clean * plain + (1 - clean) * waves
    strength = np.abs(waves)
    expected, agreement = local_steps(waves, 5)
    # In wide noise the filter finds fringes of its own, which would lead the phase far away.
    expected *= np.clip(2 * blurred(weights, 12) - 0.3, 0, 1)
    prices = (
        _PRICE
        * step_weights(np.minimum(strength, 1.3) ** 2 * np.where(weights > 0, 1, np.float32(0.05)))
        * agreement**2
    )
    return np.angle(waves), expected, prices


def by_fringes(phase: np.ndarray, weights: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Flows are cheap on the coarse solution's `cuts`."""
    filtered, expected, prices = fringe_problem(phase, weights)
    cuts = np.repeat(np.repeat(cuts, BLOCK, axis=0), BLOCK, axis=1)[: len(phase), : phase.shape[1]]
    return unwrapped(filtered, expected, prices * np.where(cuts, np.float32(_ON_CUTS), np.float32(1)))


def by_relief(
    residual: np.ndarray, weights: np.ndarray, reference: np.ndarray, stated: np.ndarray, excess: np.ndarray
) -> np.ndarray:
    """For the phase less a DEM's. Flows give its broad course, and the detail is then weighed pixel by pixel.

    `stated` is the value of the DEM's own pixel, and `excess` the phase by which that is above the reference.
    """
    waves = ndimage.gaussian_filter(weights * phasors(residual), 0.4)
    trust = np.abs(waves) / (np.abs(waves)[weights > 0].mean() + 1e-9)
    found = unwrapped(
        np.angle(waves), np.zeros((2, *residual.shape), np.float32), _PRICE * step_weights(np.minimum(trust, 3))
    )
    shares = np.minimum(weights, 4) + np.float32(1e-4)
    # At the scales that the DEM holds, a patch that is a cycle off its surroundings is brought back.
    for sigma in (16, 8, 4):
        off = _local_mean(found, shares, sigma) - _local_mean(found, shares, 2 * _BROAD)
        if np.quantile(np.abs(off[::4, ::4]), 0.9) < _HELD:
            found -= TURN * np.rint(off / TURN)
    expected = _local_mean(found, shares, _BROAD)
    expected += (sharpening := _sharpening(reference, found - expected, shares))
    start = (found - expected) * weights / (weights + 1)
    return np.asarray(
        expected + weigh(residual - expected, weights, start, find_cells(stated, excess - sharpening, weights))
    )


def _local_mean(values: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    return np.asarray(blurred(values * weights, sigma) / np.maximum(blurred(weights, sigma), 1e-6))


def _sharpening(reference: np.ndarray, detail: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A coarse DEM has its ridges and valleys flattened, so part of the detail follows from its own bends."""
    reference = (reference - reference.mean()).astype(np.float32)
    bends = np.array([reference - cv2.GaussianBlur(reference, (0, 0), sigma) for sigma in (1, 2, 4)])
    bends = np.pad(bends[:, 4:-4, 4:-4], ((0, 0), (4, 4), (4, 4))) if min(reference.shape) > 8 else 0 * bends
    design = (bends * weights).reshape(3, -1)
    normal = design @ bends.reshape(3, -1).T + 1e-4 * weights.sum() * np.eye(3)
    return np.asarray(np.tensordot(np.linalg.solve(normal, design @ detail.ravel()), bends, 1), np.float32)
