"""The page /geonorm on Dask's own dashboard. Campaigns send it their state; the scheduler only serves that."""

from contextlib import suppress
from html import escape
from typing import Any

from tornado import web

from geonorm_dask.service.reports.markup import document

_KEY = "geonorm"


class _Page(web.RequestHandler):
    def initialize(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def get(self) -> None:
        campaigns = self.scheduler.get_metadata([_KEY], {})
        body = "".join(f"<h2>{escape(name)}</h2>{page}" for name, page in campaigns.items())
        self.set_header("Content-Security-Policy", "default-src 'none'; img-src data:; style-src 'unsafe-inline'")
        self.write(document("geonorm", f'<p><a href="status">Dask</a></p>{body}', refresh=True))


def _install(dask_scheduler: Any) -> None:
    if _KEY in dask_scheduler.extensions:
        return
    dask_scheduler.extensions[_KEY] = _Page
    dask_scheduler.http_application.add_handlers(".*", [(rf"(?:/.*)?/{_KEY}", _Page, {"scheduler": dask_scheduler})])
    for application in dask_scheduler.http_application.applications:
        # Dask has no public way into its menu. If this one closes, the page is still at its address.
        with suppress(AttributeError, LookupError):
            application._applications["/status"].application.handlers[0]._func.args[1]["pages"].append(_KEY)


class Dashboard:
    def __init__(self, client: Any, name: str) -> None:
        self._client, self._name = client, name
        client.run_on_scheduler(_install)

    @property
    def address(self) -> str:
        return f"{self._client.dashboard_link.removesuffix('/status')}/{_KEY}"

    def show(self, page: str) -> None:
        self._client.set_metadata([_KEY, self._name], page)
