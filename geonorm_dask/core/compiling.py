"""The one numba policy.

Kernels are serial and release the GIL. Dask supplies the parallelism, and numba's own threading
layer can abort a process that enters it from several threads.
"""

import contextlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

Function = TypeVar("Function", bound=Callable[..., Any])

# Fusing a multiply with an add is the only liberty: the other fast-math flags assume that there is
# no NaN, or reorder sums, which would let the result depend on the chunking.
_OPTIONS: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy", "fastmath": {"contract"}}
_CACHE_TROUBLE = (OSError, EOFError, pickle.UnpicklingError)


class _LockedCache(FunctionCache):
    """numba's disk cache, made safe for workers that start together.

    numba numbers its data files from an index that it rewrites without a lock, so two processes can
    file different signatures under one number. A cache that cannot be used only costs a compilation.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # numba watches only the kernel's own file, and would miss a change to a helper from another.
        others = sorted(_helper_files(function, set()) - {function.__code__.co_filename})
        self._cache_file._source_stamp = self._cache_file._source_stamp, [Path(name).stat().st_mtime for name in others]

    def _lock(self) -> FileLock:
        return FileLock(Path(self.cache_path) / "geonorm.lock", timeout=30)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(*_CACHE_TROUBLE), self._lock():
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(*_CACHE_TROUBLE), self._lock():
            super().save_overload(sig, data)


def _helper_files(function: Any, seen: set[str]) -> set[str]:
    """The files of the compiled functions that a function's module has imported, and of those that theirs have."""
    for value in list(function.__globals__.values()):
        if isinstance(value, Dispatcher) and value.py_func.__code__.co_filename not in seen:
            seen.add(value.py_func.__code__.co_filename)
            _helper_files(value.py_func, seen)
    return seen


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    return _cached(function, numba.njit(**_OPTIONS)(function))


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, and so vectorised. Their lengths must not depend on the chunking."""
    return _cached(function, numba.njit(**{**_OPTIONS, "fastmath": {"contract", "reassoc"}})(function))


def _cached(function: Function, dispatcher: Any) -> Function:
    with contextlib.suppress(RuntimeError, OSError):  # numba found no directory that it can write
        dispatcher._cache = _LockedCache(function)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A helper that is called so often, with so many arrays, that the call would cost more than its work."""
    return cast(Function, numba.njit(**_OPTIONS, _nrt=False, no_cpython_wrapper=True, forceinline=True)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It may neither allocate nor return an array.

    That spares the atomic reference counting of its arguments, which would dominate a per-pixel call.
    """
    return cast(Function, numba.njit(**_OPTIONS, _nrt=False, no_cpython_wrapper=True)(function))
