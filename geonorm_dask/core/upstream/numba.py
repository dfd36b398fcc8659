"""numba's disk cache, its undocumented options, and the code generator behind intrinsics."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

from filelock import FileLock
from llvmlite import ir
from numba import types
from numba.extending import is_jitted

from geonorm_dask.core.upstream import find

#: What numba hands to the generator of an intrinsic. Only `array_data` looks into it.
Context = Any
#: The types of an intrinsic's result and `args`.
Signature = Any
Definition = tuple[Signature, Callable[..., None]]

_FunctionCache = find("FunctionCache", "numba.core.caching")
_known_options = find("CPUTargetOptions", "numba.core.cpu")
_Listener, _register = find("Listener", "numba.core.event"), find("register", "numba.core.event")
_CACHE_TROUBLE = (OSError, EOFError, pickle.UnpicklingError, AttributeError)

#: None if this numba cannot take the code that we generate, which also needs pointers that know their type.
intrinsic = (
    find("intrinsic", "numba.extending")
    if hasattr(find("BaseContext", "numba.core.base"), "make_array") and hasattr(ir.FloatType().as_pointer(), "pointee")
    else None
)


def accepted(**switches: bool) -> dict[str, bool]:
    """Those of the options that this numba knows. They must matter to speed alone."""
    return {name: value for name, value in switches.items() if hasattr(_known_options, name)}


def array_data(context: Context, builder: ir.IRBuilder, kind: types.Array, array: ir.Value) -> ir.Value:
    """In an intrinsic, the pointer to an array's first element."""
    return context.make_array(kind)(context, builder, array).data


def watch_compiler(begin: Callable[[], None], end: Callable[[], None]) -> None:
    """Have these called around each compilation of a kernel of ours, if this numba tells of them. None overlap."""
    if _Listener and _register:
        with suppress(TypeError, ValueError):
            _register("numba:compile", _Watcher(begin, end))


class _Watcher(_Listener or object):  # type: ignore[misc]
    def __init__(self, begin: Callable[[], None], end: Callable[[], None]) -> None:
        self.begin, self.end = begin, end
        self.depth = 0  # a kernel's helpers are compiled in the middle of it

    def on_start(self, event: object) -> None:
        if self.depth or _is_ours(event):
            self.depth += 1
            if self.depth == 1:
                self.begin()

    def on_end(self, _event: object) -> None:
        if self.depth:
            self.depth -= 1
            if not self.depth:
                self.end()


def _is_ours(event: Any) -> bool:
    with suppress(AttributeError, LookupError, TypeError):
        return bool(event.data["dispatcher"].py_func.__module__.startswith("geonorm_dask."))
    return False


def cache_on_disk(dispatcher: Callable[..., object]) -> None:
    """Where that cannot be done each process compiles for itself, since `cache=True` could load the wrong code."""
    if _FunctionCache:
        with suppress(RuntimeError, OSError, AttributeError, TypeError):  # the first two: no directory can be written
            dispatcher._cache = _LockedCache(dispatcher.py_func)  # type: ignore[attr-defined]


class _LockedCache(_FunctionCache or object):  # type: ignore[misc]
    """numba's disk cache, made safe for workers that start together.

    numba numbers its data files from an index that it rewrites without a lock, so two processes can
    file different signatures under one number. A cache that cannot be used only costs a compilation.
    """

    def __init__(self, function: FunctionType) -> None:
        super().__init__(function)
        # numba watches only the kernel's own file, and would miss a change to a helper from another.
        others = sorted(_helper_files(function, set()) - {function.__code__.co_filename})
        self._cache_file._source_stamp = self._cache_file._source_stamp, [Path(name).stat().st_mtime for name in others]

    def _lock(self) -> FileLock:
        return FileLock(Path(self.cache_path) / "geonorm.lock", timeout=30)

    def load_overload(self, *arguments: object, **keywords: object) -> object:
        with suppress(*_CACHE_TROUBLE), self._lock():
            return super().load_overload(*arguments, **keywords)
        return None

    def save_overload(self, *arguments: object, **keywords: object) -> None:
        with suppress(*_CACHE_TROUBLE), self._lock():
            self._remove_outdated()
            super().save_overload(*arguments, **keywords)

    def _remove_outdated(self) -> None:
        """numba writes the index first. Killed then, it would leave an earlier version's code under the new name."""
        with suppress(AttributeError):
            if not self._cache_file._load_index():
                for path in Path(self.cache_path).glob(f"{self._impl.filename_base}.*.nbc"):
                    path.unlink()


def _helper_files(function: FunctionType, seen: set[str]) -> set[str]:
    """The files of the compiled functions that a function's module has imported, and of those that theirs have."""
    for value in list(function.__globals__.values()):
        if is_jitted(value) and value.py_func.__code__.co_filename not in seen:
            seen.add(value.py_func.__code__.co_filename)
            _helper_files(value.py_func, seen)
    return seen
