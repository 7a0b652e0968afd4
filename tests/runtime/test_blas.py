"""BLAS runs on one thread in every thread of a calculation. To try a BLAS, run these with a numpy that uses it."""

import threading
from types import SimpleNamespace

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info

from ase_adaptive.runtime import blas
from ase_adaptive.runtime.threads import Team


class PerThread(threading.local):
    """As MKL and OpenMP OpenBLAS keep their limit."""

    threads = 8

    def get(self):
        return self.threads

    def set(self, threads):
        self.threads = threads


@pytest.fixture(params=["installed", "mkl", "openblas", "accelerate"])
def limit(request, monkeypatch):
    """Gives the limit that the calling thread sees: of the real BLAS, or of a mock with a limit for each thread."""
    state = PerThread()
    if request.param == "installed":
        return lambda: max((lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"), default=1)
    if request.param == "accelerate":
        framework = SimpleNamespace(
            BLASGetThreading=lambda: int(state.get() == 1), BLASSetThreading=lambda mode: state.set([8, 1][mode])
        )
        monkeypatch.setattr(blas, "sys", SimpleNamespace(platform="darwin"))
        monkeypatch.setattr(blas, "ctypes", SimpleNamespace(CDLL=lambda _: framework))
        return state.get

    class Library:
        user_api, internal_api, threading_layer, filepath = "blas", request.param, "openmp", "mock"
        get_num_threads, set_num_threads = state.get, state.set

        def info(self):
            return {"user_api": self.user_api, "filepath": self.filepath}

    monkeypatch.setattr(blas, "ThreadpoolController", lambda: ThreadpoolController._from_controllers([Library()]))
    return state.get


def test_every_thread_of_a_team_is_limited(limit):
    team, barrier, before = Team(), threading.Barrier(3, timeout=20), limit()
    with team.working(3):
        assert team.map(lambda _: (barrier.wait(), limit())[1], range(3)) == [1, 1, 1]
    assert limit() == before


def test_calculations_that_overlap_in_two_threads_each_get_their_limit_back(limit):
    barrier, seen, before = threading.Barrier(2, timeout=20), [], limit()

    def second():
        with Team().working(1):
            barrier.wait()  # both have begun
            barrier.wait()  # the first has ended
            seen.append(limit())
        seen.append(limit())

    thread = threading.Thread(target=second)
    with Team().working(1):
        thread.start()
        barrier.wait()
    barrier.wait()
    thread.join()
    assert seen == [1, before] and limit() == before
