"""The commands."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import geonorm_dask as gn
from geonorm_dask.cli import calibration, campaigns, insar, radiometry, raw, restoration, scenes
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.bands import colorize, coregister
from geonorm_dask.cli.running import readings, running, split_bands, tell

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_Recipe = Annotated[
    Path | None,
    typer.Option(
        help="Take the flags' defaults from a recipe.",
        metavar="FILE",
        is_eager=True,
        callback=campaigns.use_recipe,
        rich_help_panel="Input",
    ),
]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"geonorm-dask {gn.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Turn raw satellite imagery into clean, correctly placed maps."""


@app.command()
def info(
    inputs: flag.Inputs,
    bands: flag.Bands = None,
    reader: flag.Reader = None,
    as_json: flag.Json = False,
    debug: flag.Debug = False,
) -> None:
    """Describe an image without reading its pixels."""
    with running(inputs, debug):
        from geonorm_dask.service.description import describe_image, description_text

        description = describe_image(gn.open(inputs, bands=split_bands(bands), reader=reader))
        tell(description, description_text(description), as_json, quiet=False)


@app.command()
def demo(
    folder: flag.Folder = Path("demo-output"),
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Simulate a mispointed raw acquisition, normalise it, and compare with the truth. Needs no data."""
    with running([], debug, scheduler, workers):
        from geonorm_dask.service.demo import run_demo

        result = run_demo(folder, overwrite, progress=False if quiet else None)
        text = (
            f"Error against the truth: {result['error_before_pixels']:.2f} px before, "
            f"{result['error_after_pixels']:.3f} px after (RMS over the disk)\nWrote {', '.join(result['outputs'])}"
        )
        tell(result, text, as_json, quiet)


@app.command()
def normalize(
    inputs: flag.Inputs,
    output: flag.Output,
    longitude: flag.Longitude = None,
    satellite: flag.Satellite = None,
    sweep: flag.Sweep = None,
    latitude: flag.Latitude = None,
    height: flag.Height = None,
    time: flag.Time = None,
    bands: flag.Bands = None,
    reader: flag.Reader = None,
    recipe: _Recipe = None,
    instrument: flag.OtherInstrument = None,
    orbit: flag.OrbitFile = None,
    attitude: flag.Attitude = None,
    destripe: flag.Destripe = True,
    coregister: flag.Coregister = None,
    fuse: flag.Fuse = False,
    method: flag.Method = "auto",
    band: flag.Band = None,
    matcher: flag.Matcher = "gradient",
    history: flag.History = None,
    temperatures: flag.Temperatures = None,
    strict: flag.Strict = False,
    crs: flag.Crs = None,
    resolution: flag.Resolution = None,
    bounds: flag.Bounds = None,
    like: flag.Like = None,
    resampling: flag.Resampling = "auto",
    dtype: flag.Dtype = None,
    overwrite: flag.Overwrite = False,
    report: flag.Report = None,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Destripe and navigate an image of the Earth's disk, and write it as a correctly placed map."""
    given = {**locals(), "navigate": method, "navigate_band": band, "temperature": readings(temperatures)}
    given |= {"bands": split_bands(bands), "history": history and str(history), "like": like and str(like)}
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.service.files import check_outputs
        from geonorm_dask.service.reports import run_report, write_report
        from geonorm_dask.service.settings import Settings, normalize_for_file

        check_outputs([output], report, overwrite)
        # The flags have been checked, and each step says best what else is wrong with them.
        settings = Settings.model_construct(**{name: given[name] for name in Settings.model_fields})
        found = normalize_for_file(scene := settings.open(inputs), output, settings, settings.history)
        gn.save(found.image, output, dtype=dtype, overwrite=overwrite, progress=False if quiet else None)
        navigation, corrections, channels = found.navigation, found.corrections, found.channels
        result = run_report(inputs, output, navigation, corrections, channels)
        if report:
            write_report(
                report, result, scene, overwrite, (corrections, found.clean) if corrections else None, channels
            )
        steps = [corrections if corrections and corrections.significant else None, channels]
        tell(
            result,
            "\n".join([*map(str, filter(None, steps)), f"Navigation: {navigation}\nWrote {output}"]),
            as_json,
            quiet,
        )


@app.command()
def navigate(
    inputs: flag.Inputs,
    longitude: flag.Longitude = None,
    satellite: flag.Satellite = None,
    sweep: flag.Sweep = None,
    latitude: flag.Latitude = None,
    height: flag.Height = None,
    time: flag.Time = None,
    bands: flag.Bands = None,
    reader: flag.Reader = None,
    method: flag.Method = "auto",
    band: flag.Band = None,
    matcher: flag.Matcher = "gradient",
    history: flag.History = None,
    temperatures: flag.Temperatures = None,
    strict: flag.Strict = False,
    overwrite: flag.Overwrite = False,
    report: flag.Report = None,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Measure where an image of the Earth's disk really looks, and write no map."""
    how: dict[str, Any] = {"band": band, "matcher": matcher, "history": history, "temperatures": readings(temperatures)}
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.service.reports import check_report, run_report, write_report

        if report:
            check_report(report, overwrite)
        place = {"longitude": longitude, "satellite": satellite, "sweep": sweep, "latitude": latitude, "height": height}
        scene = gn.open(inputs, **place, time=time, bands=split_bands(bands), reader=reader)  # type: ignore[arg-type]
        navigation = gn.navigate(scene, method, strict=strict, **how)
        result = run_report(inputs, None, navigation)
        if report:
            write_report(report, result, scene, overwrite)
        tell(result, f"Navigation: {navigation}", as_json, quiet)


@app.command("history")
def show_history(
    path: flag.HistoryFile,
    predict: flag.Predict = None,
    smooth: flag.Smooth = False,
    method: flag.Forecast = "auto",
    temperatures: flag.Temperatures = None,
    as_json: flag.Json = False,
    debug: flag.Debug = False,
) -> None:
    """List a navigation history with its manoeuvres, smooth it, or forecast from it."""
    given = readings(temperatures)
    with running([str(path)], debug):
        from geonorm_dask.service.series import existing_history, series_report, series_text

        history = existing_history(path)
        if predict is not None:
            navigation = history.predict(predict, given, method)
            tell(navigation.to_dict(), f"Navigation: {navigation}", as_json, quiet=False)
        else:
            report = series_report(history, method if smooth else None)
            tell(report, series_text(report), as_json, quiet=False)


@app.command()
def warp(
    inputs: flag.Inputs,
    output: flag.Output,
    bands: flag.Bands = None,
    reader: flag.Reader = None,
    rpc: flag.Rpc = None,
    dem: flag.Dem = None,
    geoid: flag.Geoid = None,
    crs: flag.Crs = None,
    resolution: flag.Resolution = None,
    bounds: flag.Bounds = None,
    like: flag.Like = None,
    resampling: flag.Resampling = "auto",
    dtype: flag.Dtype = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Resample an image onto another map grid, trusting its header."""
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.io.saving import check_output
        from geonorm_dask.service.description import describe_image
        from geonorm_dask.service.files import grid_for_file, heights

        check_output(output, overwrite)
        scene = gn.open(inputs, bands=split_bands(bands), reader=reader, rpc=rpc)
        grid = {"crs": crs, "resolution": resolution, "bounds": bounds, "resampling": resampling}
        image = grid_for_file(scene, output, partial(gn.warp, dem=heights(dem), geoid=heights(geoid)), like, **grid)
        gn.save(image, output, dtype=dtype, overwrite=overwrite, progress=False if quiet else None)
        tell({"output": str(output), "grids": describe_image(image)["grids"]}, f"Wrote {output}", as_json, quiet)


for _command in (
    radiometry.destripe,
    radiometry.thermal,
    coregister,
    colorize,
    scenes.register,
    restoration.deblur,
    restoration.fuse,
    campaigns.preview,
    raw.locate,
    raw.assemble,
    raw.instrument,
    raw.simulate,
    calibration.orbit,
    calibration.attitude,
    insar.unwrap,
):
    app.command()(_command)
app.add_typer(calibration.calibrate, name="calibrate")
app.add_typer(insar.insar, name="insar")
app.add_typer(campaigns.campaign, name="campaign")
app.add_typer(scenes.mosaic, name="mosaic")
