"""Images on map grids, and where PROJ says their pixels are."""

import numpy as np
import pyproj
import rasterio
import rioxarray  # noqa: F401
import xarray as xr

HEIGHT = 35785831.0


def geos(longitude=0.0, sweep="y"):
    return f"+proj=geos +lon_0={longitude} +h={HEIGHT} +sweep={sweep} +datum=WGS84"


def on_grid(values, crs, bounds, dims=None):
    west, south, east, north = bounds
    height, width = values.shape[-2:]
    x = west + (np.arange(width) + 0.5) * (east - west) / width
    y = north - (np.arange(height) + 0.5) * (north - south) / height
    dims = dims or ("band", "y", "x")[3 - values.ndim :]
    return xr.DataArray(values, dims=dims, coords={"y": y, "x": x}).rio.write_crs(crs)


def on_disk_grid(values, longitude=0.0, sweep="y", half=5.57e6):
    return on_grid(values, geos(longitude, sweep), (-half, -half, half, half))


def ramps(shape):
    """Two bands that hold each pixel's own row and column. Warped, they show where pixels came from."""
    return np.indices(shape).astype(np.float64)


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape, dtype=np.float32)


def proj_positions(source, target):
    """The source row and column of each target pixel, or NaN."""
    to_source = pyproj.Transformer.from_crs(target.rio.crs.to_wkt(), source.rio.crs.to_wkt(), always_xy=True)
    x, y = to_source.transform(*np.meshgrid(target.x.values, target.y.values))
    x, y = np.where(np.isfinite(x + y), (x, y), np.nan)
    axes = source.y.values, source.x.values
    return np.stack([(value - axis[0]) / (axis[1] - axis[0]) for value, axis in zip((y, x), axes, strict=True)])


def sparse(path, side):
    """A huge GeoTIFF of a few megabytes, with pixels in one corner."""
    profile = {"width": side, "height": side, "count": 1, "dtype": "uint8", "crs": "EPSG:4326", "nodata": 0}
    profile |= {"tiled": True, "blockxsize": 512, "blockysize": 512, "sparse_ok": True, "compress": "deflate"}
    with rasterio.open(path, "w", transform=rasterio.Affine(80 / side, 0, 0, 0, -80 / side, 80), **profile) as file:
        file.write(np.full((2048, 2048), 7, "u1"), 1, window=((0, 2048), (0, 2048)))
