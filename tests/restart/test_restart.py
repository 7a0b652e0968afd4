"""Restart files and checkpoints."""

import io
import json
import os
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import CalculatorSetupError, PropertyNotPresent, ReadError, SCFError
from ase.constraints import FixAtoms, FixBondLengths, Hookean
from ase.optimize import BFGS

from ase_adaptive import AdaptiveDFT, SCFRecord
from ase_adaptive.restart.archive import HEADER
from tests.calculations import (
    TIGHT,
    WHOLE_CALCULATIONS,
    applications,
    assert_as_fresh,
    calculator,
    hydrogen,
    run_script,
    silicon,
)
from tests.pseudo_files import write_upf

pytestmark = WHOLE_CALCULATIONS
# From release 0.1.0: silicon(), with the GTH-PADE-q4 entry as the file Si.gth. Never write it again.
VERSION_1 = Path(__file__).parents[1] / "data" / "restart-version-1.npz"


def restarted(path: Path, **keywords: Any) -> Atoms:
    return AdaptiveDFT(path, **{"txt": None, "threads": 1} | keywords).get_atoms()


def edited(folder: Path, header: Callable[[dict[str, Any]], object] = id, **members: bytes) -> Path:
    with zipfile.ZipFile(VERSION_1) as source, zipfile.ZipFile(folder / "edited", "w") as target:
        content = {name: source.read(name) for name in source.namelist()}
        parsed = json.loads(content[HEADER])
        header(parsed)
        for name, data in (content | {HEADER: json.dumps(parsed).encode()} | members).items():
            target.writestr(name, data)
    return folder / "edited"


def npy(array: Any) -> bytes:
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize("orbitals", [False, True])
@pytest.mark.parametrize(
    "build",
    [
        lambda: silicon(kpts=np.array([[0, 0, 0], [0.25, 0.1, 0]])),
        lambda: silicon(0, kpts=(2, 2, 2), hubbard={"Si": {"3p": 1.0}}, precision="double"),
        lambda: hydrogen(2.8, (1, -1), fixmagmom=0),
    ],
    ids=["points", "hubbard", "spin"],
)
def test_a_restart_answers_with_no_scf_and_goes_on_warm(
    build: Callable[[], Atoms], orbitals: bool, tmp_path: Path
) -> None:
    atoms = build()
    atoms.get_potential_energy()
    atoms.calc.write(tmp_path / "state", orbitals=orbitals)
    again = restarted(tmp_path / "state", threads=2)
    assert again == atoms and again.calc.todict() == atoms.calc.todict()
    assert again.calc.resolved_parameters == atoms.calc.resolved_parameters
    names = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms"]
    for results in dict(again.calc.results), again.get_properties(names):
        for name in names:
            assert np.array_equal(results[name], atoms.calc.results[name]), name
    assert type(again.get_potential_energy()) is float
    assert again.calc.get_pseudo_density() == pytest.approx(atoms.calc.get_pseudo_density(), abs=1e-12)
    assert again.calc.get_eigenvalues() == pytest.approx(atoms.calc.get_eigenvalues(), abs=1e-3)
    assert again.calc.scf_history == []

    again.calc.write(tmp_path / "state", orbitals=True)
    again = restarted(tmp_path / "state")
    again.positions[0, 2] += 0.002
    assert_as_fresh(again)
    assert again.calc.scf_history[0].residual < atoms.calc.scf_history[0].residual / 5


def test_orbitals_save_work(tmp_path: Path) -> None:
    atoms, work = silicon(), []
    atoms.get_potential_energy()
    for orbitals in False, True:
        atoms.calc.write(tmp_path / "state", orbitals)
        again = restarted(tmp_path / "state", convergence={"forces": 9e-4})
        assert again.calc.results == {}
        again.get_forces()
        work.append(applications(again))
    assert work[1] < work[0]


def test_the_atoms_come_back_whole_and_only_given_keywords_override(tmp_path: Path) -> None:
    atoms = silicon(maxiter=77)
    atoms.set_constraint(FixAtoms([1]))
    atoms.set_tags([3, 4])
    atoms.set_momenta([[1, 2, 3], [0, 0, 0]])
    atoms.info = {"step": np.int64(4), "unsaved": object()}
    energy = atoms.get_potential_energy()
    atoms.calc.set(kpts={"path": "GX", "npoints": 3})
    atoms.calc.write(tmp_path / "state")
    again = AdaptiveDFT.read_atoms(tmp_path / "state", ecut=120, txt=None)
    assert again.get_potential_energy() == energy and again.calc.scf_history == []
    assert again.calc.parameters["maxiter"] == 77 and len(again.calc.get_ibz_k_points()) == 3
    assert again.constraints[0].index.tolist() == [1] and again.get_tags().tolist() == [3, 4]
    assert again.info == {"step": 4} and np.array_equal(again.get_momenta(), atoms.get_momenta())
    target = bulk("Si")
    AdaptiveDFT(tmp_path / "state", atoms=target)
    assert target == atoms and target.get_potential_energy() == energy


