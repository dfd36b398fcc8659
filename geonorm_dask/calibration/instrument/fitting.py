"""An instrument fitted to misfits of any kind, with only the parameters that they determine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geonorm_dask.calibration.instrument.parameters import Parameter, changed, parameters_of, sweep_pixel
from geonorm_dask.calibration.instrument.result import InstrumentCalibration
from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.core.fitting import Fit, Unknown, derivatives, fit_robustly
from geonorm_dask.geometry.sensors.scanner.instrument import Harmonic, Instrument

# A parameter counts as determined if its uncertainty moves no pixel by more than this.
_DETERMINED = 0.2
_MOST_WAVES, _SIGNIFICANT, _LEAST_WAVE = 4, 40.0, 0.02
_SHORTEST_WAVE, _FIRST_SCATTER = 64, 100.0


class Evidence(NamedTuple):
    """`misfit` gives pixels across and along the scan for each point, and `whiteners` weight them.

    `phases` is how far along its scan each point was seen, and then seen again or else NaN.
    """

    misfit: Callable[[Instrument], np.ndarray]
    whiteners: np.ndarray
    phases: np.ndarray


@dataclass
class _Problem:
    instrument: Instrument
    evidence: Evidence
    parameters: dict[str, Parameter]

    @property
    def _unknowns(self) -> dict[str, Unknown]:
        return {name: Unknown(item.unit / 4, 0, item.unit * item.leeway) for name, item in self.parameters.items()}

    def _residuals(self, changes: dict[str, float]) -> np.ndarray:
        misfit = self.evidence.misfit(changed(self.instrument, self.parameters, changes))
        return np.asarray(np.einsum("pij,pj->pi", self.evidence.whiteners, misfit))

    def solve(self, start: dict[str, float]) -> Fit:
        if not self.parameters:
            raise GeonormError("The points determine none of the instrument's parameters. Give a richer scene.")
        start = {name: start.get(name, 0.0) for name in self.parameters}
        # From a wide scatter, or a channel that is off as a whole would be outvoted by the others.
        return fit_robustly(self._residuals, start, self._unknowns, least_scatter=0.5, first_scatter=_FIRST_SCATTER)

    def give_up_the_weakest(self, fit: Fit | None = None) -> list[str]:
        """One by one, since each that is held may settle others. With no fit yet, all points count in full."""
        names, weak = list(self.parameters), []
        _, units, leeways = zip(*self.parameters.values(), strict=True)
        if fit is None:
            design = derivatives(self._residuals, dict.fromkeys(names, 0.0), self._unknowns)
        else:
            design = fit.jacobian * np.sqrt(fit.weights)[:, None, None] / fit.scatter
        design = design.reshape(-1, len(names)) * units
        normal = design.T @ design + np.diag(np.power(leeways, -2.0))
        while names and (sigmas := np.sqrt(np.abs(np.diag(np.linalg.inv(normal))))).max() > _DETERMINED:
            ranks = [self.parameters[name].leeway for name in names]
            worst = int(np.lexsort((sigmas, np.where(sigmas > _DETERMINED, ranks, 0)))[-1])
            weak.append(names.pop(worst))
            normal = np.delete(np.delete(normal, worst, 0), worst, 1)
        self.parameters = {name: self.parameters[name] for name in names}
        return weak

    def add_wave(self, period: float, pixel: float) -> None:
        law = self.instrument.scan
        index, span = len(law.harmonics), abs(law.sweep[1] - law.sweep[0])
        law = law.model_copy(update={"harmonics": (*law.harmonics, Harmonic(period=period))})
        self.instrument = self.instrument.model_copy(update={"scan": law})
        for part, unit, leeway in (("cosine", pixel, 10), ("sine", pixel, 10), ("period", period**2 / span / 10, 1)):
            self.parameters[f"harmonic {index + 1}.{part}"] = Parameter(
                ("scan", "harmonics", index, part), unit, leeway
            )


def fit_instrument(
    instrument: Instrument, channels: list[str], evidence: Evidence, absolute: bool
) -> InstrumentCalibration:
    problem = _Problem(instrument, evidence, parameters_of(instrument, channels, absolute))
    # Without control, shrinking the whole field would shrink every misfit.
    undetermined = [name for name in problem.parameters if name.endswith("_gain") and not absolute]
    problem.parameters = {name: item for name, item in problem.parameters.items() if name not in undetermined}
    undetermined += problem.give_up_the_weakest()
    fit = problem.solve({})
    samples = min(instrument.group_of(name).samples for name in channels)
    for _ in range(_MOST_WAVES if instrument.scans else 0):
        if (cycles := _strongest_wave(fit, evidence, samples / _SHORTEST_WAVE)) is None:
            break
        problem.add_wave(float(np.ptp(instrument.scan.sweep)) / cycles, sweep_pixel(instrument, channels))
        fit = problem.solve(fit.values)
    if weak := problem.give_up_the_weakest(fit):
        undetermined, fit = undetermined + weak, problem.solve(fit.values)
    # Sightings that are close together in their scans share nearly all of a wave.
    if instrument.scans and np.quantile(np.abs(np.diff(np.nan_to_num(evidence.phases, nan=-1))), 0.9) < 0.003:
        undetermined.append("scan.harmonics of long periods")
    changes = {name: fit.values[name] for name in problem.parameters}
    better = changed(problem.instrument, problem.parameters, changes)
    before, after = (_rms(evidence, item, fit.inliers) for item in (instrument, better))
    if after > 0.5 or fit.inliers.mean() < 0.6:
        warn(f"The calibration is doubtful: {fit.inliers.mean():.0%} of the points fit, to {after:.2f} px.")
    sigmas = {name: fit.sigmas[name] for name in changes}
    return InstrumentCalibration(
        better, changes, sigmas, tuple(sorted(undetermined)), before, after, int(fit.inliers.sum())
    )


def _rms(evidence: Evidence, instrument: Instrument, kept: np.ndarray) -> float:
    """A point counts only in the directions that it measures well: one on a straight edge says nothing along it."""
    whiteners = evidence.whiteners[kept]
    squares = np.einsum("pij,pj->pi", whiteners, evidence.misfit(instrument)[kept]) ** 2
    return float(np.sqrt(2 * squares.sum() / (whiteners**2).sum()))


def _strongest_wave(fit: Fit, evidence: Evidence, most_cycles: float) -> float | None:
    """Cycles in a scan. A tie point feels only the difference of the wave between its two sightings."""
    # The fit's own inliers would be those near the wave's zeros, so here only misfits of pixels count less.
    residuals = np.nan_to_num(fit.residuals, nan=1e6)
    pixels = np.linalg.solve(evidence.whiteners, residuals[..., None])[..., 0]
    trust, along, phases = 1 / (1 + (pixels**2).sum(axis=1)) ** 2, evidence.whiteners[..., 1], evidence.phases
    weights, pulls = trust * (along**2).sum(axis=1), trust * (along * residuals).sum(axis=1)
    variance = max((pulls**2).sum() / weights.sum(), 1e-3)
    weights, pulls = weights / variance, pulls / variance
    best, found = _SIGNIFICANT, None
    for cycles in np.arange(1.5, min(most_cycles, 200), 0.125):
        wave = np.nan_to_num(np.exp(2j * np.pi * cycles * phases)) @ (1, -1)
        basis = np.stack([wave.real, wave.imag])
        normal = (basis * weights) @ basis.T + np.eye(2)
        terms = np.linalg.solve(normal, basis @ pulls)
        gain = terms @ basis @ pulls
        if gain > best and gain / weights.sum() > (_LEAST_WAVE / 2) ** 2:
            best, found = gain, float(cycles)
    return found
