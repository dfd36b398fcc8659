"""Raw scans whose values are their own true map coordinates, from the simulator's forward tracing."""

import numpy as np
import pyproj
import xarray as xr
from scipy import ndimage

import geonorm_dask as gn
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
