"""`calibrate_encoder`: the curve of the sweep's encoder from a goniometer that drifts (Egoshkin 2019, chapter 2)."""

import math
from datetime import datetime
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from geonorm_dask.calibration.instrument.result import InstrumentCalibration
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.fitting import robust_sigma
from geonorm_dask.core.types import PathLike, TableSource
from geonorm_dask.geometry.sensors.scanner.instrument import Instrument, load_instrument
from geonorm_dask.io.tables.table import columns, read_table, seconds_since

_PIECES = 1, 2, 4, 8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512
_LEAST_READINGS, _MOST_RUNS = 40, 2000


class _Curve(NamedTuple):
    cost: float
    spline: BSpline
    misses: np.ndarray


def calibrate_encoder(runs: TableSource, instrument: Instrument | PathLike) -> InstrumentCalibration:
    """Find the true sweep angle for each reading. It replaces the instrument's earlier corrections of the sweep.

    Parameters
    ----------
    runs
        A CSV file or a table of `run`, `encoder` and `goniometer` in degrees of the sweep, and perhaps `time`.
    instrument
        A preset's name, or a TOML file.
    """
    described, table = load_instrument(instrument), read_table(runs, "table of runs")
    if not described.scans:
        raise GeonormError("A push-broom has no encoder to calibrate.")
    values = columns(table, ("run", "encoder", "goniometer"), (None, "deg", "deg"))
    seconds = seconds_since(datetime(2000, 1, 1), table) if "time" in table else np.zeros(len(values))
    known = np.isfinite(values).all(axis=1) & np.isfinite(seconds)
    (numbers, angles, truth), seconds = values[known].T, seconds[known]
    _check(described, numbers, angles, truth)
    drifts, errors, kept = _drifts(numbers, seconds), truth - angles, np.ones(len(angles), bool)
    for _ in range(3):
        pieces = [count for count in _PIECES if 12 * count <= kept.sum()]
        best = min(
            (_fit(angles, errors, kept, drift, count) for drift in drifts for count in pieces), key=lambda c: c.cost
        )
        kept = np.abs(best.misses) <= 4.5 * robust_sigma(best.misses) + 1e-12
    return _result(described, best, angles[kept], best.misses[kept])


def _check(instrument: Instrument, numbers: np.ndarray, angles: np.ndarray, truth: np.ndarray) -> None:
    if len(angles) < _LEAST_READINGS or len(np.unique(numbers)) > min(_MOST_RUNS, len(angles) / 8):
        raise GeonormError(f"Give {_LEAST_READINGS} readings or more, in up to {_MOST_RUNS} runs of at least 8.")
    if not 0.2 < np.ptp(angles) / np.ptp(instrument.scan.sweep) < 2:
        raise GeonormError(f"The encoder spans {np.ptp(angles):.4g}, and the sweep {instrument.scan.sweep} degrees.")
    if abs((slope := np.polyfit(angles, truth, 1)[0]) - 1) > 0.05:
        raise GeonormError(
            f"The goniometer moves {slope:.3g} times as far as the encoder. Give both in the same degrees."
        )


def _drifts(numbers: np.ndarray, seconds: np.ndarray) -> list[sparse.csr_array]:
    """The paper's offset for each run; and a drift that goes on during a run, which would else tilt the curve."""
    runs = np.unique(numbers, return_inverse=True)[1]
    found = [sparse.csr_array((np.ones(len(runs)), (np.arange(len(runs)), runs)))]
    middles = np.unique(np.bincount(runs, seconds) / np.bincount(runs))
    if len(middles) == runs.max() + 1 > 1:
        found.append(BSpline.design_matrix(seconds, np.r_[middles[0], middles, middles[-1]], 1, extrapolate=True))
    return found


def _fit(angles: np.ndarray, errors: np.ndarray, kept: np.ndarray, drift: sparse.csr_array, pieces: int) -> _Curve:
    """The cost is Akaike's."""
    knots = np.pad(np.linspace(angles.min(), angles.max(), pieces + 1), 3, "edge")
    design = sparse.hstack([BSpline.design_matrix(angles, knots, 3), drift], "csr")
    normal = (design[kept].T @ design[kept]).toarray()
    # A slight stiffness bridges the angles that no run has read.
    bends = np.diff(np.eye(pieces + 3, len(normal)), 2, axis=0)
    terms = np.linalg.solve(normal + 1e-4 * bends.T @ bends + 1e-9 * np.eye(len(normal)), design[kept].T @ errors[kept])
    misses = errors - design @ terms
    cost = kept.sum() * math.log(np.mean(misses[kept] ** 2) + 1e-24) + 2 * len(terms)
    return _Curve(cost, BSpline(knots, terms[: pieces + 3], 3), misses)


def _result(instrument: Instrument, found: _Curve, angles: np.ndarray, misses: np.ndarray) -> InstrumentCalibration:
    places = np.linspace(angles.min(), angles.max(), 8 * len(found.spline.c))
    level, law = found.spline(places).mean(), instrument.scan
    curve = np.column_stack([places, found.spline(places) - level]).round(9).tolist()
    content = instrument.model_dump()
    content["scan"].update(curve=curve, harmonics=(), sweep_gain=1.0)
    edges = np.unique(np.r_[law.sweep, angles].clip(*sorted(law.sweep)))
    unread = np.flatnonzero(np.diff(edges) > 0.05 * np.ptp(law.sweep))
    undetermined = "the curve's constant", *(f"the curve from {edges[k]:.3g} to {edges[k + 1]:.3g}" for k in unread)
    pixel = np.ptp(law.sweep) / max(group.samples for group in instrument.groups.values())
    change = found.spline(angles) - (law.true_sweeps(angles) - angles)
    return InstrumentCalibration(
        Instrument(**content),
        {"curve": float(change.std())},
        {"curve": float(misses.std() * math.sqrt(len(found.spline.c) / len(misses)))},
        undetermined,
        float((change + misses).std() / pixel),
        float(misses.std() / pixel),
        len(misses),
    )
