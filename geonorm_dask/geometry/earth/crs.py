"""Coordinate reference systems, held as WKT so that they hash, compare and pickle cheaply."""

import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyproj

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import CrsLike

Pair = tuple[np.ndarray, np.ndarray]

#: Metres above the equator, as in the CGMS normalised geostationary projection.
GEOSTATIONARY_HEIGHT = 35_785_831.0


class Geostationary(NamedTuple):
    """A geostationary projection's parameters, in degrees and metres."""

    longitude: float
    height: float
    sweep: str
    equatorial_radius: float
    polar_radius: float
    false_easting: float
    false_northing: float
    metres_per_unit: float


def to_wkt(crs: CrsLike) -> str:
    """Accept whatever PROJ does: an EPSG code, a PROJ string, WKT, or a pyproj or rasterio CRS."""
    try:
        parsed = parse(crs) if isinstance(crs, str) else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise GeonormError(
            f"{crs!r} is not a coordinate reference system. Give an EPSG code such as EPSG:4326, a PROJ string or WKT."
        ) from error
    return parsed.to_wkt()


@lru_cache(maxsize=128)
def parse(text: str) -> pyproj.CRS:
    return pyproj.CRS.from_user_input(text)


@lru_cache(maxsize=128)
def geodetic(wkt: str) -> str:
    """The longitude and latitude system on which a CRS is built."""
    base = parse(wkt).geodetic_crs
    if base is None or not base.is_geographic:
        raise GeonormError(f"The CRS {parse(wkt).name!r} is not a map of the Earth.")
    return base.to_wkt()


@lru_cache(maxsize=128)
def geostationary(wkt: str) -> Geostationary | None:
    crs = parse(wkt)
    if not crs.is_projected or "geos" not in wkt.lower():
        return None
    found = proj_parameters(crs)
    if found.get("proj") != "geos" or crs.ellipsoid is None:
        return None
    return Geostationary(
        float(found.get("lon_0", 0)),
        float(found["h"]),
        found.get("sweep", "y"),
        crs.ellipsoid.semi_major_metre,
        crs.ellipsoid.semi_minor_metre,
        float(found.get("x_0", 0)),
        float(found.get("y_0", 0)),
        crs.axis_info[0].unit_conversion_factor,
    )


def proj_parameters(crs: pyproj.CRS) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a PROJ string says less than WKT
        return dict(crs.to_dict())


@lru_cache(maxsize=128)
def geostationary_wkt(longitude: float, sweep: str, height: float = GEOSTATIONARY_HEIGHT) -> str:
    return to_wkt(f"+proj=geos +lon_0={float(longitude)!r} +h={float(height)!r} +sweep={sweep} +datum=WGS84 +units=m")


def changed(wkt: str, **parameters: float | str) -> str:
    """The same CRS with other values for some PROJ parameters."""
    return to_wkt({**proj_parameters(parse(wkt)), **parameters})


def describe(wkt: str) -> str:
    """A short name for messages."""
    if view := geostationary(wkt):
        return f"geostationary at {view.longitude:g} deg, sweep {view.sweep}"
    crs = parse(wkt)
    if identifier := crs.to_json_dict().get("id"):
        return f"{identifier['authority']}:{identifier['code']}"
    return " ".join(f"+{key}={value}" for key, value in proj_parameters(crs).items() if value is not None)


@lru_cache(maxsize=128)
def _transformer(source: str, target: str) -> pyproj.Transformer | None:
    if same(source, target):
        return None
    try:
        return pyproj.Transformer.from_crs(parse(source), parse(target), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise GeonormError(f"PROJ cannot convert {describe(source)} to {describe(target)}: {error}") from error


def same(first: str, second: str) -> bool:
    one, other = geostationary(first), geostationary(second)
    if one and other:
        # Files name one geostationary view in many ways, and round the ellipsoid differently.
        close = np.allclose(one[3:7], other[3:7], rtol=0, atol=0.01) and abs(one.height - other.height) < 0.01
        turn = (one.longitude - other.longitude + 180) % 360 - 180
        return bool(
            close and abs(turn) < 1e-7 and (one.sweep, one.metres_per_unit) == (other.sweep, other.metres_per_unit)
        )
    return first == second or (not one and not other and parse(first).equals(parse(second), ignore_axis_order=True))


def transform(source: str, target: str, x: np.ndarray, y: np.ndarray) -> Pair:
    """Convert coordinates, easting or longitude first. Points outside either domain become NaN."""
    transformer = _transformer(source, target)
    if transformer is None:
        return x, y
    x, y = (np.asarray(part) for part in transformer.transform(x, y, errcheck=False))
    valid = np.isfinite(x) & np.isfinite(y)
    return np.where(valid, x, np.nan), np.where(valid, y, np.nan)


LONGITUDE_LATITUDE = to_wkt("EPSG:4326")
