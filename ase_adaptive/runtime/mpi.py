"""Joining MPI, and keeping the ranks in step. mpi4py is imported only in a process that a launcher started."""

import os
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from ase.calculators.calculator import CalculatorSetupError

from ase_adaptive.runtime.machine import allowed_cores
from ase_adaptive.runtime.ranks import Ranks

Result = TypeVar("Result")

SWITCH = "ASE_ADAPTIVE_MPI"
# Seconds that a rank with an error waits for the others to meet one too.
GRACE = 10.0
_FAILURE_TAG = 32452
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_LOCAL_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def join_launcher() -> None:
    """Under mpiexec, start MPI and make it ASE's world. Done at import, before a script can open a trajectory."""
    if not _wants_mpi():
        return
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # the latter if it finds no MPI library
        return  # `ranks_of` explains
    import ase.parallel

    if isinstance(ase.parallel.world, ase.parallel.MPI):  # otherwise ASE_PARALLEL_WORLD_HOOK has decided
        ase.parallel.world.comm = _ase_communicator(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.size > 1:
        _abort_on_uncaught_exception(MPI.COMM_WORLD)
        os.environ[SWITCH] = "0"  # a rank's child processes inherit the launcher's variables, but are no ranks


def ranks_of(communicator: Any) -> Ranks:
    """For an mpi4py communicator, one of ASE's wrappers around it, or None for ASE's world."""
    if communicator is None:
        if "mpi4py.MPI" not in sys.modules and "ase.parallel" not in sys.modules and not _wants_mpi():
            return Ranks()
        from ase.parallel import world

        communicator = world
        if world.size == 1 and _wants_mpi() and "ASE_PARALLEL_WORLD_HOOK" not in os.environ:
            _check_launch()
    if communicator.size == 1:
        return Ranks()
    while not hasattr(communicator, "Get_rank") and hasattr(communicator, "comm"):
        communicator = communicator.comm
    if not hasattr(communicator, "Get_rank"):
        raise CalculatorSetupError("ASE's world is not from mpi4py. Pass an mpi4py communicator as communicator=.")
    return Ranks(communicator)


def ranks_on_node() -> int:
    """Of the whole job, whichever calculator they serve; 1 if the launcher does not say."""
    return _launcher_number(_LOCAL_SIZE_VARIABLES) if _launched_ranks() > 1 else 1


def ranks_sharing_cores(ranks: Ranks) -> int:
    """Fewer than those on the node if the launcher has bound each to its own cores."""
    if not any(name in os.environ for name in _LOCAL_SIZE_VARIABLES):
        return ranks.size
    own = pool = len(allowed_cores())
    with suppress(AttributeError, OSError):
        pool = max(len(os.sched_getaffinity(os.getppid())), own)
    return -(-ranks_on_node() * own // pool)


def on_root(ranks: Ranks, function: Callable[[], Result]) -> Result:
    """Call the function on the first rank. All ranks get its result, or its exception."""
    if ranks.size == 1:
        return function()
    result: Any = None
    failure = None
    if ranks.rank == 0:
        try:
            result = function()
        except Exception as error:
            failure = error
    result, failure = ranks.broadcast((result, failure))
    if failure is not None:
        raise failure
    return result


@contextmanager
def failing_together(ranks: Ranks) -> Iterator[None]:
    """An error on all ranks is raised as usual. One on only some ends the job: the rest would wait for ever."""
    if ranks.size == 1:
        yield
        return
    ranks.communicator.Barrier()
    try:
        yield
    except BaseException:
        if not _all_have_failed(ranks):
            traceback.print_exc()
            print(f"Rank {ranks.rank} has failed alone, and ends the job.", file=sys.stderr)
            _abort(ranks.communicator)
        raise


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


def _all_have_failed(ranks: Ranks) -> bool:
    """By messages between pairs, which cannot be mistaken for the collective call that another rank waits in."""
    communicator, others = ranks.communicator, [rank for rank in range(ranks.size) if rank != ranks.rank]
    requests = [communicator.Isend(b"", rank, _FAILURE_TAG) for rank in others]
    requests += [communicator.Irecv(bytearray(), rank, _FAILURE_TAG) for rank in others]
    deadline = time.monotonic() + GRACE
    while requests := [request for request in requests if not request.Test()]:
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _abort_on_uncaught_exception(world: Any) -> None:
    report = sys.excepthook

    def report_and_abort(*exception: Any) -> None:
        try:
            report(*exception)
        finally:
            _abort(world)

    sys.excepthook = report_and_abort


def _abort(communicator: Any) -> None:
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        sys.stderr.flush()
    time.sleep(0.2)  # for the launcher to pass the message on
    communicator.Abort(1)


def _wants_mpi() -> bool:
    switch = os.environ.get(SWITCH)
    return switch == "1" or (switch != "0" and _launched_ranks() > 1)


def _launched_ranks() -> int:
    by_srun = ("SLURM_STEP_NUM_TASKS",) if "PMIX_RANK" in os.environ or "PMI_RANK" in os.environ else ()
    return _launcher_number(_SIZE_VARIABLES + by_srun)


def _launcher_number(variables: tuple[str, ...]) -> int:
    numbers = (re.match(r"[1-9][0-9]*", os.environ.get(name, "")) for name in variables)
    return next((int(number[0]) for number in numbers if number), 1)


def _check_launch() -> None:
    """Otherwise every process would do the whole calculation, and all would write the same files."""
    if "mpi4py.MPI" not in sys.modules:
        cause = "mpi4py, or the MPI library that it needs, is missing: pip install mpi4py (and mpich if need be)"
    elif _launched_ranks() > 1:
        cause = "MPI sees only this one. Use the mpiexec of the MPI library that mpi4py loads"
    else:
        return
    raise CalculatorSetupError(
        f"This process is one of {_launched_ranks()} from an MPI launcher, but {cause}. "
        f"If the processes are meant to work independently, set {SWITCH}=0."
    )
