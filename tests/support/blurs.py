"""Real scenes, smeared or sampled by shifted lines in ways that share nothing with the product."""

import numpy as np
from scipy import ndimage, signal
from scipy.interpolate import CubicSpline

from tests.support.strips import read

SCENES = {
    "Sentinel-2 red": ("sentinel2/s2_B04.tif", np.s_[:1100, :800]),
    "Sentinel-2 coast": ("sentinel2/s2_B08.tif", np.s_[:1100, 500:1500]),
    "Landsat pan": ("landsat/l8_B8.tif", np.s_[:1100, :1100]),
    "Pleiades": ("rpc/left_image.tif", np.s_[:, :]),
}


def scene(name):
    return read(SCENES[name][0])[SCENES[name][1]]


def with_noise(values, seed=0):
    return (values + 0.005 * values.mean() * np.random.default_rng(seed).normal(size=values.shape)).astype("f4")


def smear_kernel(length, angle):
    """The mean of many points along the path, each put between pixels by a windowed sinc."""
    steps, half = ((np.arange(800) + 0.5) / 800 - 0.5) * length, int(length / 2) + 6
    apart = [np.arange(-half, half + 1)[:, None] - steps * f(np.radians(angle)) for f in (np.sin, np.cos)]
    down, across = (np.sinc(part) * np.sinc(part / 6) * (np.abs(part) < 6) for part in apart)
    return (kernel := down @ across.T) / kernel.sum()


def blurred(clean, kernel):
    """With no wrap-around: what lay beyond the edges is smeared in. Also returns the clean part."""
    half = len(kernel) // 2
    return with_noise(signal.fftconvolve(clean, kernel, "valid")), clean[half:-half, half:-half]


def shifted_lines(clean, offsets, factor=2, ratio=4):
    """Detectors `ratio` pixels tall at each offset, and what they would see at the fused rows."""
    seen = ndimage.gaussian_filter(
        ndimage.convolve1d(clean, np.convolve(np.ones(ratio), [1, 1]) / 2 / ratio, 0), 0.3 * ratio
    )[:, ::ratio]
    count = len(clean) // ratio - 4

    def at(rows):
        return ndimage.map_coordinates(
            seen, np.meshgrid((rows + 2) * ratio, range(seen.shape[1]), indexing="ij"), order=5
        )

    images = [with_noise(at(np.arange(count) + offset), seed) for seed, offset in enumerate(offsets)]
    return images, at((np.arange(count * factor) + 0.5) / factor - 0.5)


def by_spline(images, offsets, factor=2):
    rows = np.concatenate([np.arange(len(image)) + offset for image, offset in zip(images, offsets, strict=True)])
    order = np.argsort(rows)
    return CubicSpline(rows[order], np.vstack(images)[order])((np.arange(len(images[0]) * factor) + 0.5) / factor - 0.5)


def ring_amplitudes(values, rings=20):
    """The RMS spectrum in rings out to half a cycle a pixel."""
    values = np.asarray(values, "f8")
    power = np.abs(np.fft.fft2((values - values.mean()) * np.outer(*map(np.hanning, values.shape)))) ** 2
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, values.shape), indexing="ij"))
    return np.sqrt(ndimage.mean(power, (radius * 2 * rings).astype(int), np.arange(1, rings)))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values, dtype="f8"))))
