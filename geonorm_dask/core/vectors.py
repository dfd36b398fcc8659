"""Interpolation of sixteen pixels at a time, in explicit vectors.

numba leaves loops with scattered reads scalar. Gather instructions are slow on AMD, so neighbouring taps
are read by one plain load and sorted by shuffles.
"""

import zlib
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types

from geonorm_dask.core.compiling import generated, inlined
from geonorm_dask.core.upstream.numba import Context, Definition, Signature, array_data

LANES = 16
INDEX = ir.IntType(32)

#: For each of four taps, its weight by falling powers of the fraction.
Cubics = Sequence[Sequence[float]]

_ROWS_AHEAD = 2


def row_interpolator(cubics: Cubics | None) -> Callable[..., None]:
    """A helper that fills `values` from 4 x 4 taps with those weights, or else bilinearly from 2 x 2.

    `starts` are the first taps in the flat `pixels`. `stride` and `below` step to the next row of it and of `values`.
    """
    many, one = _interpolator(cubics, LANES), _interpolator(cubics, 1)

    def row(
        pixels: np.ndarray,
        stride: int,
        starts: np.ndarray,
        downs: np.ndarray,
        rights: np.ndarray,
        values: np.ndarray,
        below: int,
    ) -> None:
        whole = len(values) // LANES * LANES
        for j in range(0, whole, LANES):
            many(pixels, stride, starts, downs, rights, values, j, below)
        for j in range(whole, len(values)):
            one(pixels, stride, starts, downs, rights, values, j, below)

    return inlined(_named(row, cubics))


def _named(function: Callable[..., None], variant: object) -> Callable[..., None]:
    """numba names machine code after the function, and two of one name from different caches would be taken for one."""
    function.__qualname__ += f"_{zlib.crc32(repr(variant).encode()):08x}"
    return function


