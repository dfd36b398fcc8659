"""Relief as in Svetelkin 2009, (12): flat triangles between tie points, with more of them where they miss."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, KDTree

from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.registration.points import Points

_FIRST_SPACING, _MOST_ROUNDS, _STEP = 256, 16, 16


def with_mesh(shift: BandShift, points: Points, shape: tuple[int, int], tolerance: float) -> tuple[BandShift, int]:
    """The shift with a mesh for its relief, and the number of vertices. Each other point checks its triangle."""
    used = points.chosen(points.accepted)
    smooth = (
        shift.trace(*used.places.T)[2] - replace(shift, relief=np.zeros((2, 2), np.float32)).trace(*used.places.T)[2]
    )
    heights, places = smooth + used.misses(shift)[:, 0], used.places
    lattice = np.stack(
        np.meshgrid(*(np.linspace(-_STEP, size + _STEP, size // _FIRST_SPACING + 2) for size in shape)), -1
    )
    rim = np.concatenate([lattice[0], lattice[-1], lattice[1:-1, 0], lattice[1:-1, -1]])
    nearest, chosen = KDTree(places), np.zeros(len(places), bool)
    chosen[nearest.query(lattice.reshape(-1, 2))[1]] = True
    for _ in range(_MOST_ROUNDS):
        mesh = Delaunay(np.vstack([rim, places[chosen]]))
        surface = LinearNDInterpolator(mesh, np.concatenate([heights[nearest.query(rim)[1]], heights[chosen]]), 0)
        misses = np.abs(surface(places) - heights) * ~chosen
        if not (failed := np.flatnonzero(misses > tolerance)).size:
            break
        failed = failed[np.argsort(-misses[failed])]
        chosen[failed[np.unique(mesh.find_simplex(places[failed]), return_index=True)[1]]] = True
    rows, columns = ((np.arange(size // _STEP + 2) + 0.5).clip(0, size / _STEP) * _STEP - 0.5 for size in shape)
    relief = np.array([surface(row, columns) for row in rows], np.float32)
    return replace(shift, relief=relief, step=_STEP), len(mesh.points) - len(rim)
