"""Sharing a long compiled loop among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

ENTRIES_A_THREAD = 2**21  # a pass over fewer is too short to repay the thread's start


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def thread_count(entries: int) -> int:
    """At most as many as BLAS may use now, so whatever keeps it to a worker's share of the cores holds here too."""
    most = entries // ENTRIES_A_THREAD
    return min(most, min((pool["num_threads"] for pool in _blas().info()), default=1)) if most > 1 else 1


def in_parts(entries: int, loop: Callable[..., Any], *arguments: Any) -> list[Any]:
    """The results of `loop(*arguments, part, parts)` for each part of a pass over `entries`."""
    if (parts := thread_count(entries)) == 1:
        return [loop(*arguments, 0, 1)]
    with ThreadPoolExecutor(parts - 1) as pool:
        others = [pool.submit(loop, *arguments, part, parts) for part in range(1, parts)]
        return [loop(*arguments, 0, parts), *(other.result() for other in others)]
