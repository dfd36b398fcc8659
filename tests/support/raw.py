"""Raw scans whose values are their own true map coordinates, and two real sensors with their makers' answers."""

from datetime import datetime, timedelta
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pyproj
import rasterio
import xarray as xr
from rasterio.transform import RPCTransformer
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.geometry.sensors.rpc import RpcView
from geonorm_dask.geometry.sensors.scanner.instrument import Instrument, load_instrument
from geonorm_dask.io.readers.rpc_files import read_rpc
from geonorm_dask.simulation.simulating import plan_flight

START = "2024-03-20T07:00:00"


def flight_of(instrument, orbit=None, scans=None, reduction=1, faults="none", longitude=76.0):
    return plan_flight(instrument, orbit, longitude, scans, reduction, faults, 0)


def assembled(flight, channel, values, **changes):
    values = xr.DataArray(values, dims=("band", "y", "x")[-np.ndim(values) :])
    return gn.assemble({channel: values}, flight.instrument, START, **{**flight.telemetry(), **changes})


def true_coordinates(flight, channel, crs):
    shape = flight.instrument.shape(channel, flight.scans)
    ground = flight.ground(channel, *np.indices(shape, dtype=float).reshape(2, -1))
    found = np.array(pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*ground)).reshape(2, *shape)
    return np.where(np.isfinite(found), found, np.nan)


def misses(warped, pixel=None, border=3):
    """Pixels between warped coordinates and the grid's own, away from the edge; and the number of enclosed holes."""
    warped = warped.compute()
    errors = np.hypot(warped[0] - warped.x, warped[1] - warped.y).values / (pixel or warped.rio.resolution()[0])
    valid = np.isfinite(errors)
    inner = ndimage.binary_erosion(valid, iterations=border)
    assert inner.mean() > 0.05
    return errors[inner], int((ndimage.binary_fill_holes(valid) & ~valid).sum())


TLE = """1 40069U 14037A   22354.17984696  .00000025  00000-0  30713-4 0  9995
2 40069  98.4263   3.4594 0006385 134.9433 225.2271 14.20730497438235"""


def instrument(kind, *, pitch, samples=1, elements=1, arrays=({},), channel=None, **scan):
    """With one channel, called "a"."""
    group = {
        "samples": samples,
        "elements": elements,
        "pitch": pitch,
        "arrays": arrays,
        "channels": {"a": channel or {}},
    }
    others = {key: scan.pop(key) for key in ("nadir", "focal_length", "mounting") if key in scan}
    return Instrument(kind=kind, scan={"period": 1.0, **scan}, groups={"all": group}, **others)


def meteor_misses(data, delay, roll, pitch):
    """Metres east and north from each control point to where the TLE puts its pixel."""
    with rasterio.open(data / "swaths" / "2022_12_20_20_25_30.vrt") as file:
        rows, columns, *truth = np.array(
            [(point.row - 0.5, point.col - 0.5, point.x, point.y) for point in file.gcps[0]]
        ).T
    scanner = load_instrument("msu-mr").model_copy(update={"mounting": (roll, pitch, 0.0)})
    start = datetime(2022, 12, 20, 20, 25, 30) + timedelta(seconds=delay)
    raw = gn.assemble(np.zeros((200, 1568)), scanner, start, tle=data / "swaths" / "2022-12-20.txt")
    # The control points give all eight lines of a packet the time of its first.
    azimuth, _, distance = pyproj.Geod(ellps="WGS84").inv(
        *truth, *gn.ground_model(raw).to_ground(rows // 8 * 8, columns)
    )
    return distance * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])


def worldview_misses(data):
    """Rows and columns by which the vendor's RPC, through GDAL, misses the push-broom made from its metadata."""
    path, shape = data / "orbit" / "rpc_WV1.xml", (26828, 35180)
    root = ElementTree.parse(path).getroot()
    states, turns = (
        np.array([item.text.split() for item in root.iter(tag)], float).T for tag in ("EPHEMLIST", "ATTLIST")
    )
    times = np.datetime64("2017-05-25T13:37:33.982103") + np.arange(1036) * np.timedelta64(20, "ms")
    middle = {"along": 0.05372, "across": 140.71193 - 0.008 * 35179 / 2}
    camera = instrument(
        "push-broom", elements=35180, pitch=-0.008, channel=middle, period=1 / 24000, focal_length=7949.165
    )
    raw = gn.assemble(
        da.zeros(shape, dtype="f4"),
        camera,
        "2017-05-25T13:37:39.990292",  # half a line before the first one's middle
        orbit=dict(zip(("time", "x", "y", "z", "vx", "vy", "vz"), (times, *states[1:7]), strict=True)),
        attitude=dict(zip(("time", "qx", "qy", "qz", "qw"), (times, *turns[1:5]), strict=True)),
    )
    places = np.reshape(np.meshgrid(*(np.linspace(0, size - 1, 9) for size in shape)), (2, -1))
    with RPCTransformer(RpcView(read_rpc(path), shape).georeferencing()["rpcs"]) as gdal:
        found = gdal.rowcol(
            *gn.ground_model(raw, height=83).to_ground(*places), np.full(81, 83.0), op=lambda value: value
        )
    return np.array(found) - 0.5 - places


def shift_between(first, second):
    """The pixels of shift that best explain the difference of two maps of the disk, with a gain and an offset."""
    first, second = first.compute(), second.compute()
    mean = (first.values + second.values) / 2
    slopes = np.stack(np.gradient(mean), axis=-1)
    both = np.isfinite(slopes).all(axis=-1) & np.isfinite(mean) & (np.hypot(*np.meshgrid(first.x, first.y)) < 5e6)
    assert both.sum() > 5000
    design = np.column_stack([slopes[both], np.ones(both.sum()), mean[both]])
    return float(np.hypot(*np.linalg.lstsq(design, (first.values - second.values)[both])[0][:2]))
