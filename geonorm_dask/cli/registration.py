"""The commands that bring bands together and register scenes."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.groups import Grid, Reading, Reporting, Terrain

if TYPE_CHECKING:
    from geonorm_dask.core.images import Image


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
    strict: flag.StrictBands = False,
) -> None:
    """Bring the bands of a strip onto its base band, and perhaps onto a map in the same resampling."""
    with run.working(inputs, [output], [(tie_points, [".csv"])]):
        from geonorm_dask.service.reports.findings import Findings
        from geonorm_dask.service.reports.tables import write_band_ties

        grid.check(scene := reading.open(inputs))
        found = gn.coregister(
            scene, base, model=model, search=search, relief=relief, tolerance=tolerance, rates=rates, strict=strict
        )
        run.save(grid.for_file(partial(found.apply, scene), output), output)
        if tie_points:
            write_band_ties(tie_points, found, run.overwrite)
        run.conclude(Findings(scene, scene, coregistration=found), inputs, output)


def register(
    inputs: flag.Inputs,
    reading: Reading,
    grid: Grid,
    terrain: Terrain,
    run: Reporting,
    output: flag.OptionalOutput = None,
    reference: flag.Reference = None,
    reference_accuracy: flag.ReferenceAccuracy = 0.0,
    gcps: flag.ControlPoints = None,
    check_points: flag.CheckPoints = None,
    points_crs: flag.PointsCrs = None,
    keep_resolution: flag.KeepResolution = False,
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
    """Bring an image onto a reference or control points, and say how accurately. Without -o it only measures."""
    if georeference_only and (output is None or grid.given):
        raise typer.BadParameter("--georeference-only keeps the pixels, so it needs -o and takes no grid.")
    if not (reference or gcps or check_points):
        raise typer.BadParameter("Give --reference, --gcps or --check-points.")
    paths = accuracy_map, displacement_map, height_correction
    with run.working(inputs, [output, *paths], [(tie_points, (".csv", ".geojson", ".json"))]):
        from geonorm_dask.core.images import layers
        from geonorm_dask.geometry.metadata import grid_of
        from geonorm_dask.service.reports.findings import Findings
        from geonorm_dask.service.reports.tables import write_scene_ties

        scene = reading.open(inputs, rpc=rpc)
        fixed = gn.open(reference, nodata=reference_nodata, mask=reference_mask) if reference else None
        if fixed is not None and (own := grid_of(layers(fixed)[0])):
            grid.check(scene, own.wkt)
        found = gn.register(
            scene,
            fixed,
            model=model,
            band=band,
            reference_band=reference_band,
            search=search,
            gcps=gcps,
            check_points=check_points,
            points_crs=points_crs,
            reference_accuracy=reference_accuracy,
            **terrain.options(),
        )
        image = found.apply(scene, **grid.options(), keep_resolution=keep_resolution)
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
