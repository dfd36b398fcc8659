"""Whether the steps from line to line repeat, and after how many lines."""

import numpy as np

from geonorm_dask.radiometry.stripes.comparisons import Comparisons

_LEAST_SCANS = 3
_ALWAYS_TRIED, _MORE_TRIED = 48, 12


def find_period(pairs: Comparisons, given: int | None) -> int | None:
    """The period that explains the steps best, if any explains more than chance would. A given one is only tested."""
    steps, weights = pairs.means()
    usable = (weights > 0) & (pairs.ends[:, 1] == pairs.ends[:, 0] + 1)
    lines, steps, weights = pairs.ends[usable, 0], steps[usable], weights[usable]
    if len(lines) < 2 * _LEAST_SCANS:
        return None
    # Weights are levelled, or the few lines in space would decide alone.
    weights = np.minimum(weights, np.median(weights))
    steps = steps - np.average(steps, weights=weights)
    limit = 2 * np.quantile(np.abs(steps), 0.99)
    steps = steps.clip(-limit, limit)
    longest = (lines.max() + 2) // _LEAST_SCANS
    tried = [given] if given else _candidates(lines, steps * np.sqrt(weights), longest)
    # Searching needs stronger evidence than confirming.
    cost = 3.0 if given else 1.2 * np.log(len(lines))
    scores = {size: _evidence(lines % size, steps, weights) - cost * size for size in tried if 2 <= size <= longest}
    best = max(scores, key=lambda size: scores[size], default=None)
    return best if best and scores[best] > 0 else None


def _candidates(lines: np.ndarray, steps: np.ndarray, longest: int) -> list[int]:
    series = np.bincount(lines, steps)
    likeness = np.fft.irfft(np.abs(np.fft.rfft(series, 2 * len(series))) ** 2)[: longest + 1]
    return sorted({*range(2, _ALWAYS_TRIED + 1), *np.argsort(likeness)[-_MORE_TRIED:].tolist()})


def _evidence(phases: np.ndarray, steps: np.ndarray, weights: np.ndarray) -> float:
    """Twice the gain in log-likelihood from giving each phase a mean of its own."""
    total = float(weights @ steps**2)
    explained = np.sum(np.bincount(phases, weights * steps) ** 2 / np.maximum(np.bincount(phases, weights), 1e-300))
    return float(-len(steps) * np.log(max(1 - explained / total, 1e-6))) if total > 0 else 0.0
