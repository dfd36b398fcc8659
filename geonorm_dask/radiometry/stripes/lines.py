"""Which lines of an image come from which detector, and which lines see the same ground.

Throughout this package a *line* is one detector's run of *samples*, be it a row or a column.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from geonorm_dask.geometry.metadata import band_geometry
from geonorm_dask.geometry.sensors.scanner.view import ScanView

DIRECTIONS = ("rows", "columns")

_LONGEST_SHIFT = 512


@dataclass(frozen=True, eq=False)
class Layout:
    """`links` has a row (line, partner, shift) for each pair to compare: sample m with the partner's m + shift.

    `period` is the detectors of a scan, or None while that is unknown. `first` is the first line's detector.
    """

    direction: str
    links: np.ndarray
    period: int | None = None
    first: int = 0


def neighbours(direction: str, shape: tuple[int, ...], period: int | None = None) -> Layout:
    lines = np.arange(max(shape[DIRECTIONS.index(direction)] - 1, 0))
    return Layout(direction, np.stack([lines, lines + 1, np.zeros_like(lines)], axis=1), period)


def known_layout(band: xr.DataArray) -> Layout | None:
    """What the band's geometry says of its detectors, if anything."""
    if (geometry := band_geometry(band)) is None:
        return None
    if (looks := geometry.looks) and looks.step == (1, 1):
        return _raw_layout(looks)
    if (swath := geometry.mesh) and swath.scan_length:
        return neighbours("rows", band.shape[-2:])  # the two sides of a mirror may double the period
    return None


def _raw_layout(view: ScanView) -> Layout:
    group, axis = view.group, int(view.transposed)
    first, count = round(view.frame.first[axis]), view.shape[axis]
    links = neighbours(DIRECTIONS[axis], view.shape).links + np.array([first, first, 0])
    if group.elements > 1:
        looks = range(first // group.elements, (first + count - 1) // group.elements + 1)
        steps = {1, len(group.arrays)}
        joins = [_join(view, look, look + step) for look in looks for step in steps if look + step <= looks[-1]]
        links = np.vstack([links[links[:, 1] % group.elements > 0], *joins])
    links = links - np.array([first, first, 0])
    inside = ((links[:, :2] >= 0) & (links[:, :2] < count)).all(axis=1)
    period = 1 if view.transposed else group.detectors
    return Layout(DIRECTIONS[axis], links[inside], period, first % period)


def _join(view: ScanView, look: int, other: int) -> np.ndarray:
    """Links between two looks, a look being one array in one scan: where they overlap, or else where they abut."""
    count = view.group.elements
    found = np.array([view.displacement(look, other, share) for share in (0.2, 0.5, 0.8)])
    across, along = found[1].tolist()
    nothing = np.empty((0, 3), int)
    # A mirror turns its image as it sweeps, and lines that cross one another would mislead.
    steady = np.abs(found - found[1]).max() <= 1
    if not (steady and abs(across) <= count + 1.5 and abs(along) <= _LONGEST_SHIFT):
        return nothing
    step = int(np.clip(round(across), -count, count))
    theirs = np.arange(max(-step, 0), min(count - step, count))
    ours = theirs + step
    if not theirs.size:
        ours, theirs = (np.array([end]) for end in (count - 1, 0)[:: 1 if step > 0 else -1])
    return np.stack([look * count + ours, other * count + theirs, np.full(len(ours), -round(along))], axis=1)
