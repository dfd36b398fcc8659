"""Minimum-cost flow between a phase's residues, by successive shortest paths.

A general solver works on every pixel. These searches stay near the residues, which filtering has made few.
The nodes are the pixels' corners, and those on the rim are joined at no cost.
"""

import heapq
from typing import Any

import numpy as np

from geonorm_dask.core.compiling import kernel

TURN = np.float32(2 * np.pi)


def wrapped(angles: np.ndarray) -> np.ndarray:
    return np.asarray(angles - TURN * np.rint(angles / TURN))


def steps_of(phase: np.ndarray) -> np.ndarray:
    """Down and to the right, with zeros at the far edges."""
    steps = np.zeros((2, *phase.shape), phase.dtype)
    steps[0, :-1], steps[1, :, :-1] = np.diff(phase, axis=0), np.diff(phase, axis=1)
    return steps


def step_weights(weights: np.ndarray) -> np.ndarray:
    """Each step's, from those of its two pixels."""
    found = np.zeros((2, *weights.shape), np.float32)
    found[0, :-1] = weights[1:] * weights[:-1] / (weights[1:] + weights[:-1] + 1e-12)
    found[1, :, :-1] = weights[:, 1:] * weights[:, :-1] / (weights[:, 1:] + weights[:, :-1] + 1e-12)
    return found


def network(phase: np.ndarray, expected: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each step's likeliest cycles, the arcs' costs, and the residues that those cycles leave."""
    steps = steps_of(phase)
    cycles = np.rint((expected - steps) / TURN).astype(np.int32)
    cycles[0, -1], cycles[1, :, -1] = 0, 0
    off = (steps + TURN * cycles - expected) / np.float32(np.pi)
    height, width = phase.shape
    # For each node, the arcs to its right and below it: the cost of a cycle more, and of one less.
    costs, supply = np.zeros((2, 2, height + 1, width + 1), np.int32), np.zeros((height + 1, width + 1), np.int32)
    for way, sign in enumerate((1, -1)):
        prices = 1 + np.rint(weights * np.maximum(1 + sign * off, 0)).astype(np.int32)
        costs[0, way, 1:-1, :-1], costs[1, 1 - way, :-1, 1:-1] = prices[0, :-1], prices[1, :, :-1]
    supply[1:-1, 1:-1] = -(np.diff(cycles[0, :-1], axis=1) - np.diff(cycles[1, :, :-1], axis=0))
    return cycles, costs, supply


def solve(costs: np.ndarray, supply: np.ndarray, dearest: float = np.inf) -> np.ndarray:
    """Flows to the right and downwards. Those dearer than `dearest` are not made."""
    balanced, arcs = supply.astype(np.int32).ravel(), np.ascontiguousarray(costs, np.int32).reshape(2, 2, -1)
    balanced[0] -= balanced.sum()
    return _solve(arcs, balanced, supply.shape[1], float(dearest)).reshape(2, *supply.shape)


def cycles_of_steps(
    phase: np.ndarray, expected: np.ndarray, weights: np.ndarray, dearest: float = np.inf
) -> np.ndarray:
    """Whole cycles to add to each step, so that no loop of steps adds up to a cycle."""
    cycles, costs, supply = network(phase, expected, weights)
    flows = solve(costs, supply, dearest)
    cycles[0, :-1] += flows[0, 1:-1, :-1]
    cycles[1, :, :-1] -= flows[1, :-1, 1:-1]
    return cycles


def unwrapped(phase: np.ndarray, expected: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The phase with the whole cycles that bring its steps nearest to those expected."""
    cycles = cycles_of_steps(phase, expected, weights)
    counts = np.zeros(phase.shape, np.int32)
    counts[1:, 0], counts[:, 1:] = np.cumsum(cycles[0, :-1, 0]), cycles[1, :, :-1]
    return np.asarray(phase + TURN * np.cumsum(counts, axis=1).astype(np.float32))


@kernel
def _solve(costs: np.ndarray, supply: np.ndarray, width: int, dearest: float) -> np.ndarray:
    count = len(supply)
    flows, potentials = np.zeros((2, count), np.int32), np.zeros(count, np.int64)
    distances, marks, ways = np.zeros(count, np.int64), np.zeros(count, np.int32), np.zeros(count, np.int8)
    settled, search = np.empty(count, np.int32), 0
    sources = np.flatnonzero(supply > 0)
    # Near pairs go first, so that the long searches are few.
    for patience in (64, 2048, count):
        for source in sources[::-1]:
            while supply[source] > 0:
                search += 1
                heap: list[Any] = [np.int64(source)]
                reached, sink = 0, -1
                distances[source], marks[source] = 0, search
                while heap and reached < patience:
                    distance, node = divmod(heapq.heappop(heap), count)
                    if distance > distances[node]:
                        continue
                    if distance > dearest or supply[node] < 0:
                        sink = node if distance <= dearest else -1
                        break
                    settled[reached], reached, column = node, reached + 1, node % width
                    for way in range(4):
                        axis, back = way // 2, way % 2
                        other = node + (1 - 2 * back) * (width if axis else 1)
                        if not 0 <= (other if axis else column + 1 - 2 * back) < (count if axis else width):
                            continue
                        arc = min(node, other)
                        undoing = flows[axis, arc] * (1 - 2 * back) < 0
                        cost = -costs[axis, 1 - back, arc] if undoing else costs[axis, back, arc]
                        further = distance + cost + potentials[node] - potentials[other]
                        if marks[other] != search or further < distances[other]:
                            distances[other], marks[other], ways[other] = further, search, way
                            heapq.heappush(heap, further * count + other)
                if sink < 0:
                    break
                for node in settled[:reached]:
                    potentials[node] += distances[node] - distances[sink]
                supply[source], supply[sink] = supply[source] - 1, supply[sink] + 1
                while sink != source:
                    axis, sign = ways[sink] // 2, 1 - 2 * (ways[sink] % 2)
                    before = sink - sign * (width if axis else 1)
                    flows[axis, min(before, sink)] += sign
                    sink = before
    return flows
