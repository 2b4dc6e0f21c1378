"""A long step leaves nothing on the workers, and a worker that is out of memory does not hang a run."""

import gc
import time

import pytest
from distributed import Status, get_worker

from glskf_dist.clusters.local import local_cluster
from glskf_dist.errors import ClusterError
from glskf_dist.runtime import executor
from glskf_dist.runtime.executor import Executor
from glskf_dist.runtime.tasks import call

PATIENCE = 20  # seconds


def test_workers_forget_gathered_tasks_without_a_garbage_collection(client, monkeypatch):
    monkeypatch.setattr(executor, "POLL_SECONDS", 0.02)  # so that each wait times out
    gc.disable()
    try:
        assert len(Executor(client).compute(*(call(time.sleep, 0.05) for _ in range(20)))) == 20
        deadline = time.monotonic() + PATIENCE
        while (held := client.who_has()) and time.monotonic() < deadline:
            time.sleep(0.05)
    finally:
        gc.enable()
    assert not held


def test_tasks_stuck_on_a_paused_worker_end_the_run_though_another_is_idle():
    def pause_this_worker():
        worker = get_worker()
        worker.memory_manager.memory_pause_fraction = 1e-9  # which its monitor soon finds exceeded
        while worker.status != Status.paused:
            time.sleep(0.05)

    with local_cluster(2, threads=1, memory_limit="2GB") as client:
        on_one = {"workers": [next(iter(client.nthreads()))], "pure": False}
        first = client.submit(pause_this_worker, priority=1, **on_one)
        stuck = client.submit(int, **on_one)
        with pytest.raises(ClusterError, match="held up the run for 2 s; give the workers more memory"):
            Executor(client, worker_wait=2)._gather([first, stuck])
