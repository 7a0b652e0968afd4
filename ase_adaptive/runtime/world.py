"""Which processes work together, and when they start MPI. mpi4py is imported only in those that a launcher started."""

import faulthandler
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

from ase.calculators.calculator import CalculatorSetupError

from ase_adaptive.runtime.launcher import launched_processes, launcher_offers_mpi
from ase_adaptive.runtime.ranks import Ranks

SWITCH = "ASE_ADAPTIVE_MPI"
# Seconds that the start of MPI may take before the user is told what it waits for.
PATIENCE = 10
_HOOK = "ASE_PARALLEL_WORLD_HOOK"

# The switch cannot tell, since a rank sets it to 0 for its child processes.
_is_rank = False


def join_launcher() -> None:
    """Settle ASE's world at import, before a script can open a trajectory. MPI starts when that world is first used."""
    global _is_rank
    if _is_independent():
        _set_ase_world(None)  # or ASE would adopt the world of a script that imports mpi4py
    elif _wants_mpi():
        _is_rank, os.environ[SWITCH] = True, "0"  # child processes inherit the launcher's variables, but are no ranks
        with _announcing_a_long_wait() if _HOOK in os.environ else nullcontext():  # a hook may start MPI at once
            _set_ase_world(_PendingWorld())
        _abort_on_uncaught_exception()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=_leave_the_ranks)


def ranks_of(communicator: Any) -> Ranks:
    """For an mpi4py communicator, one of ASE's wrappers around it, or None for ASE's world."""
    if communicator is None:
        if _is_independent() or not ({"mpi4py.MPI", "ase.parallel"} & sys.modules.keys() or _wants_mpi()):
            return Ranks()
        from ase.parallel import world

        communicator = world
        if world.size == 1 and _wants_mpi() and _HOOK not in os.environ:
            _check_launch()
    if communicator.size == 1:
        return Ranks()
    while not hasattr(communicator, "Get_rank") and hasattr(communicator, "comm"):
        communicator = communicator.comm
    if not hasattr(communicator, "Get_rank"):
        raise CalculatorSetupError("ASE's world is not from mpi4py. Pass an mpi4py communicator as communicator=.")
    return Ranks(communicator)


def tasks_without_mpi() -> int:
    """How many srun has started with no way to meet, unless the user has said that they are independent; else 0."""
    tasks = launched_processes()
    return tasks if tasks > 1 and not _is_independent() and not _wants_mpi() else 0


def abort(communicator: Any) -> None:
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        sys.stderr.flush()
    time.sleep(0.2)  # for the launcher to pass the message on
    communicator.Abort(1)


class _PendingWorld:
    """Stands in for the communicator of ASE's world, so that an import alone never waits for other processes."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # copy and pickle look for their hooks
            raise AttributeError(name)
        communicator = _started_mpi()
        return getattr(_set_ase_world(None if communicator is None else _ase_communicator(communicator)), name)


def _started_mpi() -> Any:
    """COMM_WORLD, or None if there is no MPI, which ``ranks_of`` explains."""
    try:
        with nullcontext() if "mpi4py.MPI" in sys.modules else _announcing_a_long_wait():
            from mpi4py import MPI
    except (ImportError, RuntimeError):  # the latter if it finds no MPI library
        return None
    return MPI.COMM_WORLD


@contextmanager
def _announcing_a_long_wait() -> Iterator[None]:
    """MPI starts under the interpreter's lock, so no Python code can speak, and only the system obeys Ctrl-C."""
    message = (
        f"ase_adaptive is waiting for all {launched_processes()} processes of the launcher to start MPI. "
        f"If this one runs alone, end it and set {SWITCH}=0."
    )
    with ExitStack() as stack:
        with suppress(RuntimeError):  # if no thread can be started
            stack.enter_context(_saying_later(message))
        for number in signal.SIGINT, signal.SIGTERM:
            with suppress(ValueError):  # outside the main thread
                if callable(signal.getsignal(number)):
                    stack.callback(signal.signal, number, signal.signal(number, signal.SIG_DFL))
        yield


@contextmanager
def _saying_later(message: str) -> Iterator[None]:
    """Unless the block ends within PATIENCE.

    Only faulthandler's watchdog can write without the interpreter's lock, and all that it writes is the stacks, newest
    thread first. So a new thread waits in a function that has the message for its name.
    """
    waiting, ended = threading.Event(), threading.Lock()

    def wait() -> None:
        waiting.set()
        ended.acquire()

    wait.__code__ = wait.__code__.replace(co_name=message)
    thread = threading.Thread(target=wait, daemon=True)
    with ended:
        thread.start()
        waiting.wait()
        faulthandler.dump_traceback_later(PATIENCE, file=2)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()
    thread.join()


def _set_ase_world(communicator: Any) -> Any:
    """None makes it serial. A world from ASE's hook is left alone."""
    import ase.parallel

    communicator = ase.parallel.DummyMPI() if communicator is None else communicator
    if isinstance(ase.parallel.world, ase.parallel.MPI):
        ase.parallel.world.comm = communicator
    return communicator


def _ase_communicator(communicator: Any) -> Any:
    from ase.parallel import MPI4PY

    class World(MPI4PY):
        def broadcast(self, a: Any, root: int) -> Any:
            """ASE's parallel NEB broadcasts dicts of results in place, which its own wrapper can do only to arrays."""
            if not isinstance(a, dict):
                return super().broadcast(a, root)
            received = dict(self.comm.bcast(a, root=root))
            a.clear()
            a.update(received)
            return None

    return World(communicator)  # type: ignore[abstract]


def _abort_on_uncaught_exception() -> None:
    report = sys.excepthook

    def report_and_abort(*exception: Any) -> None:
        try:
            report(*exception)
        finally:
            if _is_rank:
                _end_the_job()

    sys.excepthook = report_and_abort


def _end_the_job() -> None:
    """The others may be waiting for this rank to start MPI. If they never come, the alarm ends the wait."""
    if "mpi4py.MPI" not in sys.modules and hasattr(signal, "alarm"):
        signal.alarm(PATIENCE)
    communicator = _started_mpi()
    if communicator is not None and communicator.size > 1:
        abort(communicator)
    if hasattr(signal, "alarm"):
        signal.alarm(0)


def _leave_the_ranks() -> None:
    global _is_rank
    _is_rank = False
    _set_ase_world(None)


def _is_independent() -> bool:
    return not _is_rank and os.environ.get(SWITCH) == "0"


def _wants_mpi() -> bool:
    launched = launched_processes() > 1 and launcher_offers_mpi()
    return _is_rank or os.environ.get(SWITCH) == "1" or (launched and not _is_independent())


def _check_launch() -> None:
    """Otherwise every process would do the whole calculation, and all would write the same files."""
    if "mpi4py.MPI" not in sys.modules:
        cause = "mpi4py, or the MPI library that it needs, is missing: pip install mpi4py (and mpich if need be)"
    elif launched_processes() > 1:
        cause = "MPI sees only this one. Use the mpiexec of the MPI library that mpi4py loads"
    else:
        return
    raise CalculatorSetupError(
        f"This process is one of {launched_processes()} from an MPI launcher, but {cause}. "
        f"If the processes are meant to work independently, set {SWITCH}=0."
    )
