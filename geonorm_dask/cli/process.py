"""What a command may do only because the process is its own. None of it happens to a program that embeds `app`."""

import atexit
import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import typer

from geonorm_dask.core.cluster import current_client

_NOTICE = "Compiling kernels. This is done once, and `geonorm warm-up` does it in advance."
_claimed, _announced = threading.Event(), threading.Lock()


def claim() -> None:
    """Spare the garbage collector the libraries' objects, on which it would spend a third of a small command."""
    _claimed.set()
    gc.disable()  # until the libraries are imported and `attending` begins
    atexit.register(gc.freeze)


@contextmanager
def attending(quiet: bool, ahead: bool) -> Iterator[None]:
    """Around a command's work. With `ahead`, a second process shares the compiling of the `normalize` chain."""
    with ExitStack() as stack:
        if _claimed.is_set():
            _end_of_imports()
            _prepare(stack, quiet, ahead)
        yield


def _end_of_imports() -> None:
    if not gc.isenabled():
        gc.freeze()
        gc.enable()


def _prepare(stack: ExitStack, quiet: bool, ahead: bool) -> None:
    import dask

    from geonorm_dask.core.compiling import COMPILING, on_compiling
    from geonorm_dask.core.upstream.dask import THREADS

    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        # Given no scheduler, or a name for one, Dask imports it only to find that there is no client.
        stack.enter_context(dask.config.set(scheduler=THREADS))
    client = current_client()
    if not quiet:
        stack.enter_context(on_compiling(_announce))
        if client:
            client.subscribe_topic(COMPILING, _announce)
    if ahead and not client:
        from geonorm_dask.service.compiling_ahead import compiling_ahead

        stack.enter_context(compiling_ahead())


def _announce(*_event: object) -> None:
    if _announced.acquire(blocking=False):
        typer.echo(_NOTICE, err=True)
