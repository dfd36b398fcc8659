"""Every n-th pixel of a lazy array, made by whoever made the array, without the pixels between."""

import weakref
from collections.abc import Callable

import dask.array as da

from geonorm_dask.core.upstream.dask import shared_by_copies

Thinner = Callable[[int], da.Array]

# By the array's name and the identity of what its copies share. Kept there, a thinner would be pickled with it.
_thinners: dict[tuple[str, int], Thinner] = {}


def offer(array: da.Array, thinner: Thinner) -> None:
    """`thinner(step)` stands for `every(array, step)`. It must not refer to the array."""
    shared = shared_by_copies(array)
    if (key := (array.name, id(shared))) not in _thinners:
        weakref.finalize(shared, _thinners.pop, key, None)
    _thinners[key] = thinner


def every(step: int, size: int) -> slice:
    """The middle pixel of each `step`."""
    return slice(min(step // 2, (size - 1) // 2), None, step)


def thinned(array: da.Array, step: int) -> da.Array:
    if step > 1 and (thinner := _thinners.get((array.name, id(shared_by_copies(array))))):
        return thinner(step)
    return array[..., every(step, array.shape[-2]), every(step, array.shape[-1])]
