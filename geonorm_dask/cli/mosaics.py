"""The commands that keep a mosaic."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.groups import Computing, Grid, Printing, Reading, Terrain

if TYPE_CHECKING:
    from geonorm_dask.core.images import Image
    from geonorm_dask.core.types import Content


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
    model: flag.MosaicModel = "auto",
    brightness: flag.Brightness = True,
    feather: flag.Feather = 32,
) -> None:
    """Adjust scenes to the mosaic and to each other, and lay them in. A scene that is refused stops no other."""
    if cloud_masks and len(cloud_masks) != len(scenes):
        raise typer.BadParameter("Give one --cloud-mask for each scene, in the same order.")
    records: dict[int, Content] = {}
    with run.working():
        from geonorm_dask.io.remote.location import located

        places = [located(name) for name in scenes]  # whose text has no credentials
        opened: dict[int, tuple[Image, Image | None]] = {}
        for number, place in enumerate(places):
            try:
                mask = gn.open(cloud_masks[number], nodata=math.nan) if cloud_masks else None
                opened[number] = reading.open(place, time=time), mask
            except gn.GeonormError as error:
                records[number] = {"name": place.name, "status": "refused", "cause": str(error)}
        found = gn.update_mosaic(
            path,
            [scene for scene, _ in opened.values()],
            name=[places[number].name for number in opened],
            cloud_mask=[mask for _, mask in opened.values()],
            accuracy=accuracy,
            model=model,
            brightness=brightness,
            feather=feather,
            crs=grid.crs,
            resolution=grid.resolution,
            bounds=grid.bounds,
            **terrain.options(),
        )
        records = dict(sorted((records | dict(zip(opened, found, strict=True))).items()))
        for number, record in records.items():
            if record["status"] == "refused":
                typer.echo(f"Error: {places[number]}: {record['cause']}", err=True)
        lines = [f"{places[number]}: {record['status']}" for number, record in records.items()]
        run.tell({"mosaic": str(path), "scenes": list(records.values())}, "\n".join(lines))
    if any(record["status"] == "refused" for record in records.values()):
        raise typer.Exit(1)


def expire(path: flag.MosaicPath, run: Printing, keep: flag.KeptVersions = 1, before: flag.ExpireBefore = None) -> None:
    """Delete a mosaic's earlier versions, and free their space."""
    with run.working():
        from geonorm_dask.io import expire_mosaic

        found = expire_mosaic(path, keep=keep, before=before)
        run.tell(
            found, f"Expired {found['expired']} versions, kept {found['kept']}, freed {found['bytes'] / 1e6:.1f} MB"
        )


def copy(
    path: Annotated[str, typer.Argument(metavar="MOSAIC", help="The mosaic's folder.", show_default=False)],
    destination: Annotated[str, typer.Argument(metavar="NEW", help="A folder to make.", show_default=False)],
    run: Printing,
) -> None:
    """Copy a mosaic, without its earlier versions, so that it opens under every supported Python."""
    with run.working():
        from geonorm_dask.io import copy_mosaic

        copy_mosaic(path, destination)
        run.wrote(destination, {}, "")
