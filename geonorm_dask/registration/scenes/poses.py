"""First guesses by broad structure: every rotation, and scales from two thirds to one and a half."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from geonorm_dask.core.extras import importing
from geonorm_dask.matching.features import block_means
from geonorm_dask.matching.structure import match_structure, structure

# Steps that move the rim of a thumbnail by about a pixel either way.
_THUMBNAIL, _LEAST_THUMBNAIL, _LARGEST_THUMBNAIL = 72, 32, 256
_ANGLES, _SCALES = np.radians(np.arange(0, 360, 5)), 1.07 ** np.arange(-6, 7)
_TRIED, _GIVEN = 10, 2
_WINDOW, _SEARCH, _WINDOWS_ACROSS = 32, 8, 12
# The best pose between unrelated real images reaches 7.
_LEAST_SIGMAS = 9.0


def by_structure(reference: np.ndarray, moving: np.ndarray) -> Iterator[np.ndarray]:
    """Affines from the reference's pixels to the moving image's, the likeliest first."""
    if not (np.isfinite(reference).any() and np.isfinite(moving).any()):
        return
    (reference, to_reference), (moving, to_moving) = _cropped(reference), _cropped(moving)
    sides = [math.sqrt(part.size) for part in (reference, moving)]
    factor = max(round(min(sides) / _THUMBNAIL), math.ceil(max(sides) / _LARGEST_THUMBNAIL), 1)
    if min(*reference.shape, *moving.shape) < _LEAST_THUMBNAIL * factor:
        return
    enlarge = np.array([[factor, 0, (factor - 1) / 2], [0, factor, (factor - 1) / 2], [0, 0, 1]])
    thumbnails = [_varying(block_means(part, factor, factor)) for part in (reference, moving)]
    fixed, shapes = structure(reference), _varying(reference)
    poses = [_refined(fixed, moving, enlarge @ pose @ np.linalg.inv(enlarge)) for pose in _likely_poses(*thumbnails)]
    ranked = sorted(((_sigmas(shapes, moving, pose), pose) for pose in poses), key=lambda item: -item[0])
    for _, pose in _distinct([item for item in ranked if item[0] > _LEAST_SIGMAS], reference.shape, _GIVEN):
        yield (to_moving @ pose @ np.linalg.inv(to_reference))[:2]


def _cropped(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without its empty margin; and the matrix that leads back."""
    (box,) = ndimage.find_objects(np.isfinite(pixels).astype(np.uint8))
    return np.array(pixels[box], np.float32, order="C"), np.array(
        [[1, 0, box[0].start], [0, 1, box[1].start], [0, 0, 1.0]]
    )


def _varying(pixels: np.ndarray) -> np.ndarray:
    """Structure without its broad trend, which would match at any shift."""
    found = structure(pixels)
    valid = (found != 0).astype(np.float32)
    trend = ndimage.gaussian_filter(found, 5) / np.maximum(ndimage.gaussian_filter(valid, 5), 1e-3)
    return np.asarray((found - trend) * valid, np.complex64)


def _resampled(pixels: np.ndarray, pose: np.ndarray, shape: tuple[int, ...], fill: float) -> np.ndarray:
    with importing():
        import cv2

    flags, swapped = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, pose[[1, 0]][:, [1, 0, 2]]
    return np.asarray(cv2.warpAffine(pixels, swapped, shape[::-1], flags=flags, borderValue=(fill, fill)))


