"""The command that copies a mosaic."""

from typing import Annotated

import typer

from geonorm_dask.cli.groups import Printing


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
