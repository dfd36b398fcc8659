"""Truth for RPCs and swaths: GDAL's exact transformer, and a closed-form scanner."""

import numpy as np
import pyproj
import xarray as xr
from rasterio.transform import RPCTransformer
from scipy.spatial.transform import Rotation


def gdal_positions(rpcs, target, dem_path, every=7):
    """The source row and column of some target pixels, and the index that picks those pixels."""
    x, y = np.meshgrid(target.x.values[::every], target.y.values[::every])
    longitude, latitude = pyproj.Transformer.from_crs(target.rio.crs.to_wkt(), 4326, always_xy=True).transform(x, y)
    with RPCTransformer(rpcs, RPC_DEM=str(dem_path), RPC_DEMINTERPOLATION="bilinear") as transformer:
        rows, columns = transformer.rowcol(
            longitude.ravel(), latitude.ravel(), np.zeros(x.size), op=lambda value: value
        )
    return np.reshape([rows, columns], (2, *x.shape)) - 0.5, np.s_[..., ::every, ::every]


def bow_tie_swath(shape, scan=16, start=(10.0, 40.0), heading=20.0, pixel=0.007, widest=55.0):
    """A whisk-broom over a sphere. Its scans abut at nadir and overlap by half at the edges."""
    rows, columns = np.indices(shape, dtype=float)
    look = np.radians(widest) * (2 * columns / (shape[1] - 1) - 1)
    across = np.arcsin(1.11 * np.sin(look)) - look
    slant = np.sqrt(1 + 1.11**2 - 2.22 * np.cos(across)) / 0.11
    along = np.radians(pixel) * (rows // scan * scan + (rows % scan - (scan - 1) / 2) * slant)
    across *= min(np.radians(pixel) / (across[0, shape[1] // 2 + 1] - across[0, shape[1] // 2]), 1.5)
    points = np.stack([np.cos(across) * np.cos(along), np.sin(across), np.cos(across) * np.sin(along)], axis=-1)
    x, y, z = np.moveaxis(
        points @ Rotation.from_euler("xyz", [heading, -start[1], start[0]], degrees=True).as_matrix().T, -1, 0
    )
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))


def as_swath(values, longitude, latitude):
    coordinates = {"lon": (("y", "x"), longitude), "lat": (("y", "x"), latitude)}
    return xr.DataArray(values, coordinates, ("band", "y", "x")[3 - np.ndim(values) :])
