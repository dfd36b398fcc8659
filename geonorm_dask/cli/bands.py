"""The commands that bring bands together."""

from typing import Any

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.running import running, split_bands, tell


def coregister(
    inputs: flag.Inputs,
    output: flag.Output,
    bands: flag.Bands = None,
    reader: flag.Reader = None,
    base: flag.Base = "1",
    model: flag.BandModel = "smooth",
    search: flag.Search = 1024,
    relief: flag.Relief = 16,
    tolerance: flag.Tolerance = 0.5,
    rates: flag.Rates = None,
    crs: flag.Crs = None,
    resolution: flag.Resolution = None,
    bounds: flag.Bounds = None,
    like: flag.Like = None,
    resampling: flag.Resampling = "auto",
    tie_points: flag.TiePoints = None,
    dtype: flag.Dtype = None,
    overwrite: flag.Overwrite = False,
    report: flag.Report = None,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Bring the bands of a strip onto its base band, and perhaps onto a map in the same resampling."""
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.service.band_reports import write_tie_points
        from geonorm_dask.service.files import check_outputs, grid_for_file
        from geonorm_dask.service.reports import run_report, write_report

        check_outputs([output], report, overwrite, others=[tie_points])
        scene: Any = gn.open(inputs, bands=split_bands(bands), reader=reader)
        found = gn.coregister(scene, base, model=model, search=search, relief=relief, tolerance=tolerance, rates=rates)
        grid = {"crs": crs, "resolution": resolution, "bounds": bounds, "resampling": resampling}
        image = grid_for_file(scene, output, found.apply, like, **grid)
        gn.save(image, output, dtype=dtype, overwrite=overwrite, progress=False if quiet else None)
        if tie_points:
            write_tie_points(tie_points, found, overwrite)
        result = run_report(inputs, output, coregistration=found)
        if report:
            write_report(report, result, scene, overwrite, coregistration=found)
        tell(result, f"{found}\nWrote {output}", as_json, quiet)


def colorize(
    inputs: flag.Inputs,
    output: flag.Output,
    reader: flag.Reader = None,
    red: flag.Colour = None,
    green: flag.Colour = None,
    blue: flag.Colour = None,
    pan: flag.Colour = None,
    method: flag.ColourMethod = "auto",
    size: flag.BlurSize = None,
    sensitivities: flag.Sensitivities = None,
    dtype: flag.Dtype = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Make colour from co-registered bands: pan-sharpen, synthesise a missing band, and remove colour fringes."""
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.io.saving import check_output

        check_output(output, overwrite)
        roles: dict[str, Any] = {"red": red, "green": green, "blue": blue, "pan": pan}
        image = gn.colorize(
            gn.open(inputs, reader=reader), **roles, method=method, size=size, sensitivities=sensitivities
        )
        gn.save(image, output, dtype=dtype, overwrite=overwrite, progress=False if quiet else None)
        tell({"output": str(output)}, f"Wrote {output}", as_json, quiet)
