"""`interferogram`: a pair brought together through a DEM, with the phase of that DEM taken out."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from geonorm_dask.core.blocks import Window, grown, map_tiles
from geonorm_dask.core.compiling import kernel
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Image, decoded, lazy_pixels, with_history
from geonorm_dask.core.types import HeightSource, Slices
from geonorm_dask.geometry.interface import HEIGHTS
from geonorm_dask.geometry.metadata import with_geometry
from geonorm_dask.geometry.sensors.radar import RadarView
from geonorm_dask.insar.filtering import PATCH, goldstein
from geonorm_dask.insar.relief import MASK, dem_in_radar, radar_view

_SIDE, _NODE_SPACING, _TAPS = 512, 16, 8
_LEAST_LOOKS = 5


class _Filtering(NamedTuple):
    inner: Slices
    strength: float
    looks: int


class _Resampling(NamedTuple):
    """A tile of the primary, and the window of the secondary that covers it."""

    view: RadarView
    other: RadarView
    tile: Window
    window: Window


def interferogram(
    primary: Image,
    secondary: Image,
    dem: Image,
    *,
    geoid: HeightSource | None = None,
    looks: tuple[int, int] = (3, 2),
    strength: float = 0.0,
) -> xr.Dataset:
    """The differential phase of a pair, in the primary's geometry. Lazy.

    Parameters
    ----------
    primary, secondary
        From `assemble_radar`. Their orbits and timing must be good to a tenth of a pixel.
    dem, geoid
        As in `warp`.
    looks
        The rows and columns that are averaged into a pixel.
    strength
        Of Goldstein's filter, from 0 to 1.

    Returns
    -------
    `phase`, `coherence`, the DEM's `height`, its `mask`, and the `height_of_ambiguity` that adds one cycle.
    """
    view, other = radar_view(primary), radar_view(secondary)
    if not (all(1 <= count <= size for count, size in zip(looks, view.shape, strict=True)) and 0 <= strength <= 1):
        raise GeonormError(f"The looks must fit the image and the strength be from 0 to 1, not {looks} and {strength}.")
    if abs(view.radar.wavelength / other.radar.wavelength - 1) > 1e-3 or view.step != (1, 1) or other.step != (1, 1):
        raise GeonormError("The two images must have one wavelength, and neither may be thinned.")
    relief = dem_in_radar(dem, primary, geoid=geoid)
    ours, theirs = _complex(primary), coregistered(view, other, _complex(secondary), relief.height.data)

    def looked(pixels: da.Array, reduction: Callable[..., np.ndarray] = np.mean) -> da.Array:
        pixels = pixels.rechunk(tuple(max(_SIDE // count, 1) * count for count in looks))
        return da.coarsen(reduction, pixels, dict(enumerate(looks)), trim_excess=True)

    product, heights = looked(ours * da.conj(theirs)), looked(relief.height.data)
    sums = [product, looked(abs(ours) ** 2), looked(abs(theirs) ** 2)]

    def job(tile: Window) -> tuple[list[Window], _Filtering]:
        window = grown(tile, PATCH)
        return [window] * len(sums), _Filtering(tile.within(window), strength, int(np.prod(looks)))

    fringes = map_tiles("fringes", sums, _fringes, job, product.shape, _SIDE)
    coarse = replace(view, shape=product.shape, first=tuple(np.add(view.first, np.subtract(looks, 1) / 2)), step=looks)
    ambiguity = map_tiles(
        "ambiguity", [heights], _ambiguity, lambda tile: ([tile], (coarse, other, tile)), heights.shape, _SIDE
    )
    found = {
        "phase": (da.angle(fringes), {"units": "rad"}),
        "coherence": (abs(fringes), {}),
        "height": (heights, {"units": "m"}),
        "height_of_ambiguity": (ambiguity, {"units": "m"}),
        "mask": (looked(relief["mask"].data, np.max), MASK),
    }
    image = xr.Dataset(
        {name: (("y", "x"), *item) for name, item in found.items()}, attrs={"looks": int(np.prod(looks))}
    )
    return with_history(with_geometry(image, coarse), f"interferogram, looks {looks[0]} x {looks[1]}")


def _complex(image: Image) -> da.Array:
    if not isinstance(image, xr.Dataset) or not {"i", "q"} <= set(image):
        raise GeonormError("A radar image of a pair needs the bands i and q.")
    real, imaginary = (lazy_pixels(decoded(image[name])) for name in "iq")
    return (real + 1j * imaginary).astype(np.complex64)


def _fringes(product: np.ndarray, first: np.ndarray, second: np.ndarray, job: _Filtering) -> np.ndarray:
    """The phase, with the coherence as its size."""
    inner, strength, count = job
    known = np.isfinite(product) & (product != 0)
    parts = [np.where(known, part, 0) for part in (product, first, second)]
    # Too few looks would give a coherence near one whatever the ground.
    mean, *powers = parts if count >= _LEAST_LOOKS else [ndimage.uniform_filter(part, 3) for part in parts]
    coherence = np.minimum(np.abs(mean) / np.sqrt(np.maximum(powers[0] * powers[1], 1e-30)), 0.9999)
    angles = np.angle(
        goldstein(coherence * np.exp(1j * np.angle(parts[0])) * known, strength) if strength else parts[0]
    )
    return np.where(known, coherence * np.exp(1j * angles), np.nan).astype(np.complex64)[inner]


def _seen(
    view: RadarView, other: RadarView, rows: np.ndarray, columns: np.ndarray, heights: np.ndarray | float
) -> np.ndarray:
    """The other's row and column, and the phase of the first image over the other's."""
    there = other.pixels_of(view.points(rows, columns, heights))
    return np.array([*there, 4 * np.pi / view.radar.wavelength * (other.ranges(there[1]) - view.ranges(columns))])


def _seen_by_tile(
    view: RadarView, other: RadarView, tile: Window, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At every pixel, and its change with height: a cubic in height, between exact nodes."""
    rows, columns = (np.arange(low, high + _NODE_SPACING, _NODE_SPACING) for low, high in (tile[:2], tile[2:]))
    levels, units = np.linspace(0, 1, 4), (heights.astype(np.float64) - HEIGHTS[0]) / np.ptp(HEIGHTS)
    exact = [_seen(view, other, rows[:, None], columns, np.interp(level, (0, 1), HEIGHTS)) for level in levels]
    terms = np.tensordot(np.linalg.inv(np.vander(levels)), exact, 1)
    down, across = (
        np.maximum(1 - np.abs(np.arange(size)[:, None] / _NODE_SPACING - np.arange(count)), 0)
        for size, count in zip(tile.shape, terms.shape[2:], strict=True)
    )
    a, b, c, d = down @ terms @ across.T
    return ((a * units + b) * units + c) * units + d, ((3 * a * units + 2 * b) * units + c) / np.ptp(HEIGHTS)


