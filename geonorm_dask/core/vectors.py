"""Interpolation of sixteen pixels at a time, in explicit vectors.

numba leaves loops with scattered reads scalar. Gather instructions are slow on AMD, so neighbouring taps
are read by one plain load and sorted by shuffles.
"""

import zlib
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from geonorm_dask.core.compiling import inlined

LANES = 16
INDEX = ir.IntType(32)

#: For each of four taps, its weight by falling powers of the fraction.
Cubics = Sequence[Sequence[float]]

_ROWS_AHEAD = 2


def row_interpolator(cubics: Cubics | None) -> Any:
    """A helper that fills `values` from 4 x 4 taps with those weights, or else bilinearly from 2 x 2.

    `starts` are the first taps in the flat `pixels`. `stride` and `below` step to the next row of it and of `values`.
    """
    many, one = _interpolator(cubics, LANES), _interpolator(cubics, 1)

    def row(pixels: Any, stride: int, starts: Any, downs: Any, rights: Any, values: Any, below: int) -> None:
        whole = len(values) // LANES * LANES
        for j in range(0, whole, LANES):
            many(pixels, stride, starts, downs, rights, values, j, below)
        for j in range(whole, len(values)):
            one(pixels, stride, starts, downs, rights, values, j, below)

    # numba names machine code after the function, and two of one name from different caches would be taken for one.
    row.__qualname__ += f"_{zlib.crc32(repr(cubics).encode()):08x}"
    return inlined(row)


class Vectors:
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
        signature = ir.FunctionType(ir.VoidType(), [address.type, INDEX, INDEX, INDEX])
        function = cgutils.get_or_insert_function(self.builder.module, signature, "llvm.prefetch.p0")
        self.builder.call(function, [address, INDEX(0), INDEX(2), INDEX(1)])

    def store(self, value: Any, data: Any, index: Any) -> None:
        if value.type.element != data.type.pointee:
            value = self.builder.fpext(value, ir.VectorType(data.type.pointee, value.type.count))
        self.builder.store(value, self.pointer(data, index, value.type.count), align=1)

    def spread(self, value: Any) -> Any:
        """A float32, or an integer cut to 32 bits, in every lane."""
        value = self.builder.trunc(value, INDEX) if isinstance(value.type, ir.IntType) else value
        return self.pick(self.builder.insert_element(ir.VectorType(value.type, 1)(None), value, INDEX(0)), [0] * LANES)

    def pick(self, first: Any, lanes: Any, second: Any = None) -> Any:
        mask = ir.Constant(ir.VectorType(INDEX, len(lanes)), list(lanes))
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

    def weights(self, fractions: Any, cubics: Cubics) -> list[Any]:
        found = []
        for terms in cubics:
            weight, *others = (fractions.type([term] * fractions.type.count) for term in terms)
            for term in others:
                weight = self.multiply_add(weight, fractions, term)
            found.append(weight)
        return found

    def blend(self, taps: list[Any], fractions: Any, spread: int, cubics: Cubics | None) -> Any:
        """Interpolate between two or four taps. Each fraction serves `spread` neighbouring lanes."""
        lanes = [lane // spread for lane in range(taps[0].type.count)]
        if cubics is None:
            return self.multiply_add(self.pick(fractions, lanes), self.builder.fsub(taps[1], taps[0]), taps[0])
        weights = [self.pick(weight, lanes) for weight in self.weights(fractions, cubics)]
        total = self.builder.fmul(taps[0], weights[0])
        for tap, weight in zip(taps[1:], weights[1:], strict=True):
            total = self.multiply_add(tap, weight, total)
        return total


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch an element of a flat array. The index may lie outside it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        Vectors(builder).prefetch(
            context.make_array(signature.args[0])(context, builder, arguments[0]).data, arguments[1]
        )

    return types.void(array, types.int64), generate


def _interpolator(cubics: Cubics | None, lanes: int) -> Any:
    side = 2 if cubics is None else 4

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vectors, stride, (at, below) = Vectors(builder), arguments[1], arguments[6:]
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
        mixed = vectors.blend(lines, vectors.load(downs, at, lanes), side, cubics)
        columns = [vectors.pick(mixed, range(tap, lanes * side, side)) for tap in range(side)]
        result = vectors.blend(columns, vectors.load(rights, at, lanes), 1, cubics)
        vectors.store(result, values, at)

    @intrinsic
    def interpolate(
        _: Any, pixels: Any, stride: Any, starts: Any, downs: Any, rights: Any, values: Any, at: Any, below: Any
    ) -> Any:
        if any(array.layout != "C" for array in (pixels, starts, downs, rights, values)):
            return None
        return types.void(pixels, types.int64, starts, downs, rights, values, types.int64, types.int64), generate

    return interpolate
