"""What the variables of mpiexec and srun tell of the job. None of this needs MPI."""

import os
import re
from contextlib import suppress
from pathlib import Path

from ase_adaptive.runtime.machine import allowed_cores, cores_of_control_group

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")
# srun sets none of these.
_LOCAL_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)


def launched_processes() -> int:
    """How many were started together with this one, with MPI or without."""
    return 1 if _in_interactive_step() else _number(*_SIZE_VARIABLES, "SLURM_STEP_NUM_TASKS") or 1


def launcher_offers_mpi() -> bool:
    """``srun --mpi=none`` does not."""
    return any(name in os.environ for name in (*_SIZE_VARIABLES, "PMIX_RANK", "PMI_RANK"))


def processes_on_node() -> int:
    """Of the whole job, whichever calculator they serve; 1 if the launcher does not say."""
    return _local_size() or 1


def processes_sharing_cores(ranks: int) -> int:
    """Fewer than those on the node if each is bound to its own cores. If the launcher does not say, all ``ranks``."""
    if not (on_node := _local_size()):
        return ranks
    own = pool = len(allowed_cores())
    with suppress(AttributeError, OSError):
        pool = max(min(len(os.sched_getaffinity(_launcher_process())), cores_of_control_group()), own)
    return -(-on_node * own // pool)


def _launcher_process() -> int:
    """The nearest ancestor that is no wrapper script. A wrapper has the rank's variables, and also its binding."""
    ours = {f"{name}={os.environ[name]}".encode() for name in _SIZE_VARIABLES + _RANK_VARIABLES if name in os.environ}
    process = os.getppid()
    with suppress(OSError):  # the environment of Slurm's daemon cannot be read
        while ours and process > 1 and ours <= set(Path(f"/proc/{process}/environ").read_bytes().split(b"\0")):
            process = int(Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[1])
    return process


def _local_size() -> int | None:
    if launched_processes() == 1:
        return 1 if _in_interactive_step() or _number(*_LOCAL_SIZE_VARIABLES, "SLURM_STEP_TASKS_PER_NODE") else None
    return _number(*_LOCAL_SIZE_VARIABLES) or _slurm_tasks_on_node()


def _slurm_tasks_on_node() -> int | None:
    """From a list such as 4(x2),3, which gives two nodes four tasks each and the third node three."""
    node = _number("SLURM_NODEID") or 0
    for tasks, nodes in re.findall(r"([0-9]+)(?:\(x([0-9]+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        node -= int(nodes or 1)
        if node < 0:
            return int(tasks)
    return None


def _in_interactive_step() -> bool:
    """A command typed into ``srun --pty bash`` inherits the variables of a rank, but runs alone.

    The tasks of an srun that is typed there inherit SLURM_PTY_PORT too, but not the terminal.
    """
    is_the_task = _number("SLURM_TASK_PID") == os.getpid()
    if "SLURM_PTY_PORT" not in os.environ or is_the_task or _number(*_LOCAL_SIZE_VARIABLES):
        return False
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    return True


def _number(*variables: str) -> int | None:
    """The first of these that holds a positive number."""
    numbers = (re.match(r"[1-9][0-9]*", os.environ.get(name, "")) for name in variables)
    return next((int(number[0]) for number in numbers if number), None)
