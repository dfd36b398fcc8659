"""What every command shares: its cluster, its messages and its exit status."""

import json
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from geonorm_dask.core.cluster import connect
from geonorm_dask.core.errors import GeonormWarning, explained
from geonorm_dask.core.secrets import redacted


@contextmanager
def running(inputs: list[str], debug: bool, scheduler: str | None = None, workers: int | None = None) -> Iterator[None]:
    """Turn a failure into one message and exit status 1."""
    if scheduler is not None and workers is not None:
        raise typer.BadParameter("--workers starts a local cluster, so it cannot go with --scheduler.")
    if threading.current_thread() is threading.main_thread():
        # A batch system's SIGTERM then unwinds like Ctrl-C, and partial output is removed.
        signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    try:
        with _plain_warnings(debug), connect(scheduler, workers):
            yield
    except Exception as error:
        if debug:
            raise
        typer.echo(f"Error: {_message(error, inputs)}", err=True)
        raise typer.Exit(1) from error


def _message(error: Exception, inputs: list[str]) -> str:
    text, inputs = explained(error), list(map(redacted, inputs))
    if not inputs or any(name.rsplit("/", 1)[-1] in text for name in inputs):
        return text
    return f"{inputs[0]}{f' and {len(inputs) - 1} more' * (len(inputs) > 1)}: {text}"


@contextmanager
def _plain_warnings(debug: bool) -> Iterator[None]:
    def show(message: Any, category: type, *_rest: Any) -> None:
        if debug or issubclass(category, GeonormWarning):
            typer.echo(f"Warning: {message}", err=True)

    logging.disable(logging.NOTSET if debug else logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", GeonormWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        logging.disable(logging.NOTSET)


def tell(result: dict[str, Any], text: str, as_json: bool, quiet: bool) -> None:
    if as_json:
        typer.echo(json.dumps(result, indent=2))
    elif not quiet:
        typer.echo(redacted(text))


def split_bands(given: list[str] | None) -> list[str] | None:
    return [name.strip() for item in given for name in item.split(",") if name.strip()] if given else None


def readings(given: list[str] | None) -> dict[str, float]:
    try:
        return {name: float(value) for name, value in (item.split("=") for item in given or ())}
    except ValueError as error:
        raise typer.BadParameter("--temperature takes NAME=VALUE, such as mirror=21.5.") from error


def row_and_column(text: str) -> tuple[float, float]:
    try:
        row, column = (float(part) for part in (text if "," in text else f"{text},0").split(","))
    except ValueError as error:
        raise typer.BadParameter("--offset takes ROW or ROW,COLUMN, such as 0.5,2.") from error
    return row, column
