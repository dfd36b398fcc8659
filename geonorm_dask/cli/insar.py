"""The commands for radar interferometry."""

import json
from typing import Any

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.running import running, tell

insar = typer.Typer(help="From a pair of radar images to an interferogram, or to heights.", no_args_is_help=True)


def unwrap(
    phase: flag.Phase,
    output: flag.Output,
    coherence: flag.Coherence = None,
    dem: flag.CoarseDem = None,
    height_of_ambiguity: flag.Ambiguity = None,
    looks: flag.LookCount = None,
    method: flag.UnwrapMethod = "auto",
    congruent: flag.Congruent = False,
    details: flag.Details = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Unwrap a phase, with or without a DEM. Radians in, radians out."""
    if (dem is None) != (height_of_ambiguity is None):
        raise typer.BadParameter("--dem and --height-of-ambiguity go together.")
    with running([phase], debug, scheduler, workers):
        _check([output, details], overwrite)
        given: dict[str, Any] = {"coherence": coherence and gn.open(coherence), "dem": dem and gn.open(dem)}
        given |= {"height_of_ambiguity": height_of_ambiguity, "looks": looks, "method": method, "congruent": congruent}
        found = gn.unwrap(gn.open(phase), **given)
        if details:
            gn.save(found.drop_vars("phase"), details, overwrite=overwrite, progress=False if quiet else None)
        _write(found["phase"].assign_attrs(found.attrs), output, overwrite, as_json, quiet)


@insar.command()
def assemble(
    inputs: flag.Inputs,
    output: flag.Output,
    timing: flag.Timing,
    time: flag.Time = None,
    orbit: flag.OrbitFile = None,
    left: flag.LeftLooking = False,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Join the real and imaginary bands of a single-look image with its orbit and timing."""
    if time is None or orbit is None:
        raise typer.BadParameter("Give the first row's --time, and the --orbit.")
    with running(inputs, debug):
        from geonorm_dask.insar import assemble_radar

        _check([output], overwrite)
        sizes: Any = dict(zip(("line_interval", "near_range", "range_spacing", "wavelength"), timing, strict=True))
        image = assemble_radar(gn.open(inputs), time, orbit=orbit, side="left" if left else "right", **sizes)
        _write(image, output, overwrite, as_json, quiet)


@insar.command()
def simulate(
    primary: flag.Primary,
    secondary: flag.Secondary,
    dem: flag.NeededDem,
    side: flag.RadarSide = 768,
    baseline: flag.Baseline = 150.0,
    seed: flag.Seed = 0,
    overwrite: flag.Overwrite = False,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Write a pair of radar images of the middle of a DEM."""
    with running([], debug):
        from geonorm_dask.simulation import simulate_pair

        _check([primary, secondary], overwrite)
        pair = simulate_pair(gn.open(dem), side=side, baseline=baseline, seed=seed)
        for image, name in zip(pair, (primary, secondary), strict=True):
            _write(image, name, overwrite, False, quiet)


@insar.command()
def interferogram(
    primary: flag.Primary,
    secondary: flag.Secondary,
    dem: flag.NeededDem,
    output: flag.Output,
    geoid: flag.Geoid = None,
    looks: flag.Looks = (3, 2),
    strength: flag.Goldstein = 0.0,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Write a pair's differential phase and coherence, with the DEM, layover and shadow in its geometry."""
    with running([primary, secondary], debug, scheduler, workers):
        from geonorm_dask import insar
        from geonorm_dask.service import files

        _check([output], overwrite)
        images = gn.open(primary), gn.open(secondary), gn.open(dem)
        _write(
            insar.interferogram(*images, geoid=files.heights(geoid), looks=looks, strength=strength),
            output,
            overwrite,
            as_json,
            quiet,
        )


@insar.command()
def heights(
    primary: flag.Primary,
    secondary: flag.Secondary,
    dem: flag.NeededDem,
    output: flag.Output,
    geoid: flag.Geoid = None,
    looks: flag.Looks = (3, 2),
    crs: flag.Crs = None,
    resolution: flag.Resolution = None,
    bounds: flag.Bounds = None,
    like: flag.Like = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Make a map of heights from a pair and a coarse DEM."""
    with running([primary, secondary], debug, scheduler, workers):
        from geonorm_dask.insar import radar_heights
        from geonorm_dask.service import files

        _check([output], overwrite)
        grid = {"like": like and gn.open(like), "crs": crs, "resolution": resolution, "bounds": bounds}
        found = radar_heights(
            gn.open(primary), gn.open(secondary), gn.open(dem), geoid=files.heights(geoid), looks=looks, **grid
        )
        _write(found, output, overwrite, as_json, quiet)


def _check(outputs: list[Any], overwrite: bool) -> None:
    from geonorm_dask.io.saving import check_output

    for output in filter(None, outputs):
        check_output(output, overwrite)


def _write(image: Any, output: Any, overwrite: bool, as_json: bool, quiet: bool) -> None:
    gn.save(image, output, overwrite=overwrite, progress=False if quiet else None)
    summary = json.loads(image.attrs.get("geonorm_unwrap", "{}"))
    trusted = f"; {summary['trusted_share']:.0%} is trusted, in {summary['components']} components" if summary else ""
    tell({"output": str(output), **summary}, f"Wrote {output}{trusted}", as_json, quiet)
