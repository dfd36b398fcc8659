"""Keeping the state small: `forget_frames`, and the recipe's `keep_days`."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

from geonorm_dask.core.times import parse_time
from geonorm_dask.core.types import Content
from geonorm_dask.service.campaigns.inputs.layout import Layout
from geonorm_dask.service.campaigns.recipe import load_recipe
from geonorm_dask.service.campaigns.selection import Selector
from geonorm_dask.service.campaigns.state.index import Index, Row
from geonorm_dask.service.campaigns.state.ledger import FORMAT_VERSION, Ledger
from geonorm_dask.service.campaigns.state.tracking import FORMER, State

_DETAILS = ("measured", "traceback", "quick_look")


def forget_frames(
    recipe: str | os.PathLike[str] | Mapping[str, object],
    frames: str | Iterable[str] = "all",
    *,
    before: str | datetime | None = None,
) -> Content:
    """Shrink a campaign's state. No input or output is touched, and nothing will be redone because of it.

    A frame whose inputs are gone is dropped. One that still has them loses its quick-look and its details.

    Parameters
    ----------
    recipe
        A TOML file, or its keys. Its campaign must not be running.
    frames
        As `redo` in `run_campaign`: statuses, or names and patterns of names.
    before
        Only frames that were last worked on before this time.

    Returns
    -------
    The numbers of frames `dropped` and `trimmed`.
    """
    layout, selector = Layout(load_recipe(recipe)), Selector(frames)
    ledger = Ledger(Path(layout.recipe.state))
    with ledger.locked(), closing(Index.for_writing(ledger.folder)) as index:
        (state := State(layout, ledger, index)).survey()
        state.interrupt()
        limit = "9" if before is None else parse_time(before).replace(tzinfo=UTC).isoformat()
        chosen = selector.choose(index.rows("offset IS NOT NULL"))
        return _forget(state, {row.key for row in chosen if (row.at or "") < limit})


def retain(state: State, days: float) -> Content | None:
    """The ledger is rewritten whole, so this is done at most ten times in that period, and once a day at least."""
    now, last = datetime.now(UTC), state.index.note("forgotten")
    if last and now < datetime.fromisoformat(last) + timedelta(days=min(days / 10, 1)):
        return None
    old = {row.key for row in state.index.rows("at < ?", (now - timedelta(days=days)).isoformat())}
    found = _forget(state, old) if old else None
    with state.index.changing():
        state.index.set_note("forgotten", now.isoformat())
    return found


def _forget(state: State, keys: set[str]) -> Content:
    counts, pictures, offsets = {"dropped": 0, "trimmed": 0}, set(), []

    def kept(rows: list[Row]) -> Iterator[Content]:
        for row in rows:
            record = _present_form(row, state)
            if row.key in keys and row.unit is None:
                counts["dropped"] += 1
                offsets.append((row, False))
                continue
            if row.key in keys and record.keys() & _DETAILS:
                counts["trimmed"] += 1
                record = {key: value for key, value in record.items() if key not in _DETAILS}
            pictures.add(record.get("quick_look"))
            offsets.append((row, True))
            yield record

    state.ledger.rewrite(kept(state.index.rows("offset IS NOT NULL ORDER BY offset")))
    _reindex(state, offsets)
    for file in (state.ledger.folder / "quick-looks").iterdir():
        if f"quick-looks/{file.name}" not in pictures:
            file.unlink(missing_ok=True)
    return counts


def _present_form(row: Row, state: State) -> Content:
    """An earlier release's record is migrated once a frame has taken it over."""
    record = state.ledger.read(row.offset or 0)
    if row.key.startswith(FORMER):
        return record
    if record["format_version"] == 1:
        record["inputs"] = [key for (key,) in state.index.ask("SELECT key FROM inputs WHERE unit = ?", row.unit)]
    ours = state.index.owner(row.output) == row.key
    known = {"key": row.key, "output": row.output, "signature": row.made_for, "ours": ours, "status": row.result}
    return record | {"format_version": FORMAT_VERSION, **known}


def _reindex(state: State, rows: list[tuple[Row, bool]]) -> None:
    """If this is cut short, the index no longer fits the ledger, and is made anew."""
    index, events, end = state.index, state.ledger.events(0), 0
    with index.changing():
        for row, stays in rows:
            if stays:
                offset, end, _ = next(events)
                index.ask('UPDATE frames SET "offset" = ? WHERE key = ?', offset, row.key)
            else:
                index.drop(row.key)
        index.ask("DELETE FROM owners WHERE key NOT IN (SELECT key FROM frames)")
        index.set_note("position", end)
        index.set_note("mark", state.ledger.mark(end))
    index.shrink()
