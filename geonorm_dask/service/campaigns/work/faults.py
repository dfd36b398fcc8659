"""What kind of failure a frame has had, which decides whether it is tried again."""

import errno
import traceback
from collections.abc import Iterator, Sequence

from geonorm_dask.core.connections import RefusedError
from geonorm_dask.core.errors import GeonormError, explained
from geonorm_dask.core.secrets import redacted
from geonorm_dask.core.types import Content
from geonorm_dask.io.files import File
from geonorm_dask.io.remote.location import Remote

#: Storage or a server is away or full. Nothing is wrong with the frame, so a watcher never gives up on it.
OUTAGE = "outage"
#: These may well go otherwise next time, and are tried `retries` more times.
TIMEOUT, KILLED, REMOTE = "timeout", "killed", "remote"
#: These will not.
QUALITY, INPUT = "quality", "input"

_OF_STORAGE = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.ESTALE, errno.EROFS, errno.EMFILE}
_DETERMINED = ("HTTP 4", "no such file", "NoSuchKey", "is a folder", " exists")


class Rejected(GeonormError):
    """By the quality gate."""


def failure(cause: str, kind: str = INPUT, trace: str | None = None) -> Content:
    return {"status": "failed", "cause": cause, "fault": kind} | ({"traceback": redacted(trace)} if trace else {})


def failure_by(error: BaseException, files: Sequence[File] = ()) -> Content:
    cause = explained(error)
    if any(isinstance(item, MemoryError) for item in _chain(error)):
        cause = "The frame ran out of memory. Give the workers more."
    return failure(cause, _kind(error, files), "".join(traceback.format_exception(error)))


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _kind(error: BaseException, files: Sequence[File]) -> str:
    if isinstance(error, Rejected):
        return QUALITY
    text = str(error)
    if isinstance(error, RefusedError) or any(words in text for words in _DETERMINED):
        return INPUT
    if text.startswith(("Cannot write", "Cannot reach", "Cannot update")) or any(
        isinstance(item, ConnectionError | TimeoutError) or getattr(item, "errno", None) in _OF_STORAGE
        for item in _chain(error)
    ):
        return OUTAGE
    # A read that a server broke off looks like a damaged file.
    remote = [file for file in files if isinstance(file, Remote)]
    try:
        for file in remote[:1]:
            file.details()
    except GeonormError as again:
        return _kind(again, ())
    return REMOTE if remote else INPUT
