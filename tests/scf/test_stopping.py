"""The default ``convergence`` keeps its word, against far tighter runs in double precision."""

from typing import Any

import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc100, molecule
from ase.optimize import BFGS

from ase_adaptive.scf.stopping import ErrorGauge, Errors
from tests.calculations import WHOLE_CALCULATIONS, calculator, silicon
from tests.comparisons import TIGHT, distorted, gamma_centred
from tests.scf.systems import model_and_state

pytestmark = WHOLE_CALCULATIONS


def covered_slab() -> Atoms:
    atoms = fcc100("Al", (1, 1, 3))
    add_adsorbate(atoms, "H", 1.0, (0.9, 0.3))
    atoms.center(vacuum=4, axis=2)
    return atoms


def assert_keeps_its_word(atoms: Atoms, **keywords: Any) -> Atoms:
    """Returns the tight run."""
    loose, tight = atoms.copy(), atoms.copy()
    loose.calc, tight.calc = calculator(**keywords), calculator(convergence=TIGHT, precision="double", **keywords)
    error = (loose.get_potential_energy(True) - tight.get_potential_energy(True)) / len(atoms)
    assert abs(error) < 1e-6 and loose.calc.scf_history[-1].estimated_error < 1e-6
    assert loose.get_forces() == pytest.approx(tight.get_forces(), abs=1e-3)
    assert loose.get_stress() == pytest.approx(tight.get_stress(), abs=1e-4)
    assert len(loose.calc.scf_history) < len(tight.calc.scf_history)
    return tight


def test_magnet() -> None:
    atoms = distorted(bulk("Fe", cubic=True))
    tight = assert_keeps_its_word(atoms, pseudopotentials="GTH-PADE-q8", ecut=450, kpts=(2, 2, 1))
    assert abs(tight.get_magnetic_moments()).max() > 1 and abs(tight.get_forces()).max() > 0.05


@pytest.mark.parametrize("damping", ["adaptive", "paper"])
def test_slab(damping: str) -> None:
    tight = assert_keeps_its_word(covered_slab(), xc="PBE", ecut=100, kpts=(2, 2, 1), damping=damping)
    assert abs(tight.get_forces()).max() > 0.05


@pytest.mark.parametrize(("a", "is_magnet"), [(3.58, False), (3.65, True)])
@pytest.mark.parametrize("start", [0.1, 1.0])
def test_near_a_magnetic_instability(a: float, is_magnet: bool, start: float) -> None:
    """1% to either side of it. The moment costs next to no energy, so a small residual hides a large error."""
    atoms = bulk("H", "bcc", a, cubic=True)
    atoms.set_initial_magnetic_moments([start, start])
    tight = assert_keeps_its_word(atoms, ecut=100, kpts=gamma_centred(3, 3, 3), smearing=("fermi-dirac", 0.5))
    assert (abs(tight.get_magnetic_moment()) > 0.05) == is_magnet


def test_hard_atoms_over_a_relaxation() -> None:
    """Their forces feel the eigensolver's error several times as much as silicon's do."""
    atoms = molecule("H2O", vacuum=2.0, pbc=True)
    atoms.rattle(0.05, seed=1)
    keywords = {"ecut": 700, "kpts": (1, 1, 1)}
    atoms.calc, tight = calculator(**keywords), calculator(convergence=TIGHT, **keywords)
    for _ in BFGS(atoms, logfile=None).irun(steps=6):
        assert atoms.get_forces() == pytest.approx(tight.get_forces(atoms.copy()), abs=1e-3)


def test_tightest_bound_sets_the_goal_and_forces_that_vanish_by_symmetry_set_none() -> None:
    models = (model_and_state(silicon(shift, kpts=gamma_centred(2, 2, 2), ecut=80))[0] for shift in (0, 0.05))
    perfect, displaced = (ErrorGauge(model.structure, model.symmetry) for model in models)
    for bounds in Errors(1e-9, 1, 1), Errors(1, 1e-4, 1), Errors(1, 1, 1e-7):
        goal = displaced.goal(bounds)
        assert displaced.errors(0, 0.99 * goal).within(bounds)
        assert not displaced.errors(0, 1.01 * goal).within(bounds)
    assert perfect.errors(1e-6, 1e-6).forces == 0 < displaced.errors(1e-6, 0).forces
    assert perfect.goal(Errors(1, 1e-12, 1)) == perfect.goal(Errors(1, 1, 1))
