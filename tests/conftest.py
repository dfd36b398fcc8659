import gc
import os

import dask
import pytest
from distributed import Client, LocalCluster
from hypothesis import settings

from tests.support.processes import give_up
from tests.support.real import DATA

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The collector would else search the libraries' millions of objects again and again."""
    gc.freeze()
    gc.set_threshold(20_000, 10, 20)


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keeps the landmarks that tests draw out of the user's cache."""
    own = tmp_path_factory.getbasetemp()
    # Parallel test processes share it, or each would draw the same landmarks.
    os.environ["GEONORM_CACHE"] = str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache")


@pytest.fixture(scope="session")
def data():
    """The folder of real files."""
    folder = DATA
    if not (folder / "disks").is_dir():
        give_up(f"No real files in {folder}: set GEONORM_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def cases(data):
    """The folder of small files that other people's tools have made."""
    return data.parent / "cases"


@pytest.fixture
def no_compute():
    """A context in which any Dask computation fails."""

    def refuse(*_arguments, **_options):
        raise AssertionError("computed, but should be lazy")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes on loopback."""
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as running:
        yield running


@pytest.fixture
def on_cluster(cluster):
    """A context in which computations go to the cluster."""
    return lambda: Client(cluster)
