"""Scripts under a real mpiexec."""

import importlib.util
import json
import os
import shutil
import sys
from pathlib import Path
from typing import Any

import pytest
from ase.calculators.calculator import CalculatorSetupError
from ase.io import read
from ase.mep import NEB

from ase_adaptive import AdaptiveDFT
from ase_adaptive.runtime import world
from ase_adaptive.runtime.ranks import Ranks
from tests.calculations import TIGHT, WHOLE_CALCULATIONS, aluminium, hydrogen, run_script, silicon

pytestmark = WHOLE_CALCULATIONS
PREAMBLE = """
import json
import numpy as np
from ase.parallel import world
world.size  # ASE settles on a serial world before it meets the calculator
from ase_adaptive import AdaptiveDFT
from tests.calculations import *

def report(**values):
    with open(f"rank{world.rank}.json", "w") as file:
        json.dump(values, file, default=np.ndarray.tolist)
"""


@pytest.fixture
def mpiexec() -> str:
    launcher = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    if launcher is None or importlib.util.find_spec("mpi4py") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs mpi4py and mpiexec")
    return str(launcher)


def reports(script: str, folder: Path, mpiexec: str, ranks: int = 2) -> list[dict[str, Any]]:
    result = run_script(PREAMBLE + script, folder, mpiexec, "-n", str(ranks))
    assert result.returncode == 0, result.stdout + result.stderr
    return [json.loads((folder / f"rank{rank}.json").read_text()) for rank in range(ranks)]