def test_pseudopotential_files_are_embedded(tmp_path: Path) -> None:
    (tmp_path / "pseudos").mkdir()
    write_upf(tmp_path / "pseudos" / "Si.upf", ("Si", "GTH-PADE-q4"))
    atoms = silicon(pseudopotentials=tmp_path / "pseudos")
    energy = atoms.get_potential_energy()
    shutil.rmtree(tmp_path / "pseudos")
    atoms.calc.write(tmp_path / "state")
    again = restarted(tmp_path / "state", kpts=[(0.5, 0, 0)])
    assert again.calc.get_potential_energy(again.repeat((2, 1, 1))) == pytest.approx(2 * energy, abs=0.01)
    assert again.calc.resolved_parameters["pseudopotentials"] == atoms.calc.resolved_parameters["pseudopotentials"]


def test_a_held_mesh_stays_held(tmp_path: Path) -> None:
    atoms = silicon(0, kpts={"density": 1.0}, checkpoint=tmp_path / "checkpoint")
    for scale in 1.02, 1 / 1.04:
        atoms.set_cell(atoms.cell * scale, scale_atoms=True)
        energy = atoms.get_potential_energy()
    atoms.calc.write(tmp_path / "state")
    assert restarted(tmp_path / "state").calc.describe(atoms)["kpts"]["size"] == [2, 2, 2]
    atoms.calc = calculator(kpts={"density": 1.0}, checkpoint=tmp_path / "checkpoint")
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=2e-6)
    # Another cell makes its own choice, whatever the checkpoint held.
    atoms.set_cell(atoms.cell * 0.999, scale_atoms=True)
    atoms.calc = calculator(kpts={"density": 1.0}, checkpoint=tmp_path / "checkpoint")
    atoms.get_potential_energy()
    assert atoms.calc.resolved_parameters["kpts"]["size"] == [3, 3, 3]


def test_a_file_of_version_1_stays_readable() -> None:
    atoms = restarted(VERSION_1)
    energy = atoms.get_potential_energy()
    assert atoms.calc.scf_history == [] and energy == pytest.approx(silicon().get_potential_energy(), abs=4e-6)
    atoms.calc.set(convergence=TIGHT)
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=2e-6)
    assert atoms.calc.scf_history[0].residual < 0.02
    with np.load(VERSION_1, allow_pickle=False) as file:
        assert file["results/energy"] == energy


def test_only_a_calculation_can_be_written_and_a_failed_one_has_no_results(tmp_path: Path) -> None:
    atoms = silicon(maxiter=2, convergence=TIGHT)
    with pytest.raises(PropertyNotPresent):
        atoms.calc.write(tmp_path / "state")
    with pytest.raises(SCFError):
        atoms.get_forces()
    atoms.calc.write(tmp_path / "state")
    again = restarted(tmp_path / "state", maxiter=100)
    assert again.calc.results == {}
    assert again.calc.get_unconverged_iterate().free_energy == atoms.calc.get_unconverged_iterate().free_energy
    assert_as_fresh(again)


def test_truncated_and_foreign_files_are_refused_and_left_alone(tmp_path: Path) -> None:
    path, sound = tmp_path / "state", VERSION_1.read_bytes()
    with pytest.raises(ReadError, match="does not exist"):
        AdaptiveDFT(path)
    foreign_zip = io.BytesIO()
    np.savez(foreign_zip, a=[1])
    middle = len(sound) // 2
    flipped = sound[:middle] + bytes([sound[middle] ^ 1]) + sound[middle + 1 :]
    for content in b"", b"my thesis\n", foreign_zip.getvalue(), sound[:20], sound[:middle], sound[:-5], flipped:
        path.write_bytes(content)
        with pytest.raises(ReadError, match="left as it is"):
            AdaptiveDFT(path)
        with pytest.raises(ReadError, match="another path"):
            silicon(checkpoint=path).get_forces()
        assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("header", "members", "message"),
    [
        (lambda h: h.update(version=2), {}, "version 2"),
        (lambda h: h.update(grid=[4096] * 3), {}, "too large"),
        (lambda h: h.update(grid=[24, 10_000, 24]), {}, "contradict its grid"),
        (lambda h: h["mesh"].update(size=[1000] * 3), {}, "too large"),
        (lambda h: h["parameters"].update(txt="elsewhere"), {}, "sets txt"),
        (lambda h: h["parameters"].update(ecut=1e9), {}, "contradict"),
        (lambda h: h["parameters"].update(kpts=[90, 90, 90]), {}, "contradict"),
        (lambda h: h["pseudopotentials"][0].update(sha256="0"), {}, "checksum"),
        (lambda h: h.pop("energies"), {}, "damaged"),
        (id, {HEADER: b"[" * 100_000}, "nested"),
        (id, {HEADER: b"[" * 20 + b"]" * 20}, "nested"),
        (id, {"state/v_in.npy": npy(np.array([{}]))}, "other than numbers"),
        (id, {"state/v_in.npy": npy(np.zeros(1)).replace(b"(1,), }" + b" " * 12, b"(1000000000000,), }")}, "claims"),
        (id, {"state/fermi_levels.npy": npy([np.nan])}, "NaN"),
        (id, {"results/forces.npy": npy(np.zeros((3, 3)))}, "damaged"),
    ],
)
def test_limits_and_contradictions(header: Any, members: dict[str, bytes], message: str, tmp_path: Path) -> None:
    with pytest.raises(ReadError, match=message):
        restarted(edited(tmp_path, header, **members)).calc.get_pseudo_density()