def _ambiguity(heights: np.ndarray, job: tuple[RadarView, RadarView, Window]) -> np.ndarray:
    view, other, tile = job
    slope = _seen_by_tile(view, other, tile, heights)[1][2]
    return np.asarray(2 * np.pi / np.where(np.abs(slope) > 1e-7, slope, np.nan), np.float32)


def coregistered(view: RadarView, other: RadarView, pixels: da.Array, heights: da.Array) -> da.Array:
    """The other's pixels on the view's, turned so that ground at the DEM's height has the same phase in both."""

    def reach(tile: Window) -> Window:
        rows, columns = np.linspace(tile.top, tile.bottom, 3)[:, None], np.linspace(tile.left, tile.right, 3)
        found = np.hstack([_seen(view, other, rows, columns, level)[:2].reshape(2, -1) for level in HEIGHTS])
        if not np.isfinite(found).all() or np.ptp(found, axis=1).max() > 2 * max(tile.shape) + 2000:
            raise GeonormError("The two images are no pair: they do not see the ground from nearly the same place.")
        (top, left), (bottom, right) = found.min(axis=1).astype(int).tolist(), found.max(axis=1).astype(int).tolist()
        return grown(Window(top, bottom, left, right), _TAPS)

    def job(tile: Window) -> tuple[list[Window], _Resampling]:
        return [window := reach(tile), tile], _Resampling(view, other, tile, window)

    if not reach(Window.whole(view.shape)).intersection(Window.whole(other.shape)).size:
        raise GeonormError("The two images do not overlap.")
    return map_tiles("coregister-pair", [pixels, heights], _coregister_tile, job, view.shape, _SIDE)


def _coregister_tile(pixels: np.ndarray, heights: np.ndarray, job: _Resampling) -> np.ndarray:
    view, other, tile, window = job
    rows, columns, phases = _seen_by_tile(view, other, tile, heights)[0]
    apart = np.arange(1 - _TAPS // 2, 1 + _TAPS // 2) - np.linspace(0, 1, 257)[:, None]
    weights = np.sinc(apart) * np.sinc(2 * apart / _TAPS)
    found = _sampled(np.ascontiguousarray(pixels, np.complex64), rows - window.top, columns - window.left, weights)
    return np.asarray(found * np.exp(1j * np.nan_to_num(phases)), np.complex64)


@kernel
def _sampled(pixels: np.ndarray, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By a windowed sinc, which keeps the phase of a spectrum that is centred on zero."""
    found, lead = np.full(rows.shape, np.nan + 0j, np.complex64), _TAPS // 2 - 1
    for m in range(rows.shape[0]):
        for n in range(rows.shape[1]):
            row, column = rows[m, n] - lead, columns[m, n] - lead
            if 0 <= row <= pixels.shape[0] - _TAPS and 0 <= column <= pixels.shape[1] - _TAPS:
                down, across, total = weights[round(row % 1 * 256)], weights[round(column % 1 * 256)], 0j
                for i in range(_TAPS):
                    for j in range(_TAPS):
                        total += pixels[int(row) + i, int(column) + j] * (down[i] * across[j])
                found[m, n] = total
    return found
