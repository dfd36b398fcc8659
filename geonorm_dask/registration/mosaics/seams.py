"""Where a scene gives way to what lies under it: the cut along which the two differ least."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from geonorm_dask.core.blocks import Window
from geonorm_dask.registration.mosaics.thumbnails import Thumbnail

# A seam costs this much for its length alone, in units of the typical difference, and at most this much.
_LENGTH_COST, _MOST_COST = 0.5, 30.0
# The cost of giving up a square of the scene. Over an earlier date it is higher, and the seam stays near the edge.
_EQUAL_COST, _LATER_COST, _LATER_REACH = 0.01, 0.05, 128
# The maximum flow takes integers.
_SCALE, _UNCUT = 100, 10**7
_ACROSS = (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])


class Seam(NamedTuple):
    """`depth` is in pixels, above 0 where the scene is kept, for squares of `factor` pixels over `window`."""

    window: Window
    factor: int
    depth: np.ndarray

    def keeps(self, frame: Window) -> np.ndarray:
        """For each of the mosaic's pixels in the frame."""
        found = self.depth
        for axis, (ends, first) in enumerate(zip((frame[:2], frame[2:]), self.window[::2], strict=True)):
            places = ((np.arange(*ends) + 0.5) / self.factor - 0.5 - first).clip(0, found.shape[axis] - 1)
            share = np.expand_dims(places % 1, 1 - axis).astype(np.float32)
            low, high = (found.take(rounded(places).astype(int), axis) for rounded in (np.floor, np.ceil))
            found = low + share * (high - low)
        return found > 0


def find_seam(new: Thumbnail, old: Thumbnail, dates: np.ndarray, day: int, feather: int) -> Seam | None:
    """Both have one window, and `dates` are the old one's. None if the scene is kept up to its edge."""
    ours, theirs, width = new.cover > 0, old.cover > 0, feather / new.factor
    both = ours & theirs
    # The scene must cover the old edge, which would else show.
    kept = ours & (ndimage.distance_transform_edt(~(ours & ~theirs)) <= width + 1 if (ours & ~theirs).any() else False)
    depth = ndimage.distance_transform_edt(np.pad(ours, 1))[1:-1, 1:-1]
    earlier = dates != day
    kept |= depth > np.where(earlier, min(_LATER_REACH / new.factor, depth.max() / 3), 0.6 * depth.max())
    if not (free := both & ~kept).any() or not (theirs & ~ours).any():
        return None
    wins = _cut(_costs(new, old, both, width), np.where(earlier, _LATER_COST, _EQUAL_COST), free, theirs & ~ours)
    if not (lost := free & ~wins).any():
        return None
    # The fade lies on the scene's side of the seam, so that is moved out by half of it.
    lost |= ~ours & theirs
    signed = ndimage.distance_transform_edt(~lost) - ndimage.distance_transform_edt(lost)
    return Seam(new.window, new.factor, (signed * new.factor + feather / 2).astype(np.float32))


def _costs(new: Thumbnail, old: Thumbnail, both: np.ndarray, width: float) -> np.ndarray:
    """A square costs the difference over all that a fade through it would mix."""
    contrast = old.means[:, both].std(axis=1)[:, None, None] + 1e-30
    differences = np.where(both, np.mean(np.abs(new.means - old.means) / contrast, axis=0), 0)
    typical = max(float(np.median(differences[both])), 0.03)
    size = 2 * round(width / 2) + 1
    inside = np.maximum(ndimage.uniform_filter(both * 1.0, size), 1e-6)
    mixed = ndimage.uniform_filter(np.minimum(differences / typical, _MOST_COST), size) / inside
    return np.asarray(_LENGTH_COST + np.where(inside > 1e-3, mixed, 1))


def _cut(costs: np.ndarray, losses: np.ndarray, free: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Which of the `free` squares the scene wins. It has all others that are not `lost`."""
    count = int(free.sum())
    source, sink = count, count + 1
    nodes = np.where(lost, sink, source)
    nodes[free] = np.arange(count)
    edges = [(np.full(count, source), np.arange(count), losses[free])]
    for here, there in _ACROSS:
        touching, cost = free[here] | free[there], (costs[here] + costs[there]) / 2
        first, second = nodes[here][touching], nodes[there][touching]
        edges += [(first, second, cost[touching]), (second, first, cost[touching])]
    starts, ends, capacities = map(np.concatenate, zip(*edges, strict=True))
    weights = np.clip(np.rint(capacities * _SCALE), 1, _UNCUT).astype(np.int32)
    graph = sparse.csr_array((weights, (starts.astype(np.int32), ends.astype(np.int32))), (count + 2, count + 2))
    spare = sparse.csr_array((graph - maximum_flow(graph, source, sink).flow) > 0)
    reached = np.zeros(count + 2, bool)
    reached[breadth_first_order(spare, source, return_predecessors=False)] = True
    return np.asarray(reached[nodes])