def _likely_poses(fixed: np.ndarray, moving: np.ndarray) -> list[np.ndarray]:
    found, parts = [], moving.view(np.float32).reshape(*moving.shape, 2)
    for scale in _SCALES:
        side = math.ceil(math.hypot(*moving.shape) / scale)
        size = [fft.next_fast_len(max(length + side // 2, side)) for length in fixed.shape]
        spectrum, area = fft.fft2(fixed, size).conj(), max(fixed.size, moving.size / scale**2)
        for angle in _ANGLES:
            turn = scale * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            pose = _about_middles(turn, (side, side), moving.shape)
            turned = _resampled(parts, pose, (side, side), 0).view(np.complex64)[..., 0]
            # Edges turn with the image.
            surface = fft.ifft2(fft.fft2(turned * np.complex64(np.exp(-2j * angle)), size) * spectrum).real
            peak = np.array(np.unravel_index(surface.argmax(), surface.shape))
            # The surface wraps around: take the shift that leaves the two middles nearest.
            middle = (side - np.array(fixed.shape)) / 2
            pose[:2, 2] += turn @ (peak - np.rint((peak - middle) / size) * size)
            found.append((float(surface.max() / math.sqrt(np.vdot(surface, surface) / area + 1e-30)), pose))
    return [pose for _, pose in _distinct(sorted(found, key=lambda item: -item[0]), fixed.shape, _TRIED)]


def _about_middles(turn: np.ndarray, ours: tuple[int, ...], theirs: tuple[int, ...]) -> np.ndarray:
    shift = (np.array(theirs) - 1 - turn @ (np.array(ours) - 1)) / 2
    return np.vstack([np.column_stack([turn, shift]), [0, 0, 1]])


def _distinct(
    ranked: list[tuple[float, np.ndarray]], shape: tuple[int, ...], most: int
) -> list[tuple[float, np.ndarray]]:
    corners = np.array([(*corner, 1) for corner in itertools.product((0, shape[0]), (0, shape[1]))]).T
    kept: list[tuple[float, np.ndarray]] = []
    for item in ranked:
        if all(np.abs((item[1] - pose) @ corners).max() > 0.1 * max(shape) for _, pose in kept):
            kept.append(item)
        if len(kept) == most:
            break
    return kept


def _refined(fixed: np.ndarray, moving: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """The affine that most windows agree on. It may stretch and skew, as between a radar's axes."""
    with importing():
        import cv2

    ends = np.array(fixed.shape) - _WINDOW - _SEARCH
    if ends.min() <= _SEARCH:
        return pose
    step = max(round(math.sqrt(moving.size) / _WINDOWS_ACROSS), _WINDOW // 3)
    corners = np.mgrid[_SEARCH : ends[0] : step, _SEARCH : ends[1] : step].reshape(2, -1).T
    for _ in range(3):
        moved = structure(_resampled(moving, pose, fixed.shape, np.nan))
        inside = corners[moved[tuple((corners + _WINDOW // 2).T)] != 0]
        shifts = match_structure(fixed, moved, inside, _WINDOW, _SEARCH).shifts
        places, known = inside + (_WINDOW - 1) / 2, np.isfinite(shifts[:, 0])
        if known.sum() < 6:
            break
        change = cv2.estimateAffine2D(places[known], (places + shifts)[known], ransacReprojThreshold=1.5)[0]
        if change is None or np.abs(change[:, :2] - np.eye(2)).max() > 0.2:
            break
        pose = pose @ np.vstack([change, [0, 0, 1]])
    return pose


def likeness(reference: np.ndarray, moving: np.ndarray) -> float:
    """How well two overviews on one grid agree as they lie, in sigmas of chance."""
    both = np.isfinite(reference + moving)
    if both.sum() < _LEAST_THUMBNAIL**2:
        return 0.0
    reference, moving = (_cropped(np.where(both, part, np.nan))[0] for part in (reference, moving))
    return _sigmas(_varying(reference), moving, np.eye(3))


def _sigmas(fixed: np.ndarray, moving: np.ndarray, pose: np.ndarray) -> float:
    """How well the two agree in this pose, against all shifts of it."""
    moved = _varying(_resampled(moving, pose, fixed.shape, np.nan))
    surface = fft.ifft2(fft.fft2(moved) * fft.fft2(fixed * (moved != 0)).conj()).real
    overlap = max(np.mean(moved != 0), 1e-3)
    return float(surface[0, 0] * math.sqrt(min(2 * overlap, 1)) / (surface.std() + 1e-30))
