"""The recipes of docs/development.md, followed for two toy terms that depend on the kinetic energy T.

Nothing is patched but the list of optional terms, so these tests fail if a new term needs a change anywhere else.
"""

import numpy as np
import pytest
from ase.units import Hartree

from ase_adaptive import AdaptiveDFT
from ase_adaptive.electrons.hamiltonian import Diagonal
from ase_adaptive.planning import assembly
from ase_adaptive.terms.base import Contribution, Term, sum_over_blocks
from ase_adaptive.terms.kinetic import Kinetic
from tests.calculations import TIGHT, WHOLE_CALCULATIONS, hydrogen

pytestmark = WHOLE_CALCULATIONS
STRENGTH = 0.2  # 1 / Hartree


def kinetic_energies(bands):
    """One for each spin."""
    spins = bands.basis.spin.channels

    def of_block(block, sphere, orbitals, weights, team):
        return np.eye(spins)[block.spin] * (weights @ abs(orbitals) ** 2 @ sphere.q2 / 2)

    return sum_over_blocks(bands, (spins,), of_block)


def kinetic_stress(electrons):
    return Kinetic(electrons.bands.basis.ecut).stress(electrons)


class Linear(Term):
    """E = λ T. Its operator is fixed, so it needs nothing of the mixed vector."""

    name = "linear toy"

    def __init__(self, factor):
        self.factor = factor

    def operator(self, potential):
        return lambda spin, sphere, team: [Diagonal(self.factor * sphere.q2 / 2)]

    def orbital_energy(self, bands):
        return self.factor * kinetic_energies(bands).sum()

    def stress(self, electrons):
        return self.factor * kinetic_stress(electrons)


class KineticEnergies:
    """T of each spin, as a component of the mixed vector."""

    name, size = "toy", 1

    def of_bands(self, bands):
        return kinetic_energies(bands)[:, None]

    def of_free_atoms(self, moments, spins):
        return np.full((spins, 1), 0.3 * len(moments) / spins)

    def symmetrised(self, values):
        return values

    def model_screening(self, potential):
        return 0.5 * potential

    def model_kernel(self, change):
        return np.full_like(change, STRENGTH * change.sum())


class Quadratic(Term):
    """E = g T² / 2. Its operator, g T q² / 2, depends on the electrons, so T must become self-consistent."""

    name = "quadratic toy"
    components = (KineticEnergies(),)

    def evaluate(self, density):
        energies = density.others["toy"]
        total = energies.sum()
        return Contribution(STRENGTH * total**2 / 2, others={"toy": np.full_like(energies, STRENGTH * total)})

    def kernel(self, density, change):
        return Contribution(others={"toy": self.components[0].model_kernel(change.others["toy"])})

    def operator(self, potential):
        return lambda spin, sphere, team: [Diagonal(potential.others["toy"][spin, 0] * sphere.q2 / 2)]

    def stress(self, electrons):
        return STRENGTH * electrons.density.others["toy"].sum() * kinetic_stress(electrons)


@pytest.fixture
def calculated(monkeypatch):
    def with_term(term, **keywords):
        monkeypatch.setattr(assembly, "_extra_terms", lambda *_: [term])
        atoms = hydrogen(moments=(0.3, 0.2), **{"fixmagmom": 0.5, "convergence": TIGHT} | keywords)
        atoms.get_stress()
        return atoms

    return with_term


def free_energy(atoms):
    return atoms.get_potential_energy(force_consistent=True) / Hartree


def kinetic_energy(atoms):
    return kinetic_energies(atoms.calc._solved.state.bands).sum()


def test_a_fixed_operator_obeys_the_hellmann_feynman_theorem(calculated):
    below, above = (free_energy(calculated(Linear(0.3 + step))) for step in (-1e-3, 1e-3))
    kinetic = kinetic_energy(calculated(Linear(0.3)))
    assert (above - below) / 2e-3 == pytest.approx(kinetic, abs=1e-5)
    assert kinetic < 0.95 * kinetic_energy(calculated(Linear(0.0)))


@pytest.mark.parametrize("scheme", [{}, {"damping": "paper"}], ids=str)
def test_a_component_becomes_self_consistent(calculated, scheme):
    """At the solution, the Hamiltonian is that of the linear term with λ = g T."""
    quadratic = calculated(Quadratic(), **scheme)
    kinetic = kinetic_energy(quadratic)
    linear = calculated(Linear(STRENGTH * kinetic))
    assert free_energy(quadratic) == pytest.approx(free_energy(linear) - STRENGTH * kinetic**2 / 2, abs=1e-9)
    assert quadratic.get_forces() == pytest.approx(linear.get_forces(), abs=2e-5)
    assert quadratic.get_stress() == pytest.approx(linear.get_stress(), abs=2e-6)
    # The last step's energy is summed term by term; the others come from the eigenvalues.
    assert quadratic.calc.scf_history[-2].free_energy / Hartree == pytest.approx(free_energy(quadratic), abs=1e-5)


def test_a_component_is_saved_and_helps_the_next_geometry(calculated, tmp_path):
    atoms = calculated(Quadratic(), convergence=None)
    atoms.calc.write(tmp_path / "restart.npz")
    read = AdaptiveDFT(restart=tmp_path / "restart.npz", txt=None, threads=1).get_atoms()
    saved, restored = (each.calc._solved.state.electrons.density.others["toy"] for each in (atoms, read))
    assert np.array_equal(restored, saved)
    read.positions[1, 2] += 1e-3
    read.get_forces()
    assert read.calc.scf_history[0].residual < 0.1 * atoms.calc.scf_history[0].residual
