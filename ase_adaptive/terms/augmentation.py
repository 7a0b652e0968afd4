"""Ultrasoft and PAW atoms: their part of the Hamiltonian, and their energy inside the spheres.

Vanderbilt, Phys. Rev. B 41, 7892 (1990); Blöchl, Phys. Rev. B 50, 17953 (1994); in the common form of Kresse and
Joubert, Phys. Rev. B 59, 1758 (1999). docs/paw.md has the equations.
"""

from functools import partial

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions, Derivative
from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.hamiltonian import Augmented
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import BlockDiagonal
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Contribution, Operator, Term, sum_over_blocks
from ase_adaptive.terms.density_matrices import DensityMatrices
from ase_adaptive.terms.one_centre import one_centre
from ase_adaptive.xc import Functional


class AugmentationSpheres(Term):
    """E = Σ_a E¹[ρ_ij], which depends on neither the positions nor the cell.

    The forces and the stress here are those of ρ_ij, n̂ and S moving with the atoms, in the potential of all terms.
    """

    name = "augmentation spheres"

    def __init__(self, matrices: DensityMatrices, basis: Basis, functional: Functional) -> None:
        self._matrices, self._overlap, self._team, self.components = matrices, matrices.overlap, basis.team, [matrices]
        self._spin = basis.spin
        self._centres = [one_centre(species.pseudo, functional, basis.grid.radius) for species in matrices.species]
        self._last: tuple[Fields, list[BlockDiagonal]] | None = None

    def evaluate(self, density: Fields) -> Contribution:
        values = density.others[self._matrices.name]
        energy, potential = 0.0, np.empty_like(values)
        for species, centre in zip(self._matrices.species, self._centres, strict=True):
            part, species.of(potential)[...] = centre.evaluate(species.of(values), self._team)
            energy += part
        return Contribution(energy, others={self._matrices.name: potential})

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        values, changes = (fields.others[self._matrices.name] for fields in (density, change))
        potential = np.empty_like(values)
        for species, centre in zip(self._matrices.species, self._centres, strict=True):
            species.of(potential)[...] = centre.kernel(species.of(values), species.of(changes), self._team)
        return Contribution(others={self._matrices.name: potential})

    def operator(self, potential: Fields) -> Operator:
        couplings, overlap = self._couplings(potential), self._overlap
        return lambda spin, sphere, team: [
            Augmented(partial(overlap.projectors.cached_rows, sphere, team=team), couplings[spin], overlap.charges)
        ]

    def forces(self, electrons: Electrons) -> Real:
        values, shape = electrons.density.others[self._matrices.name], (len(self._overlap.structure), 3)
        of_charges = self._matrices.charge_gradients(values, electrons.potential.smooth)
        return -self._of_projectors(electrons, shape, AtomicFunctions.gradients) - of_charges

    def stress(self, electrons: Electrons) -> Real:
        values = electrons.density.others[self._matrices.name]
        of_charges = self._matrices.charge_strain_derivative(values, electrons.potential.smooth)
        of_projectors = self._of_projectors(electrons, (3, 3), AtomicFunctions.strain_derivative)
        return (of_projectors + of_charges) / self._overlap.structure.volume

    def _couplings(self, potential: Fields) -> list[BlockDiagonal]:
        """D_ij = ∫ V Q_ij + D¹_ij for each spin channel. The last is kept for the forces and the stress."""
        if self._last is None or self._last[0] is not potential:
            total = self._matrices.integrals(potential.smooth) + potential.others[self._matrices.name]
            stacks = [species.augmentation.unpacked(species.of(total)) for species in self._matrices.species]
            channels = range(self._spin.channels)
            self._last = (
                potential,
                [BlockDiagonal([self._spin.operator(stack, c) for stack in stacks]) for c in channels],
            )
        return self._last[1]

    def _of_projectors(self, electrons: Electrons, shape: tuple[int, int], of_rows: Derivative) -> Real:
        """δ Σ f ⟨ψ|H − εS|ψ⟩ = 2 Re Σ f ⟨ψ|p_j⟩ (D − εq)_ji ⟨δp_i|ψ⟩."""
        couplings, projectors = self._couplings(electrons.potential), self._overlap.projectors

        def derivative(block: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Real:
            amplitudes, levels = projectors.project(sphere, orbitals, team), electrons.bands.eigenvalues[block]
            coupled = couplings[block.spin] @ amplitudes - self._overlap.charges @ amplitudes * levels[: len(weights)]
            return of_rows(projectors, sphere, projectors.partners(sphere, coupled * weights, orbitals), team)

        return sum_over_blocks(electrons.bands, shape, derivative)
