"""The commands that register scenes and keep a mosaic."""

from pathlib import Path
from typing import Any

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.running import running, split_bands, tell

mosaic = typer.Typer(no_args_is_help=True, help="Keep a seamless mosaic up to date.")


def register(
    inputs: flag.Inputs,
    reference: flag.Reference,
    output: flag.OptionalOutput = None,
    bands: flag.Bands = None,
    reader: flag.Reader = None,
    rpc: flag.Rpc = None,
    model: flag.SceneModel = "auto",
    band: flag.MatchBand = None,
    reference_band: flag.MatchBand = None,
    search: flag.SceneSearch = None,
    georeference_only: flag.GeoreferenceOnly = False,
    dem: flag.Dem = None,
    geoid: flag.Geoid = None,
    crs: flag.Crs = None,
    resolution: flag.Resolution = None,
    bounds: flag.Bounds = None,
    like: flag.Like = None,
    resampling: flag.Resampling = "auto",
    accuracy_map: flag.AccuracyMap = None,
    displacement_map: flag.DisplacementMap = None,
    height_correction: flag.HeightCorrection = None,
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
    """Bring an image onto a reference, and say how accurately. Without -o it only measures."""
    grid: dict[str, Any] = {"crs": crs, "resolution": resolution, "bounds": bounds}
    if georeference_only and (output is None or like or any(value is not None for value in grid.values())):
        raise typer.BadParameter("--georeference-only keeps the pixels, so it needs -o and takes no grid.")
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.core.images import layers
        from geonorm_dask.service.files import check_outputs, heights
        from geonorm_dask.service.reports import run_report, write_report
        from geonorm_dask.service.scene_reports import check_points_path, write_points

        check_outputs([output, accuracy_map, displacement_map, height_correction], report, overwrite, [tie_points])
        if tie_points:
            check_points_path(tie_points)
        scene: Any = gn.open(inputs, bands=split_bands(bands), reader=reader, rpc=rpc)
        how: dict[str, Any] = {"model": model, "band": band, "reference_band": reference_band, "search": search}
        found = gn.register(scene, gn.open(reference), dem=heights(dem), geoid=heights(geoid), **how)
        image = found.apply(scene, like and gn.open(like), resampling=resampling, **grid)
        shown = layers(image)[0] if like or any(grid.values()) else None
        makers: dict[Any, Any] = {
            accuracy_map: found.accuracy,
            displacement_map: found.displacement,
            height_correction: found.height_correction,
        }
        products: dict[Path, Any] = (
            {output: found.georeference(scene) if georeference_only else image} if output else {}
        )
        for path, product in (products | {path: make(shown) for path, make in makers.items() if path}).items():
            gn.save(
                product,
                path,
                dtype=dtype if path == output else None,
                overwrite=overwrite,
                progress=False if quiet else None,
            )
        if tie_points:
            write_points(tie_points, found, overwrite)
        result = run_report(inputs, output, registration=found)
        if report:
            write_report(report, result, scene, overwrite, registration=found)
        tell(result, f"{found}" + f"\nWrote {output}" * bool(output), as_json, quiet)


@mosaic.command()
def update(
    path: flag.MosaicPath,
    scenes: flag.Scenes,
    bands: flag.Bands = None,
    time: flag.Time = None,
    cloud_masks: flag.CloudMasks = None,
    accuracy: flag.Accuracy = None,
    model: flag.SceneModel = "auto",
    brightness: flag.Brightness = True,
    feather: flag.Feather = 32,
    dem: flag.Dem = None,
    geoid: flag.Geoid = None,
    crs: flag.Crs = None,
    resolution: flag.Resolution = None,
    bounds: flag.Bounds = None,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Register each scene to the mosaic and lay it in, or start a mosaic. A scene that is refused stops no other."""
    if cloud_masks and len(cloud_masks) != len(scenes):
        raise typer.BadParameter("Give one --cloud-mask for each scene, in the same order.")
    records: list[dict[str, Any]] = []
    with running([], debug, scheduler, workers):
        from geonorm_dask.service.files import heights

        how: dict[str, Any] = {"accuracy": accuracy, "model": model, "brightness": brightness, "feather": feather}
        how |= {"crs": crs, "resolution": resolution, "bounds": bounds, "dem": heights(dem), "geoid": heights(geoid)}
        for number, name in enumerate(scenes):
            try:
                scene = gn.open(name, bands=split_bands(bands), time=time)
                mask: Any = gn.open(cloud_masks[number]) if cloud_masks else None
                records.append(gn.update_mosaic(path, scene, name=Path(name).name, cloud_mask=mask, **how))
            except gn.GeonormError as error:
                typer.echo(f"Error: {name}: {error}", err=True)
                records.append({"name": Path(name).name, "status": "refused", "cause": str(error)})
    lines = [f"{name}: {record['status']}" for name, record in zip(scenes, records, strict=True)]
    tell({"mosaic": str(path), "scenes": records}, "\n".join(lines), as_json, quiet)
    if any(record["status"] == "refused" for record in records):
        raise typer.Exit(1)
