"""A library that is missing, too old or broken is named, and the input is not blamed."""

import os
import pickle
import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path

import numpy as np
import pytest

import geonorm_dask as gn
from geonorm_dask.core import units
from geonorm_dask.core.errors import explained
from geonorm_dask.core.extras import importing, missing_extra
from geonorm_dask.registration.scenes.rough import by_descriptors
from tests.support.campaigns import add_frame, write_recipe
from tests.support.commands import geonorm

STORED = Path(__file__).parents[1] / "stored/1"
FAULTS = [
    "raise ImportError('numpy.core.multiarray failed to import')",
    "import numpy; numpy.gone",
    "from numpy import gone",
    "raise ValueError('numpy.dtype size changed, may indicate binary incompatibility')",
    "raise OSError('libexpat.so.1: cannot open shared object file')",
]


@pytest.fixture
def spoil(tmp_path, monkeypatch):
    """Put a module of this text in a library's place."""

    def write(name, text):
        (folder := tmp_path / "site").mkdir(exist_ok=True)
        (folder / f"{name}.py").write_text(text)
        monkeypatch.syspath_prepend(folder)
        monkeypatch.delitem(sys.modules, name, raising=False)
        return folder

    return write


def failure(function, *arguments):
    with pytest.raises(Exception) as caught:
        function(*arguments)
    return caught.value


@pytest.mark.parametrize("fault", FAULTS)
def test_in_python(spoil, fault):
    spoil("cv2", fault)
    error = failure(list, by_descriptors(np.ones((9, 9)), np.ones((9, 9))))
    assert isinstance(error, gn.GeonormError) and isinstance(error, ImportError)
    assert "opencv-python-headless" in str(error).split("pip install")[1]
    assert explained(pickle.loads(pickle.dumps(error))) == str(error)


def test_pip_is_given_the_package_and_not_the_module(spoil):
    spoil("dateutil", FAULTS[0])
    assert explained(failure(import_module, "dateutil")).endswith("--force-reinstall python-dateutil")


def test_a_unit_is_not_called_unknown(spoil):
    spoil("pint", FAULTS[0])
    units._registry.cache_clear()
    for ask in units.factor, units.converts:
        assert "force-reinstall pint" in str(failure(ask, "furlong", "m"))


def test_an_old_version_is_told_the_bound(spoil, monkeypatch):
    spoil("erfa", FAULTS[0])
    monkeypatch.setattr(metadata, "version", lambda _: "1.7.3")
    assert "pyerfa 1.7.3 is too old (ImportError: numpy.core" in (text := explained(failure(import_module, "erfa")))
    assert 'pip install "pyerfa>=2' in text


def test_a_missing_dependency(monkeypatch):
    monkeypatch.setitem(sys.modules, "icechunk", None)
    with pytest.raises(gn.GeonormError, match=r'icechunk is not installed.*pip install "icechunk>='):
        gn.open(STORED / "mosaic")
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    assert 'pip install "geonorm-dask[batch]"' in explained(failure(import_module, "dask_jobqueue"))


def test_an_extra_that_is_there_but_broken_is_not_called_missing(spoil):
    spoil("s3fs", FAULTS[2])
    try:
        import_module("s3fs")
    except ImportError:
        assert "--force-reinstall numpy s3fs" in str(missing_extra("s3", "It is on S3."))
    else:
        pytest.fail("it imported")


def test_other_failures_are_not_put_down_to_the_installation():
    def fall_back():
        try:
            import_module("an_optional_helper")
        except ImportError:
            np.load(__file__)

    for error in failure(fall_back), failure(getattr, np.ones(1), "gone"), failure(eval, "1 / 0"):
        assert "Check that the file is whole" in explained(error)
    with pytest.raises(ZeroDivisionError), importing():
        raise ZeroDivisionError


def test_in_a_command_whose_every_module_fails(spoil):
    environment = {**os.environ, "PYTHONPATH": str(spoil("erfa", FAULTS[3]))}
    command = [sys.executable, "-m", "geonorm_dask", "info", STORED / "map.tif"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert result.stderr.startswith("Error: The installation is at fault, not the input: pyerfa")
    assert "map.tif" not in result.stderr


def test_in_a_campaign_which_recovers_once_it_is_mended(tmp_path, monkeypatch):
    add_frame(tmp_path, "a")
    recipe = write_recipe(tmp_path, steps=[{"step": "mosaic", "path": "cover"}])
    import_module("icechunk")
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "icechunk")
        (tmp_path / "icechunk.py").write_text(FAULTS[1])
        patch.syspath_prepend(tmp_path)
        (record,) = gn.run_campaign(recipe).failed
    assert record["cause"].startswith("The installation is at fault") and "icechunk" in record["cause"]
    assert "icechunk" in geonorm("campaign", "status", recipe).stdout
    assert not gn.run_campaign(recipe).failed
