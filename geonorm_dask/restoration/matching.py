"""A filter that gives one band the sharpness of another, from fragments that both show (Egoshkin 2019, (24))."""

import dask.array as da
import numpy as np
import scipy  # `scipy.signal` then loads on first use, which spares every other command half a second
from scipy import fft, ndimage

from geonorm_dask.core.blocks import measure_pairs
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.restoration.blurs import frequencies
from geonorm_dask.restoration.spectra import filled, fragments, taper

SIDE = 64

_REGION, _REACH = 512, 4
_LEAST_LIKENESS, _LEAST_FRAGMENTS = 0.3, 4
_BROAD = 0.07


def matching_filter(ours: da.Array, theirs: da.Array, by_paper: bool) -> np.ndarray:
    """Computes, on up to 16 million pixels. The filter adds up to one, so the band keeps its brightness."""
    jobs = [(window, window, None) for window in fragments(ours.shape, _REGION, 16_000_000)]
    found = measure_pairs("sharpness", ours, theirs, _spectra, jobs)
    if sum(count for count, _ in found) < _LEAST_FRAGMENTS:
        raise GeonormError("The two bands share too few fragments that look alike. Co-register them first.")
    down, across = frequencies((SIDE, SIDE))
    # Over this a scene's spectrum is about level, so that smoothing does not carry one scale into another.
    rise = np.maximum(2 - np.cos(2 * np.pi * down) - np.cos(2 * np.pi * across), 0.01)
    own, other, crossed = (_smoothed(part / rise) for part in np.sum([sums for _, sums in found], axis=0))
    own, other = np.abs(own), np.abs(other)
    gain = crossed / own if by_paper else np.sqrt(other / own)
    squares = (down**2 + across**2).astype(np.float64)
    broad = (squares > 2 / SIDE**2) & (squares < _BROAD**2)
    gain = gain / np.exp(np.polyfit(squares[broad], np.log(np.abs(gain[broad])), 1)[1])
    if not by_paper:
        # Where the band holds only its noise, raising that to the other's detail would invent texture.
        level = own / rise
        gain = np.minimum(gain, gain ** np.clip(level / np.quantile(level, 0.05) / 1.5 - 1, 0, 1))
    kernel = fft.fftshift(fft.irfft2(np.where(squares <= 2 / SIDE**2, 1, gain), (SIDE, SIDE)))
    # The outermost row and column stand for both sides, so each side gets half.
    share = np.r_[0.5, np.ones(SIDE - 1), 0.5]
    return np.asarray(np.pad(kernel, (0, 1), "wrap") * np.outer(share, share))


def _smoothed(spectrum: np.ndarray) -> np.ndarray:
    """By a window with a flat top, which does not fill in a steep fall."""
    return np.asarray(
        fft.rfft2(
            fft.irfft2(spectrum, (SIDE, SIDE))
            * fft.ifftshift(np.outer(*[scipy.signal.windows.tukey(SIDE, 0.5, sym=False)] * 2))
        )
    )


def _spectra(ours: np.ndarray, theirs: np.ndarray, _: None) -> tuple[int, np.ndarray]:
    """Both powers and their product, summed over fragments by their correlation."""
    sums, count, window = np.zeros((3, SIDE, SIDE // 2 + 1), complex), 0, taper((SIDE, SIDE))
    # Differences flatten both spectra alike, which keeps the taper from leaking.
    ours, theirs = (ndimage.laplace(part.astype(np.float64))[1:-1, 1:-1] for part in (ours, theirs))
    if min(ours.shape) < SIDE:
        return count, sums
    down, across = frequencies((SIDE, SIDE))
    # They are compared at the scales that even a blurred band holds.
    shared, near = np.exp(-(down**2 + across**2) / 0.012), np.arange(-_REACH, _REACH + 1)
    for part in fragments(ours.shape, SIDE, 4 * ours.size):
        first, second = (fft.rfft2(image[part.within()] * window) for image in (ours, theirs))
        product, own, other = second * first.conj(), np.abs(first) ** 2, np.abs(second) ** 2
        surface, *energies = (fft.irfft2(item * shared, (SIDE, SIDE)) for item in (product, own, other))
        if (scale := energies[0][0, 0] * energies[1][0, 0]) > 0:
            surface = surface[np.ix_(near, near)] / np.sqrt(scale)
            row, column = np.unravel_index(np.abs(surface).argmax(), surface.shape)
            if abs(likeness := surface[row, column]) > _LEAST_LIKENESS:
                aligned = product * np.exp(2j * np.pi * (down * near[row] + across * near[column])) * np.sign(likeness)
                sums, count = sums + abs(likeness) * np.array([own, other, aligned]), count + 1
    return count, sums


def filtered(pixels: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    whole = np.pad(filled(pixels), len(kernel) // 2, "symmetric")
    return np.where(np.isfinite(pixels), scipy.signal.fftconvolve(whole, kernel, "valid"), np.nan).astype(pixels.dtype)
