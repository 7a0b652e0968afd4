"""DFT+U. Dudarev et al., Phys. Rev. B 57, 1505 (1998), on Löwdin-orthogonalised atomic orbitals."""

from collections.abc import Sequence

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions, Derivative
from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Sphere, by_component, by_orbital
from ase_adaptive.basis.spin import Spin
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import combine
from ase_adaptive.pseudo.base import projection_shells
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Contribution, Operator, Term, sum_over_blocks
from ase_adaptive.terms.occupation_matrices import HubbardSite, OccupationMatrices


class Hubbard(Term):
    """E = Σ U/2 tr(n − n²) over sites, with n a matrix in spin too."""

    name = "Hubbard U"

    def __init__(self, structure: Structure, symmetry: Symmetry, sites: Sequence[HubbardSite], spin: Spin) -> None:
        self._structure, self.matrices = structure, OccupationMatrices(structure, symmetry, sites, spin)
        self._orbitals, self.components = self.matrices.orbitals, [self.matrices]

    def evaluate(self, density: Fields) -> Contribution:
        matrices, spins = self.matrices, len(density.others[self.matrices.name])
        n = density.others[matrices.name] * spins / 2
        energy = np.sum(matrices.strengths * n * (matrices.identity - n)) / spins
        return Contribution(float(energy), others={matrices.name: matrices.strengths * (matrices.identity / 2 - n)})

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        return Contribution(others={self.matrices.name: self.matrices.model_kernel(change.others[self.matrices.name])})

    def operator(self, potential: Fields) -> Operator:
        return self.matrices.operator(potential.others[self.matrices.name])

    def occupations(self, density: Fields) -> dict[tuple[int, str], Array]:
        """From (atom, shell) to its matrices."""
        of_sites = self.matrices.occupations(density.others[self.matrices.name])
        return {
            (site.atom, projection_shells(self._structure.pseudos[site.atom])[site.shell].label): matrices
            for site, matrices in zip(self.matrices.sites, of_sites, strict=True)
        }

    def forces(self, electrons: Electrons) -> Real:
        return -self._derivative(electrons, (len(self._structure), 3), AtomicFunctions.gradients)

    def stress(self, electrons: Electrons) -> Real:
        return self._derivative(electrons, (3, 3), AtomicFunctions.strain_derivative) / self._structure.volume

    def _derivative(
        self,
        electrons: Electrons,
        shape: tuple[int, int],
        of_rows: Derivative,
    ) -> Real:
        """δE = 2 Re Σ_i ⟨δφ_i|χ_i⟩ for a change of the atomic orbitals φ, with O = ⟨φ|S|φ⟩ and V = ∂E/∂n:

            χ = S (Σ f |ψ⟩⟨ψ|S|φ⟩ O^(-1/2) V O^(-1/2) + φ (X + X†)), and likewise for a change of S.

        X is the derivative through O^(-1/2). In the eigenvectors of O, whose eigenvalues are z,
        δO^(-1/2)_ij = −δO_ij / (√z_i √z_j (√z_i + √z_j)): Timrov et al., Phys. Rev. B 102, 235159 (2020).
        """
        matrices, overlap = self.matrices, self.matrices.overlap
        couplings = matrices.couplings(self.evaluate(electrons.density).others[matrices.name])

        def derivative(block: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Real:
            atomic = self._orbitals.rows(sphere, orbitals.dtype, team)
            with_overlap = overlap.apply(sphere, atomic, team)
            lengths, axes = np.linalg.eigh(sphere.distribution.overlaps(atomic, with_overlap, team))
            roots = np.sqrt(np.maximum(lengths, 1e-12))
            lowdin = ((axes / roots) @ axes.conj().T)[:, matrices.rows]
            raw = sphere.distribution.overlaps(with_overlap, sphere.split(orbitals), team)
            # The partners of the orthogonalised orbitals, as combinations of the bands' components.
            coupled = couplings[block.spin] @ by_orbital(lowdin.conj().T @ raw, len(weights)) * weights
            partners = by_component(coupled, len(matrices.rows)).conj().T
            in_axes = (axes.conj().T @ raw @ partners @ axes[matrices.rows]) / -(
                np.outer(roots, roots) * (roots[:, None] + roots)
            )
            through_overlap = axes @ (in_axes + in_axes.conj().T) @ axes.conj().T
            direct, indirect = (
                combine(partners @ lowdin.conj().T, sphere.split(orbitals), team),
                combine(through_overlap, atomic, team),
            )
            result = of_rows(self._orbitals, sphere, overlap.apply(sphere, direct + indirect, team).__getitem__, team)
            if overlap.is_identity:
                return result
            of_projectors = overlap.partners(sphere, atomic, direct + indirect / 2, team)
            return result + of_rows(overlap.projectors, sphere, of_projectors.__getitem__, team)

        return sum_over_blocks(electrons.bands, shape, derivative)
