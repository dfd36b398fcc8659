"""The fast loops: where a row's pixels lie, and their values from fixed taps."""

import math
from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types

from geonorm_dask.core.compiling import generated, inlined
from geonorm_dask.core.upstream.numba import Context, Definition, Signature, array_data
from geonorm_dask.core.vectors import INDEX, LANES, Vectors, row_interpolator
from geonorm_dask.warping.kernels.filters import BILINEAR, NEAREST, Layout

#: A `Quartic` in the precision of the fast loops.
SingleQuartic = tuple[np.float32, np.float32, np.float32, np.float32, np.float32]

# Keys' cubic with a = -1/2, as in GDAL: each of the four taps' weights by falling powers of the fraction.
_KEYS = ((-0.5, 1.0, -0.5, 0.0), (1.5, -2.5, 0.0, 1.0), (-1.5, 2.0, 0.5, 0.0), (0.5, -0.5, 0.0, 0.0))
_bilinear, _cubic = row_interpolator(None), row_interpolator(_KEYS)


# Adding this to a float32 under 1024 rounds it to 2^-12. Its whole part and fraction are then fields of the mantissa.
_FRACTION_BITS = 12
_SNAP = np.float32(1.5 * 2.0**11)


@inlined
def address_row(
    terms: tuple[SingleQuartic, SingleQuartic],
    corner: tuple[int, int],
    room: tuple[int, int],
    stride: int,
    size: int,
    offsets: np.ndarray,
    fractions: np.ndarray,
) -> None:
    """Each pixel's first tap and fractions, from the quartics that give its row and column beyond `corner`.

    A first tap outside `room` gets a NaN fraction. The arrays are filled up to a multiple of sixteen.
    """
    for j in range(0, size, LANES):
        _address(terms, corner, room, stride, np.float32(1 / size), j, offsets, fractions[0], fractions[1])


@inlined
def fast_row(
    pixels: np.ndarray,
    layout: Layout,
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
    if min(layout[2], layout[3]) < 2 * method:
        for j in range(len(values)):
            values[j] = np.nan
    elif method == NEAREST:
        for j in range(len(values)):
            values[j] = pixels[starts[j]] - (downs[j] - downs[j])
    elif method == BILINEAR:
        _bilinear(pixels, stride, starts, downs, rights, values, below)
    else:
        _cubic(pixels, stride, starts, downs, rights, values, below)
    done = True
    for j in range(len(values)):
        done &= abs(values[j]) < np.float32(np.inf)
    return done


def _plain_address(
    terms: tuple[SingleQuartic, SingleQuartic],
    corner: tuple[int, int],
    room: tuple[int, int],
    stride: int,
    step: np.float32,
    at: int,
    starts: np.ndarray,
    downs: np.ndarray,
    rights: np.ndarray,
) -> None:
    for j in range(at, at + LANES):
        along = np.float32(j) * step
        (row, down), (column, right) = _plain_place(terms[0], along), _plain_place(terms[1], along)
        row, column = row + corner[0], column + corner[1]
        inside = 0 <= row < room[0] and 0 <= column < room[1]
        starts[j], downs[j], rights[j] = row * stride + column if inside else 0, down if inside else np.nan, right


@inlined
def _plain_place(terms: SingleQuartic, along: np.float32) -> tuple[int, float]:
    position = (((terms[4] * along + terms[3]) * along + terms[2]) * along + terms[1]) * along + terms[0]
    bits = int(np.float32(position + _SNAP).view(np.int32)) - int(np.float32(_SNAP).view(np.int32))
    return bits >> _FRACTION_BITS, (bits & (2**_FRACTION_BITS - 1)) / 2**_FRACTION_BITS


@generated(_plain_address)
def _address(
    _: object,
    terms: types.Type,
    corner: types.Type,
    room: types.Type,
    stride: types.Type,
    step: types.Type,
    at: types.Type,
    starts: types.Type,
    downs: types.Type,
    rights: types.Type,
) -> Definition:
    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> None:
        vectors, (terms, corner, room, stride, step, at) = Vectors(builder), arguments[:6]
        pixels = builder.add(vectors.spread(at), ir.VectorType(INDEX, LANES)(list(range(LANES))))
        along = builder.fmul(builder.sitofp(pixels, ir.VectorType(step.type, LANES)), vectors.spread(step))
        found = []
        for axis in (0, 1):
            position, *others = (
                vectors.spread(builder.extract_value(terms, [axis, power])) for power in range(4, -1, -1)
            )
            for term in others:
                position = vectors.multiply_add(position, along, term)
            whole, fraction = _split(builder, position)
            whole = builder.add(whole, vectors.spread(builder.extract_value(corner, axis)))
            fits = builder.icmp_unsigned("<", whole, vectors.spread(builder.extract_value(room, axis)))
            found.append((whole, fraction, fits))
        (row, down, fits), (column, right, also) = found
        inside, start = builder.and_(fits, also), builder.add(builder.mul(row, vectors.spread(stride)), column)
        results = builder.select(inside, start, start.type(0)), builder.select(inside, down, down.type(math.nan)), right
        for result, kind, array in zip(results, signature.args[6:], arguments[6:], strict=True):
            vectors.store(result, array_data(context, builder, kind, array), at)

    return types.void(terms, corner, room, types.int64, step, types.int64, starts, downs, rights), generate


def _split(builder: ir.IRBuilder, positions: ir.Value) -> tuple[ir.Value, ir.Value]:
    """Whole parts and fractions."""
    whole = ir.VectorType(INDEX, LANES)
    bits = builder.bitcast(builder.fadd(positions, positions.type(float(_SNAP))), whole)
    bits = builder.sub(bits, whole(int(_SNAP.view(np.int32))))
    steps = builder.sitofp(builder.and_(bits, whole(2**_FRACTION_BITS - 1)), positions.type)
    return builder.ashr(bits, whole(_FRACTION_BITS)), builder.fmul(steps, steps.type(2.0**-_FRACTION_BITS))
