"""2,000 frames arrive at a watcher while workers, the scheduler and S3 are killed, and the disk fills."""

import tempfile
import time
from pathlib import Path

from tests.support.soak import soak

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        start = time.monotonic()
        print(soak(Path(name), count=2000, rounds=3), f"in {time.monotonic() - start:.0f} s")
