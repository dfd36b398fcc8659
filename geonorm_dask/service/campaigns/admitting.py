"""What becomes of a frame whose turn has come: a job, a failure, a wait, or nothing."""

import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import Content
from geonorm_dask.io.files import File
from geonorm_dask.io.remote.location import stamp_of
from geonorm_dask.service.campaigns.agenda import Due
from geonorm_dask.service.campaigns.inputs.folders import is_arriving
from geonorm_dask.service.campaigns.inputs.frames import Frame
from geonorm_dask.service.campaigns.inputs.sources import shown_place
from geonorm_dask.service.campaigns.selection import Period
from geonorm_dask.service.campaigns.state.histories import IndexedHistory
from geonorm_dask.service.campaigns.state.index import Row
from geonorm_dask.service.campaigns.state.tracking import State
from geonorm_dask.service.campaigns.work import faults
from geonorm_dask.service.campaigns.work.working import Job

# After this an unfinished frame is taken as it is, so that its fault comes to light.
_ABANDONED_SECONDS = 900.0


class Wait(NamedTuple):
    seconds: float


class Gatekeeper(NamedTuple):
    state: State
    history: IndexedHistory | None
    period: Period
    watching: bool

    def admit(self, row: Row, frame: Frame, due: Due) -> Job | Content | Wait | None:
        """A failure is returned as its entry."""
        if wait := self._still_arriving(frame, due):
            return wait if self.watching else None
        if frame.fault or (not frame.complete and self.state.layout.recipe.wait is None):
            remedy = " Set `wait` to make it all the same."
            return faults.failure(frame.fault or f"{row.waiting}{remedy}")
        needs_time = self.state.layout.needs_time or bool(self.period)
        if row.timed != row.signature and (needs_time or (self.history and not self.history.is_small)):
            return Job(frame, None)
        if needs_time and row.time is None:
            asker = "`output` needs" if self.state.layout.needs_time else "--start and --end need"
            return faults.failure(f"The frame has no time, which {asker}.") if row.status != "done" else None
        if self.period and str(row.time) not in self.period:
            return None
        return self._job(row, frame, due)

    def _still_arriving(self, frame: Frame, due: Due) -> Wait | None:
        recipe, unchanged = self.state.layout.recipe, time.monotonic() - due.since
        if not self.watching:
            young = recipe.wait and not frame.complete and _age(frame.files) < recipe.wait
            return Wait(0) if young else None
        if not frame.complete and unchanged < (limit := _ABANDONED_SECONDS if recipe.wait is None else recipe.wait):
            return Wait(limit - unchanged)
        if unchanged < _ABANDONED_SECONDS and is_arriving(frame.files):
            return Wait(recipe.poll)
        return None

    def _job(self, row: Row, frame: Frame, due: Due) -> Job | Content | None:
        try:
            key = self.state.layout.output_key(frame.fields, row.time)
        except GeonormError as error:
            return faults.failure(str(error))
        output = self.state.layout.output_file(str(key))
        if not due.forced and self._is_there_after_all(row, output):
            return None
        if cause := self._conflict(row, frame, output):
            return faults.failure(cause)
        if self.history is None:
            return Job(frame, output)
        return Job(frame, output, *self.history.pages(row.time), self.history.lines)

    def _is_there_after_all(self, row: Row, output: File) -> bool:
        """The listing may be out of date, or of a disk that was not mounted."""
        if (row.result, row.made_for, row.output) != ("done", row.signature, row.planned):
            return False
        with self.state.index.changing():
            row.found = stamp_of(output)[1] if output.exists() else None
            return self.state.save(row).status == "done"

    def _conflict(self, row: Row, frame: Frame, output: File) -> str | None:
        if row.planned in frame.inputs or output in frame.files:
            return f"The output {output} is its own input. Change `output`."
        index, overwrite = self.state.index, self.state.layout.recipe.overwrite
        if (owner := index.owner(row.planned)) == row.key:
            return None
        if owner is None or (other := index.row(owner)) is None:
            if overwrite or not output.exists():
                return None
            return f"{output} exists, and this campaign did not make it. Move it, or set overwrite = true."
        theirs = self.state.ledger.read(other.offset).get("inputs", [""]) if other.offset is not None else [""]
        archived = other.status == "done" and not overwrite and _folder(theirs[0]) != _folder(frame.inputs[0])
        if (
            other.planned == row.planned and other.status in ("done", "running")
            if other.unit
            else archived and other.version
        ):
            return (
                f"{shown_place(theirs[0], self.state.layout.root)} and {frame.files[0]} would both be written to "
                f"{output}. Tell them apart in `output`, as by {{folder}}, or join them with `group`."
            )
        return None


def _folder(key: str) -> str:
    return key.rpartition("/")[0]


def _age(files: list[File]) -> float:
    """Since the last of them changed. Only a file system can be trusted to say."""
    with suppress(OSError):
        return time.time() - max((file.stat().st_mtime for file in files if isinstance(file, Path)), default=0)
    return 0.0
