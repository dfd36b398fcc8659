"""What the product raises, and how it warns."""

import difflib
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from geonorm_dask.core.installation import diagnosis
from geonorm_dask.core.secrets import redacted

_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class GeonormError(ValueError):
    """A request was refused or has failed. The message names the cause and the remedy."""

    def __init__(self, *arguments: object) -> None:
        # A message may quote what the user gave, and that may be a URL.
        super().__init__(*(redacted(item) if isinstance(item, str) else item for item in arguments))


class NewerFormatError(GeonormError):
    """Stored data that is not damaged, but from a later release."""


class GeonormWarning(UserWarning):
    """A result was produced, but there is a reason to look at it."""


def warn(message: str) -> None:
    if (collected := _collected.get()) is not None:
        collected.append(redacted(message))
    else:
        warnings.warn(redacted(message), GeonormWarning, stacklevel=3)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in place of showing them. `warnings.catch_warnings` is not safe in threads."""
    found: list[str] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def explained(error: BaseException) -> str:
    """Any failure as one message, with no credentials."""
    if text := diagnosis(error):
        return redacted(text)
    if isinstance(error, GeonormError):
        return redacted(str(error))
    return redacted(
        f"{type(error).__name__}: {str(error).rstrip('.')}. Check that the file is whole; --debug shows more."
    )


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices, suggesting the nearest one."""
    if value in choices:
        return
    close = difflib.get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise GeonormError(f"Unknown {what} {value!r}: choose from {', '.join(choices)}.{hint}")


def check_format_version(what: str, found: object, supported: int) -> None:
    """Refuse stored data from a later release instead of misreading it."""
    if not str(found).isdigit() or int(str(found)) > supported:
        raise NewerFormatError(
            f"{what} has format version {found}, and this release reads versions up to {supported}. "
            "Upgrade geonorm-dask."
        )
