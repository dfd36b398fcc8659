"""A real 4096 x 4096 image with injected stripes, from memory to memory, beside algotom's most accurate settings."""

import dask
import numba
import numpy as np
import rasterio
import xarray as xr
from algotom.prep import removal

import geonorm_dask as gn
from benchmarks.timing import THREADS, median_seconds
from tests.support.real import DATA
from tests.support.stripes import drifting_columns, error, fixed_columns

# Those that won a case in destripe_accuracy.
PEERS = {
    "normalization": lambda image: removal.remove_stripe_based_normalization(image, 4, 1, sort=True),
    "fitting": lambda image: removal.remove_stripe_based_fitting(image, 1, 60),
    "filtering": lambda image: removal.remove_stripe_based_filtering(image, 3, 31),
}


def compare(clean, spoil):
    spoiled = spoil(clean)
    contenders = {name: lambda remove=remove: remove(spoiled.copy()) for name, remove in PEERS.items()}
    contenders["geonorm"] = lambda: gn.destripe(xr.DataArray(spoiled)).values
    seconds = median_seconds(contenders, repeats=3)
    for name, run in contenders.items():
        ratio = seconds[name] / seconds["geonorm"]
        print(f"{spoil.__name__}, {name}: {seconds[name]:.2f} s, {ratio:.1f}x, error {error(run(), clean):.2f}%")


if __name__ == "__main__":
    dask.config.set(num_workers=THREADS)
    numba.set_num_threads(THREADS)
    with rasterio.open(next(DATA.glob("disks/GOES17*"))) as file:
        image = file.read(1)[664:4760, 664:4760].astype(np.float32)
    compare(image, fixed_columns)
    compare(image, drifting_columns)
