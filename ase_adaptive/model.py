"""The Kohn-Sham problem at one geometry: a potential goes in; a density, an energy and a new potential come out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ase_adaptive.basis.atomic_fields import AtomicField, Sites
from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.basis.stars import Stars
from ase_adaptive.basis.transforms import LocalPotential
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.electrons.bands import Bands, Electrons, Fields
from ase_adaptive.electrons.density import weighted_density
from ase_adaptive.electrons.hamiltonian import Hamiltonian
from ase_adaptive.electrons.occupations import Filling
from ase_adaptive.electrons.solver import BandSolver, Guess
from ase_adaptive.numerics.arrays import Array, Complex, Real
from ase_adaptive.numerics.linalg import combine, overlaps, widened
from ase_adaptive.parallel import Team
from ase_adaptive.terms.base import Contribution, Term
from ase_adaptive.terms.ewald import Ewald
from ase_adaptive.terms.hartree import Hartree
from ase_adaptive.terms.hubbard import Hubbard, HubbardSite
from ase_adaptive.terms.kinetic import Kinetic
from ase_adaptive.terms.local_pseudo import LocalPseudo
from ase_adaptive.terms.nonlocal_pseudo import NonlocalPseudo
from ase_adaptive.terms.xc import ExchangeCorrelation
from ase_adaptive.xc import Functional

ORBITAL_ENERGY = "kinetic and nonlocal"
SMEARING_ENERGY = "smearing, -TS"


@dataclass(frozen=True, eq=False)
class State:
    """One diagonalisation. Potentials and the density are flat vectors: see ``Fields``."""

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


def single_precision_error(bands: Bands) -> float:
    """A bound on what it adds to the energy: some rounding errors of a few Hartree for each electron."""
    return 5e-7 * float(abs(bands.weights).sum())


class Model:
    def __init__(
        self,
        sites: Sites,
        symmetry: Symmetry,
        basis: Basis,
        filling: Filling,
        functional: Functional,
        ecut_smoothing: float = 0.0,
        hubbard_sites: Sequence[HubbardSite] = (),
        corrections: Sequence[Term] = (),
    ) -> None:
        self.sites, self.symmetry, self.basis = sites, symmetry, basis
        self.filling, self.functional = filling, functional
        self.kinetic = Kinetic(basis.ecut, ecut_smoothing)
        self.nonlocal_pseudo = NonlocalPseudo(self.structure)
        self.xc = ExchangeCorrelation(sites, functional, basis.team)
        self.hubbard = Hubbard(self.structure, symmetry, hubbard_sites) if hubbard_sites else None
        self.corrections = corrections
        self._atomic_potential: tuple[Real, Real] | None = None  # the last moments asked for, and their potential
        self.terms: list[Term] = [self.kinetic, self.nonlocal_pseudo, LocalPseudo(sites), Hartree(basis.grid), self.xc]
        self.terms += [Ewald(sites), *corrections, *([self.hubbard] if self.hubbard else [])]

    @property
    def structure(self) -> Structure:
        return self.sites.structure

    @cached_property
    def stars(self) -> Stars:
        return Stars(self.basis.grid, self.symmetry)

    def evaluate(self, v: Real, near: State | Guess, tolerance: float, double: bool = False) -> State:
        """Diagonalise, from the orbitals of ``near``, until occupied bands have a residual of ``tolerance``."""
        start = near.bands if isinstance(near, State) else near
        v = self.symmetrised(v)  # real orbitals and the reduced mesh rely on it
        bands, applications = self.solver(v).occupied_bands(start, tolerance, double)
        density = self.density(bands)
        # Σ f ε − ∫ V ρ needs no further product with the orbitals.
        orbital_energy = float(np.vdot(bands.weights, bands.eigenvalues) - v @ density.flat())
        return self._state(v, Electrons(bands, density), {ORBITAL_ENERGY: orbital_energy}, applications)

    def polished(self, state: State) -> State:
        """The energy of the same orbitals, term by term and in double precision. Their own error enters it squared."""

        def orthonormal(item: tuple[Block, tuple[Array, Real]], team: Team) -> tuple[Block, Array]:
            rows = widened(item[1][0])
            return item[0], combine(1.5 * np.eye(len(rows)) - overlaps(rows, rows, team) / 2, rows, team)

        electrons = state.electrons
        if state.bands.single:
            orbitals = dict(self.basis.team.share(orthonormal, list(state.bands.occupied().items())))
            bands = replace(state.bands, orbitals=orbitals, single=False)
            electrons = Electrons(bands, self.density(bands))
        energies = {term.name: term.orbital_energy(electrons.bands) for term in (self.kinetic, self.nonlocal_pseudo)}
        exact = self._state(state.v_in, electrons, energies, state.applications)
        return replace(exact, electrons=Electrons(state.bands, electrons.density))

    def solver(self, v: Real, basis: Basis | None = None) -> BandSolver:
        """For this potential, at the model's k-points or at those of another basis on the same grid."""
        basis = basis or self.basis
        potential = Fields.of(v, basis)
        grids = (basis.transforms, basis.grid), (basis.rough_transforms, basis.rough_grid)
        local = basis.team.share(
            lambda field, team: [LocalPotential(how, grid, field[: len(grid)], team.size) for how, grid in grids],
            list(potential.smooth),
        )

        def hamiltonian(block: Block, team: Team) -> Hamiltonian:
            sphere = basis.spheres[block.k]
            separable = self.nonlocal_pseudo.operator(sphere, team)
            if self.hubbard:
                separable += self.hubbard.operator(sphere, potential.onsite[block.spin], team)
            (exact, rough), rough_dtype = local[block.spin], np.dtype(sphere.dtype(basis.single))
            return Hamiltonian(sphere, self.kinetic.diagonal(sphere), exact, rough, separable, rough_dtype, team)

        return BandSolver(basis, self.structure, self.filling, hamiltonian)

    def density(self, bands: Bands) -> Fields:
        onsite = self.hubbard.occupation_matrices(bands) if self.hubbard else np.zeros((self.basis.spins, 0))
        return Fields(weighted_density(bands, bands.weights, self.stars), onsite)

    def potential(self, density: Fields) -> Real:
        return self._summed([term.evaluate(density) for term in self.terms], density)

    def kernel_form(self, state: State, change: Real) -> float:
        """⟨δρ, K δρ⟩, with K the Hartree-xc kernel at the state's density."""
        density, delta = state.electrons.density, Fields.of(change, self.basis)
        return float(self._summed([term.kernel(density, delta) for term in self.terms], density) @ change)

    def symmetrised(self, flat: Real) -> Real:
        if len(self.symmetry) == 1:
            return flat
        fields = Fields.of(flat, self.basis)
        onsite = np.array([self.hubbard.symmetrised(row) for row in fields.onsite]) if self.hubbard else fields.onsite
        return Fields(np.array([self.stars.average(field) for field in fields.smooth]), onsite).flat()

    @cached_property
    def atomic_charge(self) -> AtomicField:
        return AtomicField(self.sites, lambda pseudo: pseudo.atom.density)

    def atomic_spin(self, moments: Real) -> AtomicField:
        return AtomicField(self.sites, lambda pseudo: pseudo.atom.spin_density, moments)

    def atomic_density(self, moments: Real) -> Fields:
        """Free pseudo-atoms, scaled to the number of electrons, with the moments in their open shells."""
        charge = self.atomic_charge.field
        charge = charge * (self.filling.electrons / self.basis.grid.total(charge))
        if self.basis.spins == 1:
            smooth = charge[None]
        else:
            spin = self.atomic_spin(moments).field
            smooth = np.array([charge + spin, charge - spin]) / 2
        onsite = self.hubbard.atomic_matrices(moments, len(smooth)) if self.hubbard else np.zeros((len(smooth), 0))
        return Fields(smooth, onsite)

    def atomic_potential(self, moments: Real) -> Real:
        """The last one is kept, since both the start of an SCF and what is remembered of it refer to it."""
        if self._atomic_potential is None or not np.array_equal(self._atomic_potential[0], moments):
            self._atomic_potential = moments, self.potential(self.atomic_density(moments))
        return self._atomic_potential[1].copy()

    def forces(self, state: State, moments: Real) -> Real:
        """With the first-order error from V_out − V_in removed, as far as the density follows the atoms rigidly.

        Chan, Bohnen and Ho, Phys. Rev. B 47, 4771 (1993).
        """
        total = sum(term.forces(state.electrons) for term in self.terms)
        return self.symmetry.average_vectors(total - self._residual_part(state, moments, AtomicField.gradients))

    def stress(self, state: State, moments: Real) -> Real:
        """Corrected like the forces."""
        total = sum(term.stress(state.electrons) for term in self.terms)
        correction = self._residual_part(state, moments, AtomicField.strain_derivative) / self.structure.volume
        return self.symmetry.average_tensor(total + correction)

    def residual_field(self, state: State) -> Complex:
        return Fields.of(state.v_out - state.v_in, self.basis).smooth

    def _residual_part(self, state: State, moments: Real, derivative: Callable[[AtomicField, Array], Real]) -> Real:
        residual = self.residual_field(state)
        part = derivative(self.atomic_charge, residual.mean(axis=0))
        if self.basis.spins == 2:
            part = part + derivative(self.atomic_spin(moments), (residual[0] - residual[1]) / 2)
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
        v_out = self._summed(contributions, density)
        return State(v, v_out, density.flat(), electrons, energies, rounding, eigensolver, applications)

    def _summed(self, contributions: list[Contribution], like: Fields) -> Real:
        smooth, onsite = np.zeros_like(like.smooth), np.zeros_like(like.onsite)
        for part in contributions:
            if np.ndim(part.potential):
                smooth += part.potential
            onsite += part.onsite
        flat = Fields(smooth, onsite).flat()
        # A cut in the vacuum breaks the symmetry a little, and no symmetric input could match that part.
        return self.symmetrised(flat) if self.corrections else flat
