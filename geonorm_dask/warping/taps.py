"""The fast loops: fixed taps for sixteen pixels at a time, in explicit vectors.

numba leaves loops with scattered reads scalar. Gather instructions are slow on AMD, so neighbouring taps
are read by one plain load and sorted by shuffles.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from geonorm_dask.core.compiling import inlined
from geonorm_dask.warping.filters import BILINEAR, NEAREST

_LANES = 16
_ROWS_AHEAD = 2
_INDEX = ir.IntType(32)

# Keys' cubic with a = -1/2, as in GDAL: each of the four taps' weights by falling powers of the fraction.
_KEYS = ((-0.5, 1.0, -0.5, 0.0), (1.5, -2.5, 0.0, 1.0), (-1.5, 2.0, 0.5, 0.0), (0.5, -0.5, 0.0, 0.0))


# Adding this to a float32 under 1024 rounds it to 2^-12. Its whole part and fraction are then fields of the mantissa.
_FRACTION_BITS = 12
_SNAP = np.float32(1.5 * 2.0**11)


@inlined
def address_row(
    terms: Any, corner: Any, room: Any, stride: int, size: int, offsets: np.ndarray, fractions: np.ndarray
) -> None:
    """Each pixel's first tap and fractions, from the quartics that give its row and column beyond `corner`.

    A first tap outside `room` gets a NaN fraction. The arrays are filled up to a multiple of sixteen.
    """
    for j in range(0, size, _LANES):
        _address(terms, corner, room, stride, np.float32(1 / size), j, offsets, fractions[0], fractions[1])


@inlined
def fast_row(
    pixels: np.ndarray,
    layout: Any,
    offsets: np.ndarray,
    fractions: np.ndarray,
    first: int,
    method: int,
    values: np.ndarray,
    below: int,
) -> bool:
    """Fill `values` from each pixel's first tap and fractions, from the `first` on. Return whether all are finite.

    `below` is the step from `values` to the output's next row.
    """
    starts, downs, rights, stride = offsets[first:], fractions[0, first:], fractions[1, first:], layout[4]
    whole = len(values) // _LANES * _LANES
    if min(layout[2], layout[3]) < 2 * method:
        for j in range(len(values)):
            values[j] = np.nan
    elif method == NEAREST:
        for j in range(len(values)):
            values[j] = pixels[starts[j]] - (downs[j] - downs[j])
    elif method == BILINEAR:
        for j in range(0, whole, _LANES):
            _bilinear_many(pixels, stride, starts, downs, rights, values, j, below)
        for j in range(whole, len(values)):
            _bilinear_one(pixels, stride, starts, downs, rights, values, j, below)
    else:
        for j in range(0, whole, _LANES):
            _cubic_many(pixels, stride, starts, downs, rights, values, j, below)
        for j in range(whole, len(values)):
            _cubic_one(pixels, stride, starts, downs, rights, values, j, below)
    done = True
    for j in range(len(values)):
        done &= abs(values[j]) < np.float32(np.inf)
    return done


class _Vectors:
    """The few vector operations that the taps need. Each lane rounds alike for any number of lanes."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def pointer(self, data: Any, index: Any, count: int) -> Any:
        element = self.builder.gep(data, [index])
        return self.builder.bitcast(element, ir.VectorType(data.type.pointee, count).as_pointer())

    def load(self, data: Any, index: Any, count: int) -> Any:
        return self.builder.load(self.pointer(data, index, count), align=1)

    def prefetch(self, data: Any, index: Any) -> None:
        """Any address will do: a prefetch never faults."""
        address = self.builder.bitcast(self.builder.gep(data, [index]), cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(self.builder.module, signature, "llvm.prefetch.p0")
        self.builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])

    def store(self, value: Any, data: Any, index: Any) -> None:
        if value.type.element != data.type.pointee:
            value = self.builder.fpext(value, ir.VectorType(data.type.pointee, value.type.count))
        self.builder.store(value, self.pointer(data, index, value.type.count), align=1)

    def spread(self, value: Any) -> Any:
        """A float32, or an integer cut to 32 bits, in every lane."""
        value = self.builder.trunc(value, _INDEX) if isinstance(value.type, ir.IntType) else value
        return self.pick(
            self.builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INDEX(0)), [0] * _LANES
        )

    def split(self, positions: Any) -> tuple[Any, Any]:
        """Whole parts and fractions."""
        builder, whole = self.builder, ir.VectorType(_INDEX, _LANES)
        bits = builder.bitcast(builder.fadd(positions, positions.type(float(_SNAP))), whole)
        bits = builder.sub(bits, whole(int(_SNAP.view(np.int32))))
        steps = builder.sitofp(builder.and_(bits, whole(2**_FRACTION_BITS - 1)), positions.type)
        return builder.ashr(bits, whole(_FRACTION_BITS)), builder.fmul(steps, steps.type(2.0**-_FRACTION_BITS))

    def pick(self, first: Any, lanes: Any, second: Any = None) -> Any:
        mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes))
        return self.builder.shuffle_vector(first, first if second is None else second, mask)

    def joined(self, parts: list[Any]) -> Any:
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self.pick(first, range(2 * first.type.count), second) for first, second in pairs]
        return parts[0]

    def multiply_add(self, first: Any, second: Any, addend: Any) -> Any:
        name = f"llvm.fmuladd.v{first.type.count}{first.type.element.intrinsic_name}"
        signature = ir.FunctionType(first.type, [first.type] * 3)
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, [first, second, addend])

    def weights(self, fractions: Any) -> list[Any]:
        found = []
        for terms in _KEYS:
            weight, *others = (fractions.type([term] * fractions.type.count) for term in terms)
            for term in others:
                weight = self.multiply_add(weight, fractions, term)
            found.append(weight)
        return found

    def blend(self, taps: list[Any], fractions: Any, spread: int) -> Any:
        """Interpolate between two or four taps. Each fraction serves `spread` neighbouring lanes."""
        lanes = [lane // spread for lane in range(taps[0].type.count)]
        if len(taps) == 2:
            return self.multiply_add(self.pick(fractions, lanes), self.builder.fsub(taps[1], taps[0]), taps[0])
        weights = [self.pick(weight, lanes) for weight in self.weights(fractions)]
        total = self.builder.fmul(taps[0], weights[0])
        for tap, weight in zip(taps[1:], weights[1:], strict=True):
            total = self.multiply_add(tap, weight, total)
        return total


@intrinsic
def _address(
    _: Any, terms: Any, corner: Any, room: Any, stride: Any, step: Any, at: Any, starts: Any, downs: Any, rights: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vectors, (terms, corner, room, stride, step, at) = _Vectors(builder), arguments[:6]
        pixels = builder.add(vectors.spread(at), ir.VectorType(_INDEX, _LANES)(list(range(_LANES))))
        along = builder.fmul(builder.sitofp(pixels, ir.VectorType(step.type, _LANES)), vectors.spread(step))
        found = []
        for axis in (0, 1):
            position, *others = (
                vectors.spread(builder.extract_value(terms, [axis, power])) for power in range(4, -1, -1)
            )
            for term in others:
                position = vectors.multiply_add(position, along, term)
            whole, fraction = vectors.split(position)
            whole = builder.add(whole, vectors.spread(builder.extract_value(corner, axis)))
            fits = builder.icmp_unsigned("<", whole, vectors.spread(builder.extract_value(room, axis)))
            found.append((whole, fraction, fits))
        (row, down, fits), (column, right, also) = found
        inside, start = builder.and_(fits, also), builder.add(builder.mul(row, vectors.spread(stride)), column)
        results = builder.select(inside, start, start.type(0)), builder.select(inside, down, down.type(math.nan)), right
        for result, kind, array in zip(results, signature.args[6:], arguments[6:], strict=True):
            vectors.store(result, context.make_array(kind)(context, builder, array).data, at)

    return types.void(terms, corner, room, types.int64, step, types.int64, starts, downs, rights), generate


def _interpolator(side: int, lanes: int) -> Any:
    """An intrinsic that fills `lanes` values from `side` x `side` taps each."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vectors, stride, (at, below) = _Vectors(builder), arguments[1], arguments[6:]
        pixels, starts, downs, rights, values = (
            context.make_array(signature.args[number])(context, builder, arguments[number]).data
            for number in (0, 2, 3, 4, 5)
        )
        places = [builder.add(at, at.type(lane)) for lane in range(lanes)]
        corners = [builder.zext(builder.load(builder.gep(starts, [place])), at.type) for place in places]
        if lanes > 1:
            # Rows of a block are too short for the processor to see the next ones coming.
            vectors.prefetch(pixels, builder.add(corners[0], builder.mul(stride, stride.type(side + _ROWS_AHEAD))))
            vectors.prefetch(values, builder.add(at, builder.mul(below, below.type(_ROWS_AHEAD))))
        lines = []
        for _ in range(side):
            lines.append(vectors.joined([vectors.load(pixels, corner, side) for corner in corners]))
            pixels = builder.gep(pixels, [stride])
        mixed = vectors.blend(lines, vectors.load(downs, at, lanes), side)
        columns = [vectors.pick(mixed, range(tap, lanes * side, side)) for tap in range(side)]
        result = vectors.blend(columns, vectors.load(rights, at, lanes), 1)
        vectors.store(result, values, at)

    @intrinsic
    def interpolate(
        _: Any, pixels: Any, stride: Any, starts: Any, downs: Any, rights: Any, values: Any, at: Any, below: Any
    ) -> Any:
        if any(array.layout != "C" for array in (pixels, starts, downs, rights, values)):
            return None
        return types.void(pixels, types.int64, starts, downs, rights, values, types.int64, types.int64), generate

    return interpolate


_bilinear_many, _bilinear_one = _interpolator(2, _LANES), _interpolator(2, 1)
_cubic_many, _cubic_one = _interpolator(4, _LANES), _interpolator(4, 1)
