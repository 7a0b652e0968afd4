"""What is concluded from the variables of mpiexec and srun."""

import os
import subprocess
import sys

import pytest
from ase.calculators.calculator import CalculatorSetupError

from ase_adaptive.runtime import launcher, world
from tests.calculations import silicon

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and affinities")
SRUN_WITHOUT_MPI = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_PROCID": "0"}


@pytest.fixture
def set_variables(monkeypatch):
    return lambda variables: [monkeypatch.setenv(*pair) for pair in variables.items()]


@pytest.mark.parametrize(("own", "of_job", "sharing"), [(16, 16, 4), (8, 16, 2), (4, 16, 1), (4, 4, 4)])
def test_bound_ranks_share_fewer_cores(own, of_job, sharing, set_variables, monkeypatch):
    set_variables({"OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_LOCAL_SIZE": "4"})
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(16 if pid else own)), raising=False)
    monkeypatch.setattr(launcher, "cores_of_control_group", lambda: of_job)
    assert launcher.processes_sharing_cores(1) == sharing


@on_linux
def test_wrapper_scripts_are_not_taken_for_the_launcher():
    """This process launches a rank through two shells. Of 16 cores, it has bound the rank and its shells to 4."""
    rank = f"""
import os
from ase_adaptive.runtime import launcher
os.sched_getaffinity = lambda process: set(range(16 if process == {os.getpid()} else 4))
launcher.cores_of_control_group = lambda: 16
print(launcher.processes_sharing_cores(4))
"""
    wrapper = ["sh", "-c", '"$@"; exit', "wrapper"]
    variables = {"PMI_SIZE": "4", "PMI_RANK": "1", "MPI_LOCALNRANKS": "4"}
    output = subprocess.check_output([*wrapper, *wrapper, sys.executable, "-c", rank], env=os.environ | variables)
    assert output == b"1\n"


@pytest.mark.parametrize(("node", "tasks"), [("0", 4), ("1", 4), ("2", 3)])
def test_each_node_has_its_own_number_of_tasks(node, tasks, set_variables):
    set_variables({"SLURM_STEP_NUM_TASKS": "11", "SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": node})
    assert launcher.processes_on_node() == tasks


@pytest.mark.filterwarnings("ignore:ecut=.* is far below")
def test_tasks_without_mpi_are_warned_of_and_share_the_memory(set_variables):
    atoms = silicon()
    alone = atoms.calc.describe(atoms)
    set_variables(SRUN_WITHOUT_MPI)
    with pytest.warns(UserWarning, match="4 tasks without MPI"):
        atoms.get_potential_energy()
    assert atoms.calc.describe(atoms)["memory_limit"] == pytest.approx(alone["memory_limit"] / 4)
    for variables in {world.SWITCH: "0"}, {world.SWITCH: "", "SLURM_STEP_NUM_TASKS": "1"}:
        set_variables(variables)
        assert atoms.calc.describe(atoms)["warnings"] == alone["warnings"]


def test_asking_for_mpi_where_srun_has_none_is_an_error(set_variables):
    set_variables(SRUN_WITHOUT_MPI | {world.SWITCH: "1"})
    with pytest.raises(CalculatorSetupError, match="one of 4"):
        world.ranks_of(None)


@pytest.mark.skipif(os.name != "posix", reason="needs terminals")
@pytest.mark.parametrize(
    ("has_terminal", "more", "processes"),
    [
        (True, {}, 1),
        (False, {}, 4),
        (True, {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, 2),
        (True, {"SLURM_TASK_PID": "self"}, 4),
    ],
    ids=["typed in the shell", "srun in the shell", "mpiexec in the shell", "srun --pty python"],
)
def test_a_command_in_an_interactive_step_runs_alone(has_terminal, more, processes, set_variables, monkeypatch):
    set_variables(SRUN_WITHOUT_MPI | {"PMI_SIZE": "4", "SLURM_PTY_PORT": "1", "SLURM_TASK_PID": str(os.getppid())})
    set_variables({name: value.replace("self", str(os.getpid())) for name, value in more.items()})
    monkeypatch.setattr(os, "ctermid", lambda: os.devnull if has_terminal else "no such terminal")
    assert launcher.launched_processes() == processes
    if processes == 1:
        assert world.ranks_of(None).size == launcher.processes_on_node() == 1 and not world.tasks_without_mpi()
