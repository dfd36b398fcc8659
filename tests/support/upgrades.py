"""Work that leans on private parts of other libraries, and a process in which those parts have gone."""

import os
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import dask
import dask.array as da
import numpy as np

GONE = {
    "graphs": {
        "dask._task_spec": ["convert_legacy_graph"],
        "dask.array.core": ["finalize"],
        "dask.base": ["get_scheduler"],
        "dask.system": ["CPU_COUNT"],
    },
    "files": {
        "rasterio._err": ["CPLE_BaseError", "_ERROR_STACK", "stack_errors"],
        "rasterio._vsiopener": ["_opener_registration"],
    },
    "kernels": {
        "numba.core.caching": ["FunctionCache"],
        "numba.core.cpu": ["CPUTargetOptions"],
        "numba.extending": ["intrinsic"],
    },
    "vendors": {
        "satpy.readers.core.config": ["configs_for_reader"],
        "satpy.readers.core.loading": ["load_reader"],
        "satpy.readers.core.remote": ["FSFile"],
        "satpy.readers.core.yaml_reader": ["FileYAMLReader", "load_yaml_configs"],
    },
}
LIBRARY = {"graphs": "dask", "files": "rasterio", "kernels": "numba", "vendors": "satpy"}


def after_upgrade(work, folder, *arguments):
    """What `work` returns in a new process that did not find the private names."""
    command = [sys.executable, "-m", __name__, work.__name__, folder / "result", *arguments]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "cache")} if work is kernels else None
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2], env=environment)
    return pickle.loads((folder / "result").read_bytes())


def _import_without(work):
    """The library itself still needs the names, so it has them back once our module has looked."""
    import_module(LIBRARY[work])
    modules = {import_module(name): names for name, names in GONE[work].items()}
    taken = [(module, name, vars(module).pop(name)) for module, names in modules.items() for name in names]
    ours = import_module(f"geonorm_dask.core.upstream.{LIBRARY[work]}")
    for module, name, value in taken:
        assert isinstance(value, int) or not any(value is found for found in vars(ours).values()), name
        setattr(module, name, value)


def graphs():
    from distributed import Client

    from geonorm_dask.core.blocks import Window, WindowReader, compute_keys, grown, map_tiles, measure_windows, tiles
    from geonorm_dask.core.cluster import current_client

    def sums():
        return measure_windows("sums", image, lambda pixels, *_: pixels.sum(), [(tile, 0) for tile in tiles((9, 9), 4)])

    image = da.arange(99.0).reshape(9, 11).rechunk(4) * 2
    moved = map_tiles("move", [image], lambda pixels, _: pixels[2:, 2:], lambda tile: ([grown(tile, 1)], 0), (9, 11), 5)
    reader, task = WindowReader(image), dask.task_spec.Task
    alone = reader.alone(task("part", np.copy, reader.node(Window(1, 7, 2, 9))))
    found = [*dask.compute(moved, image, moved), sums(), *compute_keys({**image.dask, "part": alone}, ["part"])]
    for scheduler in ("sync", dask.get):
        with dask.config.set(scheduler=scheduler):
            found += [sums(), current_client() is None]
    with Client(
        processes=False, protocol="tcp", n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        return [*found, sums(), moved.compute(), current_client() is client]


def files(address, folder):
    import rasterio.shutil

    import geonorm_dask as gn
    from geonorm_dask.core.upstream.rasterio import gdal_failures, is_gdal_error

    image = gn.open(address, chunks=64)
    gn.save(image, path := Path(folder, "copy.tif"), overwrite=True)
    with gdal_failures() as none:
        rasterio.shutil.copy(path, Path(folder, "other.tif"))
    with gdal_failures() as raised:
        rasterio.shutil.copy(path, Path(folder, "absent", "other.tif"))
    with gdal_failures() as passed_over:  # GDAL reports this failure, and goes on without the predictor
        rasterio.shutil.copy(path, Path(folder, "other.tif"), NBITS=7, COMPRESS="LZW", PREDICTOR=9)
    failures = [[is_gdal_error(error) for error in errors] for errors in (none, raised, passed_over)]
    return [image.values, gn.open(path).values, [(bool(kinds), all(kinds)) for kinds in failures]]


def kernels():
    from geonorm_dask.core.compiling import kernel
    from geonorm_dask.core.vectors import prefetch
    from geonorm_dask.warping.kernels.filters import BILINEAR, CUBIC
    from geonorm_dask.warping.kernels.taps import address_row, fast_row

    @kernel
    def row(pixels, terms, method, offsets, fractions, values):
        prefetch(pixels, 10**9)
        address_row(terms, (3, -2), (27, 37), 40, len(values), offsets, fractions)
        fast_row(pixels, (0, 0, 30, 40, 40, 1200), offsets, fractions, 0, method, values, 0)

    terms = tuple(tuple(np.float32(axis)) for axis in ([-4.3, 20, 3, -1, 0.5], [0.7, 43, -2, 1, 0.1]))
    pixels, found = np.random.default_rng(0).random(1200, np.float32), []
    for method in (BILINEAR, CUBIC):
        found += (arrays := (np.empty(48, np.uint32), np.empty((2, 48), np.float32), np.empty(37, np.float32)))
        row(pixels, terms, method, *arrays)
    return found


def vendors(*paths):
    import geonorm_dask as gn

    return [gn.open(path)[-600:].values for path in paths]


if __name__ == "__main__":
    _import_without(sys.argv[1])
    Path(sys.argv[2]).write_bytes(pickle.dumps(globals()[sys.argv[1]](*sys.argv[3:])))
