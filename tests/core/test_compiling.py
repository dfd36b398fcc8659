import os
import subprocess
import sys

PROGRAM = """
import sys
import numpy as np
from geonorm_dask.core.compiling import kernel

@kernel
def total(values):
    return values.sum()

for dtype in sys.argv[1:]:
    assert total(np.arange(5).astype(dtype)) == 10
print(sum(total.stats.cache_hits.values()))
"""
DTYPES = ["float32", "float64", "int16", "uint8"]


def start(folder, *dtypes, cache="cache"):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder / cache), "XDG_CACHE_HOME": str(folder / cache)}
    return subprocess.Popen([sys.executable, folder / "program.py", *dtypes], env=environment, stdout=subprocess.PIPE)


def test_workers_that_start_together_leave_a_whole_cache(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    for process in [start(tmp_path, dtype) for dtype in DTYPES]:
        process.communicate()
        assert process.returncode == 0
    assert start(tmp_path, *DTYPES).communicate()[0].strip() == b"4"


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "__pycache__").touch()
    assert start(tmp_path, "float32", cache="program.py/cache").communicate()[0].strip() == b"0"
