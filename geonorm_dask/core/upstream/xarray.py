"""Whether xarray has loaded a variable, and the lock under which it enters the netCDF library."""

import inspect
import threading
from contextlib import AbstractContextManager, suppress
from functools import cache

import xarray as xr

from geonorm_dask.core.errors import warn
from geonorm_dask.core.upstream import find

_finding = threading.Lock()


def is_loaded(variable: xr.Variable) -> bool:
    """False where xarray does not tell: the pixels are then taken through Dask, which is right for both."""
    return variable.chunks is None and getattr(variable, "_in_memory", False) is True


def netcdf_lock() -> AbstractContextManager[object]:
    """The HDF5 library is not thread-safe, even between files, so we must take turns with xarray's readers."""
    with _finding:
        return _netcdf_lock()


@cache
def _netcdf_lock() -> AbstractContextManager[object]:
    if lock := find("NETCDF4_PYTHON_LOCK", "xarray.backends.netCDF4_"):
        return lock
    with suppress(AttributeError, KeyError):
        if hasattr(lock := inspect.signature(xr.backends.NetCDF4DataStore).parameters["lock"].default, "__enter__"):
            return lock
    warn(
        f"xarray {xr.__version__} does not share its netCDF lock, so saving netCDF while threads read netCDF may "
        "crash. Load the image first, or save it as Zarr."
    )
    return threading.Lock()
