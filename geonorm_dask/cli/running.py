"""What every command shares: its outputs, its cluster, its messages and its exit status."""

import json
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.process import attending
from geonorm_dask.core.cluster import connect
from geonorm_dask.core.errors import GeonormWarning, explained
from geonorm_dask.core.installation import diagnosis
from geonorm_dask.core.secrets import redacted

if TYPE_CHECKING:
    from geonorm_dask.core.images import Image
    from geonorm_dask.core.types import Content
    from geonorm_dask.service.reports.findings import Findings

Outputs = Sequence[tuple[Path | str | None, Sequence[str]]]


@dataclass(frozen=True)
class Run:
    dtype: flag.Dtype = None
    overlay: flag.Overlay = None
    overwrite: flag.Overwrite = False
    report: flag.Report = None
    as_json: flag.Json = False
    scheduler: flag.Scheduler = None
    workers: flag.Workers = None
    quiet: flag.Quiet = False
    debug: flag.Debug = False
    _said: list[str] = field(default_factory=list, init=False)

    @property
    def progress(self) -> bool | None:
        return False if self.quiet else None

    @contextmanager
    def working(
        self,
        inputs: Sequence[str] = (),
        images: Sequence[Path | str | None] = (),
        others: Outputs = (),
        ahead: bool = False,
    ) -> Iterator[None]:
        """Check the outputs, start the cluster, and turn a failure into one message and exit status 1.

        `others` are the outputs that are not images, each with its possible extensions. `ahead` is for
        commands that will match landmarks and then warp, and so gain by compiling those kernels in a second process.
        """
        if self.scheduler is not None and self.workers is not None:
            raise typer.BadParameter("--workers starts a local cluster, so it cannot go with --scheduler.")
        if threading.current_thread() is threading.main_thread():
            # A batch system's SIGTERM then unwinds like Ctrl-C, and partial output is removed.
            signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
        try:
            with (
                _plain_warnings(self.debug),
                self._writing(images, others),
                connect(self.scheduler, self.workers),
                attending(self.quiet, ahead),
            ):
                yield
        except Exception as error:
            if self.debug:
                raise
            typer.echo(f"Error: {_message(error, inputs)}", err=True)
            raise typer.Exit(1) from error
        while self._said:
            typer.echo(self._said.pop(0))

    def _writing(self, images: Sequence[Path | str | None], others: Outputs) -> AbstractContextManager[object]:
        from geonorm_dask.io.remote.location import located
        from geonorm_dask.io.writers.saving import IMAGE_SUFFIXES, check_overlay
        from geonorm_dask.io.writers.staging import together

        if images and images[0]:
            check_overlay(self.overlay, located(images[0]))
        outputs = [*((path, IMAGE_SUFFIXES) for path in images), *others, (self.report, (".json", ".html"))]
        return together([(path, suffixes) for path, suffixes in outputs if path], self.overwrite)

    def save(self, image: "Image", path: Path | str, main: bool = True) -> None:
        """--dtype and --overlay are only for the `main` output."""
        dtype, overlay = (self.dtype, self.overlay) if main else (None, None)
        gn.save(image, path, dtype=dtype, overwrite=self.overwrite, progress=self.progress, overlay=overlay)

    def deliver(self, image: "Image", path: Path | str, result: "Content | None" = None, text: str = "") -> None:
        """Save an image, and say so."""
        from geonorm_dask.service.description import describe_image

        self.save(image, path)
        self.wrote(path, {"grids": describe_image(image)["grids"], **(result or {})} if self.as_json else {}, text)

    def conclude(self, found: "Findings", inputs: list[str], output: Path | None) -> None:
        """Write the report of some `Findings` if one is wanted, and tell them."""
        result = found.report(inputs, output)
        if self.report:
            found.write(self.report, result, self.overwrite)
        self.tell(result, f"{found}\nWrote {output}" if output else str(found))

    def wrote(self, path: Path | str, result: "Content", text: str) -> None:
        self.tell({"output": redacted(str(path)), **result}, f"{text}\nWrote {path}".lstrip())

    def tell(self, result: "Content", text: str) -> None:
        """It is printed when the work has ended and its outputs are in place."""
        if self.as_json or not self.quiet:
            self._said.append(json.dumps(result, indent=2) if self.as_json else redacted(text))


def _message(error: Exception, inputs: Sequence[str]) -> str:
    text, inputs = explained(error), list(map(redacted, inputs))
    if not inputs or diagnosis(error) or any(name.rsplit("/", 1)[-1] in text for name in inputs):
        return text
    return f"{inputs[0]}{f' and {len(inputs) - 1} more' * (len(inputs) > 1)}: {text}"


@contextmanager
def _plain_warnings(debug: bool) -> Iterator[None]:
    def show(message: Warning | str, category: type, *_rest: object) -> None:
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
