"""The scene: NASA's Blue Marble and the shorelines from afar, made-up fields from near, and clouds over both."""

import math
import threading
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from scipy import fft

from geonorm_dask.core.compiling import helper, kernel
from geonorm_dask.geometry.earth.land import outlines_of_world
from geonorm_dask.geometry.earth.shorelines import basemap_file

#: The counts of space.
DARK = 60.0

_EQUATORIAL, _POLAR = 6378137.0, 6356752.314245
_TILE = 1024
_FINEST_LAND_DEGREES = 0.04
# Below this many metres a pixel is far finer than the maps.
_NEAR_PIXEL = 200.0
_ATMOSPHERE = 12e3
_LOCK = threading.Lock()


class Scene(NamedTuple):
    land: np.ndarray
    colours: np.ndarray
    texture: np.ndarray
    pixel: float  # of the finest channel, in metres
    cloud_level: float


def scene_for(pixel: float, cloud_level: float, seed: int) -> Scene:
    """Each process draws its own once, so that no map travels in the graph."""
    with _LOCK:
        maps = _maps(max(round(pixel / 111e3, 2), _FINEST_LAND_DEGREES) if pixel > _NEAR_PIXEL else None)
        return Scene(*maps, _texture(seed), pixel, cloud_level)


@lru_cache(maxsize=1)
def _maps(degrees: float | None) -> tuple[np.ndarray, np.ndarray]:
    if degrees is None:
        return np.zeros((2, 4), np.uint8), np.zeros((3, 2, 4), np.uint8)
    height = round(180 / degrees)
    outlines, land = outlines_of_world(180 / height, "i"), np.empty((height, 2 * height), np.uint8)
    for top in range(0, height, 256):
        part = land[top : top + 256]
        part[:] = np.rint(255 * outlines.land(np.array([[top, 0.0]]), part.shape)[0])
    with Image.open(basemap_file("bmng.jpg")) as picture:
        return land, np.ascontiguousarray(np.moveaxis(np.asarray(picture.convert("RGB")), -1, 0))


@lru_cache(maxsize=1)
def _texture(seed: int) -> np.ndarray:
    """Periodic, of unit variance, with a natural scene's falling spectrum and no detail finer than a few cells."""
    frequencies = np.hypot(fft.fftfreq(_TILE)[:, None], fft.rfftfreq(_TILE))
    white = fft.rfft2(np.random.default_rng(seed).normal(size=(_TILE, _TILE)))
    texture = fft.irfft2(white * (frequencies + 0.012) ** -1.7 * np.exp(-((frequencies / 0.3) ** 2)))
    return np.asarray((texture - texture.mean()) / texture.std(), np.float32)


@kernel
def render(
    scene: Scene, positions: np.ndarray, speeds: np.ndarray, matrices: np.ndarray, focal: np.ndarray, channel: Any
) -> np.ndarray:
    """Counts, as (detectors, samples). `channel` is the wavelength and a pixel's angle."""
    counts = np.empty((len(focal), len(positions)), np.float32)
    for i in range(len(focal)):
        u, v, w = focal[i] / np.linalg.norm(focal[i])
        for j in range(len(positions)):
            ray = (
                (matrices[j, 0, 0] * u + matrices[j, 0, 1] * v + matrices[j, 0, 2] * w - speeds[j, 0]) / _EQUATORIAL,
                (matrices[j, 1, 0] * u + matrices[j, 1, 1] * v + matrices[j, 1, 2] * w - speeds[j, 1]) / _EQUATORIAL,
                (matrices[j, 2, 0] * u + matrices[j, 2, 1] * v + matrices[j, 2, 2] * w - speeds[j, 2]) / _POLAR,
            )
            start = positions[j, 0] / _EQUATORIAL, positions[j, 1] / _EQUATORIAL, positions[j, 2] / _POLAR
            counts[i, j] = _seen(scene, start, ray, channel[0], channel[1])
    return counts


