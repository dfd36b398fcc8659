"""Correlation surfaces. Templates and windows are (rows, columns, channels), with NaN where masked."""

import math

import numpy as np

from geonorm_dask.core.compiling import kernel, summing_kernel

#: A position is scored only if this share of the template's pixels meets valid ones there.
LEAST_OVERLAP = 0.3


@summing_kernel
def correlate(template: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Pearson's coefficient over the pixels that both have, for each position of the template in the window."""
    height, width, channels = template.shape
    line, length = width * channels, template.size
    surface = np.full((window.shape[0] - height + 1, window.shape[1] - width + 1), np.nan, np.float32)
    first, first_valid = _centred(template)
    whole, whole_valid = _centred(window)
    # A band of the window as wide as the template makes each position one contiguous run.
    band, band_valid = np.empty(len(window) * line, np.float32), np.empty(len(window) * line, np.float32)
    least = max(LEAST_OVERLAP * first_valid.sum(), 8)
    for right in range(surface.shape[1]):
        for row in range(len(window)):
            source, target = np.uint64((row * window.shape[1] + right) * channels), np.uint64(row * line)
            for step in range(np.uint64(line)):
                band[target + step], band_valid[target + step] = whole[source + step], whole_valid[source + step]
        for down in range(surface.shape[0]):
            second, second_valid = band[down * line :], band_valid[down * line :]
            count = a = b = aa = bb = ab = np.float32(0)
            for k in range(length):
                one, other = first[k] * second_valid[k], second[k] * first_valid[k]
                count += first_valid[k] * second_valid[k]
                a, b, aa, bb, ab = a + one, b + other, aa + one * one, bb + other * other, ab + one * other
            spread_a, spread_b = aa - a * a / count, bb - b * b / count
            if count >= least:
                varied = spread_a > 1e-5 * aa and spread_b > 1e-5 * bb
                surface[down, right] = (ab - a * b / count) / math.sqrt(1.0 * spread_a * spread_b) if varied else 0.0
    return surface


@kernel
def _centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flat float32 values of zero mean and unit size, with 0 where missing; and 1 where not."""
    flat = values.ravel()
    total, count, largest = 0.0, 0, 0.0
    for value in flat:
        if math.isfinite(value):
            total, count = total + value, count + 1
    mean = total / max(count, 1)
    for value in flat:
        if math.isfinite(value):
            largest = max(largest, abs(value - mean))
    centred, valid = np.zeros(len(flat), np.float32), np.zeros(len(flat), np.float32)
    gain = 1 / largest if largest > 0 else 0.0
    for k, value in enumerate(flat):
        if math.isfinite(value):
            centred[k], valid[k] = (value - mean) * gain, 1.0
    return centred, valid


@kernel
def correlate_mask(mask: np.ndarray, window: np.ndarray) -> np.ndarray:
    """The correlation with a 2-D mask of 0, 1 and NaN (Egoshkin 2019, (8)).

    It needs only the mean brightness under each class and the variance under both. Running sums give
    those from the ends of the mask's runs, so the cost follows its outline and not its area.
    """
    height, width = mask.shape
    sums = _running_sums(window)
    runs = _runs(mask)
    least = max(LEAST_OVERLAP * (runs[:, 2] - runs[:, 1]).sum(), 8)
    surface = np.full((window.shape[0] - height + 1, window.shape[1] - width + 1), np.nan, np.float32)
    under = np.empty((2, 3))
    for down in range(surface.shape[0]):
        for right in range(surface.shape[1]):
            under[:] = 0
            for run in range(len(runs)):
                row, start, stop, kind = runs[run, 0] + down, runs[run, 1] + right, runs[run, 2] + right, runs[run, 3]
                for power in range(3):
                    under[kind, power] += sums[row, stop, power] - sums[row, start, power]
            zeros, ones = under[0, 0], under[1, 0]
            if zeros + ones >= least and min(zeros, ones) > 0:
                squares = (under[0, 2] + under[1, 2]) / (zeros + ones)
                variance = squares - ((under[0, 1] + under[1, 1]) / (zeros + ones)) ** 2
                contrast = (under[1, 1] / ones - under[0, 1] / zeros) * math.sqrt(ones * zeros) / (zeros + ones)
                surface[down, right] = contrast / math.sqrt(variance) if variance > 1e-9 * squares else 0.0
    return surface


@kernel
def _running_sums(window: np.ndarray) -> np.ndarray:
    """Along each row: the number of valid pixels, their sum, and the sum of their squares."""
    sums = np.zeros((window.shape[0], window.shape[1] + 1, 3))
    level = np.nan
    for row in range(window.shape[0]):
        for column in range(window.shape[1]):
            valid = math.isfinite(window[row, column])
            level = window[row, column] if valid and math.isnan(level) else level
            value = window[row, column] - level if valid else 0.0
            sums[row, column + 1, 0] = sums[row, column, 0] + valid
            sums[row, column + 1, 1] = sums[row, column, 1] + value
            sums[row, column + 1, 2] = sums[row, column, 2] + value * value
    return sums


@kernel
def _runs(mask: np.ndarray) -> np.ndarray:
    """Row, start, stop and class of each stretch of equal values."""
    runs, count = np.empty((mask.size, 4), np.int64), 0
    for row in range(mask.shape[0]):
        start = 0
        for column in range(1, mask.shape[1] + 1):
            if column == mask.shape[1] or mask[row, column] != mask[row, start]:
                if math.isfinite(mask[row, start]):
                    runs[count, 0], runs[count, 1], runs[count, 2] = row, start, column
                    runs[count, 3] = mask[row, start] > 0.5
                    count += 1
                start = column
    return runs[:count]
