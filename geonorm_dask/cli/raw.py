"""The commands for sensor models and raw acquisitions."""

import math
from pathlib import Path
from typing import Any

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.running import running, split_bands, tell


def locate(
    inputs: flag.Inputs,
    pixel: flag.Pixel = None,
    point: flag.Point = None,
    crs: flag.Crs = None,
    height: flag.GroundHeight = None,
    bands: flag.Bands = None,
    reader: flag.Reader = None,
    rpc: flag.Rpc = None,
    as_json: flag.Json = False,
    debug: flag.Debug = False,
) -> None:
    """Find a pixel on the ground, or a point in the image. Points are longitude and latitude unless --crs is given."""
    if (pixel is None) == (point is None):
        raise typer.BadParameter("Give either --pixel or --point.")
    with running(inputs, debug):
        model = gn.ground_model(gn.open(inputs, bands=split_bands(bands), reader=reader, rpc=rpc), height=height)
        names, method = (("x", "y"), model.to_ground) if pixel else (("row", "column"), model.from_ground)
        first, second = pixel or point or (0, 0)
        found = [float(value) for value in method(first, second, crs or "EPSG:4326")]
        if not math.isfinite(sum(found)):
            raise gn.GeonormError(
                "That pixel does not see the Earth." if pixel else "The image does not see that point."
            )
        tell(dict(zip(names, found, strict=True)), " ".join(f"{value:.10g}" for value in found), as_json, quiet=False)


def assemble(
    inputs: flag.Inputs,
    output: flag.Output,
    instrument: flag.Instrument,
    time: flag.Time = None,
    orbit: flag.OrbitFile = None,
    tle: flag.Tle = None,
    longitude: flag.Longitude = None,
    attitude: flag.Attitude = None,
    frame: flag.Frame = "earth",
    ut1_utc: flag.Ut1 = 0.0,
    scans: flag.Scans = None,
    as_acquired: flag.AsAcquired = False,
    bands: flag.Bands = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Join counts with their instrument and telemetry into a raw acquisition. Name each file after its channel."""
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.io.saving import check_output
        from geonorm_dask.io.tables import scan_readings

        check_output(output, overwrite)
        counts = gn.open(inputs, bands=split_bands(bands), time=time)
        if "start_time" not in counts.attrs:
            raise gn.GeonormError("The file does not say when its first scan began. Give --time.")
        telemetry: dict[str, Any] = {"orbit": orbit, "tle": tle, "longitude": longitude, "attitude": attitude}
        telemetry |= {"frame": frame, "ut1_utc": ut1_utc, **(scan_readings(scans) if scans else {})}
        named = (
            {counts.name or Path(inputs[0]).stem: counts}
            if len(inputs) == 1 and getattr(counts, "ndim", 0) == 2
            else counts
        )
        raw = gn.assemble(named, instrument, counts.attrs["start_time"], as_acquired=as_acquired, **telemetry)
        _write(raw, output, overwrite, as_json, quiet)


def instrument(name: flag.InstrumentName, debug: flag.Debug = False) -> None:
    """Check an instrument and print it. A preset is a start for your own file."""
    with running([], debug):
        from geonorm_dask.geometry.instrument import instrument_text, load_instrument

        load_instrument(name)
        typer.echo(instrument_text(name), nl=False)


def simulate(
    output: flag.Output,
    name: flag.InstrumentName = "msu-gs",
    orbit: flag.OrbitKind = None,
    longitude: flag.Overhead = 76.0,
    scans: flag.ScanCount = None,
    reduction: flag.Reduction = 1,
    bands: flag.Bands = None,
    faults: flag.Faults = None,
    seed: flag.Seed = 0,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Write a raw acquisition with known faults, and the truth beside it. The default is 1.5 GB from MSU-GS."""
    with running([], debug, scheduler, workers):
        from geonorm_dask.io.saving import check_output

        check_output(output, overwrite)
        options: dict[str, Any] = {"orbit": orbit, "longitude": longitude, "scans": scans, "reduction": reduction}
        options |= {"channels": split_bands(bands), "seed": seed, **({"faults": faults} if faults else {})}
        _write(gn.simulate(name, **options), output, overwrite, as_json, quiet)


def _write(raw: Any, output: Any, overwrite: bool, as_json: bool, quiet: bool) -> None:
    from geonorm_dask.service.description import describe_image

    if output.suffix.lower() not in (".zarr", ".nc"):
        raise gn.GeonormError(f"{output} cannot hold the telemetry of raw scans. Write .zarr or .nc.")
    gn.save(raw, output, overwrite=overwrite, progress=False if quiet else None)
    tell({"output": str(output), "grids": describe_image(raw)["grids"]}, f"Wrote {output}", as_json, quiet)
