"""Channels of a scanner whose scans overlap. No one mapping joins them, so the focal plane is mended instead."""

from dataclasses import replace

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import AnyImage, AnyLayer, decoded, lazy_pixels, map_layers
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.metadata import (
    raw_frame_of,
    scans_of,
    source_geometry,
    with_geometry,
)
from geonorm_dask.geometry.sensors.scanner.view import RawFrame, ScanView
from geonorm_dask.registration.bands.alignment import Alignment, Band, Settings
from geonorm_dask.registration.bands.measuring import align
from geonorm_dask.registration.bands.pair import Pair
from geonorm_dask.registration.points import Points
from geonorm_dask.warping import warp

#: The name of the model that is fitted here.
FOCAL_PLANE = "focal plane"

_MIDDLE_PIXELS = 2048


def scans_overlap(band: xr.DataArray) -> bool:
    view = scans_of(band)
    return view is not None and not view.transposed and view.group.detectors > 1 and not view.seamless


def channel_of(band: xr.DataArray) -> ScanView:
    if (view := scans_of(band)) is None:
        raise GeonormError(f"Band {band.name} has no raw scans, and the others have. Co-register bands of one kind.")
    return view


def align_channel(
    base: xr.DataArray, moving: xr.DataArray, name: str, settings: Settings
) -> tuple[Alignment, tuple[float, float]]:
    """Computes, on the middle of a map at the coarser one's size. Also returns what to add to `along` and `across`."""
    whole = warp(max(base, moving, key=lambda band: channel_of(band).pixel_angle))
    like = whole[tuple(slice(max(size - _MIDDLE_PIXELS, 0) // 2, (size + _MIDDLE_PIXELS) // 2) for size in whole.shape)]
    maps = (lazy_pixels(decoded(warp(band, like))).persist() for band in (base, moving))
    pair = Pair(next(maps), next(maps), name)
    (found,) = align([Band(pair, BandShift(np.eye(2, 3)))], settings._replace(model="affine"))
    if found.failure:
        return found, (0.0, 0.0)
    grid, view, points = source_geometry(like), channel_of(moving), found.points.chosen(found.points.accepted)
    wkt = LONGITUDE_LATITUDE
    raw = view.from_crs(*grid.to_crs(points.targets[:, 0], points.targets[:, 1], wkt), wkt)

    def landing(offset: np.ndarray) -> np.ndarray:
        moved = replace(view, frame=_moved(view.frame, {view.channel: (offset[0], offset[1])}))
        return np.transpose(grid.from_crs(*moved.to_crs(*raw, wkt), wkt))

    step = abs(view.group.pitch)
    here = landing(np.zeros(2))
    slopes = np.stack([landing(step * unit) - here for unit in np.eye(2)], axis=-1)
    known = np.isfinite(slopes).all(axis=(1, 2))
    pixels = np.median(np.linalg.solve(slopes[known], (points.places - here)[known, :, None])[..., 0], axis=0)
    # The check points were measured after the affine, and what counts is how they lie after this shift.
    checks, mean = found.checks, np.mean(slopes[known] @ pixels, axis=0)
    misses = np.transpose(found.shift.locate(*checks.targets.T)) + mean
    return replace(found, checks=Points(checks.places, misses, *checks[2:])), (pixels[0] * step, pixels[1] * step)


def with_channels_moved(image: AnyImage, offsets: dict[str, tuple[float, float]]) -> AnyImage:
    def move(layer: AnyLayer) -> AnyLayer:
        return with_geometry(layer, _moved(frame, offsets)) if (frame := raw_frame_of(layer)) else layer

    return map_layers(image, move)


def _moved(frame: RawFrame, offsets: dict[str, tuple[float, float]]) -> RawFrame:
    instrument = frame.acquisition.instrument.with_channels_moved(offsets)
    return replace(frame, acquisition=replace(frame.acquisition, instrument=instrument))
