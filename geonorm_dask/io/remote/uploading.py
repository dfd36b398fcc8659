"""Sending a finished output to a remote file system. Nothing has its final name until it has arrived whole."""

import base64
import hashlib
import mimetypes
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from fsspec import AbstractFileSystem

from geonorm_dask.core.errors import GeonormError

ZARR_MARKS = (".zgroup", "zarr.json")

#: Left over from an earlier output, these would override the new one's position or pixels.
_STALE_SIDECARS = (".aux.xml", ".ovr", ".msk")
_ROOT_METADATA = (".zmetadata", *ZARR_MARKS)
_PART_BYTES, _MOST_PARTS, _THREADS = 16 * 2**20, 10_000, 4

Item = TypeVar("Item")
Result = TypeVar("Result")


class _DamagedError(Exception):
    """What arrived is not what was sent."""


def upload(system: AbstractFileSystem, path: str, draft: Path, label: str) -> None:
    try:
        if draft.is_file():
            _upload_file(system, path, draft)
        else:
            _upload_store(system, path, draft, label)
    except _DamagedError as error:
        raise GeonormError(f"Cannot write {label}: {error} did not arrive whole. Try again.") from None


def _upload_file(system: AbstractFileSystem, path: str, draft: Path) -> None:
    sidecars = sorted(file for file in draft.parent.iterdir() if file != draft and file.name.startswith(draft.name))
    files = {path + file.name.removeprefix(draft.name): file for file in (*sidecars, draft)}
    stale = [name for suffix in _STALE_SIDECARS if (name := path + suffix) not in files and _is_there(system, name)]
    with ExitStack() as stack:
        waiting = _waiting_on_s3 if _is_s3(system) else _waiting_aside
        for publish in [stack.enter_context(waiting(system, name, file)) for name, file in files.items()]:
            publish()
    for name in stale:
        system.rm_file(name)
    for name, file in files.items():
        _check_size(system, name, file)


def _is_s3(system: AbstractFileSystem) -> bool:
    return hasattr(system, "call_s3")


def _is_there(system: AbstractFileSystem, name: str) -> bool:
    with suppress(FileNotFoundError, PermissionError):
        return bool(system.info(name)["type"] == "file")
    return False


def _check_size(system: AbstractFileSystem, name: str, file: Path) -> None:
    system.invalidate_cache(name)
    if system.info(name)["size"] != file.stat().st_size:
        system.rm_file(name)
        raise _DamagedError(file.name)


@contextmanager
def _waiting_aside(system: AbstractFileSystem, name: str, file: Path) -> Iterator[Callable[[], object]]:
    """Send a file under another name, and yield what gives it its own."""
    aside = _aside(name)
    try:
        system.put_file(str(file), aside)
        _check_size(system, aside, file)
        yield partial(system.mv, aside, name)
    except BaseException:
        with suppress(Exception):
            system.rm_file(aside)
        raise


def _aside(name: str) -> str:
    return f"{name.rpartition('/')[0]}/.geonorm-partial-{uuid.uuid4().hex[:12]}"


