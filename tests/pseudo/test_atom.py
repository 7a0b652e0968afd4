import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erf

from ase_adaptive.pseudo.atom_solver import RADII, hartree_potential
from ase_adaptive.pseudo.base import PseudoAtom
from ase_adaptive.pseudo.files import read_pseudopotential
from ase_adaptive.pseudo.gth_table import named_entry, table_pseudopotential
from tests.pseudo_files import write_upf

Q = np.linspace(0, 12, 25)


def table_atom(symbol: str, name: str) -> PseudoAtom:
    return table_pseudopotential(named_entry(symbol, name)).atom


def test_hartree_potential_of_a_gaussian() -> None:
    charge = 4 * RADII**2 * np.exp(-(RADII**2)) / np.sqrt(np.pi)
    assert hartree_potential(charge) == pytest.approx(erf(RADII) / RADII, abs=1e-6)


# The all-electron PBE eigenvalues that the PseudoDojo files record. GTH potentials are fitted to the same atoms.
@pytest.mark.parametrize(
    ("symbol", "name", "energies"),
    [
        ("H", "GTH-PBE-q1", {"1s": -0.2386}),
        ("O", "GTH-PBE-q6", {"2s": -0.8806, "2p": -0.3319}),
        ("Si", "GTH-PBE-q4", {"3s": -0.3974, "3p": -0.1500}),
        ("Fe", "GTH-PBE-q16", {"3d": -0.2758, "4s": -0.1945}),
    ],
)
def test_eigenvalues_are_those_of_the_all_electron_atom(symbol: str, name: str, energies: dict[str, float]) -> None:
    found = {orbital.label: orbital.energy for orbital in table_atom(symbol, name).orbitals}
    assert {label: found[label] for label in energies} == pytest.approx(energies, abs=5e-4)


def test_iron_has_sorted_normalised_orbitals_and_its_moment_in_3d() -> None:
    atom = table_atom("Fe", "GTH-PBE-q16")
    assert [orbital.label for orbital in atom.orbitals] == ["3s", "3p", "3d", "4s", "4p"]
    q = np.arange(0, 30, 0.02)
    for orbital in atom.orbitals:
        amplitude = q ** (orbital.radial.l + 1) * orbital.radial.form_factor(q)
        assert 0.02 * amplitude @ amplitude / (8 * np.pi**3) == pytest.approx(1, abs=1e-6)
    assert atom.density.form_factor(Q)[0] == pytest.approx(16)
    # At q = 2 / bohr little is left of a 4s density, and about half of a 3d one.
    assert atom.spin_density.form_factor(np.array([0.0, 2.0])) == pytest.approx([1, 0.5], abs=0.1)


@pytest.mark.parametrize(("version", "mesh"), [(2, "linear"), (2, "log"), (1, "log")])
def test_orbitals_of_a_file_are_marked_and_completed(tmp_path: Path, version: int, mesh: str) -> None:
    entry = ("Fe", "GTH-PADE-q8")
    pseudo = read_pseudopotential(write_upf(tmp_path / "Fe.upf", entry, version=version, mesh=mesh))
    atom, solved = pickle.loads(pickle.dumps(pseudo)).atom, table_atom(*entry)
    assert [(o.label, o.from_file) for o in atom.orbitals] == [("3d", True), ("4s", True), ("4p", False)]
    assert atom.density.form_factor(Q) == pytest.approx(solved.density.form_factor(Q), abs=1e-5)
    for read, expected in zip(atom.orbitals, solved.orbitals, strict=True):
        assert read.energy == pytest.approx(expected.energy, abs=3e-4)
        assert read.radial.form_factor(Q[1:]) == pytest.approx(expected.radial.form_factor(Q[1:]), rel=0.01, abs=0.01)
    assert pseudo.ecut == named_entry(*entry).ecut


def test_the_density_of_a_large_atom_is_not_trimmed(tmp_path: Path) -> None:
    entry, small_q = ("Cs", "GTH-PADE-q1"), np.linspace(0, 1, 6)
    density = read_pseudopotential(write_upf(tmp_path / "Cs.upf", entry, mesh="log")).atom.density
    assert density.form_factor(small_q) == pytest.approx(table_atom(*entry).density.form_factor(small_q), abs=1e-5)


def test_a_file_without_orbitals_gets_a_solved_atom(tmp_path: Path) -> None:
    atom = read_pseudopotential(write_upf(tmp_path / "O.upf", ("O", "GTH-PBE-q6"), orbitals=False)).atom
    assert [(o.label, o.from_file) for o in atom.orbitals] == [("2s", False), ("2p", False)]
    assert [o.energy for o in atom.orbitals] == pytest.approx([-0.8806, -0.3319], abs=5e-4)
