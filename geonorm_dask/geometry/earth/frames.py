"""The WGS 84 ellipsoid, and the frames in which orbits and attitudes come. Components are on the last axis."""

import warnings
from datetime import datetime

import erfa
import numpy as np

from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair

RADII = np.array([6378137.0, 6378137.0, 6356752.314245179])
#: The Earth's rotation in radians a second.
SPIN = np.array([0.0, 0.0, 7.292115e-5])
LIGHT_SPEED = 299_792_458.0


def surface_points(x: np.ndarray, y: np.ndarray, wkt: str, height: np.ndarray | float = 0.0) -> np.ndarray:
    """Earth-fixed metres from map coordinates, or NaN."""
    longitude, latitude = np.radians(crs.transform(wkt, LONGITUDE_LATITUDE, x, y))
    latitude = np.where(np.abs(latitude) <= np.pi / 2, latitude, np.nan)
    cosine, sine = np.cos(latitude), np.sin(latitude)
    scale = 1 / np.sqrt((RADII[0] * cosine) ** 2 + (RADII[2] * sine) ** 2)
    across = (RADII[0] ** 2 * scale + height) * cosine
    return np.stack(
        [across * np.cos(longitude), across * np.sin(longitude), (RADII[2] ** 2 * scale + height) * sine], -1
    )


def geodetic_of(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Longitude and latitude in radians, and height."""
    known = np.isfinite(points).all(axis=-1)
    found = erfa.gc2gd(1, np.where(known[..., None], points, RADII))
    longitude, latitude, height = (np.where(known, part, np.nan) for part in found)
    return longitude, latitude, height


def map_coordinates_of(points: np.ndarray, wkt: str) -> Pair:
    longitude, latitude, _ = geodetic_of(points)
    return crs.transform(LONGITUDE_LATITUDE, wkt, np.degrees(longitude), np.degrees(latitude))


def intersect(origins: np.ndarray, rays: np.ndarray, height: np.ndarray | float = 0.0) -> np.ndarray:
    """Where rays first come within `height` of the ellipsoid (to a centimetre), or NaN if they never do."""
    radii = RADII + np.asarray(height)[..., None]
    start, step = origins / radii, rays / radii
    square, half = (step**2).sum(-1), (start * step).sum(-1)
    discriminant = half**2 - square * ((start**2).sum(-1) - 1)
    root = np.sqrt(np.where((discriminant >= 0) & (half < 0), discriminant, np.nan))
    return np.asarray(origins - rays * ((half + root) / square)[..., None])


def unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def julian_dates(start: datetime, seconds: np.ndarray) -> Pair:
    """In two parts, for precision."""
    midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
    day = sum(erfa.cal2jd(start.year, start.month, start.day))
    return np.full(len(seconds), day), ((start - midnight).total_seconds() + seconds) / 86400


def true_of_date_to_earth(start: datetime, seconds: np.ndarray, ut1_utc: float) -> np.ndarray:
    """Matrices from the frame in which SGP4 answers."""
    return np.asarray(erfa.rz(erfa.gmst82(*julian_dates(start, seconds + ut1_utc)), np.eye(3)))


def inertial_to_earth(start: datetime, seconds: np.ndarray, ut1_utc: float) -> np.ndarray:
    """Matrices from the GCRS, which is J2000 to 0.02 arcseconds. Polar motion, about 10 m, is left out."""
    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):  # that later leap seconds are unknown
        terrestrial = erfa.taitt(*erfa.utctai(*julian_dates(start, seconds)))
    return np.asarray(erfa.c2t00b(*terrestrial, *julian_dates(start, seconds + ut1_utc), 0.0, 0.0))


def turned_with_earth(matrices: np.ndarray, positions: np.ndarray, velocities: np.ndarray) -> Pair:
    """Inertial states as Earth-fixed ones."""
    fixed = np.einsum("tij,tj->ti", matrices, positions)
    return fixed, np.einsum("tij,tj->ti", matrices, velocities) - np.cross(SPIN, fixed)
