"""The frames that are due, each with the moment from which it may be begun."""

import heapq
import time
from dataclasses import dataclass

_LONGEST_BACKOFF = 300.0


@dataclass
class Due:
    """`since` is when its files last changed. `tries` have failed. If `forced`, it is made even though it is done."""

    name: str
    signature: str | None
    since: float
    moment: float
    tries: int = 0
    forced: bool = False


class Agenda:
    def __init__(self) -> None:
        self.due: dict[str, Due] = {}
        self._queue: list[tuple[float, str, str]] = []

    def put(self, key: str, due: Due) -> None:
        self.due[key] = due
        heapq.heappush(self._queue, (due.moment, due.name, key))

    def later(self, key: str, due: Due, seconds: float) -> None:
        due.moment = time.monotonic() + seconds
        self.put(key, due)

    def retry(self, key: str, due: Due, backoff: float) -> float:
        """Returns the wait, which doubles with each try."""
        wait = min(backoff * 2 ** min(due.tries, 30), max(_LONGEST_BACKOFF, backoff))
        due.tries += 1
        self.later(key, due, wait)
        return wait

    def next_moment(self) -> float | None:
        while self._queue:
            moment, _, key = self._queue[0]
            if key in self.due and self.due[key].moment == moment:
                return moment
            heapq.heappop(self._queue)
        return None

    def pop(self) -> tuple[str, Due] | None:
        """The first whose moment has come."""
        if (moment := self.next_moment()) is None or moment > time.monotonic():
            return None
        key = heapq.heappop(self._queue)[2]
        return key, self.due.pop(key)
