"""Goldstein's filter, which keeps the strongest fringes of each patch."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

PATCH, _STRIDE = 32, 8


def goldstein(waves: np.ndarray, strength: float) -> np.ndarray:
    """Nodata is zero. Patches are anchored to the first pixel, so a window must begin at a multiple of 8."""
    (height, width), patch, stride = waves.shape, PATCH, _STRIDE
    padded = np.pad(waves.astype(np.complex64), [(patch - stride, patch - 1 + -size % stride) for size in waves.shape])
    taper = np.sin(np.pi * (np.arange(patch, dtype=np.float32) + 0.5) / patch)
    taper, total, parts = np.outer(taper, taper), np.zeros_like(padded), patch // stride
    for number, row in enumerate(sliding_window_view(padded, (patch, patch))[::stride, ::stride]):
        spectra = fft.fft2(row * taper, overwrite_x=True)
        power = spectra.real**2 + spectra.imag**2
        for axis in (1, 2):
            power = 2 * power + np.roll(power, 1, axis) + np.roll(power, -1, axis)
        spectra *= (power / (power.max(axis=(1, 2), keepdims=True) + np.float32(1e-20))) ** np.float32(strength)
        found = (fft.ifft2(spectra, overwrite_x=True) * taper).reshape(len(row), patch, parts, stride)
        for part in range(parts):
            place = np.s_[number * stride : number * stride + patch, part * stride : (part + len(row)) * stride]
            total[place] += found[:, :, part].swapaxes(0, 1).reshape(patch, -1)
    return total[patch - stride :, patch - stride :][:height, :width] / (parts / 2) ** 2
