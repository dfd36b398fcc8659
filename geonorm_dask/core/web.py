"""HTTP by fsspec, with the credentials held by the file system, so that its paths have none."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus

import aiohttp
import yarl
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFileSystem

from geonorm_dask.core.addresses import Address

_PASSING_TROUBLES = (429, 500, 502, 503, 504)
_PAUSES = (0.2, 1.0, None)
_PIECE = 2**20
# A large download may take any time, but may not fall silent.
_PATIENCE = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=120)


class WebSystem(HTTPFileSystem):
    """Unlike its parent it tells a refusal from a missing file, and notices a server that ignores ranges."""

    cachable = False

    @classmethod
    def of(cls, address: Address) -> "WebSystem":
        system = cls()
        system.client_kwargs = {"timeout": _PATIENCE, **system.client_kwargs}
        headers = {"Accept-Encoding": "identity", **system.kwargs.get("headers", {})}
        if address.login:
            headers["Authorization"] = f"Basic {address.basic_token}"
        system.kwargs["headers"] = headers
        system._query = address.query.partition("#")[0].removeprefix("?")
        return system

    def encode_url(self, url: str) -> yarl.URL:
        if not self._query:
            return yarl.URL(url, encoded=self.encoded)
        # A signature holds only for the very letters that were signed.
        exact = f"{url}?{self._query}"
        return yarl.URL(exact, encoded=exact.isascii() and " " not in exact)

    @asynccontextmanager
    async def _answer(self, method: str, url: str, span: str = "") -> AsyncIterator[aiohttp.ClientResponse]:
        session = await self.set_session()
        headers = self.kwargs["headers"] | ({"Range": f"bytes={span}"} if span else {})
        options = {"allow_redirects": True, **self.kwargs, "headers": headers}
        for pause in _PAUSES:
            async with session.request(method, self.encode_url(url), **options) as response:
                if pause is None or response.status not in _PASSING_TROUBLES:
                    if response.status != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                        self._raise_not_found_for_status(response, url)
                    yield response
                    return
            await asyncio.sleep(pause)

    async def _info(self, url: str, **_: object) -> Mapping[str, object]:
        with suppress(aiohttp.ClientResponseError):  # a signed address allows only GET
            async with self._answer("HEAD", url) as response:
                if response.content_length:
                    return _described(url, response)
        async with self._answer("GET", url, "0-0") as response:
            return _described(url, response)

    async def _cat_file(self, url: str, start: int | None = None, end: int | None = None, **_: object) -> bytes:
        """A negative `start` counts from the end."""
        start = start or 0
        span = str(start) if start < 0 else f"{start}-{'' if end is None else end - 1}" if start or end else ""
        async with self._answer("GET", url, span) as response:
            if response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return b""
            if response.status == HTTPStatus.PARTIAL_CONTENT:
                return await response.read()
            content = bytearray()
            while (end is None or len(content) < end) and (piece := await response.content.read(_PIECE)):
                content += piece
            return bytes(content[start:end])

    def serves_ranges(self, url: str) -> bool:
        async def ask() -> bool:
            async with self._answer("GET", url, "0-0") as response:
                return response.status == HTTPStatus.PARTIAL_CONTENT

        return bool(sync(self.loop, ask))


def _described(url: str, response: aiohttp.ClientResponse) -> dict[str, object]:
    total = response.headers.get("Content-Range", "").rpartition("/")[2]
    whole = response.status == HTTPStatus.OK and response.headers.get("Content-Encoding", "identity") == "identity"
    size = int(total) if total.isdigit() else response.content_length if whole else None
    versions = {key: response.headers[key] for key in ("ETag", "Last-Modified") if response.headers.get(key)}
    return {"name": url, "size": size, "type": "file", **versions}
