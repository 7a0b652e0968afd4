"""Finite displacements start from the images of earlier ones."""

import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from numpy.testing import assert_allclose

from ase_adaptive.scf import extrapolation
from ase_adaptive.scf.kriging import best_subset, interpolation_weights
from tests.calculations import WHOLE_CALCULATIONS, applications, calculator
from tests.runtime.test_mpi import mpiexec  # noqa: F401
from tests.runtime.test_shared_blocks import on_ranks

pytestmark = WHOLE_CALCULATIONS
SHARP = {"convergence": {"forces": 1e-4}}


def displaced(atoms, atom, move):
    copy = atoms.copy()
    copy.positions[atom] += move
    copy.calc = atoms.calc
    copy.get_forces()
    return copy


def steps(atoms):
    return len(atoms.calc.scf_history)


def assert_forces_as_fresh(atoms):
    held = {"gpts": atoms.calc.resolved_parameters["gpts"], "convergence": {"forces": 1e-5}}
    assert_allclose(atoms.get_forces(), calculator(**atoms.calc.todict() | held).get_forces(atoms.copy()), atol=1e-4)


def test_the_best_subset_is_as_good_as_all_points():
    angles = np.radians([30, 90, 150, 210, 270, 330])
    star = [np.zeros(2), *(0.02 * np.array([np.cos(angle), np.sin(angle)]) for angle in angles)]
    offsets = [point - [0.02, 0] for point in (*star, *star, np.ones(2))]
    chosen = best_subset(offsets, lambda number: True)
    assert len(chosen) < 7
    assert interpolation_weights([offsets[i] for i in chosen])[1] < 1.5 * interpolation_weights(offsets[:7])[1]
    assert best_subset([*offsets, np.zeros(2)], lambda number: True) == [len(offsets)]
    assert best_subset(offsets, lambda number: number == 3) == [3]


def test_one_displacement_gives_all_those_of_silicon():
    atoms = bulk("Si")
    atoms.calc = calculator(ecut=80, kpts={"size": (2, 2, 2), "gamma": True}, smearing=None, **SHARP)
    atoms.get_forces()
    first = applications(displaced(atoms, 0, [0.01, 0, 0]))
    for atom, move in (0, [-0.01, 0, 0]), (0, [0, 0.01, 0]), (1, [0, 0, -0.01]):
        moved = displaced(atoms, atom, move)
        assert steps(moved) == 1 and applications(moved) < first / 3
    assert_forces_as_fresh(moved)


def test_images_turn_the_matrices_of_paw_and_u_and_reverse_the_spins():
    """The move of the second atom is that of the first, turned by 90°, in a cell whose origin is off the grid."""
    atoms = Atoms("N2", [(0.13, 0.27, 0.1), (0.13, 0.27, 2.0)], cell=(4, 4, 5.4), pbc=True, magmoms=(3, -3))
    atoms.calc = calculator(pseudopotentials="gpaw", ecut=150, kpts=(1, 1, 1), hubbard={"N": {"2p": 2.0}}, **SHARP)
    atoms.get_forces()
    first = steps(displaced(atoms, 0, [0.02, 0, 0.01]))
    moved = displaced(atoms, 1, [0, 0.02, -0.01])
    assert abs(moved.get_magnetic_moments()).min() > 1
    assert steps(moved) <= 2 < first - 1
    assert_forces_as_fresh(moved)


def test_a_supercell_needs_no_undisplaced_calculation():
    atoms = bulk("Si", cubic=True)
    atoms.calc = calculator(ecut=60, kpts=(1, 1, 1), smearing=None, **SHARP)
    displaced(atoms, 0, [0.01, 0, 0])
    moved = displaced(atoms, 5, [0, 0, 0.01])
    assert steps(moved) <= 2
    assert_forces_as_fresh(moved)


def test_electrons_with_less_symmetry_than_their_atoms_stay_in_their_domain():
    """The hole of OH is in one of two π orbitals, which a quarter turn of the box would exchange."""
    atoms = Atoms("OH", [(2, 2, 2), (2, 2, 3)], cell=(4, 4, 5), pbc=True, magmoms=(1, 0))
    atoms.calc = calculator(ecut=200, kpts=(1, 1, 1), smearing=None, symmetry=False, hubbard={"O": {"2p": 3.0}})

    def spin_density(of):
        of.get_forces()
        return of.calc.get_pseudo_density(spin=0) - of.calc.get_pseudo_density(spin=1)

    centre = spin_density(atoms)
    turned = np.linalg.norm(centre - centre.transpose(1, 0, 2)), np.linalg.norm(centre - centre[::-1])
    for move in [0.01, 0, 0], [0, 0.01, 0], [-0.01, 0, 0]:
        assert np.linalg.norm(spin_density(displaced(atoms, 1, move)) - centre) < 0.3 * max(turned)


@pytest.mark.parametrize("budget", [2e8, 0])
def test_an_equivalent_atom_is_known_within_any_budget_and_after_pickling(budget, monkeypatch):
    monkeypatch.setattr(extrapolation, "DISPLACEMENT_BYTES", budget)
    atoms = molecule("H2O", cell=(4, 4.5, 4), pbc=True)
    atoms.calc = calculator(ecut=100, kpts=(1, 1, 1), **SHARP)
    atoms.get_forces()
    moves = [sign * 0.01 * axis for axis in np.eye(3) for sign in (-1, 1)]
    for move in moves:
        displaced(atoms, 1, move)
    atoms.calc = pickle.loads(pickle.dumps(atoms.calc))
    assert [steps(displaced(atoms, 2, move)) for move in moves[:2]] == [1, 1]
    kept = atoms.calc._state._warm.geometries
    assert (len(kept), sum(past.orbitals is not None for past in kept)) == ((9, 9) if budget else (8, 4))


def phosphide(size):
    """The steps and the forces of a displacement that is the image of the one before."""
    atoms = bulk("AlP", "zincblende", a=5.45)
    atoms.calc = calculator(ecut=80, kpts={"size": size, "gamma": True}, smearing=None, **SHARP)
    atoms.get_forces()
    displaced(atoms, 0, [0.01, 0, 0])
    moved = displaced(atoms, 0, [0, -0.01, 0])
    return steps(moved), moved.get_forces().tolist()


def test_images_across_ranks(mpiexec, tmp_path):  # noqa: F811
    """The ranks share the one k-point, and then have several each."""
    script = """
from tests.scf.test_displacements import phosphide
report(shared=phosphide((1, 1, 1)), apart=phosphide((2, 2, 2)))
"""
    first, second = on_ranks(script, tmp_path, mpiexec, 2)
    assert first == second
    for (count, forces), size in (first["shared"], (1, 1, 1)), (first["apart"], (2, 2, 2)):
        assert count == 1
        assert_allclose(forces, phosphide(size)[1], atol=1e-4)


def test_displacements_with_other_keywords_are_not_taken_for_exact(tmp_path):
    atoms = bulk("Si")
    atoms.calc = calculator(ecut=60, kpts=(1, 1, 1), txt=str(tmp_path / "log"))
    atoms.get_forces()
    for axis in np.eye(3):
        displaced(atoms, 0, 0.01 * axis)
        atoms.calc.set(xc="PBE" if axis[1] else "LDA")
    assert (tmp_path / "log").read_text(encoding="utf-8").count("their images") == 1
