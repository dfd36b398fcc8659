"""The engine with mappings that are not map projections."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from geonorm_dask.geometry.mapping import Chain, Mapping
from geonorm_dask.warping.engines.smooth import Warp
from geonorm_dask.warping.kernels.filters import BILINEAR
from tests.support.grids import noise, ramps


@dataclass(frozen=True)
class Shift(Mapping):
    rows: float

    def locate(self, rows, columns):
        return rows + self.rows, columns


@dataclass(frozen=True)
class Relief(Mapping):
    """Parallax that changes from pixel to pixel."""

    spacing = 1

    def locate(self, rows, columns):
        return rows + 10, columns + 10 + 0.2 * np.sin(rows * 2.1) * np.cos(columns * 1.3)


@dataclass(frozen=True, eq=False)
class Displacement(Mapping):
    shifts: np.ndarray
    step: int
    spacing = 10

    def locate(self, rows, columns):
        where = np.stack([rows, columns]) / self.step
        down, right = (map_coordinates(part, where, np.float64, order=1, mode="nearest") for part in self.shifts)
        return rows + down, columns + right


def apply(mapping, pixels, shape, chunks=None):
    return np.asarray(Warp(mapping, pixels.shape[-2:], shape, chunks).apply(pixels, BILINEAR))


def test_relief_is_evaluated_at_every_pixel():
    values = noise((100, 100))
    expected = map_coordinates(values, Relief().locate(*ramps((80, 80))), order=1)
    np.testing.assert_allclose(apply(Relief(), values, (80, 80)), expected, atol=1e-4)


def test_a_displacement_field_composes_into_one_resampling():
    shifts = np.random.default_rng(0).normal(0, 0.6, (2, 21, 21))
    chain = Chain(Displacement(shifts, 20), Shift(30.5))
    rows, columns = ramps((400, 400))
    expected = np.stack([map_coordinates(part, [rows / 20, columns / 20], order=1) for part in shifts])
    found = apply(chain, ramps((460, 460)), (400, 400))
    assert np.abs(found - expected - [rows + 30.5, columns])[:, :, 4:].max() < 0.03
