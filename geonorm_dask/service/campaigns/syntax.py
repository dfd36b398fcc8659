"""Reading a recipe's TOML, with errors that name the line and what is wrong on it."""

import re
import tomllib
from pathlib import Path

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import Content

_HINTS = (
    (r'"[^"]*\\', "A backslash in \"double quotes\" is an escape. Write paths and patterns in 'single quotes'."),
    (r"[\u2018\u2019\u201c\u201d\u00ab\u00bb]", "Those are a word processor's quotes. Use plain ones."),
    (r"^\s*[\w-]+\s*:", "Write key = value, with no colon."),
    (r"=\s*(True|False|TRUE|FALSE|yes|no)\s*(#|$)", "Write true or false, in lower case."),
    (r"=\s*-?\d+,\d+\s*(#|$)", "Write a decimal point, or a list in [brackets]."),
    (r"=\s*(#|$)", "The key has no value."),
    (r"""^[^"']*(("[^"]*"|'[^']*')[^"']*)*["'][^"']*$""", "A quote is not closed."),
    (r"""=\s*\[?\s*(?!true|false)[A-Za-z./*~]""", "Text needs quotes."),
)


def parsed(text: str, path: Path) -> Content:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip().splitlines()
        cause, _, place = str(error).partition(" (at ")
        number = min(int(found[1]), len(lines)) if (found := re.match(r"line (\d+)", place)) else len(lines)
        number, hint = _explained(lines, number, cause)
        # The line itself is not quoted, for it may hold a password.
        raise GeonormError(f"The recipe {path} is not valid TOML on line {number}: {cause}. {hint}".strip()) from None


def _explained(lines: list[str], number: int, cause: str) -> tuple[int, str]:
    if "overwrite" in cause or "twice" in cause:
        return number, "That key is given twice."
    if hint := next((hint for pattern, hint in _HINTS[:-1] if re.search(pattern, lines[number - 1])), None):
        return number, hint
    # A list that is never closed is noticed only further on.
    for earlier in range(number, 0, -1):
        opened = "\n".join(lines[earlier - 1 :])
        if re.search(r"=\s*\[", lines[earlier - 1]) and opened.count("[") > opened.count("]"):
            return earlier, "The list that begins there is not closed."
    return number, _HINTS[-1][1] if re.search(_HINTS[-1][0], lines[number - 1]) else ""


def line_of(key: str, text: str | None) -> str:
    """For a message about a key at the top."""
    found = re.search(rf"^[ \t]*{re.escape(key).replace('_', '[-_]')}[ \t]*=", text or "", re.MULTILINE)
    return f" on line {(text or '').count(chr(10), 0, found.start()) + 1}" if found else ""
