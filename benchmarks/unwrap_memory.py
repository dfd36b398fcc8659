"""An 8,192² phase from file to file."""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import geonorm_dask as gn
from benchmarks.chain_speed import GEONORM
from benchmarks.timing import run_measured
from tests.support.fringes import deformation, wrong_cycles


def mirrored(values):
    return da.tile(da.from_array(np.pad(np.asarray(values, "f4"), (0, 1024), "symmetric"), 1024), (4, 4))


if __name__ == "__main__":
    phase, given, truth = deformation(1024)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, image in (("phase", phase), ("coherence", given["coherence"])):
            gn.save(xr.DataArray(mirrored(image), name=label), folder / f"{label}.zarr")
        flags = "--coherence", folder / "coherence.zarr", "-o", folder / "out.zarr", "--quiet"
        seconds, peak = run_measured([*GEONORM, "unwrap", folder / "phase.zarr", *flags])
        sample = gn.open(folder / "out.zarr")[::4, ::4].values
    wrong = wrong_cycles(sample, mirrored(truth["phase"])[::4, ::4].compute())
    print(f"{seconds:.0f} s, {peak / 1e9:.2f} GB, wrong cycles {wrong:.2%}")
