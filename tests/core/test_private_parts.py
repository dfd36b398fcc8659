"""Only `core.upstream` may use what Dask, numba, xarray, rasterio and satpy do not document."""

import ast
from pathlib import Path

import pytest

import geonorm_dask

PACKAGE = Path(geonorm_dask.__file__).parent
LIBRARIES = {"dask", "distributed", "numba", "xarray", "rasterio", "satpy"}
#: Besides the names at a library's top. Add one only if the library's manual has it.
DOCUMENTED = (
    *("dask.array", "dask.array.core.normalize_chunks", "dask.base.tokenize", "dask.optimization.cull"),
    *("dask.highlevelgraph.HighLevelGraph", "dask.task_spec", "dask.typing", "numba.types"),
    *(f"rasterio.{name}" for name in ("abc", "control", "crs", "enums", "errors", "io", "rpc", "shutil", "windows")),
)
#: Python's own, and in its manual.
STANDARD = {"_replace", "_asdict", "_make", "_fields", "_field_defaults", "_current_frames"}
UNDOCUMENTED_ATTRIBUTES = {"__dask_optimize__", "file_handlers", "http_application", "make_array"}


def is_private(name):
    return name.startswith("_") and not name.endswith("_")


def imported(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    return [f"{node.module}.{alias.name}" for alias in node.names] if isinstance(node, ast.ImportFrom) else []


def is_documented(path):
    library, *parts = path.split(".")
    public = len(parts) < 2 or path in DOCUMENTED or path.rpartition(".")[0] in DOCUMENTED
    return library not in LIBRARIES or (public and not any(map(is_private, parts)))


def is_own(node):
    return isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_own(node):
            yield node.attr
        elif isinstance(node, ast.ClassDef):
            yield from (
                getattr(item, "name", None) or getattr(getattr(item, "target", None), "id", "") for item in node.body
            )


def private_uses(tree, ours):
    for node in ast.walk(tree):
        yield from (path for path in imported(node) if not is_documented(path))
        name = node.attr if isinstance(node, ast.Attribute) else None
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr", "setattr"):
            name = getattr(node.args[1], "value", None)
        if isinstance(name, str) and (name in UNDOCUMENTED_ATTRIBUTES or (is_private(name) and name not in ours)):
            yield name


def test_private_parts_stay_in_their_modules():
    paths = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE / "core" / "upstream"]
    trees = {path.relative_to(PACKAGE): ast.parse(path.read_bytes()) for path in paths}
    ours = STANDARD.union(*map(defined, trees.values()))
    assert [f"{path}: {use}" for path, tree in trees.items() for use in private_uses(tree, ours)] == []


@pytest.mark.parametrize(
    "line",
    [
        "import rasterio._err",
        "from dask._task_spec import Task",
        "from dask.array.core import finalize",
        "from numba.core import cgutils",
        "from satpy.readers.core.remote import FSFile",
        "band.variable._in_memory",
        "getattr(scene, '_readers')",
        "array.__dask_optimize__ = None",
    ],
)
def test_a_new_use_would_be_noticed(line):
    assert list(private_uses(ast.parse(line), STANDARD))
