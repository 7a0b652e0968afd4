"""Spinors from one calculation to the next: through ``set``, along a path, and through files."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from ase.calculators.calculator import CalculatorSetupError, InputError

from ase_adaptive import AdaptiveDFT
from tests.calculations import WHOLE_CALCULATIONS, applications, assert_as_fresh
from tests.comparisons import assert_same, result_of
from tests.spinor_systems import AXIS, HUBBARD, triplet, with_moments

pytestmark = WHOLE_CALCULATIONS
COUPLED = {"xc": "LDA", "pseudopotentials": "gpaw", "spinorbit": True, "hubbard": HUBBARD}
USUAL = {"convergence": {"energy": 1e-6}}


def first_residual(atoms):
    atoms.get_potential_energy()
    return atoms.calc.scf_history[0].residual


@pytest.fixture(scope="module")
def solved():
    """Tests take a pickled copy if they change it."""
    atoms = triplet(**COUPLED)
    atoms.get_stress()
    return atoms


def test_a_collinear_magnet_starts_spinors_along_its_new_moments(solved):
    atoms = triplet((2, 0), **COUPLED | {"spinorbit": False})
    collinear = atoms.get_potential_energy()
    with_moments(atoms, [(0, -2, 0), (0, 0, 0)])
    assert atoms.get_potential_energy() == pytest.approx(collinear, abs=1e-8) and len(atoms.calc.scf_history) <= 2
    assert atoms.get_magnetic_moment() == pytest.approx([0, -2, 0], abs=1e-3)

    with_moments(atoms, (2, 0)).get_potential_energy()
    with_moments(atoms, solved.get_initial_magnetic_moments()).calc.set(spinorbit=True)
    assert first_residual(atoms) < first_residual(solved) / 100 and applications(atoms) < applications(solved)
    assert_same(result_of(atoms), result_of(solved))


def test_coupling_is_switched_on_and_off_without_moments(relativistic):
    atoms = triplet((0, 0), pseudopotentials=relativistic, spinorbit=False, **USUAL)
    scalar, cold = atoms.get_potential_energy(), first_residual(atoms)
    atoms.calc.set(spinorbit=True)
    assert first_residual(atoms) < cold / 5 and atoms.get_potential_energy() < scalar - 0.01
    assert_as_fresh(atoms)
    atoms.calc.set(spinorbit=False)
    assert atoms.get_potential_energy() == pytest.approx(scalar, abs=1e-5)


def test_a_path_is_extrapolated(solved):
    atoms, work = pickle.loads(pickle.dumps(solved)), []
    atoms.calc.set(**USUAL)
    for _ in range(3):
        atoms.positions += np.outer([0.01, -0.003], AXIS)
        work.append((first_residual(atoms), applications(atoms)))
    assert work[0][0] < first_residual(solved) / 20
    assert work[2][0] < work[0][0] / 20 and work[2][1] < work[0][1] / 2
    atoms.set_cell(atoms.cell * 1.005, scale_atoms=True)
    assert_as_fresh(atoms)


@pytest.mark.parametrize("orbitals", [False, True])
def test_a_restart_file_gives_the_results_and_a_start(solved, orbitals, tmp_path):
    solved.calc.write(tmp_path / "restart", orbitals=orbitals)
    atoms = AdaptiveDFT(tmp_path / "restart", txt=None, threads=1).get_atoms()
    assert np.array_equal(atoms.get_magnetic_moments(), solved.get_magnetic_moments())
    assert np.array_equal(atoms.get_stress(), solved.get_stress()) and not atoms.calc.scf_history
    occupations = (some.calc.get_hubbard_occupations()[0, "3p"] for some in (atoms, solved))
    np.testing.assert_allclose(*occupations, atol=1e-12)
    atoms.calc.set(**USUAL)
    assert first_residual(atoms) < 1e-4 and (applications(atoms) < 60) == orbitals
    assert atoms.get_potential_energy() == pytest.approx(solved.get_potential_energy(), abs=2e-6)


@pytest.mark.parametrize("scheme", [{"damping": "paper"}, {"damping": 0.6, "preconditioner": "kerker"}])
def test_the_published_schemes_find_the_same_state(solved, scheme):
    atoms = triplet(**COUPLED, **scheme, **USUAL)
    assert atoms.get_potential_energy() == pytest.approx(solved.get_potential_energy(), abs=4e-6)
    assert atoms.get_magnetic_moment() == pytest.approx(solved.get_magnetic_moment(), abs=1e-3)


def test_the_dipole_correction_is_that_of_collinear_spin():
    def slab(moments):
        atoms = triplet(moments, xc="LDA", ecut=60, kpts=(1, 1, 1))
        atoms.set_cell([*atoms.cell[:2], 8 * AXIS])
        atoms.pbc = True, True, False
        atoms.center()
        return atoms

    collinear, spinors = slab((2, 0)), slab([(0, 2, 0), (0, 0, 0)])
    expected = result_of(collinear)
    assert_same(result_of(spinors), replace(expected, magmoms=np.outer(expected.magmoms, [0, 1, 0])))
    assert spinors.get_dipole_moment() == pytest.approx(collinear.get_dipole_moment(), abs=1e-4)
    assert abs(collinear.get_dipole_moment() @ AXIS) > 0.05


@pytest.mark.parametrize("spinorbit", [None, True])
@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"xc": "HSE06"}, "hybrid xc='HSE06'"),
        ({"xc": "r2SCAN"}, "meta-GGA xc='r2SCAN'"),
        ({"fixmagmom": 2}, "fixmagmom"),
        ({"ground_state": True}, "ground_state=True"),
    ],
)
def test_what_is_not_built_is_refused_by_name(keywords, name, spinorbit):
    atoms = triplet(pseudopotentials="gpaw", spinorbit=spinorbit, **keywords)
    with pytest.raises(
        CalculatorSetupError, match=f"{name} cannot be combined with {'spinorbit' if spinorbit else 'non-'}"
    ):
        atoms.get_potential_energy()
    assert not atoms.calc.scf_history


@pytest.mark.parametrize("hubbard", [None, HUBBARD])
def test_half_of_a_kramers_pair_cannot_be_filled_without_smearing(hubbard):
    atoms = triplet((0, 0), **COUPLED | {"hubbard": hubbard}, charge=1, smearing=None)
    with pytest.raises(InputError, match=r"5 electrons do not\. Pass spinpol=True"):
        atoms.get_potential_energy()
