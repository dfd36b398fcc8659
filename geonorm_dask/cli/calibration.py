"""The commands that refine an orbit, an attitude and an instrument."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.groups import Reading, Tabulating, Writing
from geonorm_dask.cli.running import Run

if TYPE_CHECKING:
    from geonorm_dask.calibration.instrument.result import InstrumentCalibration


def orbit(
    inputs: flag.Tables,
    output: flag.TableOutput,
    run: Tabulating,
    step: flag.Step = None,
    satellite: flag.Vehicle = None,
) -> None:
    """Fit an orbit to the fixes of one or more GNSS receivers: CSV, SP3 or Sentinel orbit files."""
    with run.working(inputs, others=[(output, [".csv"])]):
        from geonorm_dask.io.tables.table import write_table

        write_table(table := gn.refine_orbit(inputs, step=step, satellite=satellite), output, run.overwrite)
        summary = json.loads(table.attrs["geonorm_orbit"])
        lines = [
            f"Receiver {number}: {item['fixes']} fixes, {item['outliers']} outliers, errors of "
            f"{math.sqrt(sum(item['covariance'][k][k] for k in range(3))):.2f} m over {item['correlation_time']:.0f} s"
            for number, item in enumerate(summary["receivers"], 1)
        ]
        sigmas = ", ".join(
            f"{float(table[f'sigma_{name}'].median()):.2f} m {name}" for name in ("radial", "along", "cross")
        )
        run.wrote(output, summary, "\n".join([*lines, f"Uncertainty: {sigmas}"]))


def attitude(
    inputs: flag.Tables,
    gyros: flag.Gyros,
    output: flag.TableOutput,
    run: Tabulating,
    order: flag.Order = None,
    direction: flag.Direction = "to-frame",
    frame: flag.TrackerFrame = "inertial",
    mounting: flag.Mounting = (0.0, 0.0, 0.0),
) -> None:
    """Smooth the quaternions of one or more star trackers together with gyros."""
    with run.working(inputs, others=[(output, [".csv"])]):
        from geonorm_dask.io.tables.table import write_table

        table = gn.refine_attitude(inputs, gyros, order=order, direction=direction, frame=frame, mounting=mounting)
        write_table(table, output, run.overwrite)
        summary = json.loads(table.attrs["geonorm_attitude"])
        sigmas = ", ".join(f"{3600 * float(table[f'sigma_{axis}'].median()):.2f}" for axis in "xyz")
        lines = [
            f"Uncertainty: {sigmas} arcseconds",
            f"Not determined: {', '.join(summary['undetermined']) or 'nothing'}",
        ]
        run.wrote(output, summary, "\n".join(lines))


def encoder(
    runs: flag.Runs,
    instrument: flag.Instrument,
    output: flag.InstrumentOutput,
    run: Tabulating,
) -> None:
    """The curve of the mirror's encoder, from repeated runs beside a goniometer."""
    with run.working([runs], others=[(output, [".toml"])]):
        from geonorm_dask.calibration import calibrate_encoder

        _write(calibrate_encoder(runs, instrument), output, run)


def grid(
    frames: flag.Frames,
    holes: flag.Holes,
    output: flag.InstrumentOutput,
    reading: Reading,
    run: Writing,
    stand: flag.Stand = None,
    instrument: flag.OtherInstrument = None,
) -> None:
    """The focal plane, mounting and scan law, from laboratory frames of a grid of holes."""
    with run.working(frames, others=[(output, [".toml"])]):
        from geonorm_dask.calibration import calibrate_grid

        images = [reading.open(name) for name in frames]
        _write(calibrate_grid(images, holes, stand=stand, instrument=instrument), output, run)


def flight(
    inputs: flag.Inputs,
    output: flag.InstrumentOutput,
    reading: Reading,
    run: Writing,
    instrument: flag.OtherInstrument = None,
    search: flag.Reach = 6,
) -> None:
    """The focal plane and the mirror's harmonic error, from what a raw acquisition's scans and channels share."""
    with run.working(inputs, others=[(output, [".toml"])]):
        from geonorm_dask.calibration import calibrate_flight

        raw = reading.open(inputs)
        _write(calibrate_flight(raw, instrument=instrument, search=search), output, run)


def _write(found: "InstrumentCalibration", output: Path, run: Run) -> None:
    found.save(output, overwrite=run.overwrite)
    run.wrote(output, found.to_dict(), str(found))
