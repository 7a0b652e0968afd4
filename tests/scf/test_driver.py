"""The choice of the scheme, and whole runs on systems that are small but hard."""

from typing import Any

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import SCFError
from ase.units import Hartree

from ase_adaptive.scf.algorithms.secants import HISTORY
from tests.calculations import WHOLE_CALCULATIONS, aluminium, calculator, hydrogen
from tests.comparisons import TIGHT, attached, gamma_centred
from tests.scf.systems import hard_case, model_and_state

pytestmark = WHOLE_CALCULATIONS


def residuals(**keywords: Any) -> list[float]:
    atoms = aluminium(ecut=60, kpts=(1, 2, 1), **keywords)
    atoms.get_potential_energy()
    return [record.residual for record in atoms.calc.scf_history]


@pytest.mark.parametrize(
    ("keywords", "twin", "other"),
    [
        ({"preconditioner": "kerker"}, {"damping": "paper"}, {"preconditioner": "auto"}),
        ({"damping": "paper"}, {"preconditioner": "ldos"}, {"preconditioner": "kerker"}),
        ({"damping": 0.6}, {"preconditioner": "ldos", "anderson": 10}, {"anderson": 1}),
        ({}, {"anderson": HISTORY}, {"anderson": 0}),
    ],
    ids=str,
)
def test_what_the_automatic_values_stand_for(keywords: dict, twin: dict, other: dict) -> None:
    first = residuals(**keywords)
    assert residuals(**keywords | twin) == pytest.approx(first, rel=1e-6)
    assert residuals(**keywords | other) != pytest.approx(first, rel=1e-3)


def test_default_converges_a_broken_bond_where_a_fixed_damping_fails() -> None:
    """The smallest change of potential tips an electron from one atom to the other."""
    atoms = Atoms("AlH", [(0, 0, 0), (0, 0, 4)], cell=(4, 4, 8), pbc=True)
    keywords = {"ecut": 70, "kpts": (1, 1, 1), "smearing": ("gaussian", 0.01), "maxiter": 40}
    atoms.calc = calculator(**keywords)
    energy = atoms.get_potential_energy(force_consistent=True)
    atoms.calc = calculator(damping=0.8, **keywords)
    with pytest.raises(SCFError):
        atoms.get_potential_energy()
    assert atoms.calc.scf_history[-1].free_energy > energy + 1e-3


def test_stretched_hydrogen_gives_up_a_poor_guess_of_its_moment() -> None:
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 2.0)], cell=(4, 4, 5), pbc=True, magmoms=(1, 1))
    atoms.calc = calculator(ecut=150, kpts=(1, 1, 1), convergence=TIGHT, maxiter=30)
    assert atoms.get_magnetic_moment() == pytest.approx(0, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The calculation uses PBE")
def test_half_filled_degenerate_level_converges_when_symmetry_does_not_hold_it() -> None:
    """The symmetric state is a saddle, so the free run may end below it."""
    atoms, keywords = hard_case("mg2_degenerate_level")
    held, free = (attached(atoms, symmetry=symmetry, maxiter=70, **keywords) for symmetry in (True, False))
    assert free.get_potential_energy(True) < held.get_potential_energy(True) + 1e-8


@pytest.mark.parametrize(
    ("atoms", "source"),
    [
        (bulk("Al", cubic=True), "gth"),
        (bulk("Ca"), "GTH-PADE-q2"),
        (bulk("Ca", "bcc", 3.3, cubic=True), "GTH-PADE-q2"),
        (bulk("Li", cubic=True), "GTH-PADE-q1"),
        (bulk("Cs", "fcc", 4.6), "gth"),
    ],
    ids=["Al4", "Ca", "compressed Ca2", "Li2", "compressed Cs"],
)
@pytest.mark.parametrize("size", [1, 2])
def test_no_occupied_level_is_missed_at_symmetric_points(atoms: Atoms, source: str, size: int) -> None:
    """Some have a symmetry that no occupied orbital of the atoms has, and H never mixes symmetries."""
    atoms = atoms.copy()
    atoms.calc = calculator(pseudopotentials=source, ecut=100, kpts=gamma_centred(size, size, size))
    model, state = model_and_state(atoms)
    limit, compared = state.bands.occupations.fermi_levels[0] + 0.2 / Hartree, 0
    for block in model.basis.blocks:
        sphere = model.basis.spheres[block.k]
        unit = np.eye(len(sphere), dtype=sphere.dtype(False))
        matrix = np.empty_like(unit)
        model.solver(state.v_in).hamiltonian(block, model.basis.team).apply(unit, matrix)
        exact = np.linalg.eigvalsh(matrix)
        exact = exact[exact < limit]
        assert state.bands.eigenvalues[block][: len(exact)] == pytest.approx(exact, abs=1e-3 / Hartree)
        compared += len(exact)
    assert compared


@pytest.mark.filterwarnings("ignore:The calculation uses PBE")
@pytest.mark.parametrize("convergence", [None, TIGHT], ids=["default", "tight"])
def test_solution_that_is_a_saddle_under_methfessel_paxton_smearing_is_found(convergence: dict | None) -> None:
    """Three levels lie where the occupation rises. The lowest free energy, 5 meV further down, is not a solution."""
    atoms, keywords = hard_case("methfessel_paxton_saddle")
    ours, anderson = (
        attached(atoms, **keywords, **more).get_potential_energy(True)
        for more in ({"convergence": convergence}, {"damping": 0.8})
    )
    assert ours == pytest.approx(anderson, abs=2e-6)


@pytest.mark.filterwarnings("ignore:The calculation uses PBE")
def test_many_partly_filled_bands_do_not_keep_the_eigensolver_above_its_goal() -> None:
    atoms, keywords = hard_case("many_partly_filled_bands")
    atoms = attached(atoms, **keywords, maxiter=20)
    atoms.get_potential_energy()
    assert np.count_nonzero(abs(atoms.calc.get_occupation_numbers() - 1) < 0.9) > atoms.calc.get_number_of_electrons()


@pytest.mark.parametrize(
    "keywords", [{"fixmagmom": 2}, {"fixmagmom": 2, "nbands": 2}], ids=["empty spin", "no empty band"]
)
def test_levels_that_the_keywords_hold_do_not_slow_the_descent(keywords) -> None:
    triplet = hydrogen(xc="PBE", ecut=400, moments=(1, 1), **keywords)
    triplet.get_forces()
    assert len(triplet.calc.scf_history) < 15
