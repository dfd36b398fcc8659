"""A campaign on real disks: one worker, two, and a loop of commands; and its memory over 500 frames."""

import shutil
import sys
import tempfile
from datetime import datetime
from pathlib import Path

import psutil

import geonorm_dask as gn
from benchmarks.chain_speed import GEONORM
from benchmarks.timing import run_measured
from geonorm_dask.core.cluster import connect
from tests.support.campaigns import events, write_recipe
from tests.support.real import DATA


def prepared(folder, pattern, count, **keys):
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "in").mkdir(parents=True)
    source = next(DATA.glob(pattern))
    for number in range(count):
        shutil.copy(source, folder / "in" / f"{number:04}{source.suffix}")
    return write_recipe(folder, **keys)


def throughput(folder, count=40):
    """Whole commands, with their start-up."""
    seconds, steady = {}, {}
    for workers in (2, 1):
        recipe = prepared(folder, "disks/Himawari8*", count, longitude=140.7)
        one = [*GEONORM, "normalize", next(folder.glob("in/*")), "--recipe", recipe, "-o", folder / "one.tif"]
        seconds["loop"] = count * min(run_measured([*one, "--overwrite", "--quiet"])[0] for _ in range(2))
        seconds[workers] = run_measured([*GEONORM, "campaign", "run", recipe, "--workers", workers, "--quiet"])[0]
        done = [datetime.fromisoformat(event["at"]) for event in events(folder) if event["status"] == "done"]
        steady[workers] = (done[-1] - done[5]).total_seconds() / (count - 6)
    print(f"{count} frames: {seconds}; {seconds['loop'] / seconds[2]:.1f}x the loop")
    print(f"two workers are {seconds[1] / seconds[2]:.2f}x one, and {steady[1] / steady[2]:.2f}x once warm: {steady}")


def memory(folder, count=500):
    me, sizes = psutil.Process(), []

    def note(_):
        sizes.append(sum(member.memory_info().rss for member in [me, *me.children(recursive=True)]) / 1e9)

    with connect(workers=2):
        status = gn.run_campaign(prepared(folder, "disks/FY2_*", count, longitude=79, bands=[1]), progress=note)
    print(
        status.to_dict()["counts"],
        "GB after each 100:",
        [round(max(sizes[end - 99 : end + 1]), 2) for end in range(100, count + 1, 100)],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for part in (throughput, memory):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(name) / part.__name__)
