"""The commands for stripes and thermal arrays."""

from pathlib import Path
from typing import Any

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.running import row_and_column, running, split_bands, tell


def destripe(
    inputs: flag.Inputs,
    output: flag.Output,
    bands: flag.Bands = None,
    reader: flag.Reader = None,
    stripes: flag.Stripes = "auto",
    period: flag.Period = None,
    method: flag.StripeMethod = "auto",
    aperture: flag.Aperture = (11, 257),
    degree: flag.Degree = 2,
    repair: flag.Repair = True,
    stored: flag.StoredCorrections = None,
    lasting: flag.Lasting = False,
    keep: flag.SaveCorrections = None,
    quality: flag.Quality = None,
    dtype: flag.Dtype = None,
    overwrite: flag.Overwrite = False,
    report: flag.Report = None,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Remove stripes, and repair defective lines and impulse noise. A clean image is left as it is."""
    if lasting and stored is None:
        raise typer.BadParameter("--lasting chooses among stored corrections, so it needs --corrections.")
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.radiometry import Corrections, corrections_file
        from geonorm_dask.service.files import check_outputs
        from geonorm_dask.service.reports import run_report, write_report

        check_outputs([output, quality], report, overwrite, others=[keep])
        if keep:
            corrections_file.check_path(keep, overwrite)
        scene: Any = gn.open(inputs, bands=split_bands(bands), reader=reader)
        how: dict[str, Any] = {"stripes": stripes, "period": period, "method": method, "repair": repair}
        found = (
            Corrections.load(stored) if stored else gn.measure_stripes(scene, aperture=aperture, degree=degree, **how)
        )
        clean, progress = found.apply(scene, lasting=lasting), False if quiet else None
        gn.save(clean, output, dtype=dtype, overwrite=overwrite, progress=progress)
        if quality:
            gn.save(found.quality(scene, lasting=lasting), quality, overwrite=overwrite, progress=progress)
        if keep:
            found.save(keep, overwrite=overwrite)
        result = run_report(inputs, output, corrections=found)
        if report:
            write_report(report, result, scene, overwrite, (found, clean))
        tell(result, f"{found}\nWrote {output}", as_json, quiet)


def thermal(
    inputs: flag.Inputs,
    output: flag.Output,
    cold: flag.Cold,
    hot: flag.Hot,
    values: flag.SourceValues = None,
    period: flag.Period = None,
    offsets: flag.RowOffsets = None,
    factor: flag.Factor = 2,
    bands: flag.Bands = None,
    dtype: flag.Dtype = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Calibrate a thermal array by its cold and hot references. With --offset, fuse its rows, which are the bands."""
    places = [row_and_column(text) for text in offsets or ()]
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.radiometry import calibrate_detectors, fuse_rows
        from geonorm_dask.service.files import check_outputs, split_references

        check_outputs([output], None, overwrite)
        counts, *views = split_references(gn.open(inputs, bands=split_bands(bands)), cold, hot)
        calibration = calibrate_detectors(*views, values=values, period=period)
        image = fuse_rows(counts, places, calibration, factor=factor) if places else calibration.apply(counts)
        gn.save(image, Path(output), dtype=dtype, overwrite=overwrite, progress=False if quiet else None)
        result = {"output": str(output), "detectors": calibration.gain.size, "failed": int(calibration.failed.sum())}
        tell(
            result, f"{result['failed']} of {result['detectors']} detectors have failed\nWrote {output}", as_json, quiet
        )
