"""Errors for libraries that are optional, missing or broken."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.installation import diagnosis, is_absence


class InstallationError(GeonormError, ImportError):
    """A library is missing, too old or broken. The input may be sound."""


def missing_extra(extra: str, reason: str) -> GeonormError:
    """The command works wherever geonorm-dask came from, since pip keeps the installed copy."""
    # If the import that has just failed found its package, installing the extra would change nothing.
    if (error := sys.exception()) and not is_absence(error) and (text := diagnosis(error)):
        return InstallationError(text)
    return InstallationError(f'{reason} Install the {extra} extra: pip install "geonorm-dask[{extra}]"')


def check_installation(error: BaseException) -> None:
    """Raise if a library is behind this error. Call it before blaming a file for whatever a library raised."""
    if isinstance(error, InstallationError):
        raise error
    if text := diagnosis(error):
        raise InstallationError(text) from error


@contextmanager
def importing() -> Iterator[None]:
    """Around an import that is put off until it is needed."""
    try:
        yield
    except Exception as error:
        check_installation(error)
        raise


def lazy_exports(package: str, **homes: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`. Each name is imported from its home module when it is first used."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        with importing():
            return getattr(import_module(f"{package}.{homes[name]}"), name)

    return find, lambda: sorted({*vars(sys.modules[package]), *homes})
