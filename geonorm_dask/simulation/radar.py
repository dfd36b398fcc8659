"""A pair of radar images of a DEM, summed from scatterers by their exact ranges on two straight flights."""

from typing import Any, NamedTuple

import dask.array as da
import erfa
import numpy as np
import xarray as xr
from scipy import ndimage

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Image, all_bands, decoded
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.metadata import grid_of
from geonorm_dask.io.raw.radar_images import assemble_radar

_WAVELENGTH, _RANGE_SPACING, _ROW_METRES, _SPEED = 0.0555, 10.0, 12.0, 7500.0
_DISTANCE, _INCIDENCE, _BANDWIDTH = 9e5, np.radians(40), 0.8
# The second image begins this many rows and columns earlier.
_EARLIER = 3, 2.4
_SCATTERER_METRES, _ROWS_AT_ONCE, _MOST_DEM_PIXELS = 8.0, 64, 50_000_000


class _Scene(NamedTuple):
    grid: Grid
    terms: np.ndarray
    middle: np.ndarray
    axes: np.ndarray  # rows: east, north, up
    antennas: np.ndarray  # east and up from the middle
    side: int
    coherence: float
    seed: int


def simulate_pair(
    dem: Image, *, size: int = 768, baseline: float = 150.0, coherence: float = 0.85, seed: int = 0
) -> tuple[xr.Dataset, xr.Dataset]:
    """Two C-band images of the middle of a DEM, looking east, with layover and shadow. The DEM is read; they are lazy.

    Parameters
    ----------
    size
        Their rows, 12 m apart, and their columns, 10 m apart in range.
    baseline
        Metres between the flights, across the line of sight. 150 gives a cycle for each 107 m of height.
    coherence
        What is left of the scatterers' likeness by the second flight.
    """
    band = decoded(all_bands(dem)[0])
    if not (grid := grid_of(band)) or band.size > _MOST_DEM_PIXELS:
        raise GeonormError(f"The DEM must be on a map grid, with up to {_MOST_DEM_PIXELS:,} pixels.")
    if not (16 <= size <= 32_768 and 0 < abs(baseline) < 5000 and 0 <= coherence <= 1):
        raise GeonormError("The size is from 16 to 32,768, the baseline up to 5000 m, and the coherence from 0 to 1.")
    heights = band.values.reshape(grid.shape)
    heights = np.nan_to_num(heights, nan=float(np.nanmean(heights)))
    centre = np.array(grid.shape)[:, None] / 2
    east, north = np.radians(grid.to_crs(centre[0], centre[1], LONGITUDE_LATITUDE)).ravel()
    up = np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    axes = np.array([right := np.array([-np.sin(east), np.cos(east), 0]), np.cross(up, right), up])
    sine, cosine = np.sin(_INCIDENCE), np.cos(_INCIDENCE)
    antennas = _DISTANCE * np.array([-sine, cosine]) + np.outer([0, baseline], (cosine, sine))
    middle = erfa.gd2gc(1, east, north, heights[len(heights) // 2, heights.shape[1] // 2])
    scene = _Scene(grid, ndimage.spline_filter(heights, mode="nearest"), middle, axes, antennas, size, coherence, seed)
    return _image(scene, 0), _image(scene, 1)


def _near_range(scene: _Scene, number: int) -> float:
    return _DISTANCE - (scene.side / 2 + number * _EARLIER[1]) * _RANGE_SPACING


def _image(scene: _Scene, number: int) -> xr.Dataset:
    rows, seconds = da.arange(scene.side, chunks=_ROWS_AT_ONCE) - number * _EARLIER[0], np.arange(-40.0, 100, 10)
    meta = np.empty((0, 0), np.complex64)
    pixels = da.blockwise(_rows, "ij", rows, "i", new_axes={"j": scene.side}, scene=[scene], number=number, meta=meta)
    north = _SPEED * seconds - (scene.side / 2 + number * _EARLIER[0]) * _ROW_METRES
    east, up = scene.antennas[number]
    places = scene.middle + np.column_stack([east + 0 * north, north, up + 0 * north]) @ scene.axes
    return assemble_radar(
        pixels,
        f"2024-03-{8 + 12 * number:02}T17:30",
        orbit={"time": seconds, **dict(zip("xyz", places.T, strict=True))},
        line_interval=_ROW_METRES / _SPEED,
        near_range=_near_range(scene, number),
        range_spacing=_RANGE_SPACING,
        wavelength=_WAVELENGTH,
    )


def _profile(scene: _Scene, east: np.ndarray, north: float) -> np.ndarray:
    """Metres up from the middle's level."""
    up = np.zeros_like(east)
    for _ in range(2):
        longitude, latitude, height = erfa.gc2gd(
            1, scene.middle + np.column_stack([east, north + 0 * up, up]) @ scene.axes
        )
        pixels = scene.grid.from_crs(np.degrees(longitude), np.degrees(latitude), LONGITUDE_LATITUDE)
        up += ndimage.map_coordinates(scene.terms, pixels, mode="nearest", prefilter=False) - height
    return up


def _rows(rows: np.ndarray, scene: Any, number: int) -> np.ndarray:
    (scene,) = scene
    reach = scene.side / 2 * _RANGE_SPACING / np.sin(_INCIDENCE) + 2500
    found, taps = np.zeros((len(rows), scene.side + 2), np.complex64), np.arange(-3, 5)
    for line, row in zip(found, rows.tolist(), strict=True):
        random, east = (
            np.random.default_rng([scene.seed, row + _EARLIER[0]]),
            np.arange(-reach, reach, _SCATTERER_METRES),
        )
        east += random.random(len(east)) * _SCATTERER_METRES
        own, new = random.normal(size=(2, len(east), 2)) @ (1, 1j)
        aside, below = (
            east - scene.antennas[number, 0],
            scene.antennas[number, 1] - _profile(scene, east, (row - scene.side / 2) * _ROW_METRES),
        )
        ranges, lit = np.hypot(aside, below), aside / below >= np.maximum.accumulate(aside / below)
        echoes = scene.coherence * own + np.sqrt(1 - scene.coherence**2) * new if number else own
        places = (ranges - _near_range(scene, number)) / _RANGE_SPACING
        columns = np.floor(places).astype(int)[:, None] + taps
        apart = columns - places[:, None]
        spread = np.sinc(_BANDWIDTH * apart) * np.cos(np.pi * apart / 8) ** 2
        np.add.at(
            line,
            np.clip(columns + 1, 0, scene.side + 1),
            (lit * echoes * np.exp(-4j * np.pi * ranges / _WAVELENGTH))[:, None] * spread,
        )
        line += np.random.default_rng([scene.seed, row + _EARLIER[0], number + 1]).normal(0, 0.1, (len(line), 2)) @ (
            1,
            1j,
        )
    return found[:, 1:-1]
