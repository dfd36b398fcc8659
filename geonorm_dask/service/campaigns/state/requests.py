"""Asking a campaign, from another process, to try a frame again. A request is a file, which waits for the next poll."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from geonorm_dask.core.errors import GeonormError

_FOLDER = "requests"


def request_again(state: Path, key: str) -> None:
    content = key.encode(errors="surrogateescape")
    draft = state / _FOLDER / f".{hashlib.sha256(content).hexdigest()[:16]}"
    try:
        draft.parent.mkdir(exist_ok=True)
        draft.write_bytes(content)
        draft.replace(draft.with_name(draft.name[1:]))
    except OSError as error:
        raise GeonormError(f"Cannot write {draft.parent}: {error.strerror}.") from error


def requested(state: Path, take: bool) -> Iterator[str]:
    for file in (state / _FOLDER).glob("[!.]*"):
        with suppress(FileNotFoundError):
            yield file.read_bytes().decode(errors="surrogateescape")
            if take:
                file.unlink()
