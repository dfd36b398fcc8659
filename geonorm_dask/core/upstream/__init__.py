"""The only place that touches what other libraries keep private or undocumented, one module for each library.

Each use has a fallback on documented ways, so that an upgrade can cost speed but not an import or a result.
"""

from contextlib import suppress
from importlib import import_module
from typing import Any


def find(name: str, *modules: str) -> Any:
    """What the first of the modules that has it calls `name`, or None."""
    for module in modules:
        with suppress(ImportError, AttributeError):
            return getattr(import_module(module), name)
    return None
