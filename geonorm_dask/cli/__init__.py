"""The `geonorm` command: arguments, progress and messages. The numerical stack loads only when needed."""

from geonorm_dask.cli.app import app
from geonorm_dask.cli.process import claim


def main() -> None:
    claim()
    app(prog_name="geonorm")
