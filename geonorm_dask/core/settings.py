"""Settings that are the whole process's, for code that runs on several of its threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager


class SharedSetting:
    """The first thread to enter makes the setting, and the last to leave restores what was there."""

    def __init__(self) -> None:
        self._lock, self._users, self._made = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self, make: Callable[[], AbstractContextManager[object]]) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._made.enter_context(make())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._made.close()
