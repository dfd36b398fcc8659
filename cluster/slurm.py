"""Run a campaign on Slurm jobs: python cluster/slurm.py RECIPE.toml JOBS. It needs the batch extra."""

import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

import geonorm_dask as gn


def make_cluster(**site: object) -> SLURMCluster:
    """Add your site's `queue`, `account` and `interface`."""
    options = {
        "cores": 16,
        "processes": 16,  # one thread each: a frame is one task, and part of it holds the interpreter
        "memory": "48GiB",
        "walltime": "04:00:00",
        # Other users can reach the compute nodes' ports, and a Dask port runs anyone's code.
        "security": True,
        "scheduler_options": {"dashboard_address": "127.0.0.1:8787"},
        "worker_extra_args": ["--lifetime", "230m", "--lifetime-stagger", "4m"],
    }
    return SLURMCluster(**options | site)


if __name__ == "__main__":
    with make_cluster() as cluster, Client(cluster) as client:
        cluster.adapt(minimum_jobs=1, maximum_jobs=int(sys.argv[2]))
        client.wait_for_workers(1)
        print(status := gn.run_campaign(sys.argv[1], progress=print))
    sys.exit(bool(status.failed))
