"""The `geonorm` command: arguments, progress and messages. The numerical stack loads only when needed."""

from geonorm_dask.cli.app import app


def main() -> None:
    app(prog_name="geonorm")
