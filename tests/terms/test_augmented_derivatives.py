"""Finite differences with ultrasoft and PAW atoms.

Their charge moves with them and enters every term, so forces and stress are those of all terms together: the
derivatives of E − Σ f ε ⟨ψ|S|ψ⟩ at fixed orbitals, for any ε.
"""

from dataclasses import replace

import numpy as np
import pytest

from ase_adaptive.crystal.kpoints import listed
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.pseudo.base import projection_shells
from ase_adaptive.terms.occupation_matrices import HubbardSite
from tests.builders import (
    MAGNETIC_SPIN_ORBIT,
    SKEWED,
    basis_for,
    grid_for,
    normalised,
    pseudos,
    random_array,
    random_bands,
    strained,
)
from tests.terms.test_derivatives import DENSITY_TERMS, ECUT, KPOINTS, System, flat, put_charge, slope

# Exchange and correlation see the augmentation charge of "upf" and "ultrasoft", but not that of "gpaw".
CASES = {
    "gpaw, LDA": ("LDA", 1, ["O gpaw", "Al gpaw", "O gpaw"], {0: "2p"}),
    "gpaw, spin, f projectors": ("PBE", 2, ["Ce gpaw", "H gpaw"], {0: "4f"}),
    "PAW in UPF, spin": ("PBE", 2, ["O upf", "Al upf"], {0: "2p"}),
    "ultrasoft": ("PBE", 1, ["Al ultrasoft", "O ultrasoft"], {1: "2p"}),
    "all kinds, spin": ("PBE", 2, ["Si gth", "O upf", "Al gpaw", "H ultrasoft"], {0: "3p", 1: "2p"}),
    "gpaw, meta-GGA": ("r2SCAN", 1, ["Al gpaw", "H gpaw"], {0: "3p"}),
    "gpaw and GTH, meta-GGA, spin": ("r2SCAN", 2, ["Si gth", "O gpaw"], {1: "2p"}),
    "all kinds, magnetic spinors": ("PBE", MAGNETIC_SPIN_ORBIT, ["O upf", "Al gpaw", "H ultrasoft"], {1: "3p"}),
}


@pytest.fixture(scope="module", params=CASES)
def system(request, augmented_source):
    xc, spins, names, shells = CASES[request.param]
    generator = np.random.default_rng(len(request.param))
    chosen = tuple(pseudos(name.split()[0], source=augmented_source(name))[0] for name in names)
    hubbard = [
        HubbardSite(atom, [shell.label for shell in projection_shells(chosen[atom])].index(label), 0.3 + atom)
        for atom, label in shells.items()
    ]
    corners = np.array([[0.1, 0.2, 0.3], [0.6, 0.55, 0.35], [0.2, 0.6, 0.8], [0.65, 0.1, 0.75]])[: len(names)]
    bands = random_bands(generator, basis_for(grid_for(SKEWED, ECUT), ECUT, listed(KPOINTS[:2]), spins), 5)
    bands = replace(bands, eigenvalues=generator.uniform(-1, 1, bands.eigenvalues.shape))
    system = System(xc, chosen, hubbard, corners + generator.uniform(-0.04, 0.04, corners.shape), bands)
    return replace(system, bands=normalised(bands, system.model().overlap))


def lagrangian(model, bands):
    """The model takes the charge from the occupations, so that of these unnormalised orbitals is put back."""
    density, norms = model.density(bands), np.zeros(bands.weights.shape)
    for block, rows in bands.orbitals.items():
        norms[block] = model.overlap.gram(model.basis.spheres[block.k], rows, model.basis.team).diagonal().real
    for channel, charge in enumerate((bands.weights * norms).sum(axis=(1, 2))):
        put_charge(model, density, channel, charge)
    energy = sum(term.evaluate(density).energy + term.orbital_energy(bands) for term in model.terms)
    return energy - np.sum(bands.weights * bands.eigenvalues * norms)


def electrons_of(model, bands):
    density = model.density(bands)
    return Electrons(bands, density, model.layout.split(model.potential(density)))


def density_and_change(system, model):
    """Towards another density, so that its xc is as smooth as that of this one."""
    other = normalised(random_bands(np.random.default_rng(1), model.basis, 4), model.overlap)
    density = model.density(system.bands).flat()
    return density, model.density(other).flat() - density


