"""The commands that refine an orbit, an attitude and an instrument."""

import json
import math
from pathlib import Path
from typing import Any

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.running import running, split_bands, tell

calibrate = typer.Typer(help="Write a better instrument file.", no_args_is_help=True)


def orbit(
    inputs: flag.Tables,
    output: flag.TableOutput,
    step: flag.Step = None,
    satellite: flag.Vehicle = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Fit an orbit to the fixes of one or more GNSS receivers: CSV, SP3 or Sentinel orbit files."""
    with running(inputs, debug):
        from geonorm_dask.io.tables import write_table

        _check(output, ".csv", overwrite)
        write_table(table := gn.refine_orbit(inputs, step=step, satellite=satellite), output, overwrite)
        summary = json.loads(table.attrs["geonorm_orbit"])
        lines = [
            f"Receiver {number}: {item['fixes']} fixes, {item['outliers']} outliers, errors of "
            f"{math.sqrt(sum(item['covariance'][k][k] for k in range(3))):.2f} m over {item['correlation_time']:.0f} s"
            for number, item in enumerate(summary["receivers"], 1)
        ]
        sigmas = ", ".join(
            f"{float(table[f'sigma_{name}'].median()):.2f} m {name}" for name in ("radial", "along", "cross")
        )
        _tell(summary, [*lines, f"Uncertainty: {sigmas}"], output, as_json, quiet)


def attitude(
    inputs: flag.Tables,
    gyros: flag.Gyros,
    output: flag.TableOutput,
    order: flag.Order = None,
    direction: flag.Direction = "to-frame",
    frame: flag.TrackerFrame = "inertial",
    mounting: flag.Mounting = (0.0, 0.0, 0.0),
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Smooth the quaternions of one or more star trackers together with gyros."""
    with running(inputs, debug):
        from geonorm_dask.io.tables import write_table

        _check(output, ".csv", overwrite)
        table = gn.refine_attitude(inputs, gyros, order=order, direction=direction, frame=frame, mounting=mounting)
        write_table(table, output, overwrite)
        summary = json.loads(table.attrs["geonorm_attitude"])
        sigmas = ", ".join(f"{3600 * float(table[f'sigma_{axis}'].median()):.2f}" for axis in "xyz")
        lines = [
            f"Uncertainty: {sigmas} arcseconds",
            f"Not determined: {', '.join(summary['undetermined']) or 'nothing'}",
        ]
        _tell(summary, lines, output, as_json, quiet)


@calibrate.command()
def encoder(
    runs: flag.Runs,
    instrument: flag.Instrument,
    output: flag.InstrumentOutput,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """The curve of the mirror's encoder, from repeated runs beside a goniometer."""
    with running([runs], debug):
        from geonorm_dask.calibration import calibrate_encoder

        _check(output, ".toml", overwrite)
        _write(calibrate_encoder(runs, instrument), output, overwrite, as_json, quiet)


@calibrate.command()
def grid(
    frames: flag.Frames,
    holes: flag.Holes,
    output: flag.InstrumentOutput,
    stand: flag.Stand = None,
    instrument: flag.OtherInstrument = None,
    bands: flag.Bands = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """The focal plane, mounting and scan law, from laboratory frames of a grid of holes."""
    with running(frames, debug, scheduler, workers):
        from geonorm_dask.calibration import calibrate_grid

        _check(output, ".toml", overwrite)
        images = [gn.open(name, bands=split_bands(bands)) for name in frames]
        _write(calibrate_grid(images, holes, stand=stand, instrument=instrument), output, overwrite, as_json, quiet)


@calibrate.command()
def flight(
    inputs: flag.Inputs,
    output: flag.InstrumentOutput,
    instrument: flag.OtherInstrument = None,
    bands: flag.Bands = None,
    search: flag.Reach = 6,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """The focal plane and the mirror's harmonic error, from what a raw acquisition's scans and channels share."""
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.calibration import calibrate_flight

        _check(output, ".toml", overwrite)
        raw = gn.open(inputs, bands=split_bands(bands))
        _write(calibrate_flight(raw, instrument=instrument, search=search), output, overwrite, as_json, quiet)


def _check(output: Path, suffix: str, overwrite: bool) -> None:
    from geonorm_dask.io.staging import check_destination

    if output.suffix.lower() != suffix:
        raise gn.GeonormError(f"Cannot write {output}: this result is a {suffix} file.")
    check_destination(output, overwrite)


def _write(found: Any, output: Path, overwrite: bool, as_json: bool, quiet: bool) -> None:
    found.save(output, overwrite=overwrite)
    _tell(found.to_dict(), [str(found)], output, as_json, quiet)


def _tell(summary: dict[str, Any], lines: list[str], output: Path, as_json: bool, quiet: bool) -> None:
    tell({"output": str(output), **summary}, "\n".join([*lines, f"Wrote {output}"]), as_json, quiet)
