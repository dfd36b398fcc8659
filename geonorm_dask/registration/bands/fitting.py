"""A `BandShift` from tie points. The equations are banded along the strip, so time grows with its length alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from geonorm_dask.core.splines import knot_count, spline_matrix
from geonorm_dask.geometry.band_shift import BandShift
from geonorm_dask.matching.directions import MOVING, OUTLIER
from geonorm_dask.registration.points import Points

# Weights of a knot's bend, in inverse square pixels, from which a hold-out chooses the wobble's.
_STIFFNESSES = (0.3, 3.0, 30.0, 300.0, 3e4)
_PROFILE_SPACING, _PROFILE_STIFFNESS = 256, 400.0
_RELIEF_STIFFNESS, _MOST_RELIEF_KNOTS = 0.3, 32
_AFFINE_SIGMA, _WOBBLE_SIGMA, _RELIEF_SIGMA = 0.02, 30.0, 10.0
# The wobble moves the lines by which it is read, so its table reaches this far past the image.
SPARE_LINES = 256
_TURNS = 6
# The paper's three sigmas across the track. Along it, relief that the fit cannot follow needs more room.
_LIMITS = 6.0, 3.0
_HALF_WEIGHT = 2.5


class Terms(NamedTuple):
    """What to fit beside the affine. `wobble` is the lines between knots, or 0. `turns` are known ones, by line."""

    wobble: float = 0
    profile: bool = False
    relief: bool = False
    turns: np.ndarray | None = None


class _Block(NamedTuple):
    design: sparse.csr_array
    prior: sparse.sparray


@lru_cache(16)
def _smoothness(count: int, stiffness: float, sigma: float) -> sparse.sparray:
    """Some tension keeps a curve from swinging out across a gap."""
    slopes = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count - 1, count))
    bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(count - 2, count))
    return stiffness * (bends.T @ bends + 0.01 * slopes.T @ slopes) + sparse.eye_array(count) / sigma**2


@dataclass(frozen=True, eq=False)
class Model:
    """Terms to be added to `start`, for a base band of `shape` and a moving band of `lines`."""

    start: BandShift
    shape: tuple[int, int]
    lines: int
    terms: Terms

    @property
    def _relief_spacing(self) -> int:
        return max(48, self.shape[1] // _MOST_RELIEF_KNOTS)

    def blocks(self, places: np.ndarray, lines: np.ndarray, axis: int, stiffness: float) -> dict[str, _Block]:
        """`lines` are those by which the wobble is read, and the moving band's own."""
        terms, middle = self.terms, np.array(self.shape) / 2
        linear = np.column_stack([(places - middle) * _AFFINE_SIGMA, np.full(len(places), 1e3)])
        blocks = {"affine": _Block(sparse.csr_array(linear), sparse.eye_array(3))}
        if terms.turns is not None:
            known = np.transpose([np.interp(lines[1], np.arange(self.lines), turn) for turn in terms.turns])
            blocks["turns"] = _Block(sparse.csr_array(known), sparse.eye_array(len(terms.turns)) * 1e-6)
        if terms.wobble:
            design = spline_matrix((lines[0] + SPARE_LINES,), (self.lines + 2 * SPARE_LINES,), terms.wobble)
            blocks["wobble"] = _Block(design, _smoothness(design.shape[1], stiffness, _WOBBLE_SIGMA))
        if terms.profile and not (terms.relief and axis == 0):
            design = spline_matrix((places[:, 1],), self.shape[1:], _PROFILE_SPACING)
            blocks["profile"] = _Block(design, _smoothness(design.shape[1], _PROFILE_STIFFNESS, 1.0))
        if terms.relief and axis == 0:
            down, across = (
                _smoothness(knot_count(size, self._relief_spacing), _RELIEF_STIFFNESS, _RELIEF_SIGMA)
                for size in self.shape
            )
            blocks["relief"] = _Block(
                spline_matrix(tuple(places.T), self.shape, self._relief_spacing), sparse.kronsum(across, down)
            )
        return blocks

    def shift(self, values: list[dict[str, np.ndarray]]) -> BandShift:
        """Its relief is on a coarse grid."""
        affine, start = self.start.affine.copy(), self.start
        profile = np.pad(start.profile, ((0, 0), (0, max(self.shape[1] - start.profile.shape[1], 0))), "edge")
        wobble, origins = start.wobble_at(np.arange(-SPARE_LINES, self.lines + SPARE_LINES)), (0, -SPARE_LINES, 0, 0)
        for axis, found in enumerate(values):
            slopes = found["affine"][:2] * _AFFINE_SIGMA
            affine[axis] += [*slopes, found["affine"][2] * 1e3 - slopes @ self.shape / 2]
            for name, table, spacing in (("wobble", wobble, self.terms.wobble), ("profile", profile, _PROFILE_SPACING)):
                if name in found:
                    table[axis] += spline_matrix((np.arange(table.shape[1]),), table.shape[1:], spacing) @ found[name]
        if self.terms.turns is not None:
            wobble = _with_turns(wobble, np.array([found["turns"] for found in values]) @ self.terms.turns)
        if "relief" not in values[0]:
            return BandShift(affine, profile, wobble, origins=origins)
        step = self._relief_spacing // 6
        down, across = (
            spline_matrix(((np.arange(size // step + 2) + 0.5) * step - 0.5,), (size,), self._relief_spacing)
            for size in self.shape
        )
        relief = down @ values[0]["relief"].reshape(down.shape[1], -1) @ across.T
        return BandShift(affine, profile, wobble, np.ascontiguousarray(relief, np.float32), step, origins)


def _with_turns(wobble: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Turns go by the moving band's own lines, which they themselves displace."""
    total, lines = wobble, np.arange(wobble.shape[1]) - SPARE_LINES
    for _ in range(4):
        total = wobble + [np.interp(lines + total[0], np.arange(len(turn)), turn) for turn in turns]
    return total


def _solve(
    blocks: dict[str, _Block], weights: np.ndarray, targets: np.ndarray, guess: dict[str, np.ndarray] | None = None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each block's values, and their sum at the points. Conjugate gradients join the blocks, each solved alone."""
    design = sparse.hstack([block.design for block in blocks.values()], format="csr")
    # Every matrix that is made from it is then a quarter smaller.
    design.indices, design.indptr = design.indices.astype(np.int32), design.indptr.astype(np.int32)
    weighted = design.T.tocsr()
    weighted.data *= weights[weighted.indices]
    normal = sparse.csr_array(weighted @ design + sparse.block_diag([block.prior for block in blocks.values()]))
    ends = np.cumsum([block.design.shape[1] for block in blocks.values()])
    parts = [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]
    solvers = [_banded_solver(normal[part, part]) for part in parts]

    def precondition(right: np.ndarray) -> np.ndarray:
        return np.concatenate([solver(right[part]) for solver, part in zip(solvers, parts, strict=True)])

    # The affine goes first: the other terms could each take it over, and their priors say so only faintly.
    first, right = np.zeros(ends[-1]), weighted @ targets
    first[parts[0]] = solvers[0](right[parts[0]])
    start = np.concatenate(list(guess.values())) - first if guess else None
    options = {"M": LinearOperator(normal.shape, precondition, dtype=float), "rtol": 1e-5, "maxiter": 200}
    found = first + cg(normal, right - normal @ first, start, **options)[0]
    return {name: found[part] for name, part in zip(blocks, parts, strict=True)}, design @ found


def _banded_solver(matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    lower = sparse.tril(matrix, format="coo")
    bands = np.zeros((np.max(lower.row - lower.col) + 1, matrix.shape[0]), order="F")
    bands[lower.row - lower.col, lower.col] = lower.data
    factor = linalg.cholesky_banded(bands, lower=True, overwrite_ab=True, check_finite=False)
    return lambda right: linalg.lapack.dpbtrs(factor, right, lower=True)[0]


def fit_shift(model: Model, points: Points, guess: BandShift | None = None) -> tuple[BandShift, Points]:
    """The robust fit, and the points with a reason for each that disagrees with it."""
    used = points.chosen(points.accepted)
    # The relief is measured afresh, and the coarsest fit must be stiff enough to show the outliers.
    shift, stiffness = guess or model.start, _STIFFNESSES[2]
    weights, scatter = used.sigmas**-2.0 / (1 + (_about_median(used.misses(shift)) / 8) ** 2), np.ones(2)
    values: list[dict[str, np.ndarray]] = [{}, {}]
    for turn in range(_TURNS):
        lines = np.array([shift.trace(*used.places.T)[2], used.targets[:, 0]])
        targets = used.targets - _without_additions(model.start, used.places, lines[0])
        if turn == _TURNS // 2 and model.terms.wobble and len(targets) > 100:
            stiffness = _best_stiffness(model, used.places, lines, weights[:, 1], targets[:, 1])
        solved = [
            _solve(model.blocks(used.places, lines, axis, stiffness), weights[:, axis], targets[:, axis], values[axis])
            for axis in (0, 1)
        ]
        shift = model.shift(values := [found for found, _ in solved])
        misses = np.abs(targets - np.transpose([fitted for _, fitted in solved])) / used.sigmas
        scatter = np.maximum(np.median(misses, axis=0) / 0.6745, 0.7)
        # A point that has moved across the track is not to be believed along it either.
        trust = 1 / (1 + (misses / scatter / _HALF_WEIGHT) ** 2)
        weights = (used.sigmas * scatter) ** -2.0 * trust * trust[:, 1:]
    beyond, reasons = misses > scatter * _LIMITS, points.reasons.copy()
    reasons[points.accepted] = np.select([beyond[:, 1], beyond[:, 0]], [MOVING, OUTLIER], 0)
    return shift, points._replace(reasons=reasons)


def _about_median(misses: np.ndarray) -> np.ndarray:
    return np.asarray(misses - np.median(misses, axis=0))


def _without_additions(start: BandShift, places: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Where `start` puts the places, with its wobble read at the lines that the new fit will use."""
    steady = np.transpose(replace(start, wobble=np.zeros((2, 2))).locate(*places.T))
    return np.asarray(steady + start.wobble_at(lines).T)


def _best_stiffness(
    model: Model, places: np.ndarray, lines: np.ndarray, weights: np.ndarray, targets: np.ndarray
) -> float:
    """Judged across the track, where there is no relief."""
    left_out = np.random.default_rng(0).random(len(targets)) < 0.25

    def miss(stiffness: float) -> float:
        fitted = _solve(model.blocks(places, lines, 1, stiffness), weights * ~left_out, targets)[1]
        return float(np.sum((np.sqrt(weights) * np.abs(fitted - targets))[left_out]))

    return min(_STIFFNESSES, key=miss)
