"""A campaign's state, as a table, JSON, a DataFrame or a page."""

import json
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from geonorm_dask.core.types import Content
from geonorm_dask.io.remote.location import located
from geonorm_dask.io.writers.staging import check_suffix, write_text
from geonorm_dask.service.campaigns import pages
from geonorm_dask.service.campaigns.inputs.layout import Layout
from geonorm_dask.service.campaigns.recipe import load_recipe
from geonorm_dask.service.campaigns.state.records import printable, records_of
from geonorm_dask.service.campaigns.state.tracking import State, state_for_reading
from geonorm_dask.service.reports.markup import document
from geonorm_dask.service.reports.tables import as_csv

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1

_COLUMNS = (
    "frame",
    "status",
    "time",
    "navigation",
    "correction_pixels",
    "uncertainty_pixels",
    "residual_pixels",
    "seconds",
    "output",
    "cause",
    "version",
)
_MOST_LISTED, _LATEST, _SUMMARISED = 30, 200, 1000


class CampaignStatus:
    """A record for each frame, whose `status` is "done", "failed", "running", "interrupted" or "pending".

    `processed` counts the frames that the run which returned this has worked on. It is as the campaign was at that
    moment, though the records are read only when they are asked for.
    """

    def __init__(self, frames: list[Content], folder: Path, processed: int = 0) -> None:
        self._frames: list[Content] | State = frames
        self._folder, self._processed = folder, processed

    @property
    def frames(self) -> list[Content]:
        if isinstance(self._frames, State):
            self._frames = records_of(self._frames.index.rows("status != 'gone'"), self._frames)
        return self._frames

    @property
    def folder(self) -> Path:
        return self._folder

    @property
    def processed(self) -> int:
        return self._processed

    @property
    def failed(self) -> list[Content]:
        return self._some("failed")

    def _some(self, status: str, most: int | None = None) -> list[Content]:
        if isinstance(state := self._frames, State):
            return records_of(state.index.rows("status = ? ORDER BY name LIMIT ?", status, most or -1), state)
        return [record for record in state if record["status"] == status][:most]

    def _latest(self, most: int) -> list[Content]:
        return _latest(self._frames, most) if isinstance(self._frames, State) else self._frames[-most:]

    def _counts(self) -> dict[str, int]:
        state = self._frames
        counts = state.index.counts() if isinstance(state, State) else Counter(item["status"] for item in state)
        return dict.fromkeys(("done", "failed", "running", "pending"), 0) | dict(counts)

    def __reduce__(self) -> tuple[type["CampaignStatus"], tuple[list[Content], Path, int]]:
        return CampaignStatus, (self.frames, self.folder, self.processed)

    def to_dict(self) -> Content:
        head = {"format_version": FORMAT_VERSION, "counts": self._counts(), "processed": self.processed}
        return head | {"frames": self.frames}

    def to_dataframe(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.frames, columns=list(_COLUMNS))

    def __repr__(self) -> str:
        totals = self._counts()
        counts = ", ".join(f"{count} {status}" for status, count in totals.items() if count)
        doubtful = [item for item in self._latest(_LATEST) if item.get("warnings") and item["status"] == "done"]
        lines = [f"Failed: {record['frame']}: {record['cause']}" for record in self._some("failed", _LATEST)]
        lines += [f"and {totals['failed'] - _LATEST} more"] * (totals["failed"] > _LATEST)
        lines += [
            f"Waiting: {item['frame']}: {item['cause']}" for item in self._some("pending", _LATEST) if "cause" in item
        ]
        lines += [f"Warning: {record['frame']}: {record['warnings'][0]}" for record in doubtful[:_MOST_LISTED]]
        return "\n".join([f"{sum(totals.values())} frames: {counts or 'none yet'}", *lines])

    def _repr_html_(self) -> str:
        counts = {status: count for status, count in self._counts().items() if count}
        return pages.summary(self.frames, counts, self.folder)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a .html summary, or a .json or .csv table."""
        writers = {
            ".html": lambda: document(self.folder.stem, self._repr_html_()),
            ".json": lambda: json.dumps(self.to_dict(), indent=2),
            ".csv": lambda: as_csv(self.to_dataframe()),
        }
        check_suffix(path, list(writers))
        write_text(path, writers[located(path).suffix.lower()](), overwrite)


def status_of(state: State, processed: int = 0) -> CampaignStatus:
    """`state` must be a copy that nothing changes."""
    status = CampaignStatus([], state.ledger.folder, processed)
    status._frames = state
    return status


def _latest(state: State, most: int) -> list[Content]:
    """Those that were last worked on, and some that have not been."""
    rows = state.index.rows("+status != 'gone' AND at IS NOT NULL ORDER BY at DESC LIMIT ?", most)
    return records_of(rows + state.index.rows("status = 'pending' AND +at IS NULL LIMIT ?", most - len(rows)), state)


def table_of(status: CampaignStatus, everything: bool) -> str:
    """For a terminal."""
    records, total = status.frames if everything else status._latest(_LATEST), sum(status._counts().values())
    if not records:
        return ""
    table = CampaignStatus(records, status.folder).to_dataframe().drop(columns=["output", "cause", "version"])
    text = table.dropna(axis=1, how="all").to_string(index=False, na_rep="", float_format="%.2f")
    return f"{text}\n" + f"These are the latest {len(records)}. --all lists every frame.\n" * (len(records) < total)


def summary_of(state: State, latest_only: bool = False) -> str:
    return pages.summary(_latest(state, _SUMMARISED), state.index.counts(), state.ledger.folder, latest_only)


def write_summary(state: State) -> None:
    write_text(
        state.ledger.folder / "summary.html", document(printable(state.ledger.folder.stem), summary_of(state)), True
    )


def campaign_status(recipe: str | os.PathLike[str] | Mapping[str, object]) -> CampaignStatus:
    """How far a recipe's campaign has come, by the files that exist. It changes nothing, and may run beside it."""
    return status_of(state_for_reading(Layout(load_recipe(recipe))))
