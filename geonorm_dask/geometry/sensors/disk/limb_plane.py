"""The auxiliary plane, in which the limb is an exact ellipse (Gektin et al. 2011, (9)-(15))."""

import numpy as np

from geonorm_dask.geometry.earth.crs import Pair
from geonorm_dask.geometry.sensors.disk.view import DiskView


class LimbPlane:
    """The plane through the Earth's centre that is parallel to the limb, with polar coordinates.

    The angle runs anticlockwise from east. The radius is 1 on the ellipsoid's limb.
    """

    def __init__(self, view: DiskView) -> None:
        self._view = view
        # Scaled by its radii the Earth is the unit sphere, and the paper's ellipse is a circle.
        self._eye = view.position / view.radii
        distance = float(np.linalg.norm(self._eye))
        self._normal = self._eye / distance
        east = np.array([-self._normal[1], self._normal[0], 0.0]) / np.hypot(*self._normal[:2])
        self._axes = np.array([east, np.cross(self._normal, east)])
        self._limb_radius = distance / np.sqrt(distance**2 - 1)
        #: Metres by which a ray clears the surface, per unit of radius beyond 1.
        self.metres_per_radius = float(view.radii[0] / self._limb_radius**2)

    def to_pixels(self, angles: np.ndarray, radii: np.ndarray | float = 1.0) -> Pair:
        flat = np.stack([np.cos(angles), np.sin(angles)]) * radii * self._limb_radius
        return self._view.pixels_of((self._axes.T @ flat) * self._view.radii[:, None])

    def from_pixels(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        """Angles and radii of a list of pixels."""
        steps = self._view.rays(rows, columns) / self._view.radii[:, None]
        points = self._eye[:, None] - steps * (self._normal @ self._eye) / (self._normal @ steps)
        east, north = self._axes @ points
        return np.arctan2(north, east), np.hypot(east, north) / self._limb_radius
