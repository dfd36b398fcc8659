"""Text files as editors and spreadsheets save them, on disk or at a URL."""

import codecs
import os
from pathlib import Path

from geonorm_dask.core.addresses import Address, parse_address
from geonorm_dask.core.connections import connected
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.limits import TEXT_BYTES


def read_text(path: str | os.PathLike[str], what: str, errors: str = "strict") -> str:
    """UTF-8 or UTF-16, with any line ending. With `errors="replace"`, another encoding spoils only its own letters."""
    address = parse_address(os.fspath(path))
    problem = f"Cannot read the {what} file {address or path}:"
    content = _remote_content(address, problem) if address else _local_content(Path(path), problem)
    wide = content[:2] in (codecs.BOM_LE, codecs.BOM_BE)
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig", errors if b"\0" not in content or wide else "replace")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise GeonormError(
            f"{problem} line {line} is in an encoding that it does not name. Save it as UTF-8."
        ) from error
    if "\0" in text:
        raise GeonormError(f"{problem} it is not text. Unpack it, or save it as text.")
    if not text.strip():
        raise GeonormError(f"{problem} it is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _local_content(path: Path, problem: str) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            _check_size(os.fstat(file.fileno()).st_size, problem)
            return file.read()
    except OSError as error:
        raise GeonormError(f"{problem} {error.strerror}. Check the path.") from error


def _remote_content(address: Address, problem: str) -> bytes:
    with connected(address, "read") as (system, path):
        _check_size((size := system.size(path)) or 0, problem)
        content = b"" if size == 0 else bytes(system.cat_file(path, start=0, end=size or TEXT_BYTES + 1))
    _check_size(len(content), problem)  # a server need not state the size
    return content


def _check_size(size: int, problem: str) -> None:
    if size > TEXT_BYTES:
        raise GeonormError(f"{problem} it has {size / 1e6:,.0f} MB, and the limit is {TEXT_BYTES / 1e6:,.0f}.")
