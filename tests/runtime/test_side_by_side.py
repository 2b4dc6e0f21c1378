"""Steps on several threads: their order, their allowance, and their errors."""

import multiprocessing
import threading
import time
from functools import partial

import pytest

from glskf_dist.linalg.threads import allowance, at_once
from glskf_dist.runtime.side_by_side import gathered_beside, side_by_side

PATIENCE = 30  # seconds


@pytest.fixture(params=[1, 2, 5])
def cores(request, monkeypatch):
    monkeypatch.setattr(allowance, "threads", request.param)
    return request.param


def fail():
    raise LookupError("on purpose")


def test_nested_steps_give_their_results_in_order_and_leave_the_allowance(cores):
    def powers(base):
        return side_by_side([partial(pow, base, exponent) for exponent in range(4)])

    assert side_by_side([partial(powers, base) for base in (2, 3)]) == [[1, 2, 4, 8], [1, 3, 9, 27]]
    assert (allowance.threads, allowance.steps) == (cores, None)
    assert at_once([int, lambda: allowance.threads]) == [0, None]


def test_steps_run_at_once_and_share_the_cores(monkeypatch):
    monkeypatch.setattr(allowance, "threads", 6)
    meeting = threading.Barrier(3, timeout=PATIENCE)
    assert side_by_side([lambda: (meeting.wait(), allowance.threads)[1]] * 3) == [2, 2, 2]


def test_error_is_raised_only_once_the_other_jobs_have_ended():
    ended = []
    with pytest.raises(LookupError):
        at_once([fail, lambda: ended.append(time.sleep(0.05))])
    assert len(ended) == 1


def test_gathering_sees_every_step(cores):
    steps = [partial(pow, 2, exponent) for exponent in range(3)]
    assert gathered_beside(steps, tuple, lambda: "other") == ((1, 2, 4), "other")


def test_gathering_ends_with_the_error_of_a_step(cores):
    with pytest.raises(LookupError, match="on purpose"):
        gathered_beside([int, lambda: (time.sleep(0.05), fail())], tuple, int)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_process_does_not_wait_for_its_parents_threads():
    at_once([int, int])
    child = multiprocessing.get_context("fork").Process(target=at_once, args=([int, int],), daemon=True)
    child.start()
    child.join(PATIENCE)
    assert child.exitcode == 0