def test_a_relaxation_has_one_log_one_trajectory_and_the_serial_result(mpiexec: str, tmp_path: Path) -> None:
    script = """
import os, subprocess, sys
from ase.optimize import BFGS
from ase_adaptive.runtime.machine import allowed_cores
os.environ.pop("OMP_NUM_THREADS", None)
atoms = aluminium(convergence=TIGHT, txt="log", directory="new", threads=None)
BFGS(atoms, trajectory="relax.traj").run(fmax=1e-6, steps=2)
child = [sys.executable, "-c", "import sys, ase_adaptive; sys.exit('mpi4py' in sys.modules)"]
report(
    energy=atoms.get_potential_energy(), forces=atoms.get_forces(), stress=atoms.get_stress(),
    eigenvalues=atoms.calc.get_eigenvalues(1), resolved=atoms.calc.resolved_parameters, cores=len(allowed_cores()),
    blocks=len(atoms.calc._solved.state.bands.orbitals), child=subprocess.call(child),
)
"""
    first, second = reports(script, tmp_path, mpiexec)
    assert first == second and first["blocks"] == 1 and first["child"] == 0
    assert first["resolved"]["ranks"] == 2 and first["resolved"]["threads"] <= max(first["cores"] // 2, 1)
    assert (tmp_path / "new" / "log").read_text(encoding="utf-8").count("Converged") == 3
    images = read(tmp_path / "relax.traj", ":")
    serial = aluminium(convergence=TIGHT)
    serial.positions = images[-1].positions
    assert len(images) == 3 and first["energy"] == pytest.approx(serial.get_potential_energy(), abs=1e-6)
    assert abs(serial.get_forces() - first["forces"]).max() < 2e-5
    assert serial.get_stress() == pytest.approx(first["stress"], abs=2e-6)


def test_restarts_on_any_number_of_ranks_and_more_ranks_than_blocks(mpiexec: str, tmp_path: Path) -> None:
    atoms = silicon(kpts=(2, 2, 1), convergence=TIGHT)
    energy = atoms.get_potential_energy()
    atoms.calc.write(tmp_path / "serial", orbitals=True)
    script = """
atoms = AdaptiveDFT("serial", txt=None, threads=1, checkpoint="checkpoint").get_atoms()
stored = atoms.get_potential_energy()
atoms.positions[0, 0] += 0.01
atoms.get_forces()
atoms.calc.write("parallel", orbitals=True)
try:
    atoms.calc.write("no/folder", orbitals=True)
except FileNotFoundError:
    atoms.calc = calculator(kpts=(2, 2, 1), convergence=TIGHT, checkpoint="checkpoint")
resumed = atoms.get_potential_energy(), atoms.calc.scf_history[0].residual
report(stored=stored, resumed=resumed, magnet=hydrogen(2.8, (1, -1), convergence=TIGHT).get_potential_energy())
"""
    first, *others = reports(script, tmp_path, mpiexec, 3)
    assert others == [first, first] and first["stored"] == energy
    assert first["magnet"] == pytest.approx(hydrogen(2.8, (1, -1), convergence=TIGHT).get_potential_energy(), abs=2e-8)
    atoms.positions[0, 0] += 0.01
    assert first["resumed"] == [pytest.approx(atoms.get_potential_energy(), abs=2e-8), pytest.approx(0, abs=0.01)]
    again = AdaptiveDFT(tmp_path / "parallel", txt=None)
    assert len(again._solved.state.bands.orbitals) == 2
    assert again.get_forces() == pytest.approx(atoms.get_forces(), abs=2e-5)


def test_a_communicator_for_each_image_and_errors_that_all_ranks_share(mpiexec: str, tmp_path: Path) -> None:
    script = """
from ase.calculators.calculator import CalculatorError
from ase.mep import NEB
from mpi4py import MPI
errors = []
for atoms in silicon(0.1 * world.rank), silicon(maxiter=1, convergence=TIGHT), silicon(txt="no/folder"):
    try:
        atoms.get_forces()
    except CalculatorError as error:
        errors.append(str(error))
own = MPI.COMM_WORLD.Split(world.rank)
images = [silicon(shift, communicator=own, txt=f"log{world.rank}") for shift in (0, 0.05, 0.15, 0.2)]
report(errors=errors, forces=NEB(images, parallel=True, method="aseneb").get_forces())
"""
    first, second = reports(script, tmp_path, mpiexec)
    assert first == second
    assert "different atoms" in first["errors"][0] and "maxiter" in first["errors"][1] and "txt" in first["errors"][2]
    serial = NEB([silicon(shift) for shift in (0, 0.05, 0.15, 0.2)], method="aseneb")
    assert abs(serial.get_forces() - first["forces"]).max() < 2e-3
    assert all((tmp_path / f"log{rank}").read_text(encoding="utf-8").count("Converged") == 1 for rank in (0, 1))


UNCAUGHT = """
if world.rank == 1:
    raise RuntimeError("only here")
silicon().get_forces()
"""
CAUGHT = """
import ase_adaptive.runtime.mpi
ase_adaptive.runtime.mpi.GRACE = 0.5
def fail(record):
    if world.rank == 1:
        raise RuntimeError("only here")
atoms = silicon(kpts=(2, 2, 1))
atoms.calc.attach(fail)
try:
    atoms.get_forces()
except RuntimeError:
    pass
"""


@pytest.mark.parametrize("script", [UNCAUGHT, CAUGHT], ids=["uncaught", "caught"])
def test_an_error_on_one_rank_ends_them_all(script: str, mpiexec: str, tmp_path: Path) -> None:
    result = run_script(PREAMBLE + script, tmp_path, mpiexec, "-n", "2")
    assert result.returncode != 0 and "RuntimeError: only here" in result.stderr


def test_an_error_before_mpi_has_started_ends_the_ranks_that_wait(mpiexec, tmp_path):
    script = """
import os
from tests.calculations import silicon
if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK")) == "1":
    raise RuntimeError("only here")
silicon().get_forces()
"""
    result = run_script(script, tmp_path, mpiexec, "-n", "2")
    assert result.returncode != 0 and "RuntimeError: only here" in result.stderr


def test_a_launcher_without_mpi4py_is_an_error(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("PMI_SIZE", "4")
    with pytest.raises(CalculatorSetupError, match=r"one of 4.*pip install mpi4py"):
        silicon().get_forces()
    monkeypatch.setenv(world.SWITCH, "0")
    assert world.ranks_of(None) == Ranks()


@pytest.mark.parametrize("first", ["from mpi4py import MPI", "import ase_adaptive"])
def test_the_switch_makes_processes_independent_although_the_script_uses_mpi(first, mpiexec, tmp_path):
    script = f"""
{first}
from mpi4py import MPI
from tests.calculations import silicon
rank = MPI.COMM_WORLD.rank
atoms = silicon(0.1 * rank, kpts=(1, 1, 1))
atoms.get_potential_energy()
atoms.write(f"{{rank}}.traj")
"""
    result = run_script(script, tmp_path, mpiexec, "-n", "2", ASE_ADAPTIVE_MPI="0")
    assert result.returncode == 0, result.stderr
    energy = read(tmp_path / "1.traj").get_potential_energy()
    assert energy == pytest.approx(silicon(0.1, kpts=(1, 1, 1)).get_potential_energy(), abs=1e-5)
    assert abs(energy - read(tmp_path / "0.traj").get_potential_energy()) > 1e-3


def test_an_import_does_not_wait_for_ranks_that_run_no_python(mpiexec, tmp_path):
    script = "from ase_adaptive.cli.main import main; main(['--version'])"
    result = run_script(script, tmp_path, mpiexec, "-n", "1", "true", ":", "-n", "1", MPIEXEC_TIMEOUT="60")
    assert result.returncode == 0 and result.stdout.startswith("ase-adaptive ")


def test_a_long_wait_for_the_other_ranks_is_announced(mpiexec, tmp_path):
    """The first rank stays away until the second has said that it is waiting."""
    script = """
import os, pathlib, time
import ase.parallel, ase_adaptive.runtime.world
notice = pathlib.Path("notice")
if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK")) == "1":
    ase_adaptive.runtime.world.PATIENCE = 0.1
    os.dup2(os.open(notice, os.O_WRONLY | os.O_CREAT), 2)
else:
    while not notice.exists() or "ASE_ADAPTIVE_MPI=0" not in notice.read_text():
        time.sleep(0.05)
assert ase.parallel.world.size == 2
"""
    assert run_script(script, tmp_path, mpiexec, "-n", "2", MPIEXEC_TIMEOUT="60").returncode == 0
    assert "waiting for all 2 processes" in (tmp_path / "notice").read_text()


def test_arrays_travel_outside_the_pickle_and_a_forked_child_is_no_rank(mpiexec, tmp_path):
    """A pickled message ends at 2 GiB under MPI-3. An array that is not copied has not been put into one."""
    script = """
import os, tracemalloc
from ase_adaptive.runtime.mpi import ranks_of
ranks = ranks_of(None)
ranks.broadcast(None)
sent = {"rows": np.arange(2e6)} if ranks.rank == 1 else None
tracemalloc.start()
rows = ranks.broadcast(sent, root=1)["rows"]
copies = round(tracemalloc.get_traced_memory()[1] / rows.nbytes)
if not (child := os.fork()):
    os._exit(10 * ranks_of(None).size + world.size)
child = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
report(intact=bool((rows == np.arange(2e6)).all() and rows.flags.writeable), copies=copies, child=child)
"""
    assert reports(script, tmp_path, mpiexec) == [{"intact": True, "copies": n, "child": 11} for n in (1, 0)]


def test_paw_with_spin_and_u_has_the_serial_result(mpiexec: str, tmp_path: Path) -> None:
    keywords = {"pseudopotentials": "gpaw", "fixmagmom": 0.6, "hubbard": {"Al": {"3p": 1}}, "convergence": TIGHT}
    script = f"""
atoms = aluminium(**{keywords})
atoms.get_forces()
atoms.positions[0, 0] += 0.01
report(energy=atoms.get_potential_energy(True), forces=atoms.get_forces(), stress=atoms.get_stress())
"""
    first, second = reports(script, tmp_path, mpiexec)
    serial = aluminium(**keywords)
    serial.get_forces()
    serial.positions[0, 0] += 0.01
    assert first == second and first["energy"] == pytest.approx(serial.get_potential_energy(True), abs=2e-9)
    assert abs(serial.get_forces() - first["forces"]).max() < 2e-5
    assert serial.get_stress() == pytest.approx(first["stress"], abs=2e-6)


def test_ranks_find_the_serial_ground_state(mpiexec: str, tmp_path: Path) -> None:
    script = """
atoms = Atoms("Al", cell=(5, 5, 5), pbc=True, magmoms=[1])
atoms.calc = calculator(kpts=(1, 1, 1), ecut=60, hubbard={"Al": {"3p": 3}}, ground_state=True)
energy = atoms.get_potential_energy()
if world.rank == 0:
    from mpi4py import MPI
    atoms.calc = AdaptiveDFT(**atoms.calc.todict(), txt=None, threads=1, communicator=MPI.COMM_SELF)
serial = atoms.get_potential_energy()
report(energy=energy, serial=serial, operations=atoms.calc.resolved_parameters["symmetry_operations"])
"""
    first, second = reports(script, tmp_path, mpiexec)
    assert first["energy"] == second["energy"] == pytest.approx(first["serial"], abs=1e-4)
    assert second["operations"] < 48
