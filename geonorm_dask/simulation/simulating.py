"""`simulate`: lazy counts from a flight over the scene, with the truth beside them."""

import json
import math
import os
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from scipy.special import ndtri

from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.images import Image, with_history
from geonorm_dask.core.limits import BLOCK_SIDE, GRID_SIDE
from geonorm_dask.core.types import PathLike
from geonorm_dask.geometry.sensors.scanner.instrument import Instrument, load_instrument
from geonorm_dask.io import assemble
from geonorm_dask.simulation.earth import DARK, render, scene_for
from geonorm_dask.simulation.faults import USUAL, Chosen, Faults
from geonorm_dask.simulation.flight import ORBITS, RADII, Flight

TRUTH_VERSION = 1

_START = "2024-03-20T07:00:00"
_LOST, _BRIGHTEST, _MIDDLE = 65535, 1023, 450.0
_USUAL_LINES = 8192
_CHECK_POINTS = 2000
# Moments that are traced at once, each with a few matrices.
_MOMENTS = 32_768


def simulate(
    instrument: str | os.PathLike[str] = "msu-gs",
    *,
    orbit: str | None = None,
    longitude: float = 76.0,
    scans: int | None = None,
    reduction: int = 1,
    bands: list[str] | None = None,
    faults: Chosen = USUAL,
    seed: int = 0,
) -> xr.DataTree:
    """A raw acquisition with known faults. Lazy at any size.

    Parameters
    ----------
    instrument
        A preset's name, such as "msu-gs" or "strip", or a TOML file.
    orbit
        "geostationary", "elliptical" or "low". By default the first for a mirror or a spinner, and else the last.
    longitude
        Of the point under the satellite in the middle of the frame.
    scans
        How many scans, or lines of a push-broom. By default those of a whole disk, or 8192 lines.
    reduction
        How many times larger than the instrument's the pixels are, for a small frame.
    bands
        The channels to make. By default all.
    faults
        Names, each perhaps with "=SIZE", or "all" or "none"; or sizes by name. They are pointing, drift,
        wobble, mirror, offsets, stripes, noise, cloud and lost.
    seed
        Chooses the faults' values and the clouds.

    Returns
    -------
    A tree with a group for each size of channel, and the group `truth`.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> gn.simulate("msu-gs", faults="pointing=0.1,stripes")["infrared/B09"].shape
    (7776, 3120)
    """
    flight = plan_flight(instrument, orbit, longitude, scans, reduction, faults, seed)
    names = list(dict.fromkeys(bands or flight.instrument.channels))
    counts = {name: _counts(flight, name) for name in names}
    station = longitude if flight.orbit == ORBITS["geostationary"] else None
    raw: Image = assemble(counts, flight.instrument, _START, longitude=station, **flight.telemetry())
    if not isinstance(raw, xr.DataTree):
        group = raw.to_dataset() if isinstance(raw, xr.DataArray) else raw
        raw = xr.DataTree.from_dict(
            {"/": xr.Dataset(attrs={"start_time": _START}), flight.instrument.group_name(names[0]): group}
        )
    raw["truth"] = xr.DataTree(_truth(flight, names))
    return with_history(raw, f"simulate, seed {seed}")


def plan_flight(
    instrument: Instrument | PathLike,
    orbit: str | None,
    longitude: float,
    scans: int | None,
    reduction: int,
    faults: Chosen,
    seed: int,
) -> Flight:
    if not (1 <= reduction <= 64 and seed >= 0 and -180 <= longitude <= 360):
        raise GeonormError("The reduction is from 1 to 64, the seed is not negative, and the longitude is in degrees.")
    described = _reduced(load_instrument(instrument), reduction)
    orbit = orbit or ("geostationary" if described.kind in ("mirror", "spinner") else "low")
    check_choice("orbit", orbit, ORBITS)
    law, rows = described.scan, max(described.shape(name, 1)[0] for name in described.channels)
    if scans is None:
        scans = (
            round(2 * abs(law.first_step / law.step)) + 1 if law.step else math.ceil(_USUAL_LINES / reduction / rows)
        )
    if not 1 <= scans * rows <= GRID_SIDE:
        raise GeonormError(f"The number of scans must be from 1 to {GRID_SIDE // rows:,}, not {scans}.")
    return Flight(described, scans, ORBITS[orbit], float(longitude), Faults.of(faults, seed, orbit == "low"))


def _reduced(instrument: Instrument, factor: int) -> Instrument:
    """Scans keep their width and get fewer detectors. Those that have too few get wider instead."""
    if factor > 1 and instrument.tabulated:
        raise GeonormError("An instrument with look_angles is simulated only at its own size. Leave out the reduction.")
    content = instrument.model_dump()
    thin = min(group.elements for group in instrument.groups.values()) < 2 * factor
    if thin or not instrument.scans:
        content["scan"].update(period=instrument.scan.period * factor, step=instrument.scan.step * factor)
    for group, old in zip(content["groups"].values(), instrument.groups.values(), strict=True):
        group["pitch"] *= factor
        group["elements"] = old.elements if thin else math.ceil(old.elements / factor)
        group["samples"] = max(round(old.samples / factor), 2) if instrument.scans else old.samples
        for array in group["arrays"] if old.staggered > 1 else ():
            array.update(along=array["along"] * factor, across=array["across"] * factor)
    return Instrument(**content)


