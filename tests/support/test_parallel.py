import pickle
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import fluidlib as fl
from fluidlib._support import running as threads
from fluidlib._support.parallel import finished
from fluidlib.core._linalg import Factors


class Slow:
    """An executor that does its first task, and never gets round to the others."""

    def __init__(self):
        self.futures = []

    def submit(self, function, *arguments):
        self.futures.append(Future())
        if len(self.futures) == 1:
            self.futures[0].set_result(function(*arguments))
        return self.futures[-1]


def test_work_goes_out_in_a_window_and_leaving_early_cancels_what_waits():
    executor = Slow()
    results = finished(abs, range(-1000, 0), executor, window=5)
    position, result = next(results)
    assert (position, result()) == (0, 1000)
    results.close()
    assert [future.cancelled() for future in executor.futures] == [False] + [True] * 4


def test_the_limit_on_blas_is_lifted_whichever_thread_leaves_first():
    before, steps = threadpool_info(), [threading.Event() for _ in range(3)]

    def first():
        with threads.one_thread:
            steps[0].set()
            steps[1].wait()
        steps[2].set()

    def second():
        steps[0].wait()
        with threads.one_thread:
            steps[1].set()
            steps[2].wait()

    with ThreadPoolExecutor(2) as pool:
        for future in [pool.submit(first), pool.submit(second)]:
            future.result()
    assert threadpool_info() == before


SOLVED = {
    "solution": lambda model: fl.solve(model, fl.Mesh([0, 1, 4, 12], 4)),
    "law of X": fl.classical.stationary,
    "return": lambda model: fl.first_return(model, 1, 0, tol=1e-3),
    "part of a result": lambda model: fl.first_return(model, 1, 0, tol=1e-3).time,
}


@pytest.mark.parametrize("kind", SOLVED)
def test_a_stored_result_is_solved_again_on_one_blas_thread(kind, monkeypatch):
    stored = pickle.dumps(SOLVED[kind](fl.Model([[-2, 2], [1, -1]], [1, -1], [1, -1])))
    blas, factor, counts = ThreadpoolController().select(user_api="blas"), Factors.__init__, []

    def counted(*arguments, **options):
        counts.append(max((pool["num_threads"] for pool in blas.info()), default=1))
        factor(*arguments, **options)

    monkeypatch.setattr(Factors, "__init__", counted)
    with threadpool_limits(2):
        pickle.loads(stored)
    assert set(counts) == {1}


def test_no_blas_is_harmless(monkeypatch):
    monkeypatch.setattr(threads, "_blas", lambda: ThreadpoolController().select(user_api="none"))
    assert fl.solve(fl.models.tandem()).y.mean() == pytest.approx(1)


def test_only_large_products_outside_a_worker_get_the_threads_back():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before = counts()
    with threads.one_thread:
        with threads.one_thread.lifted(1000):
            assert counts() == before
        with threads.one_thread.lifted(50):
            assert set(counts()) <= {1}
    with threads.one_thread.strictly(), threads.one_thread.lifted(1000):
        assert set(counts()) <= {1}


def test_calls_share_the_cores_unless_they_are_small_or_in_a_worker():
    def places(size):
        return threads.one_thread.side_by_side(lambda k: (k, threading.get_ident()), [1, 2], size)

    here = [(k, threading.get_ident()) for k in (1, 2)]
    has_cores = any(pool["num_threads"] > 1 for pool in threadpool_info())
    with threads.one_thread:
        assert places(10) == here and [k for k, _ in places(100)] == [1, 2]
        assert (places(100) != here) == has_cores
        with pytest.raises(ZeroDivisionError):
            threads.one_thread.side_by_side(lambda k: 1 / k, [1, 0], 100)
    with threads.one_thread.strictly():
        assert places(100) == here


def test_another_thread_can_set_a_limit_after_a_solve():
    code = """
import threading, fluidlib as fl, threadpoolctl as pools

def limited():
    with pools.threadpool_limits(1):
        print({pool["num_threads"] for pool in pools.threadpool_info()} <= {1})

fl.solve(fl.models.tandem())
threading.Thread(target=limited).start()
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"
