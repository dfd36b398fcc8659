"""What the product raises, and how it warns."""

import difflib
import warnings
from collections.abc import Collection


class GeonormError(ValueError):
    """A request was refused or has failed. The message names the cause and the remedy."""


class GeonormWarning(UserWarning):
    """A result was produced, but there is a reason to look at it."""


def warn(message: str) -> None:
    warnings.warn(message, GeonormWarning, stacklevel=3)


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
        raise GeonormError(
            f"{what} has format version {found}, and this release reads versions up to {supported}. "
            "Upgrade geonorm-dask."
        )
