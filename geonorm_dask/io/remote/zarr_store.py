"""A remote Zarr store, read through `Remote`: by the same settings, and with no credentials in its errors."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from geonorm_dask.core.connections import RefusedError
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.remote.location import Remote

_METADATA = (".zarray", ".zattrs", ".zgroup", ".zmetadata", "zarr.json")


class RemoteStore(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, remote: Remote) -> None:
        super().__init__(read_only=True)
        self._name, self._stand_in = str(remote), remote.stand_in()
        self.remote = self._stand_in or remote

    def __repr__(self) -> str:
        return self._name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.remote == self.remote

    def _content(self, key: str, span: ByteRequest | None) -> bytes | None:
        start, end = (None, None) if span is None else _ends(span)
        # Zarr tries the metadata of each of its versions. A chunk that is refused must not pass for an empty one.
        with (
            suppress(*[RefusedError] * key.endswith(_METADATA)),
            self.remote.system("read") as (system, path),
            suppress(FileNotFoundError),
        ):
            # From the start and not whole, which spares s3fs a request for the size.
            return bytes(system.cat_file(f"{path.rstrip('/')}/{key}", start=start or 0, end=end))
        # The next save deletes a stand-in, whose chunks must not then pass for empty ones.
        if self._stand_in and not (self._stand_in / ".zgroup").exists():
            raise GeonormError(f"{self._name} has been replaced since it was opened. Open it again.")
        return None

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await asyncio.to_thread(self._content, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.remote / key).exists)

    def _names(self, prefix: str, deep: bool) -> Iterable[str]:
        with (self.remote / prefix).system() as (system, path), suppress(FileNotFoundError):
            found = system.find(path) if deep else system.ls(path, detail=False)
            return filter(None, [name.removeprefix(path.rstrip("/")).strip("/") for name in found])
        return ()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self._names, prefix, False):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self._names, prefix, True):
            yield f"{prefix.rstrip('/')}/{name}".lstrip("/")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    # Zarr 3.0 requires these two.
    supports_partial_writes = False

    async def set_partial_values(self, key_start_values: object) -> None:
        self._check_writable()


def _ends(span: ByteRequest) -> tuple[int, int | None]:
    if isinstance(span, RangeByteRequest):
        return span.start, span.end
    return (span.offset if isinstance(span, OffsetByteRequest) else -span.suffix), None
