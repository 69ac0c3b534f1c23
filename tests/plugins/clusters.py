"""Real Dask clusters, on loopback only."""

import contextlib
import logging
import warnings

from distributed import Client, LocalCluster


@contextlib.contextmanager
def local_cluster(workers):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cluster = LocalCluster(
            n_workers=workers, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options
        )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client