@contextmanager
def _waiting_on_s3(system: AbstractFileSystem, name: str, file: Path) -> Iterator[Callable[[], object]]:
    """The same by a multipart upload, whose parts have no name until it is completed."""
    bucket, key, _ = system.split_path(name)
    call = partial(system.call_s3, Bucket=bucket, Key=key)
    kind = mimetypes.guess_type(file.name)[0] or "application/octet-stream"
    call = partial(call, UploadId=call("create_multipart_upload", ContentType=kind)["UploadId"])
    size = file.stat().st_size
    step = max(_PART_BYTES, -(-size // _MOST_PARTS))

    def send(number: int) -> dict[str, object]:
        with file.open("rb") as source:
            source.seek((number - 1) * step)
            tag = _send(partial(call, "upload_part", PartNumber=number), source.read(step), file)
        return {"PartNumber": number, "ETag": tag}

    try:
        parts = _each(send, range(1, max(-(-size // step), 1) + 1))
        yield partial(call, "complete_multipart_upload", MultipartUpload={"Parts": parts})
    except BaseException:
        with suppress(Exception):
            call("abort_multipart_upload")
        raise


def _send(call: Callable[..., dict[str, str]], content: bytes, file: Path) -> str:
    """S3 refuses content that lacks the checksum it came with. For a server that does not look, we check the ETag."""
    digest = hashlib.md5(content, usedforsecurity=False)
    answer = call(Body=content, ContentMD5=base64.b64encode(digest.digest()).decode())
    tag = answer["ETag"].strip('"').lower()
    encrypted = "ServerSideEncryption" in answer or "SSECustomerAlgorithm" in answer  # its ETag may be anything
    if not encrypted and re.fullmatch(r"[\da-f]{32}", tag) and tag != digest.hexdigest():
        raise _DamagedError(file.name)
    return answer["ETag"]


def _each(function: Callable[[Item], Result], items: Iterable[Item], threads: int = _THREADS) -> list[Result]:
    """The first failure cancels what has not begun."""
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


def _upload_store(system: AbstractFileSystem, path: str, draft: Path, label: str) -> None:
    """A store opens only once its root metadata is there. An old one stays until the new one lies whole beside it."""
    files = {file.relative_to(draft).as_posix(): file for file in draft.rglob("*") if file.is_file()}
    # Zarr 2 looks for its mark before the consolidated metadata, so the mark comes last.
    batches = [[key for key in files if key not in _ROOT_METADATA], *([key] for key in _ROOT_METADATA if key in files)]
    old = _sizes(system, path)
    folder = _aside(path) if old else path
    threads = 2 * _THREADS if system.async_impl else 1
    try:
        for batch in batches:
            _each(lambda key: _put(system, f"{folder}/{key}", files[key]), batch, threads)
            if batch is batches[0] or not _is_s3(system):
                _check_sizes(system, folder, {key: files[key] for key in batch})
    except BaseException:
        with suppress(Exception):
            _remove(system, folder, _sizes(system, folder))
        raise
    if not old:
        return
    try:
        _remove(system, path, [key for key in old if key in _ROOT_METADATA])
        _remove(system, path, [key for key in old if key not in _ROOT_METADATA])
        for batch in batches:
            _each(lambda key: _copy(system, f"{folder}/{key}", f"{path}/{key}", files[key]), batch, threads)
            if batch is batches[0]:
                _check_sizes(system, path, {key: files[key] for key in batch})
    except Exception as error:
        raise GeonormError(
            f"Cannot replace {label}: {type(error).__name__} while the new store was moved into place. "
            f"It lies whole beside it, as {folder.rpartition('/')[2]}."
        ) from None
    _remove(system, folder, files)


def _put(system: AbstractFileSystem, name: str, file: Path) -> None:
    if not _is_s3(system):
        system.makedirs(name.rpartition("/")[0], exist_ok=True)
        system.put_file(str(file), name)
    elif file.stat().st_size > _PART_BYTES:
        with _waiting_on_s3(system, name, file) as publish:
            publish()
    else:
        bucket, key, _ = system.split_path(name)
        _send(partial(system.call_s3, "put_object", Bucket=bucket, Key=key), file.read_bytes(), file)


def _copy(system: AbstractFileSystem, source: str, name: str, file: Path) -> None:
    """Object stores copy by themselves. The others are sent the file again."""
    if system.async_impl:
        system.cp_file(source, name)
    else:
        _put(system, name, file)


def _sizes(system: AbstractFileSystem, folder: str) -> dict[str, int]:
    system.invalidate_cache()
    found = system.find(f"{folder}/", detail=True)
    return {name.removeprefix(f"{folder}/"): item["size"] for name, item in found.items() if name != folder}


def _check_sizes(system: AbstractFileSystem, folder: str, files: dict[str, Path]) -> None:
    sizes = _sizes(system, folder)
    for key, file in files.items():
        if sizes.get(key) != file.stat().st_size:
            raise _DamagedError(key)


def _remove(system: AbstractFileSystem, folder: str, keys: Iterable[str]) -> None:
    """One by one, since `rm` would take brackets in a name for a pattern."""
    _each(lambda key: system.rm_file(f"{folder}/{key}"), keys, 2 * _THREADS if system.async_impl else 1)
