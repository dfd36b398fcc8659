"""Timing that treats us and our peers alike."""

import statistics
import time

THREADS = 2


def median_seconds(contenders, repeats=5):
    """Wall time of each function after a warm-up. They take turns, so that drift affects all."""
    times = {name: [] for name in contenders}
    for turn in range(repeats + 1):
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            if turn:
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}
