"""Matching two images at a list of points, over Dask blocks."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geonorm_dask.core.blocks import Window, measure_patches
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import decoded, lazy_pixels
from geonorm_dask.matching.search import Match, choose_peak, refined
from geonorm_dask.matching.subpixel import MARGIN
from geonorm_dask.matching.surfaces import correlate

# Templates pass through the calling process, this many at a time.
_POINTS_AT_ONCE = 4096


def match_points(
    reference: xr.DataArray,
    moving: xr.DataArray,
    points: ArrayLike,
    *,
    size: int = 32,
    search: int = 8,
    least_score: float = 0.5,
    either_sign: bool = False,
) -> xr.Dataset:
    """Find where points of one image lie in another. This computes, and reads only the blocks near them.

    Parameters
    ----------
    reference, moving
        Two-dimensional images. NaN is left out, so mask with `where`.
    points
        Whole-pixel (row, column) pairs in `reference`.
    size, search
        The side of the template, and how far to look for it, in pixels.
    least_score
        The weakest correlation that is accepted.
    either_sign
        Whether reversed contrast counts as a match.

    Returns
    -------
    A table along `point`: `shift` (down and right, from `reference` to `moving`), its 2 x 2
    `covariance`, the correlation `score`, and the `reason`, which is "accepted" or why not.
    """
    if reference.ndim != 2 or moving.ndim != 2:
        raise GeonormError("Matching takes two-dimensional images. Select one band of each.")
    if size < 8 or search < 1:
        raise GeonormError(f"A template needs 8 pixels and a search 1, not {size} and {search}.")
    corners = np.rint(points).astype(int).reshape(-1, 2) - size // 2
    first, second = lazy_pixels(decoded(reference)), lazy_pixels(decoded(moving))
    matches: list[Match] = []
    for start in range(0, len(corners), _POINTS_AT_ONCE):
        group = corners[start : start + _POINTS_AT_ONCE].tolist()
        jobs = [(_around(corner, size, MARGIN), None) for corner in group]
        templates = measure_patches("templates", first, _as_channels, jobs)
        pairs = zip(group, templates, strict=True)
        searches = [(_around(corner, size, search), (template, least_score, either_sign)) for corner, template in pairs]
        matches += measure_patches("match", second, _match, searches)
    return xr.Dataset(
        {
            "shift": (("point", "axis"), np.reshape([match.shift for match in matches], (-1, 2))),
            "covariance": (
                ("point", "axis", "other_axis"),
                np.reshape([match.covariance for match in matches], (-1, 2, 2)),
            ),
            "score": ("point", [match.score for match in matches]),
            "reason": ("point", np.array([match.reason.value for match in matches], str)),
        },
        {"row": ("point", corners[:, 0] + size // 2), "column": ("point", corners[:, 1] + size // 2)},
    )


def _around(corner: list[int], size: int, margin: int) -> Window:
    return Window(corner[0] - margin, corner[0] + size + margin, corner[1] - margin, corner[1] + size + margin)


def _as_channels(pixels: np.ndarray, _: None) -> np.ndarray:
    return np.array(pixels[..., None], np.float32, order="C")


def _match(pixels: np.ndarray, job: tuple[np.ndarray, float, bool]) -> Match:
    template, least_score, either_sign = job
    window = _as_channels(pixels, None)
    surface = correlate(np.ascontiguousarray(template[MARGIN:-MARGIN, MARGIN:-MARGIN]), window)
    return refined(choose_peak(surface, least_score, either_sign), template, window)
