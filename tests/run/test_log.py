"""What the log tells."""

import io
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import SCFError
from ase.constraints import FixAtoms
from ase.units import GPa

from tests.calculations import TIGHT, WHOLE_CALCULATIONS, calculator, hydrogen, silicon
from tests.pseudo_files import write_upf

pytestmark = WHOLE_CALCULATIONS


def test_choices_steps_and_results(capsys: pytest.CaptureFixture[str]) -> None:
    atoms = silicon(txt="-")
    energy, text = atoms.get_potential_energy(), capsys.readouterr().out
    for expected in "GTH-PADE-q4", "120.0 eV, as given", "2×1×1", "MB", "Transforms      matrix", "Warning: ecut=120":
        assert expected in text
    assert f"{atoms.calc.scf_history[-1].free_energy:.8f}" in text
    assert f"{energy:.8f}" in text and "Ewald" in text and "Spin" not in text and "PW92" not in text


def test_a_later_calculation_tells_what_changed_and_a_new_log_everything() -> None:
    first, second = io.StringIO(), io.StringIO()
    atoms = silicon(txt=first)
    atoms.get_forces()
    atoms.set_cell(atoms.cell * 1.005, scale_atoms=True)
    atoms.get_forces()
    later = first.getvalue().partition("Next calculation")[2]
    assert "held from an earlier cell" in later and "Cutoff" not in later and "Warning" not in later
    atoms.calc.set(txt=second)
    atoms.positions[0, 0] += 0.01
    atoms.get_forces()
    assert "Cutoff" in second.getvalue()


def test_spin_is_announced_even_on_an_ascii_terminal() -> None:
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    hydrogen(2.8, (1, 1), txt=stream).get_forces()
    stream.seek(0)
    text = stream.read()
    assert "collinear, from a moment of 2" in text and "Moment          2.0000" in text


@pytest.mark.filterwarnings("ignore:The calculation uses LDA")
@pytest.mark.parametrize("xc", ["PBE", "LDA"])
def test_the_published_digits_are_named_where_they_matter(xc: str, tmp_path: Path) -> None:
    atoms = silicon(xc=xc, pseudopotentials={"Si": write_upf(tmp_path / "Si.upf", ("Si", "GTH-PBE-q4"))})
    assert ("published digits of PW92" in atoms.calc.describe(atoms)["summary"]) == (xc == "PBE")


def test_a_failure_is_logged(tmp_path: Path) -> None:
    with pytest.raises(SCFError):
        silicon(txt=tmp_path / "log", maxiter=1, convergence=TIGHT).get_forces()
    assert "Failed: The SCF has not converged" in (tmp_path / "log").read_text(encoding="utf-8")


def test_no_log_is_silent(capsys: pytest.CaptureFixture[str]) -> None:
    silicon(txt=None).get_forces()
    assert capsys.readouterr().out == ""


def test_a_warning_points_at_the_users_line() -> None:
    with pytest.warns(UserWarning, match="far below") as caught:
        silicon().get_forces()
    assert caught[0].filename == __file__


def test_a_warning_comes_once_in_a_relaxation_and_again_for_new_keywords() -> None:
    atoms = hydrogen(ecut=60, electrostatics="periodic")
    atoms.pbc, atoms.cell = False, (6.5, 6.5, 6)

    def warnings_at(distance: float) -> list[str]:
        atoms.positions[1, 2] = distance
        with warnings.catch_warnings(record=True, action="always") as caught:
            atoms.get_forces()
        return sorted(str(warning.message)[:7] for warning in caught)

    assert warnings_at(0.7) == ["There i", "ecut=60"]
    assert warnings_at(0.9) == []  # though the message would name another width of vacuum
    atoms.calc.set(ecut=70)
    assert warnings_at(0.9) == ["There i", "ecut=70"]


def test_a_changing_cell_is_told_the_pulay_stress_that_its_energies_show() -> None:
    log, lengths, energies, stresses = io.StringIO(), np.array([5.5, 5.4, 5.3]), [], []
    calc = calculator(ecut=250, kpts={"size": (4, 4, 4), "gamma": True}, txt=log)
    for length in lengths:
        stresses.append(calc.get_stress(bulk("Si", a=length))[0])
        energies.append(calc.get_potential_energy())
        assert log.getvalue().count("Pulay stress") == (length != lengths[0])
    slope = (energies[0] - energies[2]) / ((lengths[0] ** 3 - lengths[2] ** 3) / 4)
    missing = (np.dot([1, 4, 1], stresses) / 6 - slope) / GPa
    told = float(re.findall(r"Pulay stress +roughly (\S+)", log.getvalue())[0])
    assert missing / 2 < told < 2 * missing  # it is that of free atoms


def numbers_after(text: str, heading: str, rows: int, columns: int = 3) -> np.ndarray:
    lines = text.rpartition(heading)[2].splitlines()[1 : rows + 1]
    return np.array([re.findall(r"-?\d+\.\d+", line)[:columns] for line in lines], float)


def test_each_geometry_tells_its_cell_positions_forces_and_stress() -> None:
    log = io.StringIO()
    atoms = silicon(txt=log)
    for _ in range(2):
        atoms.set_cell(atoms.cell * 1.01, scale_atoms=True)
        forces, stress = atoms.get_forces(), atoms.get_stress()
        atoms.calc.calculate(atoms, ["stress"])
        text = log.getvalue()
        assert numbers_after(text, "Cell in Å", 3) == pytest.approx(atoms.cell.array, abs=1e-6)
        assert numbers_after(text, "Positions in Å", 2) == pytest.approx(atoms.positions, abs=1e-6)
        assert numbers_after(text, "Forces in eV/Å", 2) == pytest.approx(forces, abs=1e-6)
        assert numbers_after(text, "Stress in GPa", 1, 6)[0] == pytest.approx(stress / GPa, abs=1e-4)
    assert text.count("Forces in") == text.count("Stress in") == 2


def test_the_largest_force_leaves_out_fixed_atoms() -> None:
    log = io.StringIO()
    atoms = hydrogen(0.6, txt=log)
    atoms.extend(Atoms("He", [(2.5, 2.5, 3)]))
    atoms.set_constraint(FixAtoms([0, 1]))
    free, whole = (np.linalg.norm(atoms.get_forces(constrained), axis=1).max() for constrained in (True, False))
    assert free < whole / 10 and f"Largest force   {free:.4f} eV/Å" in log.getvalue()


def test_an_antiferromagnet_shows_its_absolute_moment() -> None:
    log = io.StringIO()
    atoms = hydrogen(2.8, (1, -1), txt=log)
    atoms.get_forces()
    last, expected = atoms.calc.scf_history[-1], abs(atoms.calc.get_spin_density()).mean() * atoms.get_volume()
    assert expected > 1.5 and last.absolute_magmom == pytest.approx(expected, abs=1e-4)
    assert re.search(rf" 0\.000 +{last.absolute_magmom:.3f} ", log.getvalue())


def test_steps_in_single_precision_print_only_digits_that_hold() -> None:
    log = io.StringIO()
    atoms = silicon(txt=log, convergence={"energy": 1e-9})
    final = atoms.get_potential_energy(force_consistent=True)
    rows = re.findall(r"^ +\d+ +(-\d+\.(\d+)) +(\S+e-\d+) +\S+e-", log.getvalue(), re.MULTILINE)
    settled = [(float(energy), len(decimals)) for energy, decimals, error in rows if float(error) < 1e-6]
    assert min(decimals for _, decimals in settled) < 6 and settled[-1][1] == 8
    assert all(abs(energy - final) < 10**-decimals + 4e-6 for energy, decimals in settled)
