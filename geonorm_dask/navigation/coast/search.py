"""The coarse search for the shorelines, in which all landmarks vote together.

By night no single landmark can be trusted over a wide search. So each keeps its whole correlation
surface, and every trial of three parameters is scored by the sum of what the landmarks say there.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from geonorm_dask.core.blocks import Window, cut
from geonorm_dask.core.compiling import kernel
from geonorm_dask.core.fitting import Values, derivatives
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.matching.features import block_means, gradients, saturated
from geonorm_dask.navigation.coast.chips import SIZE, gradient_surface, place
from geonorm_dask.navigation.coast.landmarks import landmarks_for
from geonorm_dask.navigation.model import NotFound, ViewModel, unknown
from geonorm_dask.navigation.overview import Overview

#: Degrees of yaw, and of the satellite's longitude and latitude, that are searched.
ANGLE_RANGE = 3.0
#: Pixels that are searched when there is no limb. If they are finer than 2 km, then as many of that size.
SHIFT_RANGE = 180

_MOST_LANDMARKS = 160
_SHORT_REACH = 17


class Vote(NamedTuple):
    """The best trial, and by how many standard deviations it stands above the rest."""

    values: Values
    factor: int
    prominence: float


def search_coasts(overview: Overview, model: ViewModel, values: Values, search: str) -> Vote:
    """Search yaw and the satellite's "position" if the disk is centred; else yaw and a shift, "near" or "far"."""
    view, centred = model.view(values), search == "position"
    # A sector's overview is finer than a search this wide needs.
    extra = max(min(min(overview.values.shape) // 200, int(400e-6 / min(view.pixel_angles) / overview.factors[0])), 1)
    factor = overview.factors[0] * extra
    reach = math.ceil(SHIFT_RANGE * np.clip(56e-6 / min(view.pixel_angles), 1, 2) / factor)
    reach = min(reach, 100) if search == "far" else _SHORT_REACH
    landmarks = landmarks_for(model.nominal_pointing, view, factor, 0 if centred else reach * factor, _MOST_LANDMARKS)
    slopes = _earth_gradients(overview, extra, model, values if centred else None)
    surfaces, used = [], []
    for index, placement in enumerate(place(landmarks, view, (factor, factor))):
        top, left = (corner // factor - 1 for corner in placement.corner)
        window = cut(slopes, Window(top - reach, top + SIZE + reach, left - reach, left + SIZE + reach))
        if window.ndim == 3 and np.isfinite(window).any():
            surfaces.append(_evidence(gradient_surface(placement, np.ascontiguousarray(np.moveaxis(window, 0, -1)))))
            used.append(index)
    if len(used) < 3:
        raise NotFound("the image shows too little shoreline")

    names = ("longitude_offset", "latitude", "yaw") if centred else ("roll", "pitch", "yaw")
    ground = landmarks.take(np.array(used)).ground
    moves = derivatives(lambda trial: model.pixels(trial, ground), values, {name: unknown(name) for name in names})
    # Without a limb, yaw turns the image about its own middle, not about the distant centre of the Earth.
    turn = np.zeros(2) if centred else np.linalg.solve(moves[..., :2].mean(axis=0), -moves[..., 2].mean(axis=0))
    moves[..., 2] += moves[..., :2] @ turn
    steps = 0.8 * factor / np.percentile(np.linalg.norm(moves, axis=1), 90, axis=0)
    counts = np.minimum(np.ceil(ANGLE_RANGE / steps), 16).astype(np.int64)
    counts[:2] = counts[:2] if centred else math.ceil(reach / 0.8)
    votes = _vote(np.array(surfaces), moves * steps / factor, counts)
    scores = (votes - votes.mean()) / (votes.std() + 1e-9)
    # Small errors are the likelier ones, which decides when the coasts are faint.
    away = np.abs(np.moveaxis(np.indices(votes.shape), 0, -1) / counts - 1).sum(axis=-1)
    place_of_best = np.unravel_index((scores - away).argmax(), votes.shape)
    best = (np.array(place_of_best) - counts) * steps
    best[:2] += turn * best[2]
    found = {name: values[name] + float(change) for name, change in zip(names, best, strict=True)}
    return Vote({**values, **found}, factor, float(scores[place_of_best]))


def _earth_gradients(overview: Overview, factor: int, model: ViewModel, values: Values | None) -> np.ndarray:
    """The gradients as two planes, without the limb if it is known where that is."""
    pixels = block_means(overview.values.astype(np.float32), factor, factor)
    if min(pixels.shape) < 8:
        raise NotFound("the image is too small")
    if values is not None:
        rows, columns = ((np.arange(0, size, 4) + 2) * factor * overview.factors[0] for size in pixels.shape)
        places = np.meshgrid(rows, columns, indexing="ij")
        earth = ndimage.binary_erosion(
            np.isfinite(model.view(values).to_crs(places[0], places[1], LONGITUDE_LATITUDE)[0]), border_value=1
        )
        pixels[~earth.repeat(4, 0).repeat(4, 1)[: pixels.shape[0], : pixels.shape[1]]] = np.nan
    return np.moveaxis(saturated(gradients(pixels)), -1, 0)


def _evidence(surface: np.ndarray) -> np.ndarray:
    """How surprising each position is, for either sign, with a mean of zero."""
    squares = surface**2
    if not np.nansum(squares) > 0:
        return np.zeros_like(surface)
    surprise = np.minimum(squares / np.nanmean(squares), 25)
    return np.asarray(np.nan_to_num(surprise - np.nanmean(surprise)))


@kernel
def _vote(surfaces: np.ndarray, moves: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`moves` are each landmark's (down, right) cells for one step of each of the three parameters."""
    votes = np.zeros((2 * counts[0] + 1, 2 * counts[1] + 1, 2 * counts[2] + 1), np.float32)
    size = surfaces.shape[1]
    for landmark in range(len(surfaces)):
        surface, down, right = surfaces[landmark], moves[landmark, 0], moves[landmark, 1]
        for i in range(votes.shape[0]):
            for j in range(votes.shape[1]):
                row = size / 2 + down[0] * (i - counts[0]) + down[1] * (j - counts[1]) - down[2] * counts[2]
                column = size / 2 + right[0] * (i - counts[0]) + right[1] * (j - counts[1]) - right[2] * counts[2]
                for k in range(votes.shape[2]):
                    y, x = row + k * down[2], column + k * right[2]
                    if 0 <= y < size and 0 <= x < size:
                        votes[i, j, k] += surface[int(y), int(x)]
    return votes
