"""What a command imports, and what it compiles and says on its first run."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numba
import psutil
import pytest

import geonorm_dask as gn
from geonorm_dask.service import compiling_ahead, warming
from tests.support.disks import Scanner
from tests.support.grids import noise, on_grid

NEEDLESS = {
    *("PIL", "cv2", "distributed", "icechunk", "matplotlib", "netCDF4", "pyresample", "pywt", "satpy", "sgp4", "zarr"),
    *(f"scipy.{name}" for name in ("interpolate", "ndimage", "optimize", "signal", "spatial")),
    *(f"geonorm_dask.{name}" for name in ("matching", "navigation", "radiometry", "registration", "restoration")),
    *("geonorm_dask.warping.engines.swaths", "geonorm_dask.geometry.sensors.scanner"),
}
LISTING_MODULES = """
import atexit, sys
from geonorm_dask.cli import main

atexit.register(lambda: print(*sys.modules))
main()
"""
# A command whose kernels are quick to compile, since it does nothing else.
TWO_KERNELS = """
import dask, numpy as np
from geonorm_dask.cli import main
from geonorm_dask.cli.app import app
from geonorm_dask.cli.groups import Computing, command

def work():
    from geonorm_dask.matching.features import block_means
    return [float(block_means(np.ones((2, 2), dtype), 2, 2)[0, 0]) for dtype in "fd"]

def means(run: Computing):
    with run.working():
        run.tell({"means": dask.delayed(work)().compute()}, "")

if __name__ == "__main__":
    command(app, means)
    main()
"""
COUNTING_KERNELS = """
import sys
from numba.extending import is_jitted
from tests.support.commands import geonorm

def loaded():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("geonorm_dask")]
    kernels = [value for module in modules for value in vars(module).values() if is_jitted(value)]
    return {(kernel.__name__, str(types)) for kernel in kernels for types in kernel.signatures}

assert geonorm("warm-up").exit_code == 0
warm, (picture, scene, output) = loaded(), sys.argv[1:]
assert geonorm("normalize", picture, "--longitude", 128.2, "-o", output).exit_code == 0
assert geonorm("warp", scene, "--crs", "EPSG:32632", "-o", output, "--overwrite").exit_code == 0
assert len(warm) > 30 and loaded() == warm, loaded() - warm
"""


def python(*arguments, **variables):
    command, environment = [sys.executable, *map(str, arguments)], {**os.environ, **variables}
    done = subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def scene(tmp_path):
    return gn.save(on_grid(4000 * noise((600, 600)), "EPSG:4326", (10, 40, 11, 41)), tmp_path / "a.tif", dtype="uint16")


def test_warping_a_geotiff_imports_nothing_needless(scene, tmp_path):
    done = python("-c", LISTING_MODULES, "warp", scene, "--crs", "EPSG:32632", "-o", tmp_path / "b.tif")
    assert "rasterio" in (modules := set(done.stdout.split()))
    assert modules & NEEDLESS == set()


@pytest.mark.parametrize(("flags", "notices"), [([], [1, 0]), (["--quiet"], [0]), (["--workers", 1], [1])])
def test_a_command_says_once_that_it_compiles(tmp_path, flags, notices):
    (program := tmp_path / "program.py").write_text(TWO_KERNELS)
    for count in notices:
        done = python(program, "means", "--json", *flags, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        assert json.loads(done.stdout) == {"means": [1, 1]}
        assert [line.split(".")[0] for line in done.stderr.splitlines()] == ["Compiling kernels"] * count


def test_after_a_warm_up_the_usual_commands_need_no_other_kernel(scene, tmp_path):
    scanner = Scanner((900, 900), (360e-6,) * 2, longitude=128.2)
    scanner.as_picture(scanner.render_weather(cloud=0.3), tmp_path)
    python("-c", COUNTING_KERNELS, tmp_path / "disk.png", scene, tmp_path / "b.tif")


def test_a_warm_up_reaches_the_client_and_each_worker(on_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(warming, "_rehearse", lambda: (tmp_path / f"{os.getpid()}.seen").touch())
    with on_cluster() as client:
        gn.service.warm_up()
        assert {int(path.stem) for path in tmp_path.glob("*.seen")} == {os.getpid(), *client.run(os.getpid).values()}


def test_the_second_process_starts_once_and_ends_with_the_work(monkeypatch):
    def others():
        return [child for child in psutil.Process().children() if compiling_ahead.__name__ in child.cmdline()]

    monkeypatch.setattr(compiling_ahead, "CPU_COUNT", 2)
    with pytest.raises(ZeroDivisionError), compiling_ahead.compiling_ahead():
        assert not others()
        for step in (lambda x: x + 1, lambda x: x * 2):
            step.__module__ = "geonorm_dask.core"
            assert numba.njit(step)(1) == 2
        (other,) = others()
        raise ZeroDivisionError
    assert not other.is_running()


def test_the_second_process_runs():
    assert python("-m", compiling_ahead.__name__).stderr == ""
