"""A campaign's cluster, which may be absent at the start, and may go away and come back."""

import threading
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from geonorm_dask.core.cluster import MUST_MATCH, check_versions
from geonorm_dask.core.errors import GeonormError, explained
from geonorm_dask.service.campaigns.telling.logs import Outages

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS, _CHECK_SECONDS = 5, 1.0
# A run that ends by itself waits only so long for a scheduler that it once had.
_RETURN_SECONDS = 20.0


class Connection:
    """`client` is None while the scheduler is away, and `threads` is 0 while nothing can run.

    Without a `patience` in seconds, it waits for ever.
    """

    def __init__(self, given: "Client | None", address: str | None, patience: float | None, outages: Outages) -> None:
        self._given, self._patience, self._outages = given, patience, outages
        self._address = address or (given.scheduler.address if given and given.scheduler else None)
        self.client, self.threads, self.widest = given, 0, 1
        self._next, self._since = 0.0, time.monotonic()
        self._was_there, self._checked = given is not None, address is None

    def maintain(self) -> None:
        if self.client is not None and self.client.status != "running":
            self.lose()
        if time.monotonic() < self._next:
            return
        try:
            self.client = self.client or self._connected()
            self._count_threads(self.client)
        except GeonormError as error:
            self.threads = 0
            if self._patience is not None:
                raise
            self._outages.complain("workers", error)
        except Exception as error:  # the connection has many ways to break
            self.lose()
            self._outages.complain("the scheduler", f"{self._address} does not answer ({type(error).__name__}).")
            self._check_patience(error)
        self._next = time.monotonic() + (_CHECK_SECONDS if self.threads else _CHECK_SECONDS / 4)

    def _connected(self) -> "Client":
        from distributed import Client

        if self._given is not None and self._given.status == "running":
            return self._given
        return Client(self._address, timeout=_CONNECT_SECONDS, security=self._given and self._given.security)

    def _count_threads(self, client: "Client") -> None:
        threads = client.sync(client.scheduler.ncores, callback_timeout=6 * _CONNECT_SECONDS)
        self._outages.mended("the scheduler")
        self._was_there = True
        if threads and not self._checked:
            check_versions(client.get_versions(packages=MUST_MATCH))
            self._checked = True
        self.threads, self.widest = sum(threads.values()), max(threads.values(), default=self.widest)
        if threads:
            self._since = time.monotonic()
            self._outages.mended("workers")
        elif self._patience is not None and time.monotonic() > self._since + self._patience:
            raise GeonormError(
                f"The scheduler at {self._address} has had no workers for {self._patience:g} s. Start `dask worker`."
            )
        elif time.monotonic() > self._since + min(5, (self._patience or 10) / 2):
            self._outages.complain("workers", f"the scheduler at {self._address} has none.")

    def _check_patience(self, error: Exception) -> None:
        if isinstance(error, ValueError) and not self._was_there:
            raise GeonormError(f"{self._address} is not a scheduler's address: {explained(error)}") from error
        if self._patience is None:
            return
        waited = time.monotonic() - self._since
        if self._was_there and waited > min(self._patience, _RETURN_SECONDS):
            raise GeonormError("The Dask scheduler was lost. Run the campaign again: finished frames are kept.")
        if waited > self._patience:
            raise GeonormError(
                f"Cannot reach a Dask scheduler at {self._address} in {self._patience:g} s. "
                "Check the address, or start one with `dask scheduler` and `dask worker`."
            ) from error

    def lose(self) -> None:
        client, self.client, self.threads = self.client, None, 0
        if client is not None and client is not self._given:
            self._checked = False
            # Closing waits for the scheduler that is not there.
            threading.Thread(target=_close, args=(client,), daemon=True).start()

    def close(self) -> None:
        if self.client is not None and self.client is not self._given:
            _close(self.client)


def _close(client: "Client") -> None:
    with suppress(Exception):
        client.close(timeout=_CONNECT_SECONDS)
