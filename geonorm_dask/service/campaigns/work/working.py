"""One frame from its files to its output. This is what runs on a worker."""

import json
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from geonorm_dask.core.cluster import stage
from geonorm_dask.core.errors import GeonormError, collected_warnings, warn
from geonorm_dask.core.images import Image
from geonorm_dask.core.types import Content
from geonorm_dask.io import open, save
from geonorm_dask.io.files import File
from geonorm_dask.io.remote.downloads import holding
from geonorm_dask.io.remote.location import Remote, stamp_of
from geonorm_dask.io.writers.staging import remove_leftovers, together, write_text
from geonorm_dask.navigation import Navigation
from geonorm_dask.navigation.forecast.excerpts import Excerpt, Page
from geonorm_dask.service.campaigns.inputs.frames import Frame
from geonorm_dask.service.campaigns.inputs.layout import filled
from geonorm_dask.service.campaigns.inputs.sources import STAC_SUFFIX
from geonorm_dask.service.campaigns.recipe import Recipe
from geonorm_dask.service.campaigns.steps import Work, run_step, takes_two_files
from geonorm_dask.service.campaigns.work import faults, quality
from geonorm_dask.service.campaigns.work.deadlines import Deadline, Overdue
from geonorm_dask.service.campaigns.work.stac import item_for
from geonorm_dask.service.previews import preview

#: The status of a job that only reads a frame's time.
TIMED = "timed"

_QUICK_LOOK_SIDE = 320


class Job(NamedTuple):
    """With no `output`, only the frame's time is read. Of the history's `pages`, times from `first` on count.

    `lines` is how long the history was.
    """

    frame: Frame
    output: File | None
    pages: Sequence[Page] = ()
    first: str | None = None
    lines: int = 0


class Outcome(NamedTuple):
    entry: Content
    navigation: Navigation | None = None
    quick_look: bytes | None = None


def process(job: Job, recipe: Recipe, contents: Sequence[bytes], deadline: Deadline) -> Outcome:
    """`contents` are those of the job's pages. A failure is an outcome too."""
    try:
        return deadline.run(partial(_process, job, recipe, contents, deadline))
    except Overdue as overdue:
        cause = f"The frame did not finish in {recipe.timeout:g} s. Check its files, or raise `timeout`."
        return Outcome(faults.failure(cause, faults.TIMEOUT, str(overdue)))


def _process(job: Job, recipe: Recipe, contents: Sequence[bytes], deadline: Deadline) -> Outcome:
    started, picture, work = time.perf_counter(), None, None
    entry: Content = {"status": "done" if job.output else TIMED}
    with collected_warnings() as doubts, holding():
        try:
            image, primary = opened(job.frame, recipe)
            entry["time"] = image.attrs.get("start_time")
            if job.output:
                history = Excerpt(list(zip(job.pages, contents, strict=True)), job.first) if recipe.history else None
                fill = partial(_filled, job.frame, entry["time"])
                work = Work(job.frame.name, job.output, recipe, history, fill=fill, primary=primary)
                picture = _publish(_through_steps(image, work, recipe, deadline), work, recipe, entry, deadline)
        except Exception as error:
            entry |= faults.failure_by(error, job.frame.files)
    entry |= {"warnings": doubts, "seconds": round(time.perf_counter() - started, 3)}
    if work is None:
        return Outcome(entry)
    return Outcome(entry | _figures(work.navigation) | {"measured": work.found}, work.navigation, picture)


def opened(frame: Frame, recipe: Recipe) -> tuple[Image, Image | None]:
    """Also the earlier image, if the frame is a radar pair."""
    if not frame.complete:
        warn(f"The frame was made from {len(frame.files)} of its {recipe.files_per_frame} files.")
    own = recipe.model_copy(update={"frame": frame.number or recipe.frame})
    if not takes_two_files(recipe.steps):
        return own.open(frame.files), None
    if len(frame.files) != 2:
        raise GeonormError(
            f"A radar pair is two files, and the frame has {len(frame.files)}. Set `group` or `primary`."
        )
    first, second = sorted(
        (own.open([file]) for file in frame.files), key=lambda image: image.attrs.get("start_time", "")
    )
    return second, first


def _filled(frame: Frame, moment: str | None, template: str) -> str:
    try:
        return filled(template, frame.fields, moment)
    except KeyError as error:
        raise GeonormError(f"The frame has no {{{error.args[0]}}} for the name {template}.") from None


def _through_steps(image: Image, work: Work, recipe: Recipe, deadline: Deadline) -> Image:
    for step in recipe.steps or [{"step": "normalize"}]:
        deadline.check()
        with stage(step["step"]):
            if step["step"] == "mosaic":  # which publishes it
                quality.check_navigation(work.navigation, recipe)
                quality.valid_share(image, preview(image, _QUICK_LOOK_SIDE), recipe)
            image = run_step(step, image, work)
    quality.check_navigation(work.navigation, recipe)
    return image


def _publish(image: Image, work: Work, recipe: Recipe, entry: Content, deadline: Deadline) -> bytes:
    """The gate looks at the draft. Returns the quick-look."""
    output = work.output
    item = output.parent / (output.name + STAC_SUFFIX)
    if isinstance(output, Remote):
        remove_leftovers([output], on_servers=False)  # of a try that was killed on this machine
    with together([(path, ()) for path in (output, *[item] * recipe.stac)], overwrite=True) as drafts:
        with stage("write"):
            save(image, output, dtype=recipe.dtype, overwrite=True, progress=False, overlay=recipe.overlay)
        draft: Path = drafts[0][0].path
        uploaded = isinstance(output, Remote) and draft.is_dir()
        written = image if uploaded or recipe.overlay else open(draft)
        sample = preview(written, _QUICK_LOOK_SIDE)
        entry["valid_share"] = round(quality.valid_share(written, sample, recipe), 4)
        if recipe.stac:
            write_text(
                item, json.dumps(item_for(work.name, image, output, entry | _figures(work.navigation)), indent=2), True
            )
        size = None if uploaded else stamp_of(draft)[1]
        del written
        deadline.check()
    entry["size"] = size or stamp_of(output)[1]
    return sample._repr_jpeg_()


def _figures(found: Navigation | None) -> Content:
    if found is None:
        return {}
    pointing = found.pointing
    return {
        "navigation": found.status,
        "correction_pixels": found.correction,
        "uncertainty_pixels": found.uncertainty,
        "residual_pixels": found.coast and found.coast.error,
        **({name: getattr(pointing, name) for name in ("roll", "pitch", "yaw")} if pointing else {}),
    }
