"""The one numba policy.

Kernels are serial and release the GIL. Dask supplies the parallelism, and numba's own threading
layer can abort a process that enters it from several threads.
"""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeVar, cast

import numba
import numpy as np

from geonorm_dask.core.upstream.numba import accepted, cache_on_disk, intrinsic, watch_compiler

Function = TypeVar("Function", bound=Callable[..., object])

# Fusing a multiply with an add is the only liberty: the other fast-math flags assume that there is
# no NaN, or reorder sums, which would let the result depend on the chunking.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, **accepted(no_cfunc_wrapper=True)}
_HELPER_OPTIONS = _OPTIONS | accepted(_nrt=False, no_cpython_wrapper=True)

#: In a kernel, a number as a variable. numba compiles a helper once more for each literal that may be passed to it.
variable = cast(Callable[[int], int], np.int64)

#: The topic under which a cluster's workers tell their clients that they are compiling.
COMPILING = "geonorm-compiling"
_observers: list[Callable[[], None]] = []
_afterwards = ExitStack()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    return _cached(numba.njit(**_OPTIONS)(function))


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, and so vectorised. Their lengths must not depend on the chunking."""
    return _cached(numba.njit(**{**_OPTIONS, "fastmath": {"contract", "reassoc"}})(function))


def _cached(dispatcher: Function) -> Function:
    cache_on_disk(dispatcher)
    return dispatcher


def inlined(function: Function) -> Function:
    """A helper that is called so often, with so many arrays, that the call would cost more than its work."""
    return cast(Function, numba.njit(**_HELPER_OPTIONS, **accepted(forceinline=True))(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It may neither allocate nor return an array.

    That spares the atomic reference counting of its arguments, which would dominate a per-pixel call.
    """
    return cast(Function, numba.njit(**_HELPER_OPTIONS)(function))


def generated(plain: Callable[..., None]) -> Callable[[Callable[..., object]], Callable[..., None]]:
    """Make an intrinsic of a definition. Where numba has none for us, `plain` does the same in ordinary code."""
    return lambda definition: intrinsic(definition) if intrinsic else inlined(plain)


@contextmanager
def on_compiling(observer: Callable[[], None]) -> Iterator[None]:
    """Call `observer` whenever this process finds a kernel in no cache, and starts to compile it."""
    _observers.append(observer)
    try:
        yield
    finally:
        _observers.remove(observer)


def _begin() -> None:
    # The compiler makes so many small objects that searching them for garbage takes an eighth of its time.
    if gc.isenabled():
        gc.disable()
        _afterwards.callback(gc.enable)
    for observer in list(_observers):
        observer()
    if get_worker := getattr(sys.modules.get("distributed"), "get_worker", None):
        with suppress(ValueError):  # this is no worker
            get_worker().log_event(COMPILING, {})


watch_compiler(_begin, _afterwards.close)
