"""Fusing one tile. `places` is where each row of it lies in each image, as (image, row or column, row, segment)."""

from typing import Any, NamedTuple

import numpy as np

from geonorm_dask.core.compiling import kernel
from geonorm_dask.restoration.weights import REACH, Covariance, weights_for

#: Columns that share their weights.
SEGMENT = 16

_STEPS = 256


class Recipe(NamedTuple):
    method: str
    factor: int
    covariance: Covariance


def taps(rows: np.ndarray, heights: list[int], reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Each image's first row around places of (image, ...), and how far each tap lies below them, or NaN."""
    rows = np.round(np.nan_to_num(rows, nan=-1e6) * _STEPS) / _STEPS
    first = np.floor(rows).astype(np.int64) - reach + 1
    lines = first[..., None] + np.arange(2 * reach)
    inside = (lines >= 0) & (lines < np.reshape(heights, (-1,) + (1,) * rows.ndim))
    return first, np.where(inside, lines - rows[..., None], np.nan)


def interleave(images: list[np.ndarray], places: np.ndarray, width: int, recipe: Recipe) -> np.ndarray:
    heights, reach = [len(image) for image in images], REACH[recipe.method]
    # Most rows repeat a few patterns of offsets, so weights are found once for each.
    rows = np.nan_to_num(places[:, 0], nan=-1e6).reshape(len(images), -1)
    inner = (rows >= reach) & (rows < np.reshape(heights, (-1, 1)) - reach - 1)
    codes = np.where(
        inner,
        np.rint(rows * _STEPS) % _STEPS - 10 * _STEPS,
        np.rint(rows.clip(-reach - 1, max(heights) + reach) * _STEPS) + 20 * _STEPS,
    )
    _, examples, kinds = np.unique(
        np.ascontiguousarray(codes.T).view(f"V{8 * len(images)}")[:, 0], return_index=True, return_inverse=True
    )
    apart = taps(rows[:, examples], heights, reach)[1].swapaxes(0, 1)
    weights = np.array([weights_for(recipe.method, pattern, recipe.factor, recipe.covariance) for pattern in apart])
    sums = np.zeros((4, places.shape[2], width))
    for number, image in enumerate(images):
        first = np.floor(np.rint(rows[number] * _STEPS) / _STEPS).astype(np.int64).reshape(places.shape[2:]) - reach + 1
        tables = np.ascontiguousarray(weights[:, number]), np.ascontiguousarray(apart[:, number])
        _add(
            np.ascontiguousarray(image),
            first,
            np.nan_to_num(places[number, 1], nan=-1e6),
            kinds.reshape(first.shape),
            *tables,
            sums,
        )
    exact, weight, rough, nearness = sums
    # Beside nodata the weights no longer add up, and a plain mean of the nearest takes over.
    plain = np.divide(rough, nearness, out=np.full_like(rough, np.nan), where=nearness > 0.3)
    return np.asarray(
        np.where(np.isfinite(exact) & (np.abs(weight - 1) < 1e-6) & (nearness > 0.3), exact, plain), images[0].dtype
    )


@kernel
def _add(
    image: np.ndarray,
    first: np.ndarray,
    columns: np.ndarray,
    kinds: np.ndarray,
    weights: np.ndarray,
    apart: np.ndarray,
    sums: Any,
) -> None:
    """Along its line each image is sampled by cubic convolution."""
    last, segments = image.shape[1] - 1, columns.shape[1]
    for row in range(sums.shape[1]):
        for m in range(sums.shape[2]):
            segment = m // SEGMENT
            other = segment + 1 if segment + 1 < segments else max(segment - 1, 0)
            slope = (
                (columns[row, other] - columns[row, segment]) / (SEGMENT * (other - segment))
                if other != segment
                else 1.0
            )
            place = columns[row, segment] + slope * (m - segment * SEGMENT - (SEGMENT - 1) / 2)
            if not -0.501 <= place <= last + 0.501:
                continue
            left = int(np.floor(place + 1e-4))
            t, kind = place - left, kinds[row, segment]
            a, b, c, d = min(max(left - 1, 0), last), min(max(left, 0), last), min(left + 1, last), min(left + 2, last)
            for tap in range(weights.shape[1]):
                if apart[kind, tap] == apart[kind, tap]:
                    line = image[first[row, segment] + tap]
                    value = np.float64(line[b])
                    if t > 1e-4:
                        bend = (
                            2 * line[a]
                            - 5 * value
                            + 4 * line[c]
                            - line[d]
                            + t * (3 * (value - line[c]) + line[d] - line[a])
                        )
                        value += 0.5 * t * (line[c] - line[a] + t * bend)
                    sums[0, row, m] += weights[kind, tap] * value
                    sums[1, row, m] += weights[kind, tap]
                    value = value if abs(value) < np.inf else line[b if t < 0.5 else c]
                    if abs(apart[kind, tap]) < 1 and abs(value) < np.inf:
                        sums[2, row, m] += (1 - abs(apart[kind, tap])) * value
                        sums[3, row, m] += 1 - abs(apart[kind, tap])
