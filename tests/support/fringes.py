"""Interferograms with five looks of speckle, over real mountains and over made-up subsidence."""

import numpy as np
import xarray as xr
from scipy import ndimage

import geonorm_dask as gn
from tests.support.real import DATA


def speckled(truth, coherence, random, looks=5):
    """The phase and the sample coherence of circular Gaussian pairs."""
    sums = np.zeros((3, *truth.shape), np.complex64)
    for _ in range(looks):
        first, own = random.standard_normal((2, *truth.shape, 2), np.float32).view(np.complex64)[..., 0]
        second = coherence * first + np.sqrt(1 - coherence**2) * own
        sums += first * second.conj(), np.abs(first) ** 2, np.abs(second) ** 2
    phase = np.angle(sums[0] * np.exp(1j * truth))
    return np.float32(phase), np.float32(np.abs(sums[0]) / np.sqrt(sums[1].real * sums[2].real))


def patches(shape, random, share):
    field = ndimage.gaussian_filter(random.normal(size=shape), 12)
    return field > np.quantile(field, 1 - share)


def mountains(side=1200):
    heights = (
        np.fromfile(DATA / "rpc" / "N44E005.hgt", ">i2").reshape(1201, 1201)[:side, 1200 - side : 1200].astype("f4")
    )
    void = heights < -100
    heights = heights[tuple(ndimage.distance_transform_edt(void, return_distances=False, return_indices=True))]
    # Voids filled from their nearest pixels would hold cliffs that no mountain has.
    for sigma in (8, 8, 4, 4, 2, 2, 2, 1, 1, 1):
        heights[void] = ndimage.gaussian_filter(heights, sigma)[void]
    return heights


def relief(side=1200, seed=0):
    """A quarter of the pixels alias. The DEM is four times coarser, with 5 m of noise."""
    random, heights = np.random.default_rng(seed), mountains(side)
    steps = np.maximum(np.abs(np.diff(heights, axis=0))[:, :-1], np.abs(np.diff(heights, axis=1))[:-1])
    ambiguity, (rows, columns) = 2 * float(np.quantile(steps, 0.75)), np.indices(heights.shape)
    ramp, coherence = 0.021 * rows - 0.034 * columns + 1, np.where(patches(heights.shape, random, 0.08), 0.15, 0.7)
    truth = 2 * np.pi * heights / ambiguity + ramp
    phase, sample = speckled(truth, coherence, random)
    dem = heights.reshape(side // 4, 4, -1, 4).mean(axis=(1, 3)) + random.normal(0, 5, (side // 4,) * 2)
    given = {"coherence": xr.DataArray(sample), "dem": xr.DataArray(dem), "height_of_ambiguity": 1.03 * ambiguity}
    return (
        xr.DataArray(phase),
        given,
        {"phase": truth, "height": heights, "ambiguity": ambiguity, "coherent": coherence > 0.3},
    )


def deformation(side=1024, seed=0):
    """Bowls with up to 2 radians a pixel, a fault that dies out at both ends, and holes."""
    random, (rows, columns) = np.random.default_rng(seed), np.indices((side, side), np.float32)
    truth = ndimage.gaussian_filter(random.normal(size=rows.shape), 20) * 100
    for _ in range(max(side // 170, 2)):
        row, column, width = *random.uniform(0.1 * side, 0.9 * side, 2), random.uniform(18, 45)
        truth += (
            random.choice([-1, 1])
            * random.uniform(1.5, 3.2)
            * width
            * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 2 / width**2)
        )
    across, along = rows - 0.5 * side - 0.3 * (columns - side / 2), columns - side / 2
    truth += 8 * np.sign(across) * np.exp(-np.abs(across) / 60 - (along / (0.13 * side)) ** 2)
    coherence = np.where(
        patches(rows.shape, random, 0.06), 0.12, 0.5 + 3 * ndimage.gaussian_filter(random.normal(size=rows.shape), 10)
    )
    phase, sample = speckled(truth, coherence, random)
    holes = patches(rows.shape, random, 0.03)
    phase[holes] = np.nan
    return (
        xr.DataArray(phase),
        {"coherence": xr.DataArray(sample)},
        {"phase": truth, "coherent": (coherence > 0.3) & ~holes},
    )


def wrong_cycles(found, truth, where=True):
    apart = (np.asarray(found) - truth)[np.isfinite(np.asarray(found)) & where]
    return float(np.mean(np.abs(apart - np.median(apart)) > np.pi))


def mexico(dates):
    """The processor's phase, that rewrapped, and the coherence."""
    truth, coherence = (gn.open(next((DATA / "insar").glob(f"cropA_{dates}*{end}.tif"))) for end in ("unw", "cc"))
    return truth.values, (truth + np.pi) % (2 * np.pi) - np.pi, coherence
