"""Every n-th pixel of a lazy array, made by whoever made the array, without the pixels between."""

import weakref
from collections.abc import Callable

import dask.array as da

Thinner = Callable[[int], da.Array]

# By the identity of the graph's top layer, which copies of the array share. On the layer it would be pickled with it.
_thinners: dict[int, Thinner] = {}


def offer(array: da.Array, thinner: Thinner) -> None:
    """`thinner(step)` stands for `every(array, step)`. It must not refer to the array."""
    layer = array.dask.layers[array.name]
    if id(layer) not in _thinners:
        weakref.finalize(layer, _thinners.pop, id(layer), None)
    _thinners[id(layer)] = thinner


def every(step: int, size: int) -> slice:
    """The middle pixel of each `step`."""
    return slice(min(step // 2, (size - 1) // 2), None, step)


def thinned(array: da.Array, step: int) -> da.Array:
    if step > 1 and (thinner := _thinners.get(id(array.dask.layers[array.name]))):
        return thinner(step)
    return array[..., every(step, array.shape[-2]), every(step, array.shape[-1])]
