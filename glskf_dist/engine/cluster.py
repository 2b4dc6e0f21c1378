"""Starting or joining a Dask cluster."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster

from glskf_dist.errors import InputError

JOIN_SECONDS = 10
WAIT_FOR_WORKER_SECONDS = 600
BLAS_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

log = logging.getLogger("glskf_dist")


@contextmanager
def local_cluster(workers: int, threads: int | None = None, memory_limit: str | None = None) -> Iterator[Any]:
    """A client of `workers` processes that listen on loopback only: a scheduler runs any code it is sent."""
    if memory_limit:
        try:
            parse_bytes(memory_limit)
        except ValueError:
            raise InputError(f'"{memory_limit}" is not an amount of memory; write it as in 4GB') from None
    threads = threads or max(1, CPU_COUNT // workers)
    blas = max(1, CPU_COUNT // (workers * threads))
    environment = dict.fromkeys(BLAS_VARIABLES, blas)
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ": environment}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            memory_limit=memory_limit or "auto",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        log.info("local cluster: %d workers, %d threads each", workers, threads)
        yield client


@contextmanager
def joined_cluster(address: str) -> Iterator[Any]:
    """A client of a running scheduler that has at least one worker."""
    try:
        client = Client(address, timeout=JOIN_SECONDS)
    except (OSError, ValueError):
        raise InputError(f"no Dask scheduler answers at {address}; start one, or use --workers") from None
    with client:
        if not client.nthreads():
            log.info("waiting for a worker to join %s", address)
            client.wait_for_workers(1, timeout=WAIT_FOR_WORKER_SECONDS)
        yield client
