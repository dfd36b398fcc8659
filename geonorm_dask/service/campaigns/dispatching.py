"""Where frames run: each as one task, or one after another with their blocks spread over the cluster."""

import queue
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from geonorm_dask.core.cluster import stage
from geonorm_dask.core.errors import GeonormError, explained
from geonorm_dask.io.remote.location import Remote
from geonorm_dask.service.campaigns.frames import Frame
from geonorm_dask.service.campaigns.recipe import Recipe
from geonorm_dask.service.campaigns.working import Outcome, Snapshot, process_alone, process_frame

if TYPE_CHECKING:
    from distributed import Client, Future

_FRAMES_A_THREAD = 2
_TICK_SECONDS = 2

Results = Iterator[tuple[Frame, Outcome]]


def in_turn(client: "Client | None", frames: Iterable[Frame], recipe: Recipe, history: Snapshot | None) -> Results:
    for frame in frames:
        outcome = process_frame(frame, recipe, history)
        _check_connection(client)
        yield frame, outcome


def as_tasks(client: "Client", frames: Iterable[Frame], recipe: Recipe, history: Snapshot | None) -> Results:
    """Only a few frames for each thread are known to the scheduler at a time."""
    waiting, finished, flying = iter(frames), queue.SimpleQueue["Future"](), dict["Future", Frame]()
    # A task, unlike scattered data, is made again if its worker dies.
    shared = client.submit(_unchanged, history, key=f"navigation-history-{uuid.uuid4().hex}")
    try:
        while True:
            _check_connection(client)
            while len(flying) < _FRAMES_A_THREAD * max(sum(client.nthreads().values()), 1) and (
                frame := next(waiting, None)
            ):
                key = f"frame-{uuid.uuid4().hex}", re.sub(r"[^\w.-]", "_", frame.name)
                with stage("frames"):
                    future = client.submit(process_alone, frame, recipe, shared, key=key)
                flying[future] = frame
                future.add_done_callback(finished.put)
            if not flying:
                return
            try:
                future = finished.get(timeout=_TICK_SECONDS)
            except queue.Empty:
                continue
            yield flying.pop(future), _outcome(client, future)
            future.release()
    finally:
        for future in flying:
            future.release()


def _unchanged(value: Snapshot | None) -> Snapshot | None:
    return value


def _outcome(client: "Client", future: "Future") -> Outcome:
    from distributed import KilledWorker

    try:
        outcome: Outcome = future.result()
    except KilledWorker:
        return Outcome(
            {"status": "failed", "cause": "Every worker that tried this frame died. Give the workers more memory."}
        )
    except Exception as error:
        _check_connection(client, future.cancelled())
        return Outcome({"status": "failed", "cause": explained(error)})
    return outcome


def _check_connection(client: "Client | None", lost: bool = False) -> None:
    if lost or (client is not None and client.status != "running"):
        raise GeonormError("The Dask scheduler was lost. Run the campaign again: finished frames are kept.")


def workers_can_write(client: "Client", frame: Frame) -> bool:
    """Whether they see the same output folder as this process."""
    if isinstance(frame.output, Remote):
        return True
    folder = next(parent for parent in frame.output.parents if parent.exists())
    try:
        with tempfile.NamedTemporaryFile(prefix=".geonorm-probe-", dir=folder) as probe:
            return all(client.run(Path.exists, Path(probe.name), on_error="ignore").values())
    except OSError:
        return True  # each frame then fails with the cause
