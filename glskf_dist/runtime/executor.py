"""Where Dask graphs run: on a client's workers, or in this process."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import dask
from dask.local import get_async, get_sync
from dask.typing import Key
from distributed import Client, Future, KilledWorker, default_client, wait

from glskf_dist.config import SolverSettings
from glskf_dist.errors import ClusterError
from glskf_dist.runtime.fusion import Graph
from glskf_dist.runtime.memory import trim_heap
from glskf_dist.runtime.tasks import build, outermost_function, tree_sum
from glskf_dist.runtime.threads import own_threads, task_pool

TASKS_PER_THREAD = 8  # in one batch
POLL_SECONDS = 1.0
REPORT_SECONDS = 15.0  # between the log's lines on a long step

Result = TypeVar("Result")

log = logging.getLogger("glskf_dist")


class Executor:
    """Runs calls and Dask collections, and turns the ways in which a cluster fails into `ClusterError`.

    Args:
        client: The cluster, or None to run in this process.
        worker_wait: Seconds to wait while the cluster has no worker that can take a task.
        threads: With no client, how many tasks run at once.
    """

    def __init__(
        self, client: Client | None = None, worker_wait: float = SolverSettings.worker_wait, threads: int = 1
    ) -> None:
        self.client = client
        self.worker_wait = worker_wait
        self.threads = threads

    @classmethod
    def find(cls, client: Client | None = None, worker_wait: float = SolverSettings.worker_wait) -> "Executor":
        """The executor on `client`, else on the active client, else in this process."""
        if client is None:
            with suppress(ValueError):
                client = default_client()
        return cls(client, worker_wait)

    @property
    def _cluster(self) -> Client:
        assert self.client
        return self.client

    def workers(self) -> dict[str, Any]:
        """What the scheduler knows of each worker. If none can take a task, it waits for one."""
        since = time.monotonic()
        warned = False
        while True:
            workers = self._cluster.scheduler_info(n_workers=-1).get("workers", {})
            if any(worker.get("status") != "paused" for worker in workers.values()):
                return dict(workers)
            lack = "no worker with memory to spare" if workers else "no worker"
            if time.monotonic() - since > self.worker_wait:
                cure = "give the workers more memory" if workers else "start workers"
                raise ClusterError(
                    f"the cluster had {lack} for {self.worker_wait:g} s; {cure} and run this again, "
                    "or raise solver.worker_wait"
                )
            if not warned:
                log.warning("the cluster has %s; waiting up to %g s for one", lack, self.worker_wait)
            warned = True
            time.sleep(POLL_SECONDS)

    def compute(self, *items: object, doing: str | None = None) -> tuple[Any, ...]:
        """Bring small results to the driver: of Dask collections, or of calls. `doing` names a long step in the log."""
        if not items:
            return ()
        collections = dask.is_dask_collection(items[0])
        if not self.client:
            return self._in_process(items, collections)
        if collections:
            return self._gather(self.client.compute(list(items)))
        return self._gather(self._submit(items)) if len(items) <= TASKS_PER_THREAD else self._in_batches(items, doing)

    def _in_process(self, items: Sequence[object], collections: bool) -> tuple[object, ...]:
        if collections:
            return dask.compute(*items, scheduler=get_sync)
        graph, keys = build(items, absorb=True)
        if len(graph) == len(keys) == 1:  # ordering a graph of one task takes as long as a small task does
            return (graph[keys[0]]({}),)
        calls = sum(outermost_function(task) is not None for task in graph.values())
        threads = min(self.threads, max(calls, len(keys)))  # a call that has absorbed its chunks is not counted
        if threads <= 1:
            return tuple(get_sync(graph, keys))
        with own_threads(), task_pool(threads) as pool:
            return tuple(get_async(pool.submit, threads, graph, keys))

    def _in_batches(self, items: Sequence[object], doing: str | None) -> tuple[object, ...]:
        """`compute`, two batches at a time. Dask keeps a copy of a task's matrices while its result is held."""

        def batch_from(start: int) -> list[Future]:
            """Its size follows the cluster's, so that workers that join late have work too."""
            if start == len(items):
                return []
            size = TASKS_PER_THREAD * sum(worker["nthreads"] for worker in self.workers().values())
            return self._submit(items[start : start + size])

        results: list[object] = []
        ahead = batch_from(0)
        logged_at = time.monotonic()
        while len(results) < len(items):
            batch = ahead
            ahead = batch_from(len(results) + len(batch))
            results += self._gather(batch)
            trim_heap()
            if doing and time.monotonic() - logged_at > REPORT_SECONDS:
                log.info("%s: %d of %d", doing, len(results), len(items))
                logged_at = time.monotonic()
        return tuple(results)

    def on_each_worker(self, function: Callable[..., Result], *arguments: object) -> tuple[Result, ...]:
        """The result of `function` on each worker. If one leaves meanwhile, another answers for it."""
        loosely = {"pure": False, "allow_other_workers": True}
        return self._gather(
            [self._cluster.submit(function, *arguments, workers=[w], **loosely) for w in self.workers()]
        )

    def _gather(self, futures: Sequence[Future]) -> tuple[Any, ...]:
        """Wait until all are done or one has failed, but not for ever on a cluster that cannot work.

        The futures are spent afterwards.
        """
        working_at = time.monotonic()
        with _plain_failures():
            while True:
                with suppress(TimeoutError):
                    wait(futures, timeout=POLL_SECONDS)
                for failed in (future for future in futures if future.status == "error"):
                    failed.result()
                if all(future.status == "finished" for future in futures):
                    results = tuple(self._cluster.gather(futures))
                    # A wait that timed out leaves them in a cycle. Until that is collected, workers keep the tasks.
                    for future in futures:
                        future.release()
                    return results
                if not _is_stalled(self.workers().values()):
                    working_at = time.monotonic()
                elif time.monotonic() - working_at > self.worker_wait:
                    raise ClusterError(
                        f"a worker with no memory to spare has held up the run for {self.worker_wait:g} s; "
                        "give the workers more memory and run this again, or raise solver.worker_wait"
                    )

    def persist(self, items: Sequence[object]) -> Sequence[object]:
        """Compute `items` and keep the results where they are. Dask recomputes those that a lost worker held."""
        return self._submit(items) if self.client else list(self.compute(*items))

    def _submit(self, items: Sequence[object]) -> list[Future]:
        return self._submit_graph(*build(items, absorb=True))

    def _submit_graph(self, graph: Graph, keys: list[Key]) -> list[Future]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the model's matrices, which must travel
            return list(self._cluster.get(graph, keys, sync=False))

    def total(self, parts: Sequence[object]) -> Any:
        """The sum of the calls `parts`, on the driver."""
        return self.compute(tree_sum(parts))[0]


def _is_stalled(workers: Iterable[dict[str, Any]]) -> bool:
    """Whether no task runs, while some wait on a worker that Dask has paused. Dask need not move them."""
    is_held = False
    for worker in workers:
        states = {state for state, count in worker["metrics"].get("task_counts", {}).items() if count}
        if "executing" in states:
            return False
        is_held |= worker.get("status") == "paused" and bool(states & {"ready", "constrained", "waiting"})
    return is_held


@contextmanager
def _plain_failures() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"{error.allowed_failures + 1} workers died on the same task, most likely for lack of memory; "
            "give the workers more, or set shorter solver.tiles"
        ) from None
    except CancelledError:
        raise ClusterError("the Dask scheduler was lost; start it and run this again") from None
