"""Finding one small image anywhere in another, by the directions of their edges."""

import numpy as np
from scipy import fft

from geonorm_dask.matching.directions import directions

_RIVAL_SHARE = 0.85


def find_patch(patch: np.ndarray, window: np.ndarray) -> tuple[float, float, float]:
    """Its shift from the window's middle, and the peak in the surface's sigmas, or 0 if it has a rival."""
    template, window = (
        directions(np.ascontiguousarray(part, np.float32)).view(np.complex64) for part in (patch, window)
    )
    valid = template != 0
    if valid.sum() < min(valid.size / 4, 400):
        return 0.0, 0.0, 0.0
    template[valid] -= template[valid].mean()
    products, energy = _correlated(template, window), _correlated(valid.astype(np.float32), np.abs(window) ** 2)
    surface = products / np.sqrt(np.maximum(energy, 0.25 * energy.max()) + 1e-9)
    seen = energy > 0.25 * energy.max()
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    peak, scatter = surface[row, column], surface[seen].std() if seen.any() else np.inf
    surface[max(row - 3, 0) : row + 4, max(column - 3, 0) : column + 4] = 0
    clear = peak > 0 and scatter > 0 and surface.max() < _RIVAL_SHARE * peak
    return (
        float(row - len(surface) // 2),
        float(column - surface.shape[1] // 2),
        float(peak / scatter) if clear else 0.0,
    )


def _correlated(template: np.ndarray, window: np.ndarray) -> np.ndarray:
    size = [fft.next_fast_len(length) for length in window.shape]
    full = fft.ifft2(fft.fft2(window, size) * fft.fft2(template, size).conj()).real
    return np.asarray(full[: len(window) - len(template) + 1, : window.shape[1] - template.shape[1] + 1])
