"""From floats with NaN to the numbers in a file. A valid pixel never becomes the nodata value."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from geonorm_dask.core.compiling import kernel
from geonorm_dask.core.decoding import DEFAULT_FILLS
from geonorm_dask.core.errors import check_choice
from geonorm_dask.core.images import storage_keys

DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
# GDAL, rasterio and xarray pass a nodata value through a float, which cannot tell larger integers apart.
_LARGEST_FILL = 2**53 - 1


@dataclass(frozen=True)
class Storage:
    """A value is `stored * scale + offset`. Integers with no `fill` cannot hold nodata yet."""

    dtype: np.dtype
    fill: np.generic | None = None
    scale: float = 1.0
    offset: float = 0.0

    @property
    def packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    @property
    def likely_fill(self) -> np.generic:
        """The end of the range that measurements reach least often."""
        found: np.generic = self.dtype.type(_ends(self.dtype)[0])
        return found

    def pack(self, values: np.ndarray, stored: np.ndarray) -> "Survey":
        """Fill `stored` with a plane's numbers. Without a `fill`, missing ones get the likely one, and none moves."""
        exact = values.astype(np.result_type(values.dtype, self.dtype), copy=False)
        exact = (exact - self.offset) / self.scale if self.packed else exact
        if self.dtype.kind == "f":
            return Survey(self._pack_floats(exact, stored))
        limits, exact = np.iinfo(self.dtype), np.require(exact, requirements=["C", "W"])
        # The largest 64-bit integers are not floats, and would round up out of range.
        top = limits.max if self.dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
        ends = np.array([limits.min, top, self.likely_fill if self.fill is None else self.fill], exact.dtype)
        narrow = self.fill is None and self.dtype.itemsize <= 2
        seen = np.zeros(2 ** (8 * self.dtype.itemsize) * narrow, np.uint8)
        missing, clipped, *at_ends = _pack_integers(exact, ends, self.fill is not None, stored, seen)
        if self.fill is not None:
            return Survey(missing, clipped)
        if not narrow:
            seen = np.array([(np.isfinite(exact) & (stored == code)).any() for code in _codes(self.dtype)])
        return Survey(missing, clipped, np.packbits(seen), np.array(at_ends))

    def _pack_floats(self, exact: np.ndarray, stored: np.ndarray) -> int:
        stored[...], missing, fill = exact, ~np.isfinite(exact), self.dtype.type(self.fill)
        if not np.isnan(fill):
            np.copyto(
                stored, np.nextafter(fill, self.dtype.type(-np.inf if fill > 0 else np.inf)), where=stored == fill
            )
        if count := int(np.count_nonzero(missing)):
            np.copyto(stored, fill, where=missing)
        return count


@kernel
def _pack_integers(
    exact: np.ndarray, ends: np.ndarray, declared: bool, stored: np.ndarray, seen: np.ndarray
) -> tuple[int, int, int, int]:
    """Count the missing, the clipped, and those at each end. Flag in `seen`, unless it is empty, each number used."""
    (low, high, fill), one = ends, ends[0] * 0 + np.float32(1)
    missing = clipped = lows = highs = 0
    for row in range(len(exact)):
        values, numbers = exact[row], stored[row]
        for j in range(len(values)):
            valid, number = abs(values[j]) < np.inf, min(max(np.rint(values[j]), low), high)
            missing, clipped = missing + (not valid), clipped + (valid & (abs(number - values[j]) > one))
            lows, highs = lows + (valid & (number == low)), highs + (valid & (number == high))
            aside = fill + one if (fill == low) | ((fill < high) & (values[j] > fill)) else fill - one
            numbers[j] = (aside if declared & (number == fill) else number) if valid else fill
        for j in range(len(values) if len(seen) else 0):
            if abs(values[j]) < np.inf:
                seen[np.uint64(np.int64(numbers[j]) - np.int64(low))] = 1
    return missing, clipped, lows, highs


