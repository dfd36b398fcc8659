"""From floats with NaN to the numbers in a file. A valid pixel never becomes the nodata value."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import check_choice
from geonorm_dask.core.images import storage_keys

DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
# GDAL, rasterio and xarray pass a nodata value through a float, which cannot tell larger integers apart.
_LARGEST_FILL = 2**53 - 1


@dataclass(frozen=True)
class Storage:
    """A value is `stored * scale + offset`. Integers with no `fill` cannot hold nodata yet."""

    dtype: np.dtype
    fill: Any = None
    scale: float = 1.0
    offset: float = 0.0

    @property
    def packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    def unrounded(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(np.result_type(values.dtype, self.dtype), copy=False)
        return (values - self.offset) / self.scale if self.packed else values

    def rounded(self, exact: np.ndarray) -> np.ndarray:
        limits = np.iinfo(self.dtype)
        # The largest 64-bit integers are not floats, and would round up out of range.
        top = limits.max if self.dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
        return np.asarray(np.clip(np.rint(exact), limits.min, top))

    def pack(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """The stored numbers, and how many values did not fit."""
        exact, missing = self.unrounded(values), ~np.isfinite(values)
        if self.dtype.kind == "f":
            stored, clipped = exact.astype(self.dtype), 0
        else:
            numbers = self.rounded(exact)
            clipped = int(np.count_nonzero((np.abs(numbers - exact) > 1) & ~missing))
            numbers[missing] = 0
            stored = numbers.astype(self.dtype)
        if self.fill is not None:
            collide = (stored == self.fill) & ~missing
            stored[collide] = self._neighbours(exact[collide])
            stored[missing] = self.fill
        return stored, clipped

    def _neighbours(self, exact: np.ndarray) -> Any:
        fill = self.dtype.type(self.fill)
        if self.dtype.kind == "f":
            return np.nextafter(fill, self.dtype.type(-np.inf if fill > 0 else np.inf))
        limits = np.iinfo(self.dtype)
        if fill in (limits.min, limits.max):
            return fill + 1 if fill == limits.min else fill - 1
        return np.where(exact > fill, fill + 1, fill - 1)


def storage_of(band: xr.DataArray, dtype: Any = None) -> Storage:
    """The storage that a decoded band came with, unless another type is asked for."""
    stored = storage_keys(band)
    own = np.dtype(stored.get("dtype", band.dtype))
    own = np.dtype(own.name if own.kind in "iu" or own.name in DTYPES else band.dtype)
    if dtype is not None:
        name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
        check_choice("dtype", name, DTYPES)
        if name != own.name or own.kind == "f":
            return Storage(np.dtype(name), np.nan if name.startswith("float") else None)
    fill = stored.get("_FillValue")
    if own.kind == "f":
        fill = fill if fill is not None and abs(float(fill)) <= float(np.finfo(own).max) else np.nan
    elif fill is not None and not (fill % 1 == 0 and np.iinfo(own).min <= fill <= np.iinfo(own).max):
        fill = None
    elif fill is not None:
        fill = min(max(int(fill), -_LARGEST_FILL), _LARGEST_FILL)
    scale, offset = stored.get("scale_factor", 1), stored.get("add_offset", 0)
    return Storage(own, None if fill is None else own.type(fill), float(scale), float(offset))


def _wide_fills(dtype: np.dtype) -> tuple[int, ...]:
    """Nodata values for integers that have too many to count, the best first."""
    if dtype.itemsize <= 2:
        return ()
    limits = np.iinfo(dtype)
    lowest, highest = max(limits.min, -_LARGEST_FILL), min(limits.max, _LARGEST_FILL)
    return (lowest, highest, highest - 1) if lowest else (highest, highest - 1, lowest)


@dataclass
class Survey:
    """What a pass over the values has shown. It picks a nodata value that no pixel uses.

    `implied` is the stored number that readers take for nodata in a file that names none.
    """

    implied: int | None = None
    missing: bool = False
    lowest: float = np.inf
    highest: float = -np.inf
    counts: np.ndarray = field(default_factory=lambda: np.zeros(2**16, np.int64))
    taken: set[int] = field(default_factory=set)

    def add(self, values: np.ndarray, storage: Storage) -> None:
        valid = values[np.isfinite(values)]
        self.missing |= valid.size < values.size
        if valid.size == 0:
            return
        self.lowest, self.highest = (min(self.lowest, float(valid.min())), max(self.highest, float(valid.max())))
        if storage.dtype.kind == "f":
            return
        numbers = storage.rounded(storage.unrounded(valid))
        if storage.dtype.itemsize <= 2:
            self.counts += np.bincount(numbers.astype(np.int64) - np.iinfo(storage.dtype).min, minlength=2**16)
        lowest, highest = float(numbers.min()), float(numbers.max())
        for number in (*_wide_fills(storage.dtype), self.implied):
            if number is not None and lowest <= float(number) <= highest and (numbers == float(number)).any():
                self.taken.add(number)

    def with_fill(self, storage: Storage) -> Storage:
        """No nodata value if none is needed. If all values are taken, the rarer end of the range gives way."""
        if storage.fill is not None or not (self.missing or self.implied in self.taken):
            return storage
        if storage.dtype.itemsize > 2:
            fills = _wide_fills(storage.dtype)
            return replace(storage, fill=storage.dtype.type(min(fills, key=lambda fill: fill in self.taken)))
        limits = np.iinfo(storage.dtype)
        counts = self.counts[: limits.max - limits.min + 1]
        ends = [0, len(counts) - 1]
        unused = [code for code in [*ends, *np.flatnonzero(counts == 0)[-1:]] if counts[code] == 0]
        if not unused and not self.missing:
            return replace(storage, dtype=np.dtype(np.int32))  # whose implied value is out of their reach
        code = unused[0] if unused else min(ends, key=lambda end: counts[end])
        return replace(storage, fill=storage.dtype.type(int(code) + limits.min))

    def stretched(self, dtype: np.dtype) -> Storage:
        """The whole range of values on 1..maximum, with 0 for nodata."""
        lowest, highest = (self.lowest, self.highest) if self.lowest <= self.highest else (0.0, 0.0)
        scale = (highest - lowest) / (np.iinfo(dtype).max - 1) or 1.0
        return Storage(dtype, dtype.type(0), scale, lowest - scale)
