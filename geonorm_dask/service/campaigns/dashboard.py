"""The page /geonorm on Dask's own dashboard. Campaigns send it their state; the scheduler only serves that."""

from html import escape
from typing import TYPE_CHECKING

from tornado import web

from geonorm_dask.core.errors import warn
from geonorm_dask.core.upstream.distributed import add_page
from geonorm_dask.service.reports.markup import document

if TYPE_CHECKING:
    from distributed import Client, Scheduler

_KEY = "geonorm"


class _Page(web.RequestHandler):
    def initialize(self, scheduler: "Scheduler") -> None:
        self.scheduler = scheduler

    def get(self) -> None:
        campaigns = self.scheduler.get_metadata([_KEY], {})
        body = "".join(f"<h2>{escape(name)}</h2>{page}" for name, page in campaigns.items())
        self.set_header("Content-Security-Policy", "default-src 'none'; img-src data:; style-src 'unsafe-inline'")
        self.write(document("geonorm", f'<p><a href="status">Dask</a></p>{body}', refresh=True))


def _install(dask_scheduler: "Scheduler") -> bool:
    return add_page(dask_scheduler, _KEY, _Page)


class Dashboard:
    def __init__(self, client: "Client", name: str) -> None:
        self.client, self._name = client, name
        self._served = client.run_on_scheduler(_install)
        if not self._served:
            warn("This version of Dask takes no page of ours on its dashboard. The campaign runs without it.")

    @property
    def address(self) -> str:
        link: str = self.client.dashboard_link
        return f"{link.removesuffix('/status')}/{_KEY}" if self._served else link

    def show(self, page: str) -> None:
        self.client.set_metadata([_KEY, self._name], page)
