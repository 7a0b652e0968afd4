"""What an executor runs: it hands an order to a child process, and waits.

A crash, or a kill for lack of memory, then hits only that child. Were the calculation in the executor's own worker, it
would break a whole process pool or end a whole MPI job. A child serves many orders, since a start takes a second.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from ase_adaptive.batch.records import Outcome
from ase_adaptive.jobs.status import Status
from ase_adaptive.runtime.launcher import processes_on_node, processes_sharing_cores
from ase_adaptive.runtime.machine import default_threads, memory_limit
from ase_adaptive.runtime.world import SWITCH

# Seconds. A worker of another machine never learns that the batch is over, so a child without work is ended.
IDLE = 30.0
# Ctrl-C reaches every process of the terminal, and it is for the driver to answer it.
PROGRAM = """import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
from ase_adaptive.batch.calculation import serve
serve()"""


class Death(Exception):
    """The process of a calculation has ended without an answer."""


class Child:
    def __init__(self, batch: str) -> None:
        self.batch, self.timer = batch, threading.Timer(IDLE, self._end_if_idle)
        paths = os.pathsep.join(map(os.path.abspath, sys.path))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # Calculations keep BLAS serial. Its idle threads, one a core in each child, could pass the user's limit.
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONPATH": paths, SWITCH: "0"},
        )

    def ask(self, order: bytes, share: dict[str, Any]) -> Outcome:
        process = self._process
        assert process.stdin and process.stdout
        try:
            pickle.dump((order, share), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            raise Death(_cause(process.returncode)) from None

    def rest(self) -> None:
        with _lock:
            self.timer = threading.Timer(IDLE, self._end_if_idle)
            self.timer.daemon = True
            self.timer.start()
            _idle.append(self)

    def kill(self) -> None:
        self._process.kill()

    def end(self) -> None:
        self.timer.cancel()
        with suppress(OSError), self._process:  # closes the pipes, and waits
            self.kill()

    def _end_if_idle(self) -> None:
        with _lock:
            if self not in _idle:
                return
            _idle.remove(self)
        self.end()


_lock = threading.Lock()
_idle: list[Child] = []
_busy: list[Child] = []


def isolated(batch: str, order: bytes, sharing: int, attempt: int) -> Outcome:
    """``sharing`` is how many workers divide this machine. ``attempt`` keeps Dask from serving a remembered failure."""
    with _lock:
        child = next((child for child in _idle if child.batch == batch), None)
        if child is None:
            child = Child(batch)
        else:
            _idle.remove(child)
            child.timer.cancel()
        _busy.append(child)
    is_sound = False
    try:
        outcome = child.ask(order, _share(sharing))
        is_sound = outcome.status is not Status.FAILED  # after a lack of memory or a fault, trust nothing in it
        return outcome
    finally:
        with _lock:
            _busy.remove(child)
        if is_sound:
            child.rest()
        else:
            child.end()


@atexit.register
def end_children(batch: str | None = None) -> None:
    """Those that this process has started for one batch, or for any."""
    with _lock:
        for child in _busy:
            if batch in (None, child.batch):
                child.kill()  # the thread that waits for it does the rest
        for child in [child for child in _idle if batch in (None, child.batch)]:
            _idle.remove(child)
            child.end()


def _share(sharing: int) -> dict[str, Any]:
    """The keywords that hold a calculation to its part of the machine. MPI's ranks find theirs by themselves."""
    if "distributed" in sys.modules:
        with suppress(ValueError):  # outside a worker of Dask
            worker = sys.modules["distributed"].get_worker()
            memory = worker.memory_manager.memory_limit or memory_limit()
            return {"threads": 1, "max_memory": memory / worker.state.nthreads / 1e9}
    if sharing == 1:
        return {}
    threads = default_threads(sharing * processes_sharing_cores(1))
    return {"threads": threads, "max_memory": memory_limit(sharing * processes_on_node()) / 1e9}


def _cause(code: int | None) -> str:
    if code is None or code >= 0:
        return f"its process ended with exit code {code}"
    name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
    return f"its process was killed by {name}" + ", which often means a lack of memory" * (name == "SIGKILL")
