"""The whole chain on a simulated 1.5 GB acquisition, file to file, beside a copy of it on the same cluster."""

import sys
import tempfile
from pathlib import Path

from benchmarks.timing import THREADS, run_measured

GEONORM = [sys.executable, "-m", "geonorm_dask"]
CLUSTER = ["--workers", THREADS, "--quiet", "--overwrite"]
FAULTS = "pointing,drift,noise,cloud,stripes,lost"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        raw, small, out = (Path(name) / part for part in ("raw.zarr", "small.zarr", "out.zarr"))
        run_measured([*GEONORM, "simulate", "-o", raw, "--faults", FAULTS, *CLUSTER])
        run_measured([*GEONORM, "simulate", "-o", small, "--faults", FAULTS, "--reduction", 4, *CLUSTER])
        run_measured([*GEONORM, "normalize", small, "-o", out, *CLUSTER])
        copy = min(run_measured([sys.executable, "-m", "benchmarks.copying", raw, out])[0] for _ in range(2))
        seconds, peak = run_measured([*GEONORM, "normalize", raw, "-o", out, *CLUSTER])
    print(f"copy {copy:.1f} s; chain {seconds:.1f} s, {seconds / copy:.1f}x, {peak / 1e9:.2f} GB in all")
