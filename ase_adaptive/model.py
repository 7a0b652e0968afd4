"""The Kohn-Sham problem at one geometry: a potential goes in; a density, an energy and a new potential come out."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np

from ase_adaptive.basis.atomic_fields import AtomicField, Sites
from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.basis.stars import Stars
from ase_adaptive.basis.tau_potential import TauPotential
from ase_adaptive.basis.transforms import LocalPotential
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.electrons.bands import Bands, Electrons
from ase_adaptive.electrons.density import weighted_density
from ase_adaptive.electrons.fields import Fields, Layout
from ase_adaptive.electrons.hamiltonian import Hamiltonian
from ase_adaptive.electrons.occupations import Filling
from ase_adaptive.electrons.solver import BandSolver, Guess
from ase_adaptive.numerics.arrays import Array, Complex, Real
from ase_adaptive.numerics.linalg import combine, newton_schulz_step, widened
from ase_adaptive.numerics.pauli import by_axis, density_rows, magnetic_field, magnetisation
from ase_adaptive.runtime.ranks import Ranks
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.augmentation import AugmentationSpheres
from ase_adaptive.terms.base import Contribution, Term
from ase_adaptive.terms.density_matrices import DensityMatrices
from ase_adaptive.terms.ewald import Ewald
from ase_adaptive.terms.hartree import Hartree
from ase_adaptive.terms.kinetic import Kinetic
from ase_adaptive.terms.local_pseudo import LocalPseudo
from ase_adaptive.terms.nonlocal_pseudo import NonlocalPseudo
from ase_adaptive.terms.spin_orbit import SpinOrbitInSpheres
from ase_adaptive.terms.tau import KineticEnergyDensity
from ase_adaptive.terms.xc import ExchangeCorrelation
from ase_adaptive.xc import Functional

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

ORBITAL_ENERGY = "kinetic and nonlocal"
SMEARING_ENERGY = "smearing, -TS"


@dataclass(frozen=True, eq=False)
class State:
    """One diagonalisation. Potentials and the density are flat vectors: see ``Layout``."""

    v_in: Real
    v_out: Real
    density: Real
    electrons: Electrons
    energies: dict[str, float]
    rounding_error: float
    eigensolver_error: float  # about how far the energy is above that of exact eigenvectors
    applications: int

    @property
    def energy(self) -> float:
        """The free energy."""
        return sum(self.energies.values())

    @property
    def energy_error(self) -> float:
        return self.rounding_error + self.eigensolver_error

    @property
    def bands(self) -> Bands:
        return self.electrons.bands


@dataclass(frozen=True, eq=False)
class FreeAtoms:
    """Their superposition, as flat vectors."""

    moments: Real
    density: Real
    potential: Real


def single_precision_error(bands: Bands) -> float:
    """A bound on what it adds to the energy: some rounding errors of a few Hartree for each electron."""
    return 5e-7 * float(abs(bands.weights).sum())


def _across_ranks(
    method: Callable[Concatenate["Model", Arguments], Result],
) -> Callable[Concatenate["Model", Arguments], Result]:
    """For a method that all ranks call together. If they outnumber the blocks, they divide its work on fields too."""

    @wraps(method)
    def divided(model: "Model", /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        basis = model.basis
        with basis.team.across(basis.ranks if basis.ranks.size > len(basis.owners) else Ranks()):
            return method(model, *arguments, **keywords)

    return divided


class Model:
    """Knows the terms that the pseudopotentials call for. Any other comes in through ``extra_terms``."""

    def __init__(
        self,
        sites: Sites,
        symmetry: Symmetry,
        basis: Basis,
        filling: Filling,
        functional: Functional,
        ecut_smoothing: float = 0.0,
        extra_terms: Sequence[Term] = (),
    ) -> None:
        self.sites, self.symmetry, self.basis, self.filling = sites, symmetry, basis, filling
        self.matrices = DensityMatrices(sites, symmetry, basis.team)
        self.overlap, self._tau = (
            self.matrices.overlap,
            KineticEnergyDensity(sites, self.stars) if functional.uses_tau else None,
        )
        self.xc = ExchangeCorrelation(sites, functional, basis.team, self.matrices, self._tau)
        self._nonlocal = NonlocalPseudo(self.structure, basis.spin)
        self.terms: list[Term] = [
            Kinetic(basis.ecut, ecut_smoothing),
            self._nonlocal,
            LocalPseudo(sites),
            Hartree(basis.grid),
            self.xc,
            Ewald(sites),
            *([AugmentationSpheres(self.matrices, basis, functional)] if self.matrices.species else []),
            *([SpinOrbitInSpheres(self.overlap)] if self.matrices.species and basis.spin.spin_orbit else []),
            *extra_terms,
        ]
        self.components = [component for term in self.terms for component in term.components]
        self.layout = Layout(basis.spin.densities, len(basis.grid), {part.name: part.size for part in self.components})
        self._free_atoms: FreeAtoms | None = None

    def with_terms(self, terms: Sequence[Term]) -> "Model":
        """They must have the same components. All that has been worked out for the geometry is shared."""
        other = copy(self)
        other.terms, other.stars, other._free_atoms = list(terms), self.stars, None
        return other

    def with_functional(self, functional: Functional) -> "Model":
        """Likewise."""
        xc = ExchangeCorrelation(self.sites, functional, self.basis.team, self.matrices, self._tau)

        def changed(term: Term) -> Term:
            if isinstance(term, AugmentationSpheres):
                return AugmentationSpheres(self.matrices, self.basis, functional)
            return xc if term is self.xc else term

        other = self.with_terms([changed(term) for term in self.terms])
        other.xc = xc
        return other

    @property
    def structure(self) -> Structure:
        return self.sites.structure

    @cached_property
    def stars(self) -> Stars:
        return Stars(self.basis.grid, self.symmetry)

    @_across_ranks
    def evaluate(self, v: Real, near: State | Guess, tolerance: float, double: bool = False) -> State:
        """Diagonalise, from the orbitals of ``near``, until occupied bands have a residual of ``tolerance``."""
        start = near.bands if isinstance(near, State) else near
        v = self.symmetrised(v)  # real orbitals and the reduced mesh rely on it
        potential = self.layout.split(v)
        bands, applications = self._solver(potential, self.basis).occupied_bands(start, tolerance, double)
        density = self.density(bands)
        # Σ f ε − ∫ V ρ needs no further product with the orbitals.
        orbital_energy = float(np.vdot(bands.weights, bands.eigenvalues) - v @ density.flat())
        electrons = Electrons(bands, density, potential)
        return self._state(v, electrons, {ORBITAL_ENERGY: orbital_energy}, applications)

    @_across_ranks
    def at_fixed_density(self, v: Real, density: Real, start: Guess, tolerance: float) -> State:
        """New bands, with the energy of Harris, Phys. Rev. B 31, 1770 (1985). Its error is of second order."""
        potential, fixed = (self.layout.split(self.symmetrised(flat)) for flat in (v, density))
        bands, applications = self._solver(potential, self.basis).occupied_bands(start, tolerance, double=True)
        orbital_energy = float(np.vdot(bands.weights, bands.eigenvalues) - potential.flat() @ fixed.flat())
        return self._state(
            potential.flat(), Electrons(bands, fixed, potential), {ORBITAL_ENERGY: orbital_energy}, applications
        )

    def absolute_moment(self, state: State) -> float:
        """∫ |m|, of the density on the grid."""
        grid, spins = self.basis.grid, magnetisation(state.electrons.density.smooth)
        return float(np.mean(np.sqrt(sum(grid.to_real(field) ** 2 for field in spins))) * grid.volume)

    @_across_ranks
    def in_double_precision(self, state: State) -> State:
        """The energy of the same orbitals, term by term and in double precision. Their own error enters it squared."""

        def orthonormal(item: tuple[Block, tuple[Array, Real]], team: Team) -> tuple[Block, Array]:
            rows, sphere = widened(item[1][0]), self.basis.spheres[item[0].k]
            return item[0], combine(newton_schulz_step(self.overlap.gram(sphere, rows, team)), rows, team)

        electrons = state.electrons
        if state.bands.single:
            orbitals = dict(self.basis.map_blocks(orthonormal, list(state.bands.occupied().items())))
            bands = replace(state.bands, orbitals=orbitals, single=False)
            electrons = replace(electrons, bands=bands, density=self.density(bands))
        energies = {term.name: energy for term in self.terms if (energy := term.orbital_energy(electrons.bands))}
        exact = self._state(state.v_in, electrons, energies, state.applications)
        return replace(exact, electrons=replace(electrons, bands=state.bands))

    def solver(self, v: Real, basis: Basis | None = None) -> BandSolver:
        """For this potential, at the model's k-points or at those of another basis on the same grid."""
        return self._solver(self.layout.split(v), basis or self.basis)

    def _solver(self, potential: Fields, basis: Basis) -> BandSolver:
        grids = (
            (basis.transforms, basis.product_grid, None),
            (basis.coarse_transforms, basis.coarse_grid, self._nonlocal.on_coarse_grid(basis)),
        )

        def exact_and_coarse(spin: int, team: Team) -> list[LocalPotential]:
            field, of_tau = potential.smooth[basis.spin.rows_of(spin)], potential.tau
            return [
                LocalPotential(how, grid, field[:, : len(grid)], team, also)
                if of_tau is None
                else TauPotential(how, grid, field[:, : len(grid)], of_tau[spin, : len(grid)], team, also, bool(coarse))
                for coarse, (how, grid, also) in enumerate(grids)
            ]

        local = basis.team.share(exact_and_coarse, range(basis.spin.channels))
        operators = [term.operator(potential) for term in self.terms]

        def hamiltonian(block: Block, team: Team) -> Hamiltonian:
            sphere, (exact, coarse) = basis.spheres[block.k], local[block.spin]
            parts = [part for operator in operators for part in operator(block.spin, sphere, team)]
            return Hamiltonian(sphere, exact, coarse, parts, np.dtype(sphere.dtype(basis.single)), team)

        return BandSolver(basis, self.structure, self.filling, hamiltonian)

    def density(self, bands: Bands) -> Fields:
        others = {component.name: component.of_bands(bands) for component in self.components}
        augmentation = self.matrices.charge(others[self.matrices.name]) if self.matrices.species else 0.0
        return Fields(weighted_density(bands, bands.weights, self.stars, augmentation), others)

    @_across_ranks
    def weighted_density(self, bands: Bands, weights: Real) -> Complex:
        """The density of the bands with other weights than their occupations."""
        augmentation = self.matrices.charge(self.matrices.of_bands(bands, weights)) if self.matrices.species else 0.0
        return weighted_density(bands, weights, self.stars, augmentation)

    def potential(self, density: Fields) -> Real:
        return self._summed([term.evaluate(density) for term in self.terms])

    @_across_ranks
    def kernel_form(self, state: State, change: Real) -> float:
        """⟨δρ, K δρ⟩, with K the Hartree-xc kernel at the state's density."""
        density, delta = state.electrons.density, self.layout.split(change)
        return float(self._summed([term.kernel(density, delta) for term in self.terms]) @ change)

    def symmetrised(self, flat: Real) -> Real:
        if self.symmetry.is_trivial:
            return flat
        fields = self.layout.split(flat)
        others = {part.name: part.symmetrised(fields.others[part.name]) for part in self.components}
        return Fields(self.stars.symmetrised(fields.smooth), others).flat()

    @cached_property
    def atomic_charge(self) -> AtomicField:
        return AtomicField(self.sites, lambda pseudo: pseudo.atom.density)

    def atomic_spin(self, moments: Real) -> AtomicField:
        return AtomicField(self.sites, lambda pseudo: pseudo.atom.spin_density, moments)

    def atomic_density(self, moments: Real) -> Fields:
        """Free pseudo-atoms, scaled to the number of electrons, with the moments in their open shells."""
        charge = self.atomic_charge.field
        charge = charge * (self.filling.electrons / self.basis.grid.total(charge))
        rows = self.basis.spin.densities
        spins = [self.atomic_spin(along).field for along in by_axis(moments, rows)]
        smooth = density_rows(charge, np.reshape(spins, (rows - 1, len(charge))))
        return Fields(smooth, {part.name: part.of_free_atoms(moments, rows) for part in self.components})

    def atomic_potential(self, moments: Real) -> Real:
        return self.free_atoms(moments).potential.copy()

    def free_atoms(self, moments: Real) -> FreeAtoms:
        """The last are kept, since both the start of an SCF and what is remembered of it refer to them."""
        if self._free_atoms is None or not np.array_equal(self._free_atoms.moments, moments):
            density = self.atomic_density(moments)
            self._free_atoms = FreeAtoms(moments, density.flat(), self.potential(density))
        return self._free_atoms

    @_across_ranks
    def forces(self, state: State, moments: Real) -> Real:
        """With the first-order error from V_out − V_in removed, as far as the density follows the atoms rigidly.

        Chan, Bohnen and Ho, Phys. Rev. B 47, 4771 (1993).
        """
        total = sum(term.forces(state.electrons) for term in self.terms)
        return self.symmetry.average_vectors(total - self._residual_part(state, moments, AtomicField.gradients))

    @_across_ranks
    def stress(self, state: State, moments: Real) -> Real:
        """Corrected like the forces."""
        total = sum(term.stress(state.electrons) for term in self.terms)
        correction = self._residual_part(state, moments, AtomicField.strain_derivative) / self.structure.volume
        return self.symmetry.average_tensor(total + correction)

    def _residual_part(self, state: State, moments: Real, derivative: Callable[[AtomicField, Array], Real]) -> Real:
        def of_atoms(total: AtomicField, spin: Callable[[Real], AtomicField], field: Complex) -> Real:
            pairs = zip(by_axis(moments, len(field)), magnetic_field(field), strict=True)
            return sum((derivative(spin(along), b) for along, b in pairs), derivative(total, field.mean(axis=0)))

        residual = self.layout.split(state.v_out - state.v_in)
        part = of_atoms(self.atomic_charge, self.atomic_spin, residual.smooth)
        if self._tau and residual.tau is not None:
            part = part + of_atoms(self._tau.of_atoms, self._tau.of_atomic_spins, residual.tau)
        return part

    def _state(self, v: Real, electrons: Electrons, energies: dict[str, float], applications: int) -> State:
        bands, density = electrons.bands, electrons.density
        contributions = [term.evaluate(density) for term in self.terms]
        energies = energies | {
            term.name: part.energy for term, part in zip(self.terms, contributions, strict=True) if part.energy
        }
        energies[SMEARING_ENERGY] = bands.occupations.minus_ts
        rounding = 5e-16 * sum(abs(energy) for energy in energies.values())
        if bands.single:
            rounding += single_precision_error(bands)
        eigensolver = float(np.vdot(abs(bands.weights), bands.residuals**2))
        v_out = self._summed(contributions)
        return State(v, v_out, density.flat(), electrons, energies, rounding, eigensolver, applications)

    def _summed(self, contributions: list[Contribution]) -> Real:
        flat = self.layout.zeros()
        total = self.layout.split(flat)
        for part in contributions:
            if np.ndim(part.potential):
                total.smooth[...] += part.potential
            for name, potential in part.others.items():
                total.others[name][...] += potential
        # No symmetric input could match the part that a cut in the vacuum adds.
        return self.symmetrised(flat) if any(term.cuts_the_vacuum for term in self.terms) else flat
