"""The commands for campaigns."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.groups import Printing, Writing

if TYPE_CHECKING:
    from geonorm_dask.service import CampaignStatus

_REPORT_SUFFIXES = (".html", ".json", ".csv")


def run(
    recipe: flag.RecipeFile,
    how: Writing,
    watch: flag.Watch = False,
    summary: flag.CampaignReport = None,
    start: flag.Start = None,
    end: flag.End = None,
    redo: flag.Redo = None,
    dry_run: flag.DryRun = False,
    log_format: flag.LogFormat = "text",
    metrics: flag.MetricsAddress = None,
) -> None:
    """Make every output that is missing or out of date. By default on a local cluster with a process for each core."""
    if how.scheduler and how.workers:
        raise typer.BadParameter("--workers starts a local cluster, so it cannot go with --scheduler.")
    # The campaign keeps its own cluster, so that it can wait for a scheduler and outlive one.
    local = replace(how, scheduler=None, workers=None)
    with local.working(others=[(summary, _REPORT_SUFFIXES)]):
        from geonorm_dask.core.upstream.dask import CPU_COUNT
        from geonorm_dask.service.campaigns.telling.logs import logging_to_stderr

        workers = how.workers or (None if how.scheduler else CPU_COUNT)
        with logging_to_stderr(log_format == "json", how.quiet, how.debug):
            found = gn.run_campaign(
                recipe,
                watch=watch,
                start=start,
                end=end,
                redo=redo or (),
                dry_run=dry_run,
                scheduler=how.scheduler,
                workers=workers,
                metrics=metrics,
            )
        if summary:
            found.save(summary, overwrite=how.overwrite)
        if (failed := found._counts()["failed"]) and log_format == "text":
            typer.echo(str(found), err=True)
        if how.as_json or not failed:
            local.tell(found.to_dict() if how.as_json else {}, _plan(found) if dry_run else str(found))
    raise typer.Exit(bool(failed))


def _plan(found: "CampaignStatus") -> str:
    lines = [f"{record['frame']} -> {record['output'] or '?'} ({record['reason']})" for record in found.frames]
    return "\n".join([*lines, f"{len(lines)} frames would be made"])


def status(
    recipe: flag.RecipeFile,
    how: Annotated[Printing, "overwrite"],
    summary: flag.CampaignReport = None,
    everything: flag.AllFrames = False,
) -> None:
    """List the frames and what has become of each."""
    with how.working(others=[(summary, _REPORT_SUFFIXES)]):
        from geonorm_dask.service.campaigns.status import table_of

        found = gn.campaign_status(recipe)
        if summary:
            found.save(summary, overwrite=how.overwrite)
        how.tell(*((found.to_dict(), "") if how.as_json else ({}, f"{table_of(found, everything)}{found}")))


def forget(
    recipe: flag.RecipeFile, how: Printing, frames: flag.FrameChoice = None, before: flag.ForgetBefore = None
) -> None:
    """Shrink the state: drop frames whose inputs are gone, and the details of the others. No output is touched."""
    with how.working():
        from geonorm_dask.service import forget_frames

        found = forget_frames(recipe, frames or "all", before=before)
        how.tell(found, f"Dropped {found['dropped']} frames, and trimmed {found['trimmed']}")
