"""The commands for campaigns."""

from dataclasses import replace
from typing import Annotated

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.groups import Printing, Writing

_REPORT_SUFFIXES = (".html", ".json", ".csv")


def run(recipe: flag.RecipeFile, how: Writing, watch: flag.Watch = False, summary: flag.CampaignReport = None) -> None:
    """Make every output that is missing or out of date. By default on a local cluster with a process for each core."""
    with replace(how, scheduler=None, workers=None).working():
        from geonorm_dask.core.upstream.dask import CPU_COUNT
        from geonorm_dask.service.campaigns.recipe import load_recipe

        load_recipe(recipe)  # before a cluster is started for it
    how = replace(how, workers=how.workers or (None if how.scheduler else CPU_COUNT))
    with how.working(others=[(summary, _REPORT_SUFFIXES)]):
        progress = None if how.quiet else lambda line: typer.echo(line, err=True)
        found = gn.run_campaign(recipe, watch=watch, progress=progress)
        if summary:
            found.save(summary, overwrite=how.overwrite)
        if found.failed:
            typer.echo(str(found), err=True)
        if how.as_json or not found.failed:
            how.tell(found.to_dict(), str(found))
    raise typer.Exit(bool(found.failed))


def status(recipe: flag.RecipeFile, how: Annotated[Printing, "overwrite"], summary: flag.CampaignReport = None) -> None:
    """List the frames and what has become of each."""
    with how.working(others=[(summary, _REPORT_SUFFIXES)]):
        found = gn.campaign_status(recipe)
        if summary:
            found.save(summary, overwrite=how.overwrite)
        table = found.to_dataframe().drop(columns=["output", "cause"]).dropna(axis=1, how="all")
        text = table.to_string(index=False, na_rep="", float_format="%.2f") + "\n" if found.frames else ""
        how.tell(found.to_dict(), f"{text}{found}")
