"""Exact exchange of random orbitals: against a plain sum, finite differences, and the mesh without symmetry."""

from dataclasses import replace

import numpy as np
import pytest

from ase_adaptive.basis import pair_transforms
from ase_adaptive.basis.atomic_fields import Sites
from ase_adaptive.crystal.kpoints import Mesh
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import no_symmetry
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.exchange import pairing
from ase_adaptive.exchange.definition import Exchange
from ase_adaptive.exchange.interaction import Interaction
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.density_matrices import DensityMatrices
from ase_adaptive.terms.exact_exchange import ExactExchange
from ase_adaptive.terms.one_centre_exchange import OneCentreExchange
from tests.builders import SKEWED, basis_for, grid_for, needs_compiler, pseudos, random_array, random_bands, strained

ECUT = 2.0
POSITIONS = np.array([[0.1, 0.2, 0.3], [0.6, 0.55, 0.35], [0.2, 0.6, 0.8]])
# Γ is real, and time reversal gives the third point from the second.
TIME_REVERSAL = np.array([np.eye(3), -np.eye(3)], int)
MESH = Mesh((3, 1, 1), (0.0, 0.0, 0.0))
CASES = {
    "screened": (1, 0.11, "extrapolated", {"Si": "gth"}),
    "spin, truncated": (2, 0.0, "wigner-seitz", {"Si": "gth"}),
    "PAW beside norm-conserving": (1, 0.0, "gygi-baldereschi", {"O": "gpaw", "Si": "gth", "H": "gpaw"}),
}


class System:
    def __init__(self, case, count=5, team=None):
        spins, omega, singularity, sources = CASES[case]
        self.exchange = Exchange(0.25, omega, MESH.size, 4 * ECUT, singularity)
        self.pseudos = pseudos(*sources, source=sources)
        basis = basis_for(grid_for(SKEWED, ECUT), ECUT, MESH.reduced(TIME_REVERSAL), spins, team=team)
        self.bands = random_bands(np.random.default_rng(0), basis, count)
        # As cold smearing and the top of a metal's bands give them.
        self.bands.occupations.fractions[..., -2:] = 0.004, -0.03

    def term(self, bands=None, moved=0.0):
        basis = (bands or self.bands).basis
        structure = Structure(basis.grid.cell, POSITIONS[: len(self.pseudos)] + moved, self.pseudos)
        return ExactExchange(structure, no_symmetry(structure), basis, self.exchange)

    def exchanged(self, single=False):
        term = self.term()
        return term.on_own_orbitals(self.bands, term.pair_basis(single))

    @property
    def electrons(self):
        nothing = Fields(np.zeros((1, 1), complex))
        return Electrons(self.bands, nothing, nothing)


@pytest.fixture(scope="module", params=CASES)
def system(request):
    return System(request.param)


def slope(function, step):
    return (function(step) - function(-step)) / (2 * step)


def test_the_energy_is_the_plain_sum_over_pairs_of_plane_waves():
    system = System("spin, truncated", count=3)
    bands, interaction, energy = system.bands, Interaction(SKEWED, system.exchange), 0.0
    for spin in range(2):
        known = [
            (
                sphere.miller + sphere.k,
                sphere.to_plane_waves(bands.orbitals[spin, k]),
                bands.occupations.fractions[spin, k],
            )
            for k, sphere in enumerate(bands.basis.spheres)
        ]
        known += [(-waves, rows.conj(), fractions) for waves, rows, fractions in known if (waves % 1).any()]
        assert len(known) == 3
        for (waves, rows, f), (other_waves, other_rows, g) in ((a, b) for a in known for b in known):
            q = waves[0] - other_waves[0]
            differences = np.rint(waves[:, None] - other_waves - q).reshape(-1, 3)
            miller, which = np.unique(differences, axis=0, return_inverse=True)
            densities = np.zeros((len(miller), len(f), len(g)), complex)
            np.add.at(densities, which, np.einsum("na,mb->abnm", rows, other_rows.conj()).reshape(-1, len(f), len(g)))
            energy -= 0.25 / 2 / 9 * interaction.at(q, miller) @ (abs(densities) ** 2 @ g @ f)
    assert system.term().orbital_energy(bands) == pytest.approx(energy, rel=1e-12)


