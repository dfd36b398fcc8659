"""The commands that bring bands together, register scenes and keep a mosaic."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.groups import Computing, Grid, Reading, Reporting, Terrain

if TYPE_CHECKING:
    from geonorm_dask.core.images import Image
    from geonorm_dask.core.types import Content


def coregister(
    inputs: flag.Inputs,
    output: flag.Output,
    reading: Reading,
    grid: Grid,
    run: Reporting,
    base: flag.Base = "1",
    model: flag.BandModel = "smooth",
    search: flag.Search = 1024,
    relief: flag.Relief = 16,
    tolerance: flag.Tolerance = 0.5,
    rates: flag.Rates = None,
    tie_points: flag.TiePoints = None,
) -> None:
    """Bring the bands of a strip onto its base band, and perhaps onto a map in the same resampling."""
    with run.working(inputs, [output], [(tie_points, [".csv"])]):
        from geonorm_dask.service.reports.findings import Findings
        from geonorm_dask.service.reports.tables import write_band_ties

        grid.check(scene := reading.open(inputs))
        found = gn.coregister(scene, base, model=model, search=search, relief=relief, tolerance=tolerance, rates=rates)
        run.save(grid.for_file(partial(found.apply, scene), output), output)
        if tie_points:
            write_band_ties(tie_points, found, run.overwrite)
        run.conclude(Findings(scene, scene, coregistration=found), inputs, output)


def register(
    inputs: flag.Inputs,
    reference: flag.Reference,
    reading: Reading,
    grid: Grid,
    terrain: Terrain,
    run: Reporting,
    output: flag.OptionalOutput = None,
    rpc: flag.Rpc = None,
    model: flag.SceneModel = "auto",
    band: flag.MatchBand = None,
    reference_band: flag.MatchBand = None,
    reference_nodata: flag.ReferenceNodata = None,
    reference_mask: flag.ReferenceMask = None,
    search: flag.SceneSearch = None,
    georeference_only: flag.GeoreferenceOnly = False,
    accuracy_map: flag.AccuracyMap = None,
    displacement_map: flag.DisplacementMap = None,
    height_correction: flag.HeightCorrection = None,
    tie_points: flag.TiePoints = None,
) -> None:
    """Bring an image onto a reference, and say how accurately. Without -o it only measures."""
    if georeference_only and (output is None or grid.given):
        raise typer.BadParameter("--georeference-only keeps the pixels, so it needs -o and takes no grid.")
    paths = accuracy_map, displacement_map, height_correction
    with run.working(inputs, [output, *paths], [(tie_points, (".csv", ".geojson", ".json"))]):
        from geonorm_dask.core.images import layers
        from geonorm_dask.geometry.metadata import grid_of
        from geonorm_dask.service.reports.findings import Findings
        from geonorm_dask.service.reports.tables import write_scene_ties

        scene = reading.open(inputs, rpc=rpc)
        fixed = gn.open(reference, nodata=reference_nodata, mask=reference_mask)
        if own := grid_of(layers(fixed)[0]):
            grid.check(scene, own.wkt)
        found = gn.register(
            scene, fixed, model=model, band=band, reference_band=reference_band, search=search, **terrain.options()
        )
        image = found.apply(scene, **grid.options())
        makers: tuple[Callable[[Image | None], Image], ...] = (
            found.accuracy,
            found.displacement,
            found.height_correction,
        )
        maps = {
            path: make(layers(image)[0] if grid.given else None)
            for path, make in zip(paths, makers, strict=True)
            if path
        }
        if output:
            run.save(found.georeference(scene) if georeference_only else image, output)
        for path, product in maps.items():
            run.save(product, path, main=False)
        if tie_points:
            write_scene_ties(tie_points, found, run.overwrite)
        run.conclude(Findings(scene, scene, registration=found), inputs, output)


def update(
    path: flag.MosaicPath,
    scenes: flag.Scenes,
    reading: Reading,
    grid: Annotated[Grid, "crs", "resolution", "bounds"],
    terrain: Terrain,
    run: Computing,
    time: flag.Time = None,
    cloud_masks: flag.CloudMasks = None,
    accuracy: flag.Accuracy = None,
    model: flag.SceneModel = "auto",
    brightness: flag.Brightness = True,
    feather: flag.Feather = 32,
) -> None:
    """Register each scene to the mosaic and lay it in, or start a mosaic. A scene that is refused stops no other."""
    if cloud_masks and len(cloud_masks) != len(scenes):
        raise typer.BadParameter("Give one --cloud-mask for each scene, in the same order.")
    records: list[Content] = []
    with run.working():
        how: dict[str, Any] = {"accuracy": accuracy, "model": model, "brightness": brightness, "feather": feather}
        how |= {"crs": grid.crs, "resolution": grid.resolution, "bounds": grid.bounds, **terrain.options()}
        from geonorm_dask.io.remote.location import located

        places = [located(name) for name in scenes]  # whose text has no credentials
        for number, place in enumerate(places):
            try:
                scene = reading.open(place, time=time)
                mask = gn.open(cloud_masks[number], nodata=math.nan) if cloud_masks else None
                records.append(gn.update_mosaic(path, scene, name=place.name, cloud_mask=mask, **how))
            except gn.GeonormError as error:
                typer.echo(f"Error: {place}: {error}", err=True)
                records.append({"name": place.name, "status": "refused", "cause": str(error)})
        lines = [f"{name}: {record['status']}" for name, record in zip(places, records, strict=True)]
        run.tell({"mosaic": str(path), "scenes": records}, "\n".join(lines))
    if any(record["status"] == "refused" for record in records):
        raise typer.Exit(1)
