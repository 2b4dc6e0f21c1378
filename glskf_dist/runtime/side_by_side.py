"""Independent steps of one task, on the threads that the task may take."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import TypeVar, cast

from glskf_dist.linalg.threads import allowance, at_once

Result = TypeVar("Result")
Whole = TypeVar("Whole")
Other = TypeVar("Other")


def side_by_side(steps: Sequence[Callable[[], Result]]) -> list[Result]:
    """The results of `steps`, which do not depend on how many run at once. The steps start in their order."""
    width = allowance.steps or allowance.threads or 1
    threads = min(len(steps), width)
    if threads <= 1:
        return [step() for step in steps]
    share = max(1, (allowance.threads or 1) // threads)
    waiting = iter(range(len(steps)))
    results: dict[int, Result] = {}

    def work() -> None:
        outer = allowance.threads, allowance.steps
        allowance.threads = share
        allowance.steps = width  # a step's own steps may use the cores that the others leave idle
        try:
            for number in waiting:
                results[number] = steps[number]()
        finally:
            list(waiting)  # after an error, no further step starts
            allowance.threads, allowance.steps = outer

    at_once([work] * threads)
    return [results[number] for number in range(len(steps))]


def gathered_beside(
    steps: Sequence[Callable[[], Result]], gather: Callable[[list[Result]], Whole], other: Callable[[], Other]
) -> tuple[Whole, Other]:
    """`gather` of the results of `steps`, and the result of `other`, which takes a core as soon as those leave one."""
    futures: list[Future[Result]] = [Future() for _ in steps]

    def run(step: Callable[[], Result], future: Future[Result]) -> None:
        try:
            future.set_result(step())
        except BaseException as error:
            future.set_exception(error)
            raise

    # Jobs start in their order, so the last waits only for steps that are already running.
    jobs: list[Callable[[], object]] = [partial(run, *pair) for pair in zip(steps, futures, strict=True)]
    *_, beside, whole = side_by_side([*jobs, other, lambda: gather([future.result() for future in futures])])
    return cast(Whole, whole), cast(Other, beside)
