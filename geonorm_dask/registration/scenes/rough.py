"""First guesses from two overviews: a search over small rotations, and then corners and descriptors for any."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from geonorm_dask.core.extras import importing
from geonorm_dask.matching.overviews import find_patch

_ANGLES = 0.0, *(sign * angle for angle in (2, 4, 6, 8) for sign in (1, -1))
_LEAST_PEAK, _SURE_PEAK = 5.0, 25.0
_MOST_CORNERS, _RIVAL_SHARE, _LEAST_PAIRS = 4000, 0.8, 7


def by_rotation(reference: np.ndarray, moving: np.ndarray) -> Iterator[np.ndarray]:
    """An affine from the reference's pixels to the moving image's, if there is a clear one."""
    found, middle = [], (np.array(moving.shape) - 1) / 2
    reach = max(reference.shape) // 3
    padded = np.pad(reference, reach, constant_values=np.nan)
    for angle in np.radians(_ANGLES):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        *shift, peak = find_patch(
            ndimage.affine_transform(moving, turn, middle - turn @ middle, order=1, cval=np.nan), padded
        )
        found.append((peak, np.column_stack([turn, middle - turn @ (middle + shift)])))
        if peak > _SURE_PEAK:
            break
    peak, affine = max(found, key=lambda item: item[0])
    if peak > _LEAST_PEAK:
        yield affine


def by_descriptors(reference: np.ndarray, moving: np.ndarray) -> Iterator[np.ndarray]:
    """The same for any rotation and scale, with the moving image's contrast as it is and then reversed."""
    with importing():
        import cv2

    finder, grey = cv2.SIFT.create(_MOST_CORNERS), _as_bytes(moving)
    ours, known = finder.detectAndCompute(_as_bytes(reference), np.isfinite(reference).astype(np.uint8))
    for picture in (grey, 255 - grey):
        theirs, wanted = finder.detectAndCompute(picture, np.isfinite(moving).astype(np.uint8))
        if min(len(ours), len(theirs)) < _LEAST_PAIRS:
            return
        matches = cv2.BFMatcher().knnMatch(wanted, known, 2)
        pairs = np.array(
            [
                (ours[best.trainIdx].pt[::-1], theirs[best.queryIdx].pt[::-1])
                for best, second in matches
                if best.distance < _RIVAL_SHARE * second.distance
            ]
        )
        if len(pairs) >= _LEAST_PAIRS:
            affine, agreeing = cv2.estimateAffinePartial2D(
                pairs[:, 0].copy(), pairs[:, 1].copy(), ransacReprojThreshold=2.5, maxIters=20_000
            )
            if affine is not None and agreeing.sum() >= _LEAST_PAIRS and 0.01 < np.linalg.det(affine[:, :2]) < 100:
                yield affine


def _as_bytes(pixels: np.ndarray) -> np.ndarray:
    """Equalised, so that a cloud does not take all the range."""
    known = np.isfinite(pixels)
    levels = np.quantile(pixels[known], np.linspace(0, 1, 33)) if known.any() else np.zeros(33)
    return np.asarray(np.where(known, np.interp(pixels, levels, np.linspace(0, 255, 33)), 128).astype(np.uint8))
