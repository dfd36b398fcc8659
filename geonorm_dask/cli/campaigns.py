"""The commands for campaigns and previews."""

from pathlib import Path
from typing import Any

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.running import running, split_bands, tell

campaign = typer.Typer(no_args_is_help=True, help="Process many frames by one recipe.")

# The parameters of `normalize` that are not called as their flags are.
_PARAMETERS = {"navigate": "method", "navigate_band": "band", "temperature": "temperatures"}


@campaign.command()
def run(
    recipe: flag.RecipeFile,
    watch: flag.Watch = False,
    report: flag.CampaignReport = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Make every output that is missing or out of date. By default on a local cluster with a process for each core."""
    with running([], debug):
        from dask.system import CPU_COUNT

        from geonorm_dask.service.campaigns.recipe import load_recipe
        from geonorm_dask.service.campaigns.status import check_status_path

        load_recipe(recipe)  # before a cluster is started for it
        if report:
            check_status_path(report, overwrite)
    with running([], debug, scheduler, workers or (None if scheduler else CPU_COUNT)):
        status = gn.run_campaign(
            recipe, watch=watch, progress=None if quiet else lambda line: typer.echo(line, err=True)
        )
        if report:
            status.save(report, overwrite=overwrite)
    if status.failed:
        typer.echo(str(status), err=True)
    tell(status.to_dict(), str(status), as_json, quiet or bool(status.failed))
    raise typer.Exit(bool(status.failed))


@campaign.command()
def status(
    recipe: flag.RecipeFile,
    report: flag.CampaignReport = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    debug: flag.Debug = False,
) -> None:
    """List the frames and what has become of each."""
    with running([], debug):
        found = gn.campaign_status(recipe)
        if report:
            found.save(report, overwrite=overwrite)
        table = found.to_dataframe().drop(columns=["output", "cause"]).dropna(axis=1, how="all")
        text = table.to_string(index=False, na_rep="", float_format="%.2f") + "\n" if found.frames else ""
        tell(found.to_dict(), f"{text}{found}", as_json, quiet=False)


def preview(
    inputs: flag.Inputs,
    output: flag.PictureOutput,
    size: flag.PreviewSize = 800,
    bands: flag.Bands = None,
    reader: flag.Reader = None,
    overwrite: flag.Overwrite = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Write a quick look at an image of any size."""
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.core.images import all_bands
        from geonorm_dask.io.staging import check_destination
        from geonorm_dask.service.previews import check_picture_path

        check_destination(check_picture_path(output), overwrite)
        image = gn.open(inputs, bands=split_bands(bands), reader=reader)
        found = gn.preview(image, size, bands=[1, 2, 3] if bands and len(all_bands(image)) == 3 else None)
        found.save(output, overwrite=overwrite)
        tell({}, f"{found}\nWrote {output}", False, quiet)


def use_recipe(context: typer.Context, path: Path | None) -> Path | None:
    """A recipe's keys become the defaults of `normalize`, so that flags override them."""
    if path is not None:
        with running([], debug=False):
            from geonorm_dask.service.campaigns.recipe import load_recipe
            from geonorm_dask.service.settings import Settings

            recipe = load_recipe(path, whole=False)
            if recipe.steps:
                raise gn.GeonormError(f"{path} has steps of its own. Run it with `geonorm campaign run`.")
        values: dict[str, Any] = recipe.model_dump(include=set(Settings.model_fields), exclude_none=True)
        values["temperature"] = [f"{name}={value}" for name, value in values["temperature"].items()]
        context.default_map = {_PARAMETERS.get(key, key): value for key, value in values.items()}
    return path
