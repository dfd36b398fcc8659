"""Sending files to a remote file system. Nothing has its final name until it has arrived whole."""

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

#: Left over from an earlier output, these would override the new one's position or pixels.
_STALE_SIDECARS = (".aux.xml", ".ovr", ".msk")
_PART_BYTES, _MOST_PARTS, _THREADS = 16 * 2**20, 10_000, 4

Item = TypeVar("Item")
Result = TypeVar("Result")


class DamagedError(Exception):
    """What arrived is not what was sent. Its text is the file's name."""


def upload_file(system: AbstractFileSystem, path: str, draft: Path) -> None:
    """With the sidecars beside it."""
    sidecars = sorted(file for file in draft.parent.iterdir() if file != draft and file.name.startswith(draft.name))
    files = {path + file.name.removeprefix(draft.name): file for file in (*sidecars, draft)}
    stale = [name for suffix in _STALE_SIDECARS if (name := path + suffix) not in files and is_there(system, name)]
    with ExitStack() as stack:
        waiting = _waiting_on_s3 if is_s3(system) else _waiting_aside
        for publish in [stack.enter_context(waiting(system, name, file)) for name, file in files.items()]:
            publish()
    for name in stale:
        system.rm_file(name)
    for name, file in files.items():
        _check_size(system, name, file.stat().st_size)


def is_s3(system: AbstractFileSystem) -> bool:
    return hasattr(system, "call_s3")


def is_there(system: AbstractFileSystem, name: str) -> bool:
    with suppress(FileNotFoundError, PermissionError):
        return bool(system.info(name)["type"] == "file")
    return False


def _check_size(system: AbstractFileSystem, name: str, size: int) -> None:
    system.invalidate_cache(name)
    if system.info(name)["size"] != size:
        system.rm_file(name)
        raise DamagedError(name.rpartition("/")[2])


@contextmanager
def _waiting_aside(system: AbstractFileSystem, name: str, file: Path) -> Iterator[Callable[[], object]]:
    """Send a file under another name, and yield what gives it its own."""
    aside = _aside(name)
    try:
        system.put_file(str(file), aside)
        _check_size(system, aside, file.stat().st_size)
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
            tag, _ = _send(partial(call, "upload_part", PartNumber=number), source.read(step), name)
        return {"PartNumber": number, "ETag": tag}

    try:
        parts = each(send, range(1, max(-(-size // step), 1) + 1))
        yield partial(call, "complete_multipart_upload", MultipartUpload={"Parts": parts})
    except BaseException:
        with suppress(Exception):
            call("abort_multipart_upload")
        raise


def abort_uploads(system: AbstractFileSystem, name: str) -> None:
    """Those that a killed process began for a file, its sidecars or its chunks. S3 keeps their parts, and charges."""
    if is_s3(system):
        bucket, key, _ = system.split_path(name)
        for upload in system.call_s3("list_multipart_uploads", Bucket=bucket, Prefix=key).get("Uploads", ()):
            if upload["Key"].removeprefix(key)[:1] in ("", ".", "/"):
                system.call_s3("abort_multipart_upload", Bucket=bucket, Key=upload["Key"], UploadId=upload["UploadId"])


def _send(call: Callable[..., dict[str, str]], content: bytes, name: str) -> tuple[str, str]:
    """Return its ETag and its MD5.

    S3 refuses content that lacks the checksum it came with. For a server that does not look, we check the ETag.
    """
    digest = hashlib.md5(content, usedforsecurity=False)
    answer = call(Body=content, ContentMD5=base64.b64encode(digest.digest()).decode())
    tag = answer["ETag"].strip('"').lower()
    encrypted = "ServerSideEncryption" in answer or "SSECustomerAlgorithm" in answer  # its ETag may be anything
    if not encrypted and re.fullmatch(r"[\da-f]{32}", tag) and tag != digest.hexdigest():
        raise DamagedError(name.rpartition("/")[2])
    return answer["ETag"], digest.hexdigest()


def each(function: Callable[[Item], Result], items: Iterable[Item], threads: int = _THREADS) -> list[Result]:
    """The first failure cancels what has not begun."""
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


def put_file(system: AbstractFileSystem, name: str, file: Path) -> str | None:
    """As `put_bytes`, in bounded memory."""
    if file.stat().st_size <= _PART_BYTES:
        return put_bytes(system, name, file.read_bytes())
    if is_s3(system):
        with _waiting_on_s3(system, name, file) as publish:
            publish()
    else:
        system.makedirs(name.rpartition("/")[0], exist_ok=True)
        system.put_file(str(file), name)
        _check_size(system, name, file.stat().st_size)
    return None


def put_bytes(system: AbstractFileSystem, name: str, content: bytes) -> str | None:
    """Return its ETag, if any other copy of this content would get the same."""
    if not is_s3(system):
        system.makedirs(name.rpartition("/")[0], exist_ok=True)
        system.pipe_file(name, content)
        _check_size(system, name, len(content))
        return None
    bucket, key, _ = system.split_path(name)
    tag, digest = _send(partial(system.call_s3, "put_object", Bucket=bucket, Key=key), content, name)
    return digest if digest in tag.lower() else None
