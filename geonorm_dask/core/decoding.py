"""From stored numbers to floats with NaN. Every reader, and every object that a user brings, goes this way."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from geonorm_dask.core.errors import GeonormError, warn

Metadata = Mapping[Hashable, object]

#: What netCDF leaves in cells that were never written. Bytes have too few values to spare one.
DEFAULT_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}

FILL_KEYS = ("_FillValue", "missing_value", "nodata")
RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
PACKING_KEYS = ("scale_factor", "add_offset", "_Unsigned")

_ANY = (-np.inf, np.inf)


@dataclass(frozen=True)
class Decoding:
    """A value is `number * scale + offset`. `fills` and `limits` speak of the numbers, `value_limits` of the values.

    If a library has `unpacked` the numbers already, blocks hold values, and only what it overlooked is left to mask.
    """

    stored: np.dtype
    fills: tuple[np.generic, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    limits: tuple[float, float] = _ANY
    value_limits: tuple[float, float] = _ANY
    unpacked: bool = False

    @property
    def packed(self) -> bool:
        return bool(self.scale != 1 or self.offset != 0)

    @property
    def masks(self) -> bool:
        return bool(self.fills) or self.limits != _ANY or self.value_limits != _ANY

    def with_fills(self, marks: Sequence[float]) -> "Decoding":
        return replace(self, fills=tuple(dict.fromkeys([*self.fills, *storable(marks, self.stored)])))

    def decode(self, block: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Fill `values`, and return it."""
        if self.unpacked:
            values[...] = block
            numbers = (block - np.float64(self.offset)) / self.scale if self.packed else block
            numbers = numbers.astype(self.stored, copy=False) if self.stored.kind == "f" else np.rint(numbers)
        else:
            numbers = block.astype(self.stored, copy=False)
            values[...] = numbers * np.float64(self.scale) + np.float64(self.offset) if self.packed else numbers
        for fill in self.fills:
            np.copyto(values, np.nan, where=numbers == fill)
        for tested, (lowest, highest) in ((numbers, self.limits), (values, self.value_limits)):
            if (lowest, highest) != _ANY:
                with np.errstate(over="ignore"):  # a limit may not fit the type
                    np.copyto(values, np.nan, where=(tested < lowest) | (tested > highest))
        if block.dtype.kind == "f":
            np.copyto(values, np.nan, where=np.isinf(values))
        return values


def storable(marks: Sequence[float], stored: np.dtype) -> list[np.generic]:
    """The nodata marks that a type can hold, in that type."""
    finite = [mark for mark in marks if np.isfinite(float(mark))]
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            return [number for number in map(stored.type, finite) if np.isfinite(number)]
    limits = np.iinfo(stored)
    return [stored.type(mark) for mark in finite if mark % 1 == 0 and limits.min <= mark <= limits.max]


def read_decoding(name: str, dtype: np.dtype, attributes: Metadata, encoding: Metadata) -> Decoding:
    """CF's sections 2.5.1 and 8.1. What is in `attributes` is still to do, and what is in `encoding` was done."""
    raw = dtype.kind != "f" or any(
        _numbers(name, attributes, key) not in ([], [same]) for key, same in (("scale_factor", 1), ("add_offset", 0))
    )
    source = attributes if raw else encoding
    declared = dtype if raw else np.dtype(encoding.get("dtype", dtype))  # type: ignore[call-overload]
    declared = np.dtype(np.uint8) if declared.kind == "b" else np.dtype(declared.name)
    stored = _signed_as_stated(declared, source.get("_Unsigned"))
    scale, offset = _number(name, source, "scale_factor", 1.0), _number(name, source, "add_offset", 0.0)
    if scale == 0:
        raise GeonormError(f"The scale_factor of {name} is 0, which would make every value the same.")
    decoding = Decoding(stored, (), scale, offset, unpacked=not raw)

    marks = [mark for key in FILL_KEYS for mark in _numbers(name, attributes, key)]
    if not raw and (decoding.packed or stored.kind != "f") and marks:
        # These mark values, whatever the numbers once were.
        return Decoding(dtype, unpacked=True).with_fills(marks)
    if _has_default_fill(attributes, encoding) and declared.name in DEFAULT_FILLS:
        marks.append(DEFAULT_FILLS[declared.name])
    decoding = decoding.with_fills(reinterpreted(marks, declared, stored))
    return _with_limits(decoding, name, declared, attributes, raw or "dtype" in encoding)


