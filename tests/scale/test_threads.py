import os
import threading

import pytest
from threadpoolctl import threadpool_info

from cvar_opt.common.deadline import current_deadline, within_seconds
from cvar_opt.common.log import log
from cvar_opt.compute.threads import Errands, map_blocks, thread_count, use_threads
from cvar_opt.errors import InputError


def blas_threads():
    # cvxpy's solvers bring a BLAS of their own, which none of our sums use.
    libraries = [each for each in threadpool_info() if each["user_api"] == "blas" and "scs" not in each["filepath"]]
    return {library["num_threads"] for library in libraries}


def test_values_come_in_order_though_blocks_finish_out_of_it():
    second_is_done = threading.Event()

    def work(block):
        assert block != 0 or second_is_done.wait(60)
        second_is_done.set()
        return block, list(map_blocks(lambda _: thread_count(), range(2)))

    with use_threads(2):
        assert list(map_blocks(work, range(20))) == [(block, [2, 2]) for block in range(20)]


def test_only_a_few_blocks_are_taken_ahead_and_an_error_stops_the_rest():
    blocks = iter(range(1000))
    with use_threads(2), pytest.raises(ZeroDivisionError):
        list(map_blocks(lambda block: 1 / (block - 3), blocks))
    assert next(blocks) < 10


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_nested_work_logs_in_the_order_of_one_thread_and_under_the_callers_settings(threads, caplog):
    def inner(name):
        log.info(name)
        return current_deadline().seconds

    def outer(letter):
        log.info(letter)
        return set(map_blocks(inner, [f"{letter}{number}" for number in range(3)]))

    caplog.set_level("INFO", "cvar_opt")
    with use_threads(threads), within_seconds(600), Errands() as errands:
        errands.start(lambda: inner("never asked for"))
        last = errands.start(lambda: outer("z"))
        assert [*map_blocks(outer, "abcdefgh"), last(), last()] == [{600}] * 10
    assert caplog.messages == [letter + number for letter in "abcdefghz" for number in ("", "0", "1", "2")]


def test_a_thread_that_waits_for_an_errand_helps_with_its_blocks():
    has_begun, both = threading.Event(), threading.Barrier(2, timeout=60)

    def errand():
        has_begun.set()
        return sorted(map_blocks(lambda _: both.wait(), range(2)))

    with use_threads(2), Errands() as errands:
        value = errands.start(errand)
        assert has_begun.wait(60)
        assert value() == [0, 1]


def test_ctrl_c_stops_an_errand_that_would_never_end():
    has_begun, has_stopped = threading.Event(), threading.Event()

    def endless():
        has_begun.set()
        try:
            while not has_stopped.wait(0.001):
                current_deadline().check()
        finally:
            has_stopped.set()

    def job():
        with use_threads(2), Errands() as errands:
            errands.start(endless)
            assert has_begun.wait(60)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        job()
    assert has_stopped.wait(60)


def test_the_count_nests_and_is_checked():
    with use_threads(3):
        with use_threads(None):
            assert thread_count() == 3
        with use_threads(1):
            assert thread_count() == 1
        assert thread_count() == 3
    with pytest.raises(InputError, match="threads is 0"), use_threads(0):
        pass


def test_blas_stays_serial_until_the_last_of_two_overlapping_jobs_ends():
    has_begun, may_end = threading.Event(), threading.Event()

    def other_job():
        with use_threads(1):
            has_begun.set()
            may_end.wait(60)

    other = threading.Thread(target=other_job)
    with use_threads(1):
        pass  # Loads the libraries.
    if not (before := blas_threads()):
        pytest.skip("this BLAS, as Apple's Accelerate, cannot be set while it runs")
    other.start()
    has_begun.wait(60)
    with use_threads(2):
        may_end.set()
        other.join()
        assert [blas_threads(), *map_blocks(lambda _: blas_threads(), range(2))] == [{1}] * 3
    assert blas_threads() == before


@pytest.mark.parametrize(
    ("membership", "files", "count"),
    [
        ("0::/pod/ours", {"pod/ours/cpu.max": "max 100000", "pod/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "20000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("3:cpu,cpuacct:/host", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_default_count_obeys_a_quota_and_a_stated_one_does_not(container, monkeypatch, membership, files, count):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    container(membership, files)
    assert thread_count() == count
    with use_threads(70):
        assert thread_count() == 70