class Vectors:
    """The few vector operations that the taps need. Each lane rounds alike for any number of lanes."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def _declared(self, signature: ir.FunctionType, name: str) -> ir.Function:
        module = self.builder.module
        return module.globals.get(name) or ir.Function(module, signature, name)

    def pointer(self, data: ir.Value, index: ir.Value, count: int) -> ir.Value:
        element = self.builder.gep(data, [index])
        return self.builder.bitcast(element, ir.VectorType(data.type.pointee, count).as_pointer())

    def load(self, data: ir.Value, index: ir.Value, count: int) -> ir.Value:
        return self.builder.load(self.pointer(data, index, count), align=1)

    def prefetch(self, data: ir.Value, index: ir.Value) -> None:
        """ir.Value address will do: a prefetch never faults."""
        address = self.builder.bitcast(self.builder.gep(data, [index]), ir.IntType(8).as_pointer())
        signature = ir.FunctionType(ir.VoidType(), [address.type, INDEX, INDEX, INDEX])
        function = self._declared(signature, "llvm.prefetch.p0")
        self.builder.call(function, [address, INDEX(0), INDEX(2), INDEX(1)])

    def store(self, value: ir.Value, data: ir.Value, index: ir.Value) -> None:
        if value.type.element != data.type.pointee:
            value = self.builder.fpext(value, ir.VectorType(data.type.pointee, value.type.count))
        self.builder.store(value, self.pointer(data, index, value.type.count), align=1)

    def spread(self, value: ir.Value) -> ir.Value:
        """A float32, or an integer cut to 32 bits, in every lane."""
        value = self.builder.trunc(value, INDEX) if isinstance(value.type, ir.IntType) else value
        return self.pick(self.builder.insert_element(ir.VectorType(value.type, 1)(None), value, INDEX(0)), [0] * LANES)

    def pick(self, first: ir.Value, lanes: Sequence[int], second: ir.Value | None = None) -> ir.Value:
        mask = ir.Constant(ir.VectorType(INDEX, len(lanes)), list(lanes))
        return self.builder.shuffle_vector(first, first if second is None else second, mask)

    def joined(self, parts: list[ir.Value]) -> ir.Value:
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self.pick(first, range(2 * first.type.count), second) for first, second in pairs]
        return parts[0]

    def multiply_add(self, first: ir.Value, second: ir.Value, addend: ir.Value) -> ir.Value:
        name = f"llvm.fmuladd.v{first.type.count}{first.type.element.intrinsic_name}"
        signature = ir.FunctionType(first.type, [first.type] * 3)
        function = self._declared(signature, name)
        return self.builder.call(function, [first, second, addend])

    def weights(self, fractions: ir.Value, cubics: Cubics) -> list[ir.Value]:
        found = []
        for terms in cubics:
            weight, *others = (fractions.type([term] * fractions.type.count) for term in terms)
            for term in others:
                weight = self.multiply_add(weight, fractions, term)
            found.append(weight)
        return found

    def blend(self, taps: list[ir.Value], fractions: ir.Value, spread: int, cubics: Cubics | None) -> ir.Value:
        """Interpolate between two or four taps. Each fraction serves `spread` neighbouring lanes."""
        lanes = [lane // spread for lane in range(taps[0].type.count)]
        if cubics is None:
            return self.multiply_add(self.pick(fractions, lanes), self.builder.fsub(taps[1], taps[0]), taps[0])
        weights = [self.pick(weight, lanes) for weight in self.weights(fractions, cubics)]
        total = self.builder.fmul(taps[0], weights[0])
        for tap, weight in zip(taps[1:], weights[1:], strict=True):
            total = self.multiply_add(tap, weight, total)
        return total


def _no_prefetch(array: np.ndarray, index: int) -> None:
    pass


@generated(_no_prefetch)
def prefetch(_: object, array: types.Array, index: types.Integer) -> Definition:
    """Start to fetch an element of a flat array. The index may lie outside it."""

    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> None:
        Vectors(builder).prefetch(array_data(context, builder, signature.args[0], arguments[0]), arguments[1])

    return types.void(array, types.int64), generate


def _interpolator(cubics: Cubics | None, lanes: int) -> Callable[..., None]:
    side = 2 if cubics is None else 4

    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> None:
        vectors, stride, (at, below) = Vectors(builder), arguments[1], arguments[6:]
        pixels, starts, downs, rights, values = (
            array_data(context, builder, signature.args[number], arguments[number]) for number in (0, 2, 3, 4, 5)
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

    @generated(_plain_interpolator(cubics, lanes))
    def interpolate(
        _: object,
        pixels: types.Array,
        stride: types.Integer,
        starts: types.Array,
        downs: types.Array,
        rights: types.Array,
        values: types.Array,
        at: types.Integer,
        below: types.Integer,
    ) -> Definition | None:
        if any(array.layout != "C" for array in (pixels, starts, downs, rights, values)):
            return None
        return types.void(pixels, types.int64, starts, downs, rights, values, types.int64, types.int64), generate

    return interpolate


def _plain_interpolator(cubics: Cubics | None, lanes: int) -> Callable[..., None]:
    """The same steps in the same precision, a pixel at a time."""
    terms = tuple(tuple(map(float, cubic)) for cubic in cubics or [[0] * 4] * 4)
    linear = cubics is None

    def interpolate(
        pixels: np.ndarray,
        stride: int,
        starts: np.ndarray,
        downs: np.ndarray,
        rights: np.ndarray,
        values: np.ndarray,
        at: int,
        below: int,
    ) -> None:
        real = pixels.dtype.type
        for j in range(at, at + lanes):
            first, down, right = np.int64(starts[j]), downs[j], rights[j]
            if linear:
                near = down * (pixels[first + stride] - pixels[first]) + pixels[first]
                far = down * (pixels[first + stride + 1] - pixels[first + 1]) + pixels[first + 1]
                values[j] = right * (far - near) + near
                continue
            total = real(0)
            for column in range(4):
                mixed = real(0)
                for row in range(4):
                    a, b, c, d = terms[row]
                    weight = ((real(a) * down + real(b)) * down + real(c)) * down + real(d)
                    mixed += pixels[first + row * stride + column] * weight
                a, b, c, d = terms[column]
                total += mixed * (((real(a) * right + real(b)) * right + real(c)) * right + real(d))
            values[j] = total

    return _named(interpolate, (cubics, lanes))
