"""Restart files whose state is more than a potential. The numbers are those of the writing run."""

from pathlib import Path

import numpy as np
import pytest

from ase_adaptive import AdaptiveDFT
from tests.calculations import WHOLE_CALCULATIONS, assert_as_fresh

pytestmark = [
    *WHOLE_CALCULATIONS,
    pytest.mark.filterwarnings("ignore::ase_adaptive.warnings.FractionalOccupationWarning"),
]
DATA = Path(__file__).parents[1] / "data"


def opened(name):
    """The atoms, and a list that gets every step of an SCF on them."""
    atoms, steps = AdaptiveDFT(DATA / name, txt=None, threads=1).get_atoms(), []
    atoms.calc.attach(steps.append)
    return atoms, steps


def test_a_hybrid_keeps_the_orbitals_that_its_bands_need():
    """SiC with HSE06, on a mesh of which symmetry leaves four points. From free atoms the first residual is 0.98."""
    atoms, steps = opened("restart-hybrid.npz")
    assert atoms.get_potential_energy(force_consistent=True) == -240.70373152290085
    assert atoms.get_forces()[1] == pytest.approx([-0.7624416059810346] * 3, abs=1e-12)
    assert atoms.get_stress()[0] == 0.05589256103375243
    bands = atoms.calc.fixed_density(kpts=[(0.1, 0.2, 0)]).get_eigenvalues()[:5]
    assert bands == pytest.approx([-6.779349, 7.844166, 9.709252, 10.138895, 17.064351], abs=1e-4)
    assert not steps

    atoms.positions[1] += 0.002
    atoms.get_forces()
    assert steps[0].residual < 0.098
    assert_as_fresh(atoms)


def test_a_state_of_lower_symmetry_is_kept_without_a_new_search():
    """SiH with U and ground_state=True, whose search took 32 steps. Its π electron keeps 4 of the 8 operations."""
    atoms, steps = opened("restart-ground-state.npz")
    energy, force = -113.0490276838527, -1.1103181627838703
    assert atoms.get_potential_energy(force_consistent=True) == energy
    assert atoms.get_forces()[1].tolist() == [0, 0, force]
    occupations = atoms.calc.get_hubbard_occupations()[0, "3p"][0]
    assert np.linalg.eigvalsh(occupations) == pytest.approx([0, 0.63379925, 0.99643330], abs=1e-8)
    assert not steps

    atoms.positions[1, 2] += 0.002
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(energy - 0.002 * force, abs=1e-4)
    assert atoms.calc.get_hubbard_occupations()[0, "3p"][0] == pytest.approx(occupations, abs=5e-3)
    assert atoms.calc.resolved_parameters["symmetry_operations"] == 4 and len(steps) < 8


@pytest.mark.filterwarnings("ignore::ase_adaptive.warnings.FunctionalMismatchWarning")
def test_spinors_keep_their_orbitals_their_vector_moments_and_their_complex_matrices():
    """PH along (3, 0, 4), with U and a fully relativistic file. From free atoms the first residual is 0.58."""
    atoms, steps = opened("restart-spinors.npz")
    energy = -184.35841320184068
    assert atoms.get_potential_energy(force_consistent=True) == energy
    assert atoms.get_magnetic_moments()[0] == pytest.approx([1.1340502716553196, 0, 1.5120670288737599], abs=1e-12)
    occupations = np.linalg.eigvalsh(atoms.calc.get_hubbard_occupations()[0, "3p"])
    assert occupations.ravel()[2:] == pytest.approx([0.60711507, 0.63632113, 0.99360103, 0.99509860], abs=1e-8)
    assert not steps

    atoms.calc.set(convergence={"energy": 1e-6})
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(energy, abs=2e-6)
    # The stored potential is self-consistent, and the stored orbitals are its eigenvectors.
    assert steps[0].residual < 1e-3 and steps[0].hamiltonian_applications < 40
