"""From floats with NaN to the numbers in a file. A valid pixel never becomes the nodata value."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import check_choice

DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")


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
    own = np.dtype(band.encoding.get("dtype", band.dtype))
    own = np.dtype(own.name if own.kind in "iu" or own.name in DTYPES else band.dtype)
    if dtype is not None:
        name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
        check_choice("dtype", name, DTYPES)
        if name != own.name or own.kind == "f":
            return Storage(np.dtype(name), np.nan if name.startswith("float") else None)
    fill = band.encoding.get("_FillValue")
    if own.kind == "f":
        fill = fill if fill is not None and abs(float(fill)) <= float(np.finfo(own).max) else np.nan
    elif fill is not None and not (fill % 1 == 0 and np.iinfo(own).min <= fill <= np.iinfo(own).max):
        fill = None
    scale, offset = band.encoding.get("scale_factor", 1), band.encoding.get("add_offset", 0)
    return Storage(own, None if fill is None else own.type(fill), float(scale), float(offset))


@dataclass
class Survey:
    """What a pass over the values has shown. It picks a nodata value that no pixel uses."""

    missing: bool = False
    lowest: float = np.inf
    highest: float = -np.inf
    counts: np.ndarray = field(default_factory=lambda: np.zeros(2**16, np.int64))

    def add(self, values: np.ndarray, storage: Storage) -> None:
        valid = values[np.isfinite(values)]
        self.missing |= valid.size < values.size
        if valid.size == 0:
            return
        self.lowest, self.highest = (min(self.lowest, float(valid.min())), max(self.highest, float(valid.max())))
        if storage.dtype.kind != "f" and storage.dtype.itemsize <= 2:
            codes = storage.rounded(storage.unrounded(valid)).astype(np.int64) - np.iinfo(storage.dtype).min
            self.counts += np.bincount(codes, minlength=2**16)

    def with_fill(self, storage: Storage) -> Storage:
        """No nodata value if none is needed. If all values are taken, the rarer end of the range gives way."""
        if not self.missing or storage.fill is not None:
            return storage
        limits = np.iinfo(storage.dtype)
        if storage.dtype.itemsize > 2:
            return replace(storage, fill=storage.dtype.type(limits.min or limits.max))
        counts = self.counts[: limits.max - limits.min + 1]
        ends = [0, len(counts) - 1]
        unused = [code for code in [*ends, *np.flatnonzero(counts == 0)[-1:]] if counts[code] == 0]
        code = unused[0] if unused else min(ends, key=lambda end: counts[end])
        return replace(storage, fill=storage.dtype.type(int(code) + limits.min))

    def stretched(self, dtype: np.dtype) -> Storage:
        """The whole range of values on 1..maximum, with 0 for nodata."""
        lowest, highest = (self.lowest, self.highest) if self.lowest <= self.highest else (0.0, 0.0)
        scale = (highest - lowest) / (np.iinfo(dtype).max - 1) or 1.0
        return Storage(dtype, dtype.type(0), scale, lowest - scale)