def storage_of(band: xr.DataArray, dtype: DTypeLike | None = None) -> Storage:
    """The storage that a decoded band came with, unless another type is asked for."""
    stored = storage_keys(band)
    own = np.dtype(stored.get("dtype", band.dtype))
    own = np.dtype(own.name if own.kind in "iu" or own.name in DTYPES else band.dtype)
    if dtype is not None:
        name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
        check_choice("dtype", name, DTYPES)
        if name != own.name or own.kind == "f":
            return Storage(np.dtype(name), np.dtype(name).type(np.nan) if name.startswith("float") else None)
    fill = stored.get("_FillValue")
    if own.kind == "f":
        fill = fill if fill is not None and abs(float(fill)) <= float(np.finfo(own).max) else np.nan
    elif fill is not None and not (fill % 1 == 0 and np.iinfo(own).min <= fill <= np.iinfo(own).max):
        fill = None
    elif fill is not None:
        fill = min(max(int(fill), -_LARGEST_FILL), _LARGEST_FILL)
    scale, offset = stored.get("scale_factor", 1), stored.get("add_offset", 0)
    return Storage(own, None if fill is None else own.type(fill), float(scale), float(offset))


def common_storages(arrays: list[xr.DataArray], dtype: DTypeLike | None) -> list[Storage]:
    """One for each plane. A raster's bands share a type and a nodata value, but not their packing."""
    storages = [storage_of(array, dtype) for array in arrays for _ in range(math.prod(array.shape[:-2]))]
    common = np.result_type(*(storage.dtype for storage in storages))
    mixed = any(storage.dtype != common for storage in storages)
    if not mixed and len({str(storage.fill) for storage in storages}) == 1:
        return storages
    if common.kind == "f":
        return [Storage(common, common.type(np.nan))] * len(storages)
    return [replace(storage, dtype=common, fill=None) for storage in storages]


def _ends(dtype: np.dtype) -> tuple[int, int]:
    """The likelier nodata value first."""
    limits = np.iinfo(dtype)
    lowest, highest = max(limits.min, -_LARGEST_FILL), min(limits.max, _LARGEST_FILL)
    return (lowest, highest) if lowest else (highest, lowest)


def _codes(dtype: np.dtype) -> Sequence[int]:
    """The numbers whose use a survey notes: all, or for a type that has too many, those that could be nodata."""
    if dtype.itemsize <= 2:
        return range(np.iinfo(dtype).min, np.iinfo(dtype).max + 1)
    return int(DEFAULT_FILLS[dtype.name]), max(_ends(dtype)) - 1, *_ends(dtype)


class Survey(NamedTuple):
    """What packing some values has shown. For integers with no nodata value, it picks one that no pixel uses.

    `used` has a bit for each of their `_codes`, and `at_ends` counts the least and the greatest number.
    """

    missing: int = 0
    clipped: int = 0
    used: np.ndarray = np.uint8(0)  # type: ignore[assignment]
    at_ends: np.ndarray = np.zeros(2, int)

    @classmethod
    def of(cls, parts: Iterable["Survey"]) -> "Survey":
        whole = cls()
        for missing, clipped, used, at_ends in parts:
            whole = cls(whole.missing + missing, whole.clipped + clipped, whole.used | used, whole.at_ends + at_ends)
        return whole

    def uses(self, number: np.generic) -> bool:
        codes = _codes(number.dtype)
        return number.item() in codes and bool(np.unpackbits(self.used)[codes.index(number.item())])

    def with_fill(self, storage: Storage, implied: int | None = None) -> Storage:
        """No nodata value if none is needed. `implied` is what readers take for nodata in a file that names none.

        If all values are taken, the rarer end of the range gives way.
        """
        kind = storage.dtype.type
        if storage.fill is not None or not (self.missing or (implied is not None and self.uses(kind(implied)))):
            return storage
        codes, ends = _codes(storage.dtype), _ends(storage.dtype)
        inner = [codes[index] for index in np.flatnonzero(np.unpackbits(self.used)[: len(codes)] == 0)[-1:]]
        if unused := [code for code in (*ends, *inner) if not self.uses(kind(code))]:
            return replace(storage, fill=kind(unused[0]))
        if not self.missing and storage.dtype.itemsize <= 2:
            return replace(storage, dtype=np.dtype(np.int32))  # whose implied value is out of their reach
        return replace(storage, fill=kind(sorted(ends)[int(self.at_ends.argmin())]))
