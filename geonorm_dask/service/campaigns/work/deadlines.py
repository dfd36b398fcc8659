"""Giving up on work that does not end. Python cannot stop a thread, so it is left behind, and may publish nothing."""

import contextvars
import sys
import threading
import traceback
from collections.abc import Callable
from typing import TypeVar

from geonorm_dask.core.errors import GeonormError

Result = TypeVar("Result")


class Overdue(Exception):
    """Its text is where the work had got to."""


class Deadline:
    def __init__(self, seconds: float) -> None:
        self.seconds, self._passed = seconds, threading.Event()

    def cancel(self) -> None:
        self._passed.set()

    def check(self) -> None:
        if self._passed.is_set():
            raise GeonormError("The frame was given up.")

    def run(self, work: Callable[[], Result]) -> Result:
        results: list[Result] = []
        errors: list[BaseException] = []

        def target() -> None:
            try:
                results.append(work())
            except BaseException as error:
                errors.append(error)

        thread = threading.Thread(target=contextvars.copy_context().run, args=(target,), name="frame", daemon=True)
        thread.start()
        thread.join(min(self.seconds, threading.TIMEOUT_MAX))
        if thread.is_alive() and (frame := sys._current_frames().get(thread.ident or 0)):
            self.cancel()
            raise Overdue("".join(traceback.format_stack(frame)))
        if errors:
            raise errors[0]
        return results[0]
