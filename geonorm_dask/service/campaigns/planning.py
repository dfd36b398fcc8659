"""What a run would do, for `--dry-run` and `--redo`."""

from geonorm_dask.service.campaigns.inputs.layout import Layout
from geonorm_dask.service.campaigns.selection import Period, Selector
from geonorm_dask.service.campaigns.state.index import Row
from geonorm_dask.service.campaigns.state.records import shown
from geonorm_dask.service.campaigns.state.tracking import State, sortable, state_for_reading
from geonorm_dask.service.campaigns.status import CampaignStatus
from geonorm_dask.service.campaigns.work.deadlines import Deadline
from geonorm_dask.service.campaigns.work.working import Job, process


def chosen_again(state: State, selector: Selector) -> list[Row]:
    return selector.choose(state.index.rows("unit IS NOT NULL")) if selector else []


def planned(layout: Layout, period: Period, selector: Selector) -> CampaignStatus:
    """It opens a frame only if its time is needed, and not yet known."""
    state, records = state_for_reading(layout), []
    rows = {
        row.key: row
        for row in (*state.index.rows("status IN ('pending', 'failed', 'interrupted')"), *chosen_again(state, selector))
    }
    for row in sorted(rows.values(), key=lambda row: (row.name, row.key)):
        if (frame := state.frame(row)) is None:
            continue
        if (period or layout.needs_time) and row.timed != row.signature:
            entry = process(Job(frame, None), layout.recipe, [], Deadline(layout.recipe.timeout)).entry
            row.time, row.timed = sortable(entry.get("time")), row.signature
            row = state.placed(row, row.unit, frame)
        if not period or row.time is None or row.time in period:
            record = {
                "frame": row.name,
                "status": "pending",
                "reason": _reason(row),
                "time": row.time and row.time[:19],
            }
            records.append(shown(record | {"inputs": frame.inputs, "output": row.planned}, state))
    return CampaignStatus(records, state.ledger.folder)


def _reason(row: Row) -> str:
    if row.status != "pending":
        return "asked for" if row.status == "done" else row.status
    if row.result is None:
        return "new"
    if row.made_for != row.signature:
        return "its files or the settings have changed"
    return "its output has another name" if row.output != row.planned else "its output is missing or cut short"
