"""The list of commands."""

from collections.abc import Callable
from typing import Annotated

import typer

import geonorm_dask as gn
from geonorm_dask.cli import (
    calibration,
    campaigns,
    disks,
    images,
    insar,
    mosaics,
    radiometry,
    raw,
    registration,
    restoration,
)
from geonorm_dask.cli.groups import command

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_COMMANDS: tuple[Callable[..., None], ...] = (
    *(disks.demo, images.info, disks.normalize, disks.navigate, disks.history, images.warp, images.locate),
    *(images.preview, radiometry.destripe, radiometry.thermal, registration.coregister, radiometry.colorize),
    *(registration.register, restoration.deblur, restoration.fuse, raw.assemble, raw.instrument, raw.simulate),
    *(calibration.orbit, calibration.attitude, insar.unwrap, disks.warm_up),
)
_FAMILIES: dict[str, tuple[str, list[Callable[..., None]]]] = {
    "calibrate": ("Write a better instrument file.", [calibration.encoder, calibration.grid, calibration.flight]),
    "insar": (
        "From a pair of radar images to an interferogram, or to heights.",
        [insar.assemble, insar.simulate, insar.interferogram, insar.heights],
    ),
    "campaign": ("Process many frames by one recipe.", [campaigns.run, campaigns.status, campaigns.forget]),
    "mosaic": ("Keep a seamless mosaic up to date.", [mosaics.update, mosaics.expire, mosaics.copy]),
}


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


def _add_commands() -> None:
    for function in _COMMANDS:
        command(app, function)
    for name, (summary, members) in _FAMILIES.items():
        app.add_typer(family := typer.Typer(help=summary, no_args_is_help=True), name=name)
        for function in members:
            command(family, function)


_add_commands()