def test_the_charge_of_the_spheres_is_that_of_the_overlap(system):
    model, bands = system.model(), system.bands
    plain = sum(bands.weights[block] @ np.linalg.norm(rows, axis=1) ** 2 for block, rows in bands.orbitals.items())
    added = model.basis.grid.total(model.matrices.charge(model.matrices.of_bands(bands)).sum(axis=0))
    assert plain + added == pytest.approx(bands.weights.sum(), abs=1e-11) and abs(added) > 1e-3


def test_h_and_s_are_the_derivative_by_the_orbitals(system):
    model, bands = system.model(), system.bands
    changes, team = random_bands(np.random.default_rng(2), model.basis, bands.count).orbitals, model.basis.team
    solver, analytic = model.solver(model.potential(model.density(bands))), 0.0
    for block, rows in bands.orbitals.items():
        images = np.empty_like(rows)
        solver.hamiltonian(block, team).apply(rows, images)
        images -= bands.eigenvalues[block][:, None] * model.overlap.apply(model.basis.spheres[block.k], rows, team)
        analytic += 2 * bands.weights[block] @ np.vecdot(changes[block], images).real

    def moved(step):
        return replace(bands, orbitals={block: rows + step * changes[block] for block, rows in bands.orbitals.items()})

    assert analytic == pytest.approx(slope(lambda step: lagrangian(model, moved(step))), rel=1e-7)
    assert abs(analytic) > 1e-2


def test_potential_and_kernel_are_the_derivatives_by_the_density(system):
    model = system.model()
    density, change = density_and_change(system, model)
    fields, delta = model.layout.split(density), model.layout.split(change)
    has_waves = any(pseudo.augmentation and pseudo.augmentation.waves for pseudo in system.pseudos)
    curved = DENSITY_TERMS | ({"augmentation spheres"} if has_waves else set())
    width = 4e-5 if model.xc.components else 2e-4  # a meta-GGA is made of pieces in α
    for term in model.terms:

        def energy_and_potential(step, term=term):
            part = term.evaluate(model.layout.split(density + step * change))
            return np.append(part.energy, flat(part, fields))

        (first, *second), kernel = slope(energy_and_potential, width), flat(term.kernel(fields, delta), fields)
        assert flat(term.evaluate(fields), fields) @ change == pytest.approx(first, rel=1e-7, abs=2e-9), term.name
        assert abs(kernel - second).max() < 1e-9 + 1e-7 * np.abs(second).max(), term.name
        assert (abs(first) > 1e-5) == (term.name in DENSITY_TERMS | {"augmentation spheres", "local pseudopotential"})
        assert (abs(kernel).max() > 1e-5) == (term.name in curved), term.name


def test_forces_are_the_derivative_by_each_atom(system):
    model = system.model()
    electrons = electrons_of(model, system.bands)
    forces = sum(term.forces(electrons) for term in model.terms)
    for atom in range(len(forces)):
        direction = np.zeros(forces.shape)
        direction[atom] = random_array(np.random.default_rng(10 + atom), (3,))

        def energy(step, reduced=direction @ np.linalg.inv(SKEWED)):  # noqa: B008
            return lagrangian(replace(system, positions=system.positions + step * reduced).model(), system.bands)

        assert -np.vdot(forces, direction) == pytest.approx(slope(energy), rel=1e-7, abs=1e-8)


def test_stress_is_the_derivative_by_the_strain(system):
    model = system.model()
    electrons, strain = electrons_of(model, system.bands), random_array(np.random.default_rng(3), (3, 3))
    strain = (strain + strain.T) / 4

    def energy(step):
        moved = system.in_basis(strained(model.basis, step * strain))
        return lagrangian(moved.model(), moved.bands)

    analytic = sum(np.sum(term.stress(electrons) * strain) for term in model.terms) * model.structure.volume
    assert analytic == pytest.approx(slope(energy, 2e-5), rel=1e-7, abs=1e-7)


def test_cases_cover_f_projectors():
    assert 3 in pseudos("Ce", source="gpaw")[0].augmentation.degrees
