"""Independent steps of one task, on the threads that the task may take."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

from glskf_dist.linalg.threads import allowance
from glskf_dist.runtime.threads import task_pool

Result = TypeVar("Result")
Other = TypeVar("Other")


def side_by_side(steps: Sequence[Callable[[], Result]]) -> list[Result]:
    """The results of `steps`, which do not depend on how many run at once."""
    width = allowance.steps or allowance.threads or 1
    threads = min(len(steps), width)
    if threads <= 1:
        return [step() for step in steps]

    def run(step: Callable[[], Result]) -> Result:
        allowance.steps = width  # a step's own steps may use the cores that the others leave idle
        return step()

    with task_pool(threads) as pool:
        return list(pool.map(run, steps))


def both(first: Callable[[], Result], second: Callable[[], Other]) -> tuple[Result, Other]:
    """`side_by_side` for two steps of different kinds."""
    steps: list[Callable[[], object]] = [first, second]
    return cast(tuple[Result, Other], tuple(side_by_side(steps)))