def _has_default_fill(attributes: Metadata, encoding: Metadata) -> bool:
    """xarray's netCDF readers, and no others, note the `original_shape`."""
    return "original_shape" in encoding and "_FillValue" not in attributes and "_FillValue" not in encoding


def _signed_as_stated(declared: np.dtype, unsigned: object) -> np.dtype:
    kind = {"true": "u", "false": "i"}.get(str(unsigned).lower())
    return np.dtype(f"{kind}{declared.itemsize}") if kind and declared.kind in "iu" else declared


def reinterpreted(numbers: Sequence[float], declared: np.dtype, stored: np.dtype) -> list[float]:
    """With `_Unsigned`, attributes too hold the bits of one type in the other."""
    if declared == stored:
        return list(numbers)
    lowest = int(np.iinfo(stored).min)
    return [(number - lowest) % 2 ** (8 * stored.itemsize) + lowest for number in numbers]


def _with_limits(decoding: Decoding, name: str, declared: np.dtype, attributes: Metadata, as_read: bool) -> Decoding:
    """`as_read` says that the values are still those of a file. Arithmetic in xarray keeps attributes."""
    given = [attributes[key] for key in RANGE_KEYS if key in attributes]
    # satpy masks by the range itself, and then leaves it on values that it has calibrated.
    if not given or "_satpy_id" in attributes or "reader" in attributes:
        return decoding
    whole_numbers = all(np.asarray(value).dtype.kind in "iu" for value in given)
    if not as_read and isinstance(given[0], np.ndarray | np.generic):
        outcome = "is of packed numbers, and is ignored" if whole_numbers else "masks what lies outside it"
        warn(
            f"{name} has a valid range, but no `encoding` to show that its values are those of its file. The range "
            f"{outcome}. Read the file with geonorm_dask.open, or delete the attributes valid_*."
        )
        if whole_numbers:
            return decoding
    ends = [_numbers(name, attributes, key)[:1] for key in RANGE_KEYS[1:]]
    if len(both := _numbers(name, attributes, "valid_range")) == 2:
        ends = [both[:1], both[1:]]
    elif both:
        raise GeonormError(f"The valid_range of {name} has {len(both)} numbers, not 2.")
    of_values = decoding.packed and declared.kind != "f" and not whole_numbers  # as older files have it
    ends = ends if of_values else [reinterpreted(end, declared, decoding.stored) for end in ends]
    lowest, highest = (end[0] if end else none for end, none in zip(ends, _ANY, strict=True))
    if lowest > highest:
        warn(f"The valid range of {name}, from {lowest:g} to {highest:g}, holds nothing, and is ignored.")
        return decoding
    if of_values:
        slack = abs(decoding.scale) / 2
        return replace(decoding, value_limits=(lowest - slack, highest + slack))
    return replace(decoding, limits=(lowest, highest))


def _numbers(name: str, metadata: Metadata, key: str) -> list[float]:
    """Some files spell numbers as text."""
    value = metadata.get(key)
    if isinstance(value, str):
        value = value.strip("{}[]() ").replace(",", " ").split()
    items = [] if value is None else np.ravel(np.asarray(value)).tolist()
    try:
        return [item if isinstance(item, int) else float(item) for item in items]
    except (TypeError, ValueError) as error:
        raise GeonormError(f"The {key} of {name} is {metadata[key]!r}, which is not a number.") from error


def _number(name: str, metadata: Metadata, key: str, usual: float) -> float:
    numbers = set(_numbers(name, metadata, key)) or {usual}
    if len(numbers) > 1 or not np.isfinite(list(numbers)).all():
        raise GeonormError(f"The {key} of {name} is {metadata[key]!r}; one finite number is needed.")
    return float(numbers.pop())


def numbers_of(metadata: Metadata, keys: Sequence[str]) -> list[float]:
    return [number for key in keys for number in _numbers("the image", metadata, key)]
