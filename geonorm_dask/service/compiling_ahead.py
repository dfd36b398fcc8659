"""A second process that compiles the last kernels of the `normalize` chain while the first is busy with the others.

numba compiles one kernel at a time in a process. The two share only its disk cache, and neither waits for the other,
so if the second is late or fails, the first compiles for itself.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

import dask
import numpy as np
import xarray as xr

from geonorm_dask.core.compiling import on_compiling
from geonorm_dask.core.upstream.dask import CPU_COUNT
from geonorm_dask.matching.search import choose_peak
from geonorm_dask.matching.subpixel import MARGIN, refine
from geonorm_dask.matching.surfaces import correlate
from geonorm_dask.warping import warp


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """The process is started only if something has to be compiled, and does not outlive the block."""

    @cache
    def start() -> None:
        if CPU_COUNT > 1:
            with suppress(OSError):
                process = _second_process()
                stack.callback(process.wait)
                stack.callback(process.kill)

    with ExitStack() as stack, on_compiling(start):
        yield


def _second_process() -> "subprocess.Popen[bytes]":
    # It must import this copy of the package, since each copy has its own cache.
    environment, silent = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}, subprocess.DEVNULL
    command = [sys.executable, "-P", "-m", __name__]
    return subprocess.Popen(command, env=environment, stdin=silent, stdout=silent, stderr=silent)


def rehearse_matching() -> None:
    window = np.random.default_rng(0).random((40, 40, 2), np.float32)
    middle = window[MARGIN:-MARGIN, MARGIN:-MARGIN].copy()
    refine(window, middle)
    choose_peak(correlate(middle, window), 0.5, either_sign=True)


def rehearse_warping(dtype: str = "float32") -> None:
    axis = np.arange(16.0)
    image = xr.DataArray(np.ones((16, 16), dtype), {"y": axis[::-1], "x": axis}).rio.write_crs("EPSG:4326")
    warp(image, crs="EPSG:3857").compute()


if __name__ == "__main__":
    gc.disable()  # it has little but libraries and the compiler's objects to search
    with dask.config.set(scheduler=dask.get):
        # From the chain's end backwards, so that the two processes meet only once.
        rehearse_warping()
        rehearse_matching()
