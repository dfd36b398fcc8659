"""GeoTIFFs of noise, written by GDAL in its several layouts."""

import numpy as np
import rasterio

#: The number of bands, and GDAL's creation options.
LAYOUTS = {
    "tiled": (1, {"tiled": True, "compress": "deflate"}),
    "cloud-optimised": (1, {"driver": "COG"}),
    "striped": (1, {}),
    "3 bands by pixel": (3, {"tiled": True, "interleave": "pixel", "compress": "deflate"}),
    "9 bands by pixel": (9, {"tiled": True, "interleave": "pixel"}),
    "9 bands by pixel, striped": (9, {"interleave": "pixel"}),
    "9 bands by band": (9, {"tiled": True, "interleave": "band", "compress": "deflate"}),
    "9 bands by band, striped": (9, {"interleave": "band"}),
}


def write_noise(path, side, count=1, seed=0, **options):
    """Returns the values."""
    values = np.random.default_rng(seed).integers(0, 2**16, (count, side, side), np.uint16)
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
    shape = {"width": side, "height": side, "count": count, "dtype": "uint16"}
    with rasterio.open(path, "w", **{"driver": "GTiff", **shape, **place, **options}) as file:
        file.write(values)
    return values.squeeze()