def test_the_operator_is_the_derivative_by_the_orbitals(system):
    bands, term = system.bands, system.term()
    changes = random_bands(np.random.default_rng(1), bands.basis, bands.count).orbitals
    exchanged = system.exchanged()
    analytic = sum(2 * bands.weights[b] @ np.vecdot(changes[b], exchanged[b]).real for b in changes)

    def energy(step):
        return term.orbital_energy(replace(bands, orbitals={b: bands.orbitals[b] + step * changes[b] for b in changes}))

    assert analytic == pytest.approx(slope(energy, 1e-5), rel=1e-7) and abs(analytic) > 1e-3
    plain = term.apply(term.pairing(bands, term.pair_basis(single=False)), bands.basis, bands.orbitals)
    assert all(abs(plain[block] - exchanged[block]).max() < 1e-12 for block in plain)


def test_forces_are_the_derivative_by_the_positions():
    system = System("PAW beside norm-conserving")
    direction = random_array(np.random.default_rng(2), (3, 3))
    numeric = slope(
        lambda h: system.term(moved=h * direction @ np.linalg.inv(SKEWED)).orbital_energy(system.bands), 1e-5
    )
    assert -np.vdot(system.term().forces(system.electrons), direction) == pytest.approx(numeric, rel=1e-7)
    assert abs(numeric) > 1e-4


def test_stress_is_the_derivative_by_the_strain(system):
    strain = random_array(np.random.default_rng(3), (3, 3))
    strain = (strain + strain.T) / 4

    def energy(step):
        basis = strained(system.bands.basis, step * strain)
        vars(basis)["whole_spheres"] = basis.spheres
        bands = replace(system.bands, basis=basis)
        return system.term(bands).orbital_energy(bands)

    analytic = np.vdot(system.term().stress(system.electrons), strain) * system.bands.basis.grid.volume
    assert analytic == pytest.approx(slope(energy, 2e-6), rel=1e-7) and abs(analytic) > 1e-3


@needs_compiler
@pytest.mark.parametrize("case", ["screened", "PAW beside norm-conserving"])
def test_compiled_kernels_threads_and_little_memory_change_nothing(case, monkeypatch):
    plain, team = System(case, count=19), Team()
    expected = plain.exchanged()
    energy = sum(plain.bands.weights[b] @ np.vecdot(plain.bands.orbitals[b], expected[b]).real for b in expected) / 2
    monkeypatch.setattr(pair_transforms, "WORTH_COMPILING", 0)
    monkeypatch.setattr(pairing, "SOURCE_BYTES", 1e5)
    system = System(case, count=19, team=team)
    with team.working(3):
        exchanged = system.exchanged(single=True)
        assert system.term().orbital_energy(replace(system.bands, single=True)) == pytest.approx(energy, rel=1e-6)
    assert all(abs(exchanged[b] - expected[b]).max() < 1e-5 * abs(expected[b]).max() for b in expected)


@pytest.mark.parametrize("spins", [1, 2])
def test_the_spheres_potential_and_kernel_are_derivatives(spins):
    structure = Structure(SKEWED, POSITIONS[:2], pseudos("O", "H", source="gpaw"))
    matrices = DensityMatrices(Sites(grid_for(SKEWED, ECUT), structure), no_symmetry(structure), Team())
    term = OneCentreExchange(matrices, Exchange(0.25, 0.0, (1, 1, 1), 40.0, "wigner-seitz"))
    values, change = random_array(np.random.default_rng(4), (2, spins, matrices.size))

    def fields(entries):
        return Fields(np.zeros((spins, 1), complex), {matrices.name: entries})

    def potential(step):
        return term.evaluate(fields(values + step * change)).others[matrices.name]

    numeric = slope(lambda step: term.evaluate(fields(values + step * change)).energy, 0.1)
    assert np.vdot(potential(0), change) == pytest.approx(numeric, rel=1e-10) and abs(numeric) > 1e-3
    assert term.kernel(fields(values), fields(change)).others[matrices.name] == pytest.approx(slope(potential, 0.1))
