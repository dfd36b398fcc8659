"""Nodata filled in, for steps that cannot pass over it."""

import numpy as np
from scipy import ndimage


def nearest_filled(values: np.ndarray) -> np.ndarray:
    """Each void takes the nearest finite value, or zero if there is none."""
    if not (void := ~np.isfinite(values)).any() or void.all():
        return np.nan_to_num(values, posinf=0, neginf=0)
    return np.asarray(values[tuple(ndimage.distance_transform_edt(void, return_distances=False, return_indices=True))])
