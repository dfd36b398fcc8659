"""Text files as editors and spreadsheets save them."""

import codecs
import os
from pathlib import Path

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.limits import TEXT_BYTES


def read_text(path: str | os.PathLike[str], what: str, errors: str = "strict") -> str:
    """UTF-8 or UTF-16, with any line ending. With `errors="replace"`, another encoding spoils only its own letters."""
    problem = f"Cannot read the {what} file {path}:"
    try:
        with Path(path).expanduser().open("rb") as file:
            if (size := os.fstat(file.fileno()).st_size) > TEXT_BYTES:
                raise GeonormError(f"{problem} it has {size / 1e6:,.0f} MB, and the limit is {TEXT_BYTES / 1e6:,.0f}.")
            content = file.read()
    except OSError as error:
        raise GeonormError(f"{problem} {error.strerror}. Check the path.") from error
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
