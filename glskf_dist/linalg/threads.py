"""Sharing one long loop or matrix product among threads that sleep while they wait, unlike those of BLAS."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, partial
from typing import TypeVar

import numpy as np

from glskf_dist.linalg.backend import Array, cached_runs, namespace, on_host

ENTRIES_PER_THREAD = 2**21  # a pass over fewer is too short to repay the waking of a thread
MULTIPLY_ADDS_A_PASS = 10
MAX_HELPERS = 2**16  # in effect no limit: a job that waits for its own jobs must never leave them without a thread

Result = TypeVar("Result")


class _Allowance(threading.local):
    threads: int | None = None
    steps: int | None = None  # how many independent steps may run at once, if that is more


# The threads that the calling thread's work may take. `runtime.threads` sets it for a run; outside one it is None.
allowance = _Allowance()


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Threads that start on demand and then stay, since a start costs as much as a product. A fork gets its own."""
    return ThreadPoolExecutor(MAX_HELPERS, "glskf-helper")


def at_once(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """The results of `jobs`, each on its own thread. The first runs on the caller's, and none outlasts the call."""
    others = [_helpers(os.getpid()).submit(job) for job in jobs[1:]]
    try:
        return [jobs[0](), *(other.result() for other in others)]
    finally:
        wait(others)


def thread_count(entries: int) -> int:
    return max(1, min(entries // ENTRIES_PER_THREAD, allowance.threads or 1))


def passes_of(inner: int) -> int:
    """How many passes over its entries a matrix product with this inner length takes as long as."""
    return max(1, inner // MULTIPLY_ADDS_A_PASS)


def in_parts(entries: int, loop: Callable[..., Result], *arguments: object) -> list[Result]:
    """The results of `loop(*arguments, part, parts)` for each part of a pass over `entries`."""
    parts = thread_count(entries)
    if parts == 1:
        return [loop(*arguments, 0, 1)]
    return at_once([partial(loop, *arguments, part, parts) for part in range(parts)])


def over_runs(function: Callable[[slice], Result], array: Array) -> list[Result]:
    """The results of `function` on each of the `cached_runs` of `array`, in their order."""
    runs = cached_runs(array)

    def share(part: int, parts: int) -> list[Result]:
        return list(map(function, runs[len(runs) * part // parts : len(runs) * (part + 1) // parts]))

    return [result for results in in_parts(array.size if on_host(array) else 0, share) for result in results]


def matmul(left: Array, right: Array, out: Array | None = None) -> Array:
    """`left @ right` for matrices or stacks of them. A large product on the host is cut along its longest axis."""
    entries = max(left.size, right.size, left.shape[-2] * right.shape[-1]) * passes_of(left.shape[-1])
    if not on_host(left) or thread_count(entries) == 1:
        return left @ right if out is None else namespace(left).matmul(left, right, out=out)
    stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    product = np.empty((*stack, left.shape[-2], right.shape[-1]), np.result_type(left, right)) if out is None else out
    left = np.broadcast_to(left, (*stack, *left.shape[-2:]))
    right = np.broadcast_to(right, (*stack, *right.shape[-2:]))
    axis = int(np.argmax(product.shape))

    def multiply(part: int, parts: int) -> None:
        length = product.shape[axis]
        piece = (slice(None),) * axis + (slice(length * part // parts, length * (part + 1) // parts),)
        rows = left if axis == product.ndim - 1 else left[piece]
        columns = right if axis == product.ndim - 2 else right[piece]
        np.matmul(rows, columns, out=product[piece])

    in_parts(entries, multiply)
    return product
