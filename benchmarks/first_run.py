"""Commands with empty caches, and then again."""

import tempfile
from pathlib import Path

from benchmarks.chain_speed import GEONORM
from benchmarks.timing import run_measured
from tests.support.real import DATA

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder, disk = Path(name), next(DATA.glob("disks/Himawari8*"))
        out = "--overwrite", "--quiet", "-o"
        commands = {
            "--help": ["--help"],
            "warp": ["warp", DATA / "disks/GOES_East_rgb_542.tif", "--crs", "EPSG:4326", *out, folder / "a.tif"],
            "normalize": ["normalize", disk, "--longitude", 140.7, *out, folder / "a.tif"],
            "demo": ["demo", *out, folder / "demo"],
        }
        for label, command in commands.items():
            caches = {key: str(folder / label / key) for key in ("NUMBA_CACHE_DIR", "GEONORM_CACHE")}
            first, second = (run_measured([*GEONORM, *command], **caches)[0] for _ in range(2))
            print(f"{label}: {first:.1f} s, and then {second:.1f} s")
