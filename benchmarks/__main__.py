"""Run every benchmark, or those that are named, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

everything = sorted(path.stem for path in Path(__file__).parent.glob("*_*.py") if not path.stem.startswith("_"))
failed = []
for job in sys.argv[1:] or [*everything, "coregister_speed --paper"]:
    print(f"== {job}", flush=True)
    name, *flags = job.split()
    if subprocess.run([sys.executable, "-u", "-m", f"benchmarks.{name}", *flags]).returncode:
        failed.append(job)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
