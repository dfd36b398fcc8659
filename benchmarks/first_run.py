"""Commands with empty caches, and then again; and a small command beside the imports that it cannot avoid."""

import resource
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.chain_speed import GEONORM
from benchmarks.timing import run_measured
from tests.support.real import DATA

IMPORTS = [sys.executable, "-c", "import xarray, dask.array, rasterio, numba, pyproj"]


def seconds(command, **variables):
    """Wall time, and the CPU time of all its processes."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    wall, _ = run_measured(command, **variables)
    return wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def start_up_ratios(command, repeats=7, **variables):
    """Medians, for wall and for CPU time. The two take turns, so that drift affects both."""
    turns = [(seconds(command, **variables), seconds(IMPORTS)) for _ in range(repeats)]
    return [statistics.median(ours[kind] / theirs[kind] for ours, theirs in turns) for kind in (0, 1)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder, disk = Path(name), next(DATA.glob("disks/Himawari8*"))
        out = "--overwrite", "--quiet", "-o"
        commands = {
            "--help": ["--help"],
            "warp": ["warp", DATA / "disks/GOES_East_rgb_542.tif", "--crs", "EPSG:4326", *out, folder / "a.tif"],
            "normalize": ["normalize", disk, "--longitude", 140.7, *out, folder / "a.tif"],
            "demo": ["demo", *out, folder / "demo"],
            "warm-up": ["warm-up", "--quiet"],
        }
        for label in sys.argv[1:] or commands:
            command = [*GEONORM, *commands[label]]
            caches = {key: str(folder / label / key) for key in ("NUMBA_CACHE_DIR", "GEONORM_CACHE")}
            first, second = ("{:.1f} s ({:.1f} s of CPU)".format(*seconds(command, **caches)) for _ in range(2))
            print(f"{label}: {first}, and then {second}")
            if label == "warp":
                print("  over the imports: {:.2f} times ({:.2f} in CPU)".format(*start_up_ratios(command, **caches)))
