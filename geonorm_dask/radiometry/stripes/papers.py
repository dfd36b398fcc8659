"""The five methods of Gektin et al. 2011, which compare each line with those in an aperture around it.

Each is evaluated at knots that are anchored to the image, half an aperture apart, and smoothly between them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from geonorm_dask.core.blocks import Window, measure_windows
from geonorm_dask.core.compiling import kernel, summing_kernel
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.splines import knot_count
from geonorm_dask.radiometry.stripes.repairing import Repairs, blanked
from geonorm_dask.radiometry.stripes.responses import Response

METHODS = ("polynomial-gain", "polynomial-offset", "aperture-gain", "aperture-offset", "adaptive")

_QUANTILES = 31
# The adaptive method's wide aperture, in narrow ones.
_WIDER = 3
_LEAST_SAMPLES = 8
_POLYNOMIAL_SPACING = 32
_GAIN_LIMITS = 0.5, 2.0


class Aperture(NamedTuple):
    """The paper's S and V: how many lines and samples it reaches on each side."""

    lines: int
    samples: int


def by_paper(pixels: da.Array, response: Response, method: str, aperture: Aperture, degree: int) -> Response:
    """Computes, in a pass of its own."""
    samples = pixels.shape[response.direction == "rows"]
    in_gain = method.endswith("gain")
    if method.startswith("polynomial"):
        spacing = min(_POLYNOMIAL_SPACING, max(samples // 64, 1))
        sums = _measure(pixels, response, _polynomial_sums, aperture.lines, 0, (aperture, samples, degree, in_gain))
        values = _polynomials(np.sum(sums, axis=0), (np.arange(knot_count(samples, spacing)) - 1) * spacing, samples)
    else:
        spacing, reach = aperture.samples, aperture.lines * (_WIDER if method == "adaptive" else 1)
        values = np.concatenate(_measure(pixels, response, _at_knots, reach, spacing, (aperture, method)), axis=1)
        values = _blend(values) if method == "adaptive" else values
        values = np.pad(values, ((0, 0), (1, knot_count(samples, spacing) - 1 - values.shape[1])), "edge")
    # The paper's factor and addend mend the image, and knots hold its error.
    knots = 1 / np.clip(1 + values, *_GAIN_LIMITS) - 1 if in_gain else -values
    return replace(response, knots=knots.astype(np.float32), spacing=float(spacing), in_gain=in_gain)


class _Measuring(NamedTuple):
    """`own` and `outer` count in lines and samples, and `options` go to `measure` after them."""

    measure: Callable[..., np.ndarray]
    own: Window
    outer: Window
    turned: bool
    held: tuple[float, ...]
    repairs: Repairs
    options: tuple[object, ...]


def _measure(
    pixels: da.Array,
    response: Response,
    measure: Callable[..., np.ndarray],
    lines: int,
    samples: int,
    options: tuple[object, ...],
) -> list[np.ndarray]:
    """For each stretch of samples, the results of all lines."""
    turned = response.direction == "columns"
    (count, length), repairs = pixels.shape[:: -1 if turned else 1], Repairs.of(response.defects, None)
    tops, jobs = range(0, count, BLOCK_SIDE), []
    for left in range(0, length, BLOCK_SIDE):
        for top in tops:
            own = Window(top, min(top + BLOCK_SIDE, count), left, min(left + BLOCK_SIDE, length))
            outer = Window(own.top - lines, own.bottom + lines, own.left - samples, own.right + samples)
            window = outer.transposed if turned else outer
            jobs.append(
                (window, _Measuring(measure, own, outer, turned, response.held, repairs.near(window, 0), options))
            )
    results = measure_windows("aperture", pixels, _measure_tile, jobs)
    return [np.concatenate(results[first : first + len(tops)]) for first in range(0, len(results), len(tops))]


def _measure_tile(pixels: np.ndarray, window: Window, job: _Measuring) -> np.ndarray:
    measure, own, outer, turned, held, repairs, options = job
    values = blanked(pixels.astype(np.float32), window, repairs)
    values[np.isin(values, np.array(held, np.float32)) | np.isinf(values)] = np.nan
    return np.asarray(measure(np.ascontiguousarray(values.T) if turned else values, own, outer, *options))


def _polynomial_sums(
    lines: np.ndarray, own: Window, _: Window, aperture: Aperture, samples: int, degree: int, in_gain: bool
) -> np.ndarray:
    """Each line's normal equations, with the right side as their last column."""
    weights, misses = _misses(lines, aperture.lines, in_gain)
    basis = np.polynomial.legendre.legvander(2 * np.arange(own.left, own.right) / samples - 1, degree)
    normal = (weights @ (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)).reshape(
        -1, degree + 1, degree + 1
    )
    return np.concatenate([normal, (misses @ basis)[..., None]], axis=2)


@kernel
def _misses(lines: np.ndarray, reach: int, in_gain: bool) -> tuple[np.ndarray, np.ndarray]:
    count, length = len(lines) - 2 * reach, lines.shape[1]
    weights, misses, totals, known = (
        np.zeros((count, length)),
        np.zeros((count, length)),
        np.zeros(length),
        np.zeros(length),
    )
    for line in range(len(lines)):
        for m in range(length):
            if lines[line, m] == lines[line, m]:
                totals[m], known[m] = totals[m] + lines[line, m], known[m] + 1
            if line >= 2 * reach:
                value, leaving = lines[line - reach, m], lines[line - 2 * reach, m]
                if value == value:
                    slope = np.float64(value) if in_gain else 1.0
                    weights[line - 2 * reach, m] = known[m] * slope * slope
                    misses[line - 2 * reach, m] = (totals[m] - known[m] * value) * slope
                if leaving == leaving:
                    totals[m], known[m] = totals[m] - leaving, known[m] - 1
    return weights, misses


def _polynomials(sums: np.ndarray, places: np.ndarray, samples: int) -> np.ndarray:
    normal, right = sums[..., :-1], sums[..., -1:]
    # A line that is mostly nodata cannot support a high degree.
    ridge = (1e-6 * normal[:, :1, :1] + 1e-30) * np.eye(normal.shape[1])
    basis = np.polynomial.legendre.legvander(2 * places / samples - 1, normal.shape[1] - 1)
    return np.asarray(np.linalg.solve(normal + ridge, right)[..., 0] @ basis.T)


def _at_knots(lines: np.ndarray, own: Window, outer: Window, aperture: Aperture, method: str) -> np.ndarray:
    margin, half, results = own.top - outer.top, aperture.samples, []
    for middle in range(-(-own.left // half) * half - outer.left, own.right - outer.left, half):
        part = lines[:, middle - half : middle + half + 1]
        if method == "aperture-gain":
            results.append(_gains(_moments(part)[1], margin))
            continue
        quantiles = _quantiles(np.sort(part, axis=1))
        found = _offsets(quantiles, margin, aperture.lines)
        if method == "adaptive":
            variance = _moments(part)[0][margin : len(part) - margin]
            found = np.stack([found, _offsets(quantiles, margin, margin), np.nan_to_num(variance)], axis=1)
        results.append(found)
    return np.stack(results, axis=1) if results else np.zeros((own.shape[0], 0, 3)[: 2 + (method == "adaptive")])


def _blend(values: np.ndarray) -> np.ndarray:
    narrow, wide, variance = np.moveaxis(values, 2, 0)
    share = variance / max(variance.max(), 1e-30)
    return np.asarray(share * narrow + (1 - share) * wide)


@summing_kernel
def _moments(lines: np.ndarray) -> np.ndarray:
    """Each line's variance, and its autocovariance at one sample, to which white noise adds nothing."""
    out = np.full((2, len(lines)), np.nan)
    for line in range(len(lines)):
        count = first = second = squares = products = 0.0
        for m in range(lines.shape[1] - 1):
            a, b = np.float64(lines[line, m]), np.float64(lines[line, m + 1])
            if a + b == a + b:
                count, first, second, squares, products = (
                    count + 1,
                    first + a,
                    second + b,
                    squares + a * a,
                    products + a * b,
                )
        if count >= _LEAST_SAMPLES:
            out[0, line] = squares / count - (first / count) ** 2
            out[1, line] = products / count - first * second / count**2
    return out


@kernel
def _gains(covariances: np.ndarray, reach: int) -> np.ndarray:
    """Formula (19), less one."""
    out = np.zeros(len(covariances) - 2 * reach)
    for line in range(len(out)):
        around = covariances[line : line + 2 * reach + 1]
        if around[reach] > 0:
            out[line] = np.sqrt(around[around > 0] / around[reach]).mean() - 1
    return out


@kernel
def _quantiles(ordered: np.ndarray) -> np.ndarray:
    out = np.full((len(ordered), _QUANTILES), np.nan, np.float32)
    for line in range(len(ordered)):
        count = np.searchsorted(ordered[line], np.float32(np.inf))
        for p in range(_QUANTILES if count >= _LEAST_SAMPLES else 0):
            out[line, p] = ordered[line, int((p + 0.5) / _QUANTILES * count)]
    return out


@kernel
def _offsets(quantiles: np.ndarray, margin: int, reach: int) -> np.ndarray:
    """The median gap between a line's quantiles and the aperture's, whose pool stays sorted as it slides."""
    out, gaps, size = np.zeros(len(quantiles) - 2 * margin), np.empty(_QUANTILES), 0
    pool = np.empty((2 * reach + 2) * _QUANTILES, np.float32)
    for line in range(-2 * reach, len(out)):
        entering = quantiles[margin + line + reach]
        if entering[0] == entering[0]:
            old = size - 1
            for new in range(_QUANTILES - 1, -1, -1):
                while old >= 0 and pool[old] > entering[new]:
                    pool[old + new + 1], old = pool[old], old - 1
                pool[old + new + 1] = entering[new]
            size += _QUANTILES
        if line < 0:
            continue
        own, leaving = quantiles[margin + line], quantiles[margin + line - reach]
        if own[0] == own[0]:
            for p in range(_QUANTILES):
                gaps[p] = pool[int((p + 0.5) / _QUANTILES * size)] - own[p]
            out[line] = np.median(gaps)
        if leaving[0] == leaving[0]:
            gone = 0
            for index in range(size):
                if gone < _QUANTILES and pool[index] == leaving[gone]:
                    gone += 1
                else:
                    pool[index - gone] = pool[index]
            size -= _QUANTILES
    return out
