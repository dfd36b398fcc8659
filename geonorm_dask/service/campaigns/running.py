"""`run_campaign`."""

import logging
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from datetime import datetime
from pathlib import Path

from geonorm_dask.core.cluster import connect, current_client
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.files import File
from geonorm_dask.io.remote.location import located
from geonorm_dask.service.campaigns.admitting import Gatekeeper
from geonorm_dask.service.campaigns.cleaning import clean_after
from geonorm_dask.service.campaigns.connection import Connection
from geonorm_dask.service.campaigns.dispatching import Dispatcher
from geonorm_dask.service.campaigns.inputs.layout import Layout
from geonorm_dask.service.campaigns.inputs.sources import ABSENT
from geonorm_dask.service.campaigns.loop import Loop
from geonorm_dask.service.campaigns.planning import chosen_again, planned
from geonorm_dask.service.campaigns.recipe import load_recipe
from geonorm_dask.service.campaigns.selection import Period, Selector
from geonorm_dask.service.campaigns.state.histories import IndexedHistory
from geonorm_dask.service.campaigns.state.index import Index
from geonorm_dask.service.campaigns.state.ledger import Ledger
from geonorm_dask.service.campaigns.state.tracking import State
from geonorm_dask.service.campaigns.status import CampaignStatus, status_of
from geonorm_dask.service.campaigns.telling.logs import Outages, log
from geonorm_dask.service.campaigns.telling.metrics import Metrics, serving
from geonorm_dask.service.campaigns.telling.telling import Teller


def run_campaign(
    recipe: str | os.PathLike[str] | Mapping[str, object],
    *,
    watch: bool = False,
    stop: threading.Event | None = None,
    progress: Callable[[str], None] | None = None,
    start: str | datetime | None = None,
    end: str | datetime | None = None,
    redo: str | Iterable[str] = (),
    dry_run: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    metrics: str | int | None = None,
) -> CampaignStatus:
    """Make every output of a recipe that is missing or out of date. Computes, on the current scheduler.

    A frame that fails is recorded and stops no other: look at the result's `failed`. Events go to the logger
    `geonorm_dask.campaign`.

    Parameters
    ----------
    recipe
        A TOML file, or its keys.
    watch
        Whether to go on taking files as they arrive, through any outage, until `stop` is set.
    stop
        Once it is set, no more frames are begun.
    progress
        Is given a line of text for each frame.
    start, end
        Only frames whose own time is from `start` up to, and without, `end`.
    redo
        Frames to make again though they are done: "all", a status such as "done" or "predicted", a name or a
        pattern of names, "older" than this version, or "older:0.2".
    dry_run
        Write nothing. The result then holds only the frames that would be made, each with a `reason`.
    scheduler, workers
        A scheduler's address, which need not answer yet; or the size of a local cluster to start.
    metrics
        A port on loopback, or "HOST:PORT", at which to serve /metrics, /health and /ready.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> gn.run_campaign({"inputs": ["disk.nc"], "output": "maps/{stem}.tif", "navigate": "limb"})
    1 frames: 1 done
    """
    layout, period, selector = Layout(load_recipe(recipe)), Period.of(start, end), Selector(redo)
    if dry_run:
        return planned(layout, period, selector)
    ledger, figures = Ledger(Path(layout.recipe.state)), Metrics()
    if not watch and not ledger.path.exists():
        _check_something_matches(layout)
    with ExitStack() as stack:
        stack.enter_context(ledger.locked())
        if metrics is not None:
            log(logging.INFO, "metrics", f"Metrics: {stack.enter_context(serving(figures, metrics))}")
        state = _surveyed(layout, ledger, stack.enter_context(closing(Index.for_writing(ledger.folder))), watch)
        history = IndexedHistory(Path(layout.recipe.history), state.index) if layout.recipe.history else None
        gate = Gatekeeper(state, history, period, watch)
        processed = _run(gate, selector, (scheduler, workers), figures, stop or threading.Event(), progress)
        with suppress(GeonormError):  # so that `status` finds the outputs as it last saw them
            state.survey_outputs()
        return status_of(State(layout, ledger, state.index.copy()), processed)


def _check_something_matches(layout: Layout) -> None:
    for source in layout.sources:
        for key, stamp in source.listing().items():
            if (stamp != ABSENT or "://" in key) and layout.member(key, source):
                return
    patterns = ", ".join(str(located(pattern)) for pattern in layout.recipe.inputs)
    raise GeonormError(f"No file matches {patterns}. Check `inputs` and `group`.")


def _surveyed(layout: Layout, ledger: Ledger, index: Index, watch: bool) -> State:
    """A watcher may start during an outage. It then tells of that on its first poll."""
    state = State(layout, ledger, index)
    state.catch_up()
    outputs = [layout.output_file(row.output) for row in state.interrupt() if row.output and row.output == row.planned]
    clean_after(outputs, layout.recipe)
    if watch and not any(isinstance(source.base, Path) for source in layout.sources):
        with suppress(GeonormError):
            state.survey()
        return state
    state.survey(complain=(lambda *_: None) if watch else None)
    if not watch and (own := index.rows("status = 'pending' AND planned = key LIMIT 1")):
        raise GeonormError(f"The output {layout.output_file(own[0].key)} is its own input. Change `output`.")
    return state


def _run(
    gate: Gatekeeper,
    selector: Selector,
    cluster: tuple[str | None, int | None],
    metrics: Metrics,
    stop: threading.Event,
    progress: Callable[[str], None] | None,
) -> int:
    """Returns how many frames it has worked on."""
    state, recipe, (address, workers), outages = gate.state, gate.state.layout.recipe, cluster, Outages()
    forced, interrupted = chosen_again(state, selector), list[File]()
    with ExitStack() as stack:
        # Once a local cluster has been closed, nothing writes those drafts any more.
        stack.callback(lambda: clean_after(interrupted, recipe))
        if workers and address is None:
            stack.enter_context(connect(workers=workers))
        connection, client = None, None if address else current_client()
        if client or address:
            patience = None if gate.watching else recipe.patience
            connection = stack.enter_context(closing(Connection(client, address, patience, outages)))
        teller = Teller(state, connection, outages, metrics, progress)
        loop = Loop(gate, Dispatcher(recipe, connection), teller, stop)
        try:
            loop.run(forced)
        except BaseException:
            teller.hooks.close(wait=False)
            raise
        finally:
            interrupted += [job.output for job in loop.interrupt() if job.output]
        teller.hooks.close(wait=True)
        with suppress(GeonormError):
            loop.keep_up()
            teller.summarise()
    return loop.processed
