"""Inputs near the limits of size, in processes that may not allocate more than a cap."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.chain_speed import GEONORM
from benchmarks.timing import run_measured
from tests.support.grids import sparse

READ_TABLE = """
import sys
from geonorm_dask.io.tables.table import columns, moments, read_table
table = read_table(sys.argv[1], "table")
assert len(moments(table)) == len(columns(table, ("wx", "wy", "wz"), "deg/s"))
"""


def gyros(path, count):
    times = np.datetime_as_string(np.datetime64("2024-01-01") + np.arange(count) * np.timedelta64(50, "ms"), "us")
    rates = np.random.default_rng(0).normal(0, 0.01, (count, 3))
    with path.open("w") as file:
        file.write("time,wx,wy,wz\n")
        file.writelines(f"{time}Z,{x:.14f},{y:.14f},{z:.14f}\n" for time, (x, y, z) in zip(times, rates, strict=True))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        image, table, out = (Path(name) / part for part in ("huge.tif", "gyros.csv", "out"))
        sparse(image, 140_000)
        gyros(table, 3_000_000)
        trials = {
            "140,000 squared to a preview": (2e9, [*GEONORM, "preview", image, "-o", f"{out}.png", "--quiet"]),
            "140,000 squared to 2,000": (
                2e9,
                [
                    *GEONORM,
                    "warp",
                    image,
                    "--resolution",
                    0.04,
                    "--resampling",
                    "average",
                    "-o",
                    f"{out}.tif",
                    "--quiet",
                ],
            ),
            f"A table of {table.stat().st_size / 1e6:.0f} MB": (4e9, [sys.executable, "-c", READ_TABLE, table]),
        }
        for label, (cap, command) in trials.items():
            seconds, peak = run_measured(command, cap, OPENBLAS_NUM_THREADS="1")
            print(f"{label}, under {cap / 1e9:g} GB: {seconds:.0f} s, {peak / 1e9:.2f} GB")