def _counts(flight: Flight, channel: str) -> xr.DataArray:
    axes = [da.arange(size, chunks=BLOCK_SIDE) for size in flight.instrument.shape(channel, flight.scans)]
    name, meta = f"simulate-{tokenize(repr(flight), channel)}", np.empty((0, 0), np.uint16)
    pixels = da.blockwise(
        _block,
        "ij",
        axes[0],
        "i",
        axes[1],
        "j",
        flight=flight,
        channel=channel,
        name=name,
        meta=meta,
        align_arrays=False,
    )
    return xr.DataArray(pixels, dims=("y", "x"), attrs={"_FillValue": _LOST, "units": "count"})


def _block(rows: np.ndarray, columns: np.ndarray, flight: Flight, channel: str) -> np.ndarray:
    instrument, faults = flight.instrument, flight.faults
    lines, samples = (rows, columns) if instrument.scans else (columns, rows)
    detectors = instrument.group_of(channel).detectors
    counts = _clean(flight, channel, lines, samples)
    if faults.sizes["stripes"]:
        offset, gain, curvature = faults.responses(channel, detectors)[:, lines % detectors, None].astype(np.float32)
        counts += offset * _MIDDLE + (counts - DARK) * (gain + curvature * (counts - DARK) / _MIDDLE)
    if faults.sizes["noise"]:
        random = faults.random("noise", channel, int(rows[0]), int(columns[0]))
        counts += faults.sizes["noise"] * random.standard_normal(counts.shape, np.float32)
    stored = np.rint(counts if instrument.scans else counts.T).clip(0, _BRIGHTEST).astype(np.uint16, order="C")
    stored[np.isin(rows, faults.lost_lines(channel, instrument.shape(channel, flight.scans)[0]))] = _LOST
    return stored


def _clean(flight: Flight, channel: str, lines: np.ndarray, samples: np.ndarray) -> np.ndarray:
    instrument, group = flight.instrument, flight.instrument.group_of(channel)
    height = np.linalg.norm(flight.states(np.array(flight.duration / 2))[0]) - RADII[0]
    finest = min(abs(other.pitch) for other in instrument.groups.values()) / instrument.focal_length
    scene = scene_for(float(finest * height), -float(ndtri(flight.faults.sizes["cloud"])), flight.faults.seed)
    optics = group.channels[channel].wavelength or 0.85, abs(group.pitch) / instrument.focal_length
    scans, detectors = np.divmod(lines, group.detectors)
    focal, counts = flight.focal_points(channel, detectors), np.empty((len(lines), len(samples)), np.float32)
    for batch in np.array_split(np.unique(scans), math.ceil((np.ptp(scans) + 1) * len(samples) / _MOMENTS)):
        for scan, *camera in zip(batch, *flight.cameras(channel, batch[:, None], samples), strict=True):
            counts[scans == scan] = render(
                scene, *(np.ascontiguousarray(part) for part in camera), focal[scans == scan], optics
            )  # type: ignore[call-arg]
    return counts


def _truth(flight: Flight, channels: list[str]) -> xr.Dataset:
    """Only lists, so that nothing takes them for images."""
    faults = flight.faults
    variables: dict[str, Any] = {}
    for name in channels:
        shape, random = flight.instrument.shape(name, flight.scans), faults.random("points", name)
        rows, columns = (random.integers(0, size, _CHECK_POINTS).astype(float) for size in shape)
        points = zip(
            ("row", "column", "longitude", "latitude"),
            (rows, columns, *flight.ground(name, rows, columns)),
            strict=True,
        )
        responses = faults.responses(name, flight.instrument.group_of(name).detectors)
        variables |= {f"{name}_{key}": ("point", values) for key, values in points}
        variables |= {
            f"{name}_{key}": (f"{name}_detector", values)
            for key, values in zip(("offset", "gain", "curvature"), responses, strict=True)
        }
        variables[f"{name}_lost"] = (
            f"{name}_line",
            np.isin(np.arange(shape[0]), faults.lost_lines(name, shape[0])).astype(np.uint8),
        )
    angles = zip(
        ("roll", "pitch", "yaw", "roll_drift", "pitch_drift"), [*faults.pointing, *faults.drift[:2]], strict=True
    )
    attributes = {"format_version": TRUTH_VERSION, "seed": faults.seed, "faults": json.dumps(faults.sizes)}
    offsets = json.dumps({name: flight.channel_offset(name).tolist() for name in channels})
    return xr.Dataset(
        variables, attrs={**attributes, **{key: float(value) for key, value in angles}, "offsets": offsets}
    )
