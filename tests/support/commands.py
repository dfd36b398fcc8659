"""The command line, within this process."""

from typer.testing import CliRunner

from geonorm_dask.cli.app import app


def geonorm(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])
