"""The vector loops, against the scalar one and against their own machine code."""

import re

import numba
import numpy as np
import pytest

from geonorm_dask.core.blocks import Window
from geonorm_dask.warping.kernels import filters, sampling, taps


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("method", [filters.BILINEAR, filters.CUBIC])
def test_a_pixel_has_the_same_bits_in_any_lane_and_a_plane_is_reproduced(method, dtype):
    random = np.random.default_rng(0)
    rows, columns = random.uniform(2, 27, (2, 1, 53))
    pixels, window = random.random((30, 30)).astype(dtype), Window(0, 30, 0, 30)

    def sample(values, first=0):
        return sampling.resample_at(
            values, window, rows[:, first:].copy(), columns[:, first:].copy(), (1.0, 1.0), method
        )

    for first in range(1, 53, 5):
        np.testing.assert_array_equal(sample(pixels, first), sample(pixels)[:, first:])
    plane = np.add.outer(np.arange(30) * 2, np.arange(30)).astype(dtype)
    np.testing.assert_allclose(sample(plane), 2 * rows + columns, atol=1e-4)


def test_the_inner_loops_are_vectorised():
    @numba.njit
    def row(pixels, offsets, fractions, terms, method, values):
        taps.address_row((terms, terms), (0, 0), (9, 9), 10, len(values), offsets, fractions)
        return taps.fast_row(pixels, (0, 0, 10, 10, 10, 0), offsets, fractions, 0, method, values, 0)

    values = np.empty(16, "f4")
    assert row(np.ones(100, "f4"), np.empty(16, "u4"), np.empty((2, 16), "f4"), (np.float32(1),) * 5, 1, values)
    widths = set(re.findall(r"llvm\.fmuladd\.v(\d+)f32", row.inspect_llvm(row.signatures[0])))
    assert {"16", "32", "64"} <= widths
