import pytest

import geonorm_dask as gn
from geonorm_dask.core.cluster import check_versions, connect, current_client


def test_connecting_checks_the_versions_of_a_real_cluster(cluster):
    with connect(cluster.scheduler_address):
        versions = current_client().get_versions(packages=["geonorm_dask"])
    assert current_client() is None
    next(iter(versions["workers"].values()))["packages"]["geonorm_dask"] = "0.0.1"
    with pytest.raises(gn.GeonormError, match=r"Worker .* has geonorm_dask 0\.0\.1"):
        check_versions(versions)