def test_a_constraint_on_a_missing_atom_is_left_out(tmp_path: Path) -> None:
    atoms = silicon()
    atoms.set_constraint([FixAtoms([7]), Hookean(0, 9, k=1.0, rt=1.0), FixBondLengths([(0, 1)])])
    atoms.calc.get_potential_energy(atoms)
    atoms.calc.write(tmp_path / "state")
    with pytest.warns(UserWarning, match="names an atom that the structure lacks") as caught:
        again = restarted(tmp_path / "state")
    assert len(caught) == 2 and [type(constraint) for constraint in again.constraints] == [FixBondLengths]
    assert again.get_forces(apply_constraint=False) == pytest.approx(atoms.calc.results["forces"])


def test_a_saved_grid_is_held_to_max_memory(tmp_path: Path) -> None:
    def enlarge(header: Any) -> None:
        header["grid"] = header["parameters"]["gpts"] = [100] * 3

    calc = restarted(edited(tmp_path, enlarge), max_memory=0.01).calc
    with pytest.raises(CalculatorSetupError, match=r"at least 0\.064 GB"):
        calc.get_pseudo_density()
    calc.set(max_memory=1)
    assert calc.get_pseudo_density().shape == (100,) * 3


@pytest.mark.parametrize("warm_start", [True, False])
def test_a_checkpoint_is_resumed(warm_start: bool, tmp_path: Path) -> None:
    keywords = {"checkpoint": tmp_path / "state", "convergence": TIGHT, "warm_start": warm_start}
    first = silicon(maxiter=3, **keywords)
    with pytest.raises(SCFError):
        first.get_forces()
    assert restarted(tmp_path / "state").calc.results == {}
    second = silicon(**keywords)
    assert_as_fresh(second)
    assert second.calc.scf_history[0].residual < first.calc.scf_history[0].residual / 3

    finished = restarted(tmp_path / "state")
    assert finished.get_potential_energy() == second.get_potential_energy() and finished.calc.scf_history == []
    assert finished.get_stress() == pytest.approx(second.get_stress(), abs=1e-5)


def test_a_relaxation_goes_on_from_the_atoms_of_its_checkpoint(tmp_path: Path) -> None:
    first = silicon(checkpoint=tmp_path / "state")
    BFGS(first, logfile=None).run(steps=1)
    second = restarted(tmp_path / "state", checkpoint=tmp_path / "state")
    assert second == first
    BFGS(second, logfile=None).run(steps=1)
    assert restarted(tmp_path / "state").get_potential_energy() < first.get_potential_energy()


def test_a_checkpoint_of_something_else_does_no_harm(tmp_path: Path) -> None:
    path = tmp_path / "state"
    silicon(0.3, checkpoint=path).get_forces()
    for atoms in (
        silicon(checkpoint=path),
        silicon(checkpoint=path, ecut=140, kpts=(1, 2, 1)),
        silicon(checkpoint=path, xc="PBE"),
        hydrogen(2.8, (1, 1), checkpoint=path),
        hydrogen(2.8, (1, -1), checkpoint=path),
    ):
        assert_as_fresh(atoms)
        assert restarted(path) == atoms


def test_a_file_that_takes_the_place_of_the_checkpoint_is_kept(tmp_path: Path) -> None:
    def replace_it(_: SCFRecord) -> None:
        (tmp_path / "state").write_text("my thesis")

    atoms = silicon(checkpoint=tmp_path / "state")
    atoms.calc.attach(replace_it)
    with pytest.warns(UserWarning, match="another kind of file"):
        atoms.get_forces()
    assert (tmp_path / "state").read_text() == "my thesis"


def test_a_kill_in_the_middle_of_a_write(tmp_path: Path) -> None:
    script = """
import os, signal
from tests.calculations import TIGHT, silicon
atoms = silicon(checkpoint="state", convergence=TIGHT)
def arm(record):
    if len(atoms.calc.scf_history) == 3:
        os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
atoms.calc.attach(arm)
atoms.get_forces()
"""
    assert run_script(script, tmp_path).returncode == -9
    assert len(list(tmp_path.glob(".state.*.draft"))) == 1
    atoms = silicon(checkpoint=tmp_path / "state")
    assert_as_fresh(atoms)
    assert atoms.calc.scf_history[0].residual < 0.2
    assert sorted(os.listdir(tmp_path)) == ["script.py", "state"]
