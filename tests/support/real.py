"""The real images, and known errors to put into them."""

import os
from pathlib import Path

import numpy as np
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.metadata import source_geometry
from tests.support.coasts import coast_distances

DATA = Path(os.environ.get("GEONORM_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))

#: The file, and for a picture with no header the longitude on its label and its sweep axis.
REAL = {
    "EWS-G1": ("disks/EWS-G1_5*", 61.5, "x"),
    "GOES-16, day": ("disks/GOES16*20200726*", -75, "x"),
    "GOES-16, night": ("disks/GOES16*20200816*", -75, "x"),
    "GK-2A": ("disks/GK2A*", 128.2, "y"),
    "Himawari-8": ("disks/Himawari8*", 140.7, "y"),
    "GOES-17": ("disks/GOES17*", -137, "x"),
    "Elektro-L 2": ("disks/ElektroL2_2*", -14.5, "y"),
    "FengYun-2": ("disks/FY2_*", 79, "y"),
    "ABI sector, 2 km": ("abi/*C13*", None, None),
    "ABI sector, 1 km": ("abi/*C03*", None, None),
}


def open_real(name, **changes):
    pattern, longitude, sweep = REAL[name]
    return gn.open(DATA / pattern, **{"longitude": longitude, "sweep": sweep, **changes})


def distances_on_the_map(name, placed, resolution=0.04, least_score=0.6):
    longitude = REAL[name][1]
    bounds = (longitude - 56, -56, longitude + 56, 56)
    return coast_distances(
        gn.warp(placed, crs="EPSG:4326", resolution=resolution, bounds=bounds), longitude, least_score=least_score
    )


def closure(scene, navigation, shift, yaw, drift, resample=True):
    """Spoil an image, navigate it again, and return how far that lands from undoing it, in RMS pixels.

    `shift` and `drift` are pixels (down, right), and `yaw` is degrees. Unless `resample` is set, the
    shift goes into the header, and so crops nothing.
    """
    scene = (scene.mean("band", keep_attrs=True) if scene.ndim == 3 else scene).compute()
    size, turn = np.array(scene.shape), np.radians(yaw)
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) + np.outer(drift, [1 / size[0], 0])
    offset = (np.eye(2) - matrix) @ (size - 1) / 2 + np.multiply(shift, resample)
    outside = np.nan if "spatial_ref" in scene.coords else float(scene[3, 3])
    spoiled = scene.copy(data=ndimage.affine_transform(scene.values, matrix, offset, order=3, cval=outside))
    if not resample:
        for name, pixels in zip("yx", shift, strict=True):
            spoiled[name] = scene[name].copy(data=scene[name].values - pixels * float(scene[name].diff(name)[0]))
    again = gn.navigate(spoiled, strict=True)
    pixels = np.reshape(np.meshgrid(*(np.linspace(0, length - 1, 40) for length in size)), (2, -1))
    sources = matrix @ pixels + offset[:, None]
    ground = source_geometry(navigation.apply(scene)).to_crs(*sources, LONGITUDE_LATITUDE)
    found = source_geometry(again.apply(spoiled)).from_crs(*ground, LONGITUDE_LATITUDE)
    kept = ((sources >= 0) & (sources < size[:, None])).all(axis=0)
    return float(np.sqrt(np.nanmean(((found - pixels) ** 2).sum(axis=0)[kept])))
