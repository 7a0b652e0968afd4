"""No work is lost or changed on the way out."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.io import read, write
from numpy.testing import assert_allclose

from ase_adaptive import AdaptiveDFT
from ase_adaptive.jobs.symmetry import symmetry_constraint

pytestmark = pytest.mark.filterwarnings("ignore:ecut=")
slow = pytest.mark.slow
CHEAP = "--ecut 100 --kpts 1x1x1"


@pytest.fixture(autouse=True)
def poscar(folder):
    Atoms("H2", [(0, 0, 0), (0, 0, 1)], cell=(3, 3, 4), pbc=True).write("POSCAR")


@slow
def test_a_trajectory_brings_its_keywords_and_an_extxyz_names_them(command):
    first = command("relax POSCAR --xc LDA --ecut 100 --kpts 2x1x1 --charge 0.2 --steps 1", 4)
    again = command("run POSCAR-relax.traj")
    assert again["energy"] == pytest.approx(first["energy"], abs=1e-5)
    overridden = command("run POSCAR-relax.traj --xc PBE --dry-run")["parameters"]
    assert (overridden["xc"], overridden["ecut"]) == ("PBE", 100)
    for name in "rows.db", "rows.json":
        write(name, [bulk("Si"), read("POSCAR-relax.traj", format="traj")])
        assert [command(f"run {name}{at} --dry-run")["parameters"]["xc"] for at in ("@0", "")] == ["PBE", "LDA"]
    plain = command("run POSCAR-relax.extxyz --dry-run")
    assert plain["parameters"]["electrons"] == 1.8 and any("xc=LDA" in text for text in plain["warnings"])
    assert not any("xc=" in text for text in command("run POSCAR-relax.extxyz --dry-run --xc LDA")["warnings"])


@slow
@pytest.mark.parametrize("options", ["", "--cell"])
def test_the_same_command_goes_on_as_if_it_had_not_stopped(command, options):
    # The first step already takes this cell past a size at which a fresh calculator would choose another grid.
    atoms = bulk("Si", a=5.44)
    atoms.positions[1] += 0.1
    atoms.write("si.vasp")
    line = f"relax si.vasp --ecut 100 --kpts 1 --gamma --fmax 1e-3 {options}"
    whole = command(f"{line} --steps 2 -o whole", 4)
    first, second = (command(f"{line} --steps 1", 4) for _ in range(2))
    assert (first["steps"], second["steps"], len(read("si-relax.traj", ":"))) == (1, 2, 3)
    assert_allclose(second["positions"], whole["positions"], atol=1e-4)
    assert second["energy"] == pytest.approx(whole["energy"], abs=1e-4)
    assert second["parameters"] == whole["parameters"] and not list(Path().glob("*.1.*"))
    assert any("--cell" in text for text in command("relax whole.traj --dry-run")["warnings"]) == bool(options)


@slow
def test_another_job_keeps_the_files_of_the_last_unless_told_to_overwrite(command):
    command(f"relax POSCAR {CHEAP} --steps 1", 4)
    before = {ending: Path(f"POSCAR-relax.{ending}").read_bytes() for ending in ("traj", "extxyz")}
    assert command(f"relax POSCAR {CHEAP} --steps 1 --xc LDA", 4)["steps"] == 1
    assert {ending: Path(f"POSCAR-relax.1.{ending}").read_bytes() for ending in before} == before
    assert command(f"relax POSCAR {CHEAP} --steps 1 --xc LDA --overwrite", 4)["steps"] == 1
    assert not list(Path().glob("*.2.*"))
    Path("POSCAR-run-density.cube").write_text("earlier")
    molecule = Path("h2.xyz").read_text()
    command(f"run POSCAR {CHEAP} --cube density --save h2.xyz")
    assert Path("POSCAR-run-density.1.cube").read_text() == "earlier" and Path("h2.1.xyz").read_text() == molecule


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("relax me@uni/si.extxyz -o me@uni/si", "would replace"),
        ("relax me@uni/si.extxyz@0 -o link", "would replace"),
        ("run me@uni/si.extxyz --checkpoint link.extxyz", "would replace"),
        ("relax si.cif --save si-relax.traj", "another use"),
        ("run si.cif --save a --txt a", "another use"),
        ("run si.cif --save me@uni", "folder"),
        ("dos si.cif -o taken", "taken.csv"),
    ],
)
def test_a_name_that_would_lose_work_is_refused_before_the_scf(command, line, words):
    for name in "me@uni", "taken.csv":
        Path(name).mkdir()
    bulk("Si").write("me@uni/si.extxyz")
    os.link("me@uni/si.extxyz", "link.extxyz")
    before = Path("link.extxyz").read_bytes()
    assert words in command(line, 2)["message"]
    assert Path("me@uni/si.extxyz").read_bytes() == before and not list(Path().rglob("*.log"))


@slow
def test_a_full_disk_keeps_the_results_and_names_the_files(command, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Path("POSCAR-run-density.cube").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    result = command(f"run POSCAR {CHEAP} --save h2.npz --cube density", 1)
    assert result["energy"] < 0 and "h2.npz (No space" in result["message"] and "density.cube" in result["message"]
    assert result["files"] == ["POSCAR-run.log"]
    assert [path.read_text() for path in Path().glob("*.cube")] == ["earlier"]


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_sigterm_is_an_interruption(command, monkeypatch):
    monkeypatch.setattr(AdaptiveDFT, "calculate", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert command(f"run POSCAR {CHEAP}", 130)["status"] == "interrupted"
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@slow
def test_all_ranks_end_when_the_disk_is_full():
    mpiexec = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    if not mpiexec or not find_spec("mpi4py"):
        pytest.skip("needs mpi4py and mpiexec")
    script = (
        "import os, sys\nfrom ase_adaptive.cli.main import main\n"
        "def full(_): raise OSError(28, 'No space left on device')\nos.fsync = full\nsys.exit(main())"
    )
    words = [mpiexec, "-n", "2", sys.executable, "-c", script, *f"relax POSCAR {CHEAP} --steps 1 --json".split()]
    done = subprocess.run([*words, "--threads", "1"], capture_output=True, text=True, timeout=120)
    result = json.loads(done.stdout)
    assert done.returncode == 1 and "POSCAR-relax.traj" in result["message"] and result["steps"] == 1


@slow
def test_relax_keeps_the_space_group_on_a_mesh_that_lacks_it(command):
    line = "relax si.cif --primitive --cell --ecut 100 --kpts 2x2x2 --steps 1"
    free, kept = (command(f"{line} {option}", 4) for option in ("", "--keep-symmetry"))
    assert abs(Atoms(cell=free["cell"]).cell.angles() - 60).max() > 0.01
    assert any("--kpts 2x2x2 --gamma" in text for text in free["warnings"])
    atoms = read("si-relax.traj")
    assert_allclose(atoms.cell.angles(), 60, atol=1e-8)
    assert_allclose(atoms.get_scaled_positions() % 0.25 * (0.25 - atoms.get_scaled_positions() % 0.25), 0, atol=1e-9)
    assert abs(np.linalg.det(kept["cell"]) - bulk("Si").get_volume()) > 0.01 and not atoms.constraints


def test_the_kept_group_is_that_of_the_moments_and_the_held_atoms():
    from ase.constraints import FixAtoms, FixCartesian

    atoms = bulk("Al", cubic=True)
    assert len(symmetry_constraint(atoms).rotations) == 4 * 48
    atoms.set_initial_magnetic_moments([1, -1, -1, 1])  # layers: tetragonal, and a translation may flip the spins
    assert len(symmetry_constraint(atoms).rotations) == 4 * 16
    atoms = bulk("Al", cubic=True)
    for constraint, order in (FixAtoms([0]), 48), (FixCartesian(0, (True, False, False)), 16):
        atoms.set_constraint(constraint)
        assert len(symmetry_constraint(atoms).rotations) == order


@pytest.mark.skipif(os.name != "posix", reason="needs links and devices")
def test_an_output_that_is_linked_to_the_null_device_is_discarded(command):
    for name in "POSCAR-relax.traj", "POSCAR-relax.extxyz":
        Path(name).symlink_to(os.devnull)
    assert command(f"relax POSCAR {CHEAP} --fmax 100")["steps"] == 0
    assert Path("POSCAR-relax.traj").is_symlink() and Path("POSCAR-relax.extxyz").is_char_device()


def test_a_stored_grid_and_density_cutoff_do_not_bind_another_cutoff(command):
    command(f"relax POSCAR {CHEAP} --ecut-density 500 --gpts 12x12x16 --fmax 100")

    def grid(line):
        parameters = command(f"{line} --dry-run")["parameters"]
        return round(parameters["ecut_density"] / parameters["ecut"], 6), parameters["gpts"] == [12, 12, 16]

    assert grid("run POSCAR-relax.traj") == (5, True)
    assert grid("run POSCAR-relax.traj --ecut 400") == (4, False)
    assert grid("run POSCAR-relax.traj --ecut-density 1600") == (16, False)
    assert grid("converge POSCAR-relax.traj") == (4, False)
    assert "--ecut-density" in command("converge POSCAR --ecut-density 9000", 2)["message"]


def test_the_format_xyz_ignores_a_cell(command):
    atoms = read("POSCAR")
    atoms.set_initial_magnetic_moments([1, 1])
    atoms.write("boxed.xyz")
    atoms.write("bare.xyz", format="xyz")
    plain, bare = (command(f"run {name} --vacuum 3 --dry-run") for name in ("boxed.xyz --format xyz", "bare.xyz"))
    assert plain["parameters"] == bare["parameters"] and plain["parameters"]["electrostatics"] == "isolated"


@pytest.mark.slow
def test_a_relaxation_goes_on_after_a_release_has_added_a_keyword(command):
    from ase.io.trajectory import Trajectory

    line = "relax h2.xyz --vacuum 1.5 --pbc FFF --electrostatics periodic --ecut 80 --steps 1"
    command(line, code=4)
    with Trajectory("h2-relax.traj") as reader:
        description, frames = reader.description, list(reader)
    del description["relax"]["keywords"]["ecut_density"]
    with Trajectory("h2-relax.traj", "w") as writer:
        writer.set_description(description)
        for frame in frames:
            writer.write(frame)
    assert command(line, code=4)["steps"] == 2
