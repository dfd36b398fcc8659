"""One turn at a mosaic that several environments share: exchange_mosaic.py add|check|second-layout MOSAIC [SCENES]."""

import json
import sys
import warnings

import icechunk
import numpy as np
import rioxarray  # noqa: F401
import xarray as xr

import geonorm_dask as gn

SIDE = 100


def scene(number):
    """They lie far apart, so that none is registered."""
    values = np.random.RandomState(number).random((SIDE, SIDE)).astype("f4")
    centres = 10.0 * np.arange(SIDE) + 5
    coordinates = {"y": 5e6 - centres, "x": 5e5 + 50 * SIDE * number + centres}
    return xr.DataArray(values, coordinates, ("y", "x"), name="a").rio.write_crs("EPSG:32633")


def check(path, count):
    image = gn.open(path)
    assert len(json.loads(image.attrs["geonorm_scenes"])) == count
    for number in range(count):
        made = scene(number)
        np.testing.assert_allclose(image.sel(x=made.x, y=made.y, method="nearest"), made, atol=1e-6)


action, path = sys.argv[1:3]
warnings.simplefilter("ignore", gn.GeonormWarning)
if action == "second-layout":
    icechunk.set_logs_filter("off")
    repository = icechunk.Repository.open(icechunk.local_filesystem_storage(path))
    icechunk.upgrade_icechunk_repository(repository, dry_run=False)
else:
    count = int(sys.argv[3])
    if action == "add":
        gn.update_mosaic(path, scene(count - 1))
    check(path, count)
