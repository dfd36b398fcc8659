"""A page of our own on the dashboard. `distributed` documents no way to add one to a scheduler that is running."""

from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Scheduler


def add_page(scheduler: "Scheduler", name: str, handler: type) -> bool:
    """Serve a Tornado handler, which is given the `scheduler`, at /`name`. Return whether that could be done."""
    try:
        if name in scheduler.extensions:
            return True
        scheduler.http_application.add_handlers(".*", [(rf"(?:/.*)?/{name}", handler, {"scheduler": scheduler})])
        scheduler.extensions[name] = handler
    except (AttributeError, TypeError):
        return False
    # Without its entry in the menu, the page is still at its address.
    for application in getattr(scheduler.http_application, "applications", ()):
        with suppress(AttributeError, LookupError, TypeError):
            application._applications["/status"].application.handlers[0]._func.args[1]["pages"].append(name)
    return True
