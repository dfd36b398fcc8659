"""A table of float32 that is too large to hold, in a temporary file that lasts as long as it does."""

import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator
from itertools import product
from types import EllipsisType

import numpy as np
from numpy.typing import DTypeLike

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.errors import GeonormError

# The file is a row of squares, so that a window takes few reads.
_SIDE = 128

Index = tuple[slice, slice] | tuple[EllipsisType, slice, slice]


class _Squares:
    def __init__(self, width: int) -> None:
        self.name, self._across, self._lock = uuid.uuid4().hex, -(-width // _SIDE), threading.Lock()
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def under(self, window: Window) -> Iterator[Window]:
        tops, lefts = (range(low // _SIDE * _SIDE, high, _SIDE) for low, high in (window[:2], window[2:]))
        return (Window(top, top + _SIDE, left, left + _SIDE) for top, left in product(tops, lefts))

    def _seek(self, square: Window) -> None:
        self._file.seek(4 * _SIDE * (square.top * self._across + square.left))

    def read(self, square: Window) -> np.ndarray:
        values = np.zeros(square.shape, np.float32)
        with self._lock:
            self._seek(square)
            self._file.readinto(values.data)
        return values

    def write(self, square: Window, values: np.ndarray) -> None:
        with self._lock:
            self._seek(square)
            left = values.tobytes()
            while left:
                left = left[self._file.write(left) :]


class StoredTable:
    """It is filled once, and then only read. A slice reads nothing until NumPy asks, and is pickled as an array."""

    def __init__(self, squares: _Squares, window: Window) -> None:
        self._squares, self._window, self.shape = squares, window, window.shape

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> "StoredTable":
        try:
            return cls(_Squares(shape[1]), Window.whole(shape))
        except OSError as error:
            raise _no_room(error) from error

    def _within(self, index: Index) -> Window:
        rows, columns = range(*self._window[:2])[index[-2]], range(*self._window[2:])[index[-1]]
        return Window(rows.start, rows.stop, columns.start, columns.stop)

    def __getitem__(self, index: Index) -> "StoredTable":
        return StoredTable(self._squares, self._within(index))

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        window = self._within(index)
        for square in self._squares.under(window):
            held, shared = self._squares.read(square), square.intersection(window)
            held[shared.within(square)] = values[shared.within(window)]
            try:
                self._squares.write(square, held)
            except OSError as error:
                raise _no_room(error) from error

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        values = np.empty(self.shape, dtype or np.float32)
        for square in self._squares.under(self._window):
            shared = square.intersection(self._window)
            values[shared.within(self._window)] = self._squares.read(square)[shared.within(square)]
        return values

    def __reduce__(self) -> tuple[Callable[..., np.ndarray], tuple[np.ndarray]]:
        return np.asarray, (np.asarray(self),)

    def __dask_tokenize__(self) -> tuple[str, Window]:
        return self._squares.name, self._window


def _no_room(error: OSError) -> GeonormError:
    return GeonormError(f"Cannot keep a large table in a temporary file ({error}). Set TMPDIR to a folder with room.")
