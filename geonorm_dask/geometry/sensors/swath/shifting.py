"""The positions of a band that lies a little off a swath's, so that its pixels are resampled only once."""

from typing import NamedTuple

import dask.array as da
import numpy as np

from geonorm_dask.core.blocks import Window, grown, map_tiles
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.geometry.earth.crs import Pair
from geonorm_dask.geometry.sensors.swath.coordinates import Swath
from geonorm_dask.geometry.sensors.swath.gaps import Gaps

_STEPS = 5


class _Job(NamedTuple):
    """A tile of the band, and the window of the swath under it."""

    tile: Window
    window: Window
    shift: BandShift
    gaps: Gaps
    scans: tuple[int, int]


def shifted_swath(swath: Swath, shift: BandShift, shape: tuple[int, int]) -> Swath:
    """`shift` leads from the swath's pixels to the band's. Lazy, once the swath has been surveyed."""
    survey, whole = swath.survey, Window.whole(swath.shape)
    # The tables may swing by their whole range between the points that are tried.
    margin = int(sum(np.ptp(table) for table in (shift.profile, shift.wobble, shift.relief)) / min(shift.scales)) + 3

    def job(tile: Window) -> tuple[list[Window], _Job]:
        places = np.array(_inverted(shift, *np.meshgrid(np.linspace(*tile[:2], 3), np.linspace(*tile[2:], 3))))
        (top, left), (bottom, right) = places.min(axis=(1, 2)), places.max(axis=(1, 2))
        window = grown(Window(*map(int, (top, bottom, left, right))), margin).intersection(whole)
        window = window if min(window.shape) > 1 else Window(0, 2, 0, 2)
        scans = survey.scan_length, survey.first_scan
        return [window] * 2, _Job(tile, window, shift.part(window), survey.gaps.part(window), scans)

    positions = [da.asarray(part) for part in (swath.longitude, swath.latitude)]
    both = map_tiles("shift-swath", positions, _positions, job, shape, dtype=np.complex128)
    return Swath(both.real, both.imag, swath.scan_length if shape == swath.shape else None)


def _inverted(shift: BandShift, rows: np.ndarray, columns: np.ndarray) -> Pair:
    inverse, wanted = np.linalg.inv(shift.affine[:, :2]), np.array([rows, columns], np.float64)
    found, miss = np.zeros_like(wanted), wanted - shift.affine[:, 2, None, None]
    for _ in range(_STEPS):
        found += [a * miss[0] + b * miss[1] for a, b in inverse]
        miss = wanted - shift.locate(found[0], found[1])
    return found[0], found[1]


def _positions(longitude: np.ndarray, latitude: np.ndarray, job: _Job) -> np.ndarray:
    """As one complex number."""
    window, (length, first) = job.window, job.scans
    rows, columns = _inverted(job.shift, *np.mgrid[job.tile.within()[1:]])
    top = np.floor(rows)
    if length > 1:  # a position goes on from its own scan, and is never blended with the next
        top += np.where((top - first) % length == length - 1, np.where(rows - top < 0.5, -1, 1), 0)
    i = (top - window.top).clip(0, window.shape[0] - 2).astype(int)
    j = (np.floor(columns) - window.left).clip(0, window.shape[1] - 2).astype(int)
    down, right = rows - window.top - i, columns - window.left - j
    known = (np.abs(longitude) <= 360) & (np.abs(latitude) <= 90)
    east, north = np.radians(np.where(known, np.array([longitude, latitude], np.float64), np.nan))
    x, y, z = (
        (1 - down) * ((1 - right) * part[i, j] + right * part[i, j + 1])
        + down * ((1 - right) * part[i + 1, j] + right * part[i + 1, j + 1])
        for part in (np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north))
    )
    lost = job.gaps.mask(window)[i, j] | (np.maximum(np.abs(down - 0.5), np.abs(right - 0.5)) > 1.5)
    return np.where(
        lost, complex(np.nan, np.nan), np.degrees(np.arctan2(y, x)) + 1j * np.degrees(np.arctan2(z, np.hypot(x, y)))
    )
