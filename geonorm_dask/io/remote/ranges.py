"""Parts of a remote file, each downloaded once however many threads want it."""

import threading
from collections import OrderedDict
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.remote.location import Remote

# Small, because two processes that read neighbouring tiles both download the page between them.
_PAGE = 4096
_KEPT_PAGES = 64 * 2**20 // _PAGE
_REQUEST_PAGES = 8 * 2**20 // _PAGE
_THREADS = 8

_Request = Future[dict[int, bytes]]

#: By its file's token and its number: a page, or the request that is bringing it.
_pages: OrderedDict[tuple[object, int], bytes | _Request] = OrderedDict()
_lock = threading.Lock()


class RangedFile:
    """One version of a file. `downloads` counts the requests that it has made."""

    def __init__(self, remote: Remote, size: int) -> None:
        self.remote, self.size, self.downloads = remote, size, 0
        self._token = object()

    def read(self, start: int, end: int, ahead: int = 0) -> bytes:
        """If that takes a request, it also brings `ahead` more bytes."""
        if not (numbers := self._numbers(start, end)):
            return b""
        with _lock:
            known = all((self._token, number) in _pages for number in numbers)
        pages = self._get(list(numbers if known else self._numbers(start, end + ahead)))
        return b"".join(pages[: len(numbers)])[start % _PAGE :][: end - start]

    def prepare(self, spans: Iterable[tuple[int, int]]) -> None:
        """Download these together, as far as they will be kept."""
        self._get(sorted({number for span in spans for number in self._numbers(*span)})[: _KEPT_PAGES // 2])

    def _numbers(self, start: int, end: int) -> range:
        end = min(end, self.size)
        return range(start // _PAGE, -(-end // _PAGE)) if start < end else range(0)

    def _get(self, numbers: list[int]) -> list[bytes]:
        with _lock:
            missing = (number for number in numbers if (self._token, number) not in _pages)
            requests = {_Request(): run for run in _runs(missing)}
            for request, run in requests.items():
                _pages.update({(self._token, number): request for number in run})
            held = {number: _pages[self._token, number] for number in numbers}
            for number in numbers:
                _pages.move_to_end((self._token, number))
            while len(_pages) > _KEPT_PAGES:
                _pages.popitem(last=False)
            self.downloads += len(requests)
        if requests:
            with ThreadPoolExecutor(_THREADS) as pool:
                for request, run in requests.items():
                    pool.submit(self._download, request, run)
        return [page if isinstance(page, bytes) else page.result()[number] for number, page in held.items()]

    def _download(self, request: _Request, run: list[int]) -> None:
        start, end = run[0] * _PAGE, min((run[-1] + 1) * _PAGE, self.size)
        try:
            if len(content := self.remote.read(start, end)) != end - start:
                raise GeonormError(f"Cannot read {self.remote}: a part came short. If it was replaced, open it again.")
            pages = {number: content[place * _PAGE : (place + 1) * _PAGE] for place, number in enumerate(run)}
            with _lock:
                _pages.update({key: page for number, page in pages.items() if (key := (self._token, number)) in _pages})
            request.set_result(pages)
        except BaseException as error:  # others wait for this request, and later readers may try again
            with _lock:
                for number in run:
                    _pages.pop((self._token, number), None)
            request.set_exception(error)


def _runs(numbers: Iterable[int]) -> list[list[int]]:
    """Neighbouring pages, as many as one request brings."""
    runs = groupby(enumerate(numbers), lambda item: (item[1] - item[0], item[0] // _REQUEST_PAGES))
    return [[number for _, number in run] for _, run in runs]
