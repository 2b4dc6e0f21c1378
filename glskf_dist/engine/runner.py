"""Where Dask graphs run: on a client's workers, or in this process."""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any
from uuid import uuid4

import dask
from dask.delayed import Delayed
from dask.local import get_sync
from distributed import default_client

FAN_IN = 8


def task(function: Callable[..., Any], *arguments: Any) -> Delayed:
    """One node of a graph. Arguments may be nodes, or lists of nodes."""
    return dask.delayed(function, pure=False, name=function.__name__.strip("_"))(*arguments)


def constant(value: Any) -> Delayed:
    """A node that holds `value`, which Dask then neither hashes nor searches for other nodes."""
    return dask.delayed(value, name=f"constant-{uuid4().hex}", traverse=False)


def _add(parts: Sequence[Any]) -> Any:
    total = parts[0]
    for part in parts[1:]:
        total = operator.add(total, part)
    return total


def tree_sum(parts: Sequence[Delayed]) -> Delayed:
    """A reduction across workers, in a fixed order so that a run can be repeated to the bit."""
    while len(parts) > 1:
        parts = [task(_add, list(parts[start : start + FAN_IN])) for start in range(0, len(parts), FAN_IN)]
    return parts[0]


class Runner:
    def __init__(self, client: Any = None) -> None:
        self.client = client

    @classmethod
    def find(cls, client: Any = None) -> "Runner":
        """`client`, else the active client, else this process."""
        if client is None:
            with suppress(ValueError):
                client = default_client()
        return cls(client)

    @property
    def threads(self) -> int:
        return max(1, sum(self.client.nthreads().values())) if self.client else 1

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        """Bring small results to the driver."""
        return dask.compute(*collections, scheduler=self.client or get_sync, traverse=False, optimize_graph=False)

    def persist(self, nodes: Sequence[Delayed]) -> list[Delayed]:
        """Compute `nodes` and keep the results where they are."""
        if self.client:
            return self.client.persist(list(nodes), optimize_graph=False)
        return [constant(value) for value in self.compute(*nodes)]

    def share(self, value: Any) -> Delayed:
        """Send `value` once, for many tasks. Unlike scattered data, it outlives the worker that holds it."""
        return self.persist([task(_add, [constant(value)])])[0]

    def total(self, parts: Sequence[Delayed]) -> Any:
        return self.compute(tree_sum(parts))[0]