@helper
def _seen(scene: Scene, start: Any, ray: Any, wavelength: float, pixel_angle: float) -> float:
    """The Earth is the unit sphere here."""
    square = ray[0] ** 2 + ray[1] ** 2 + ray[2] ** 2
    closest = -(start[0] * ray[0] + start[1] * ray[1] + start[2] * ray[2]) / square
    miss = start[0] ** 2 + start[1] ** 2 + start[2] ** 2 - closest**2 * square
    air = _ATMOSPHERE if wavelength > 3 else 0.0
    cover = 0.5 - ((math.sqrt(max(miss, 0.0)) - 1) * _EQUATORIAL - air / 2) / (closest * pixel_angle + air)
    if cover <= 0 or closest < 0:
        return DARK
    length = closest - math.sqrt(max(1 - miss, 0.0) / square)
    point = start[0] + length * ray[0], start[1] + length * ray[1], start[2] + length * ray[2]
    near = scene.pixel <= _NEAR_PIXEL
    ground = _fields(scene, point, wavelength) if near else _globe(scene, point, wavelength)
    weather = _noise(scene.texture, point, _EQUATORIAL / (scene.pixel * 9 if near else max(1.2e4, scene.pixel)))
    depth = min(max(2.5 * (weather - scene.cloud_level), 0.0), 1.0)
    cloud = 0.34 - 0.07 * weather if wavelength > 3 else 0.62 + 0.08 * weather
    return DARK + 900 * min(cover, 1.0) * (ground + depth * (cloud - ground))


@helper
def _globe(scene: Scene, point: Any, wavelength: float) -> float:
    x, y, z = point
    across = math.atan2(y, x) / (2 * math.pi) + 0.5
    down = 0.5 - math.atan2(z * _EQUATORIAL / _POLAR, math.sqrt(x * x + y * y)) / math.pi
    land, detail = _on_map(scene.land, down, across), _noise(scene.texture, point, _EQUATORIAL / (1.5 * scene.pixel))
    if wavelength > 3:  # thermal: warm at the equator and on land, and veiled where water vapour absorbs
        surface = land * (0.09 + 0.012 * detail) + 0.002 * detail
        return 0.5 + 0.3 * (1 - z * z) + surface * (0.1 if 5 < wavelength < 7.5 else 1.0) - 0.004 * wavelength
    if wavelength < 0.78:
        albedo = _on_map(scene.colours[2 if wavelength < 0.6 else 0], down, across)
    else:
        albedo = 0.8 * _on_map(scene.colours[1], down, across) + 0.22 * land
    return 0.07 + 0.75 * albedo * (1 + 0.06 * land * detail)


@helper
def _fields(scene: Scene, point: Any, wavelength: float) -> float:
    """Soil, crops and lakes. Crops are dark in the visible and bright in the near infrared."""
    cells = _EQUATORIAL / scene.pixel
    crops = min(max(0.5 + 2.5 * _noise(scene.texture, point, cells / 2.7), 0.0), 1.0)
    water = min(max(12 * (_noise(scene.texture, point, cells / 13.1) - 1.2), 0.0), 1.0)
    green = 0.52 if wavelength > 0.7 else 0.16 if 0.52 < wavelength < 0.6 else 0.09
    land = (0.12 + 0.22 * min(wavelength, 1.0)) * (1 - crops) + green * crops
    return (1 - water) * land * (1 + 0.12 * _noise(scene.texture, point, cells / 1.3)) + water * 0.04 / wavelength


@helper
def _on_map(values: np.ndarray, down: float, across: float) -> float:
    height, width = values.shape
    row, column = min(max(down * height - 0.5, 0.0), height - 1.001), across * width - 0.5 + width
    i, j = int(row), int(column)
    left, right = j - width if j >= width else j, j + 1 - 2 * width if j + 1 >= 2 * width else j + 1 - width
    upper = values[i, left] + (column - j) * (float(values[i, right]) - values[i, left])
    lower = values[i + 1, left] + (column - j) * (float(values[i + 1, right]) - values[i + 1, left])
    return float(upper + (row - i) * (lower - upper)) / 255


@helper
def _noise(texture: np.ndarray, point: Any, scale: float) -> float:
    """The texture laid on three planes, each counting as far as the ground faces it, so that it has no pole."""
    x, y, z = point[0] * scale, point[1] * scale, point[2] * scale
    flat, front = _on_tile(texture, x, y), _on_tile(texture, 0.93 * y, 0.93 * z)
    return float(point[2] * flat + point[0] * front + point[1] * _on_tile(texture, 0.81 * z, 0.81 * x))


@helper
def _on_tile(texture: np.ndarray, row: float, column: float) -> float:
    i, j, last = int(np.floor(row)), int(np.floor(column)), _TILE - 1
    top, bottom, left, right = (
        np.uint64(i & last),
        np.uint64((i + 1) & last),
        np.uint64(j & last),
        np.uint64((j + 1) & last),
    )
    upper = texture[top, left] + (column - j) * (texture[top, right] - texture[top, left])
    lower = texture[bottom, left] + (column - j) * (texture[bottom, right] - texture[bottom, left])
    return float(upper + (row - i) * (lower - upper))
