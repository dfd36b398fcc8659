"""Timing that treats us and our peers alike."""

import contextlib
import os
import resource
import statistics
import time
from functools import partial

import psutil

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


def run_measured(command, cap=None, **variables):
    """The wall time of a command, and the peak of the resident memory of it and its children together.

    With a `cap`, a process fails if it allocates more bytes than that.
    """
    start, peak = time.perf_counter(), 0
    limit = cap and partial(resource.setrlimit, resource.RLIMIT_DATA, (int(cap), int(cap)))
    environment = {**os.environ, "DASK_NUM_WORKERS": str(THREADS), **variables}
    process = psutil.Popen([str(part) for part in command], env=environment, preexec_fn=limit)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(member.memory_info().rss for member in [process, *process.children(recursive=True)]))
        time.sleep(0.05)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, peak
