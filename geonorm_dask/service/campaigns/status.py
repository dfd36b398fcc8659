"""A campaign's state, as a table, JSON, a DataFrame or a page."""

import json
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from geonorm_dask.core.types import Content
from geonorm_dask.io.remote.location import located
from geonorm_dask.io.writers.staging import check_suffix, write_text
from geonorm_dask.service.campaigns import pages
from geonorm_dask.service.campaigns.frames import Frame, find_frames
from geonorm_dask.service.campaigns.ledger import FORMAT_VERSION, Ledger
from geonorm_dask.service.campaigns.recipe import load_recipe
from geonorm_dask.service.reports.markup import document
from geonorm_dask.service.reports.tables import as_csv

if TYPE_CHECKING:
    import pandas as pd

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
)
_MOST_LISTED = 30


@dataclass(frozen=True, eq=False, repr=False)
class CampaignStatus:
    """A record for each frame, whose `status` is "done", "failed", "running" or "pending".

    `processed` counts the frames that the run which returned this has worked on.
    """

    frames: list[Content]
    folder: Path
    processed: int = 0

    @property
    def failed(self) -> list[Content]:
        return [record for record in self.frames if record["status"] == "failed"]

    def to_dict(self) -> Content:
        counts = Counter(record["status"] for record in self.frames)
        totals = {status: counts[status] for status in ("done", "failed", "running", "pending")}
        return {"format_version": FORMAT_VERSION, "counts": totals, "processed": self.processed, "frames": self.frames}

    def to_dataframe(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.frames, columns=list(_COLUMNS))

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in self.to_dict()["counts"].items() if count)
        doubtful = [record for record in self.frames if record.get("warnings") and record["status"] == "done"]
        lines = [f"Failed: {record['frame']}: {record['cause']}" for record in self.failed]
        lines += [f"Warning: {record['frame']}: {record['warnings'][0]}" for record in doubtful[:_MOST_LISTED]]
        return "\n".join([f"{len(self.frames)} frames: {counts or 'none yet'}", *lines])

    def _repr_html_(self) -> str:
        return pages.summary(self.frames, self.folder)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a .html summary, or a .json or .csv table."""
        writers = {
            ".html": lambda: document(self.folder.stem, self._repr_html_()),
            ".json": lambda: json.dumps(self.to_dict(), indent=2),
            ".csv": lambda: as_csv(self.to_dataframe()),
        }
        check_suffix(path, list(writers))
        write_text(path, writers[located(path).suffix.lower()](), overwrite)


def status_of(frames: list[Frame], ledger: Ledger, processed: int = 0) -> CampaignStatus:
    """Frames whose inputs have since been taken away keep their record."""
    records = dict(ledger.entries)
    for frame in frames:
        entry = ledger.entry(frame)
        if not entry or (entry["status"] == "done" and not frame.output.exists()):
            records[frame.key] = {"frame": frame.name, "output": frame.key, "status": "pending"}
    return CampaignStatus(sorted(records.values(), key=lambda record: record["frame"]), ledger.folder, processed)


def campaign_status(recipe: str | os.PathLike[str] | Mapping[str, object]) -> CampaignStatus:
    """How far a recipe's campaign has come. It changes nothing, and may be called while that runs."""
    loaded = load_recipe(recipe)
    return status_of(find_frames(loaded), Ledger(Path(loaded.state)))
