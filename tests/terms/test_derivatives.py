"""Every term's operator, potential, kernel, forces and stress, against finite differences of its own energy."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytest

from ase_adaptive.basis.atomic_fields import Sites
from ase_adaptive.basis.basis import Basis
from ase_adaptive.crystal.kpoints import listed
from ase_adaptive.crystal.magnetic_group import MagneticOrder
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import no_symmetry
from ase_adaptive.electrons.bands import Bands, Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.occupations import Filling
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.base import Pseudopotential, projection_shells
from ase_adaptive.terms.base import Contribution
from ase_adaptive.terms.dipole_layer import DipoleLayer
from ase_adaptive.terms.hubbard import Hubbard
from ase_adaptive.terms.isolation import Isolation
from ase_adaptive.terms.occupation_matrices import HubbardSite
from ase_adaptive.xc import get_functional
from tests.builders import (
    MAGNETIC_SPIN_ORBIT,
    SKEWED,
    SPIN_ORBIT,
    basis_for,
    grid_for,
    pseudos,
    random_array,
    random_bands,
    strained,
)
from tests.relativistic_upf import write_relativistic_upf

ECUT = 5.0
WALL = 1.0
# A complex sphere, and two that time reversal makes real.
KPOINTS = np.array([[0.21, -0.13, 0.37], [0.0, 0.0, 0.0], [0.5, 0.0, -0.5]])
# Si* has a model core, and spin-orbit coupling for the spinors. Barium has f projectors, and cerium an f shell.
CASES = {
    "LDA, core first": ("LDA", 1, ["Si*", "Ba"], {0: "3p"}),
    "LDA, spin, no core": ("LDA", 2, ["Ce", "H"], {0: "4f"}),
    "GGA, core interleaved": ("PBE", 1, ["Si*", "O", "Si*", "O"], {1: "2p", 2: "3s"}),
    "GGA, spin, core last": ("PBE", 2, ["Ni", "O", "Si*"], {0: "3d", 1: "2p"}),
    "meta-GGA, spin, core first": ("r2SCAN", 2, ["Si*", "O"], {1: "2p"}),
    "GGA, magnetic spinors": ("PBE", MAGNETIC_SPIN_ORBIT, ["O", "Si*"], {1: "3p"}),
    "LDA, spinors with time reversal": ("LDA", SPIN_ORBIT, ["Si*", "H"], {0: "3p"}),
}
DENSITY_TERMS = {"Hartree", "exchange-correlation", "dipole correction", "isolation", "Hubbard U"}
ALL_TERMS = DENSITY_TERMS | {"kinetic", "nonlocal pseudopotential", "local pseudopotential", "Ewald"}


@dataclass(frozen=True)
class System:
    xc: str
    pseudos: tuple[Pseudopotential, ...]
    hubbard: list[HubbardSite]
    positions: Real
    bands: Bands

    def model(self) -> Model:
        basis = self.bands.basis
        sites = Sites(basis.grid, Structure(basis.grid.cell, self.positions, self.pseudos))
        corrections = [DipoleLayer(sites, 1, 0.83), Isolation(sites, np.array([0.9, 0.83, 0.05]))]
        order = MagneticOrder(np.ones(self.positions.shape), spin_orbit=True) if basis.spin.has_spinors else None
        symmetry, functional = no_symmetry(sites.structure, order), get_functional(self.xc)
        return Model(
            sites,
            symmetry,
            basis,
            Filling(1.0, None),
            functional,
            WALL,
            [*corrections, Hubbard(sites.structure, symmetry, self.hubbard, basis.spin)],
        )

    def energies(self) -> Real:
        model = self.model()
        density = model.density(self.bands)
        return np.array([term.evaluate(density).energy + term.orbital_energy(self.bands) for term in model.terms])

    def in_basis(self, basis: Basis) -> "System":
        return replace(self, bands=replace(self.bands, basis=basis))


@pytest.fixture(scope="module")
def silicon_with_core(tmp_path_factory: pytest.TempPathFactory) -> Pseudopotential:
    path = write_relativistic_upf(tmp_path_factory.mktemp("upf") / "Si.upf", ("Si", "GTH-PBE-q4"), core=True)
    return pseudos("Si", source=path)[0]


@pytest.fixture(scope="module", params=CASES)
def system(request: pytest.FixtureRequest, silicon_with_core: Pseudopotential) -> System:
    xc, spins, symbols, shells = CASES[request.param]
    generator = np.random.default_rng(len(request.param))
    species = {symbol: silicon_with_core if symbol == "Si*" else pseudos(symbol)[0] for symbol in symbols}
    chosen = tuple(species[symbol] for symbol in symbols)
    hubbard = [
        HubbardSite(atom, [shell.label.lower() for shell in projection_shells(chosen[atom])].index(label), 0.3 + atom)
        for atom, label in shells.items()
    ]
    corners = np.array([[0.1, 0.2, 0.3], [0.6, 0.55, 0.35], [0.2, 0.6, 0.8], [0.65, 0.1, 0.75]])[: len(symbols)]
    basis = basis_for(grid_for(SKEWED, ECUT), ECUT, listed(KPOINTS), spins)
    positions = corners + generator.uniform(-0.04, 0.04, corners.shape)
    return System(xc, chosen, hubbard, positions, random_bands(generator, basis, 5))


def slope(function: Callable[[float], Real], step: float = 2e-4) -> Real:
    """To fourth order in the step."""
    return (8 * (function(step) - function(-step)) - (function(2 * step) - function(-2 * step))) / (12 * step)


def compare(model: Model, analytic: list[float], numeric: Real, nonzero: set[str]) -> None:
    names = [term.name for term in model.terms]
    assert set(names) == ALL_TERMS
    assert dict(zip(names, analytic, strict=True)) == pytest.approx(
        dict(zip(names, numeric, strict=True)), rel=1e-7, abs=2e-9
    )
    assert {name for name, value in zip(names, analytic, strict=True) if abs(value) > 1e-5} == nonzero


def flat(part: Contribution, like: Fields) -> Real:
    others = {name: np.zeros_like(values) + part.others.get(name, 0) for name, values in like.others.items()}
    return Fields(np.zeros_like(like.smooth) + part.potential, others).flat()


def put_charge(model: Model, density: Fields, channel: int, charge: float) -> None:
    means = density.smooth[model.basis.spin.rows_of(channel), 0]
    means += (charge / np.sqrt(model.structure.volume) - means.sum()) / len(means)


def density_and_change(system: System, model: Model) -> tuple[Real, Real]:
    density = model.density(system.bands).flat()
    return density, model.density(random_bands(np.random.default_rng(1), model.basis, 4)).flat() - density


def test_hamiltonian_is_the_derivative_by_the_orbitals(system: System) -> None:
    model, bands = system.model(), system.bands
    changes = random_bands(np.random.default_rng(3), model.basis, bands.count).orbitals
    solver, analytic = model.solver(model.potential(model.density(bands))), 0.0
    for block, rows in bands.orbitals.items():
        images = np.empty_like(rows)
        solver.hamiltonian(block, model.basis.team).apply(rows, images)
        analytic += 2 * bands.weights[block] @ np.vecdot(changes[block], images).real

    def energy(step: float) -> float:
        moved = replace(bands, orbitals={block: rows + step * changes[block] for block, rows in bands.orbitals.items()})
        # The model takes the charge from the occupations, so put back that of these unnormalised orbitals.
        density = model.density(moved)
        for spin in range(model.basis.spin.channels):
            blocks = [block for block in bands.orbitals if block.spin == spin]
            charge = sum(bands.weights[b] @ np.linalg.norm(moved.orbitals[b], axis=1) ** 2 for b in blocks)
            put_charge(model, density, spin, charge)
        return sum(term.evaluate(density).energy + term.orbital_energy(moved) for term in model.terms)

    assert analytic == pytest.approx(slope(energy), rel=1e-8)
    assert abs(analytic) > 1e-2


def test_potential_is_the_derivative_by_the_density(system: System) -> None:
    model = system.model()
    density, change = density_and_change(system, model)
    fields = model.layout.split(density)

    def energies(step: float) -> Real:
        moved = model.layout.split(density + step * change)
        return np.array([term.evaluate(moved).energy for term in model.terms])

    analytic = [flat(term.evaluate(fields), fields) @ change for term in model.terms]
    compare(model, analytic, slope(energies), DENSITY_TERMS | {"local pseudopotential"})


def test_kernel_is_the_derivative_of_the_potential(system: System) -> None:
    model = system.model()
    density, change = density_and_change(system, model)
    fields, delta = model.layout.split(density), model.layout.split(change)

    def potentials(step: float) -> Real:
        moved = model.layout.split(density + step * change)
        return np.array([flat(term.evaluate(moved), fields) for term in model.terms])

    for term, numeric in zip(model.terms, slope(potentials), strict=True):
        analytic = flat(term.kernel(fields, delta), fields)
        assert abs(analytic - numeric).max() < 1e-9 + 1e-7 * abs(numeric).max(), term.name
        assert (abs(analytic).max() > 1e-5) == (term.name in DENSITY_TERMS), term.name


def test_forces_are_the_derivative_by_each_atom(system: System) -> None:
    model = system.model()
    electrons = Electrons(system.bands, model.density(system.bands), None)
    forces = [np.zeros(system.positions.shape) + term.forces(electrons) for term in model.terms]
    for atom, pseudo in enumerate(system.pseudos):
        direction = np.zeros(system.positions.shape)
        direction[atom] = random_array(np.random.default_rng(10 + atom), (3,))
        reduced = direction @ np.linalg.inv(SKEWED)
        numeric = slope(lambda step, d=reduced: replace(system, positions=system.positions + step * d).energies())
        silent = {"kinetic", "Hartree"}
        silent |= {"exchange-correlation"} if pseudo.core is None else set()
        silent |= set() if pseudo.channels else {"nonlocal pseudopotential"}
        compare(model, [-np.vdot(force, direction) for force in forces], numeric, ALL_TERMS - silent)


@pytest.mark.parametrize("seed", [3, 4])
def test_stress_is_the_derivative_by_the_strain(system: System, seed: int) -> None:
    model = system.model()
    electrons = Electrons(system.bands, model.density(system.bands), None)
    strain = random_array(np.random.default_rng(seed), (3, 3))
    strain = (strain + strain.T) / 4
    numeric = slope(lambda step: system.in_basis(strained(model.basis, step * strain)).energies(), 2e-5)
    analytic = [np.sum(term.stress(electrons) * strain) * model.structure.volume for term in model.terms]
    compare(model, analytic, numeric, ALL_TERMS)


def test_cases_cover_f_projectors_and_the_wall() -> None:
    assert 3 in {channel.l for channel in pseudos("Ba")[0].channels}
    for sphere in basis_for(grid_for(SKEWED, ECUT), ECUT, listed(KPOINTS)).spheres:
        assert (sphere.q2 / 2 > ECUT - WALL).sum() > 10
