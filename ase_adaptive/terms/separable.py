"""The energy of a fixed operator Σ |p_i⟩ D_ij ⟨p_j| on functions that move with the atoms, and its derivatives."""

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions, Derivative
from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.electrons.bands import Bands, Electrons
from ase_adaptive.electrons.hamiltonian import Coupling, coupled
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Term, sum_over_blocks


class SeparableTerm(Term):
    def __init__(self, projectors: AtomicFunctions, coupling: Coupling) -> None:
        self.projectors, self.coupling = projectors, coupling

    def orbital_energy(self, bands: Bands) -> float:
        def energy(_: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> float:
            amplitudes = self.projectors.project(sphere, orbitals, team)
            return float(np.vecdot(amplitudes.T, coupled(self.coupling, amplitudes).T).real @ weights)

        return float(sum_over_blocks(bands, (), energy))

    def forces(self, electrons: Electrons) -> Real:
        return -self._derivative(electrons.bands, (len(self.projectors.structure), 3), AtomicFunctions.gradients)

    def stress(self, electrons: Electrons) -> Real:
        derivative = self._derivative(electrons.bands, (3, 3), AtomicFunctions.strain_derivative)
        return derivative / self.projectors.structure.volume

    def _derivative(self, bands: Bands, shape: tuple[int, int], of_rows: Derivative) -> Real:
        """δE = 2 Re Σ_ij ⟨δp_i| Σ_n w_n ψ_n⟩⟨ψ_n|p_j⟩ D_ji, so one product serves all forces, or all of the stress."""

        def derivative(_: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Real:
            coefficients = coupled(self.coupling, self.projectors.project(sphere, orbitals, team)) * weights
            return of_rows(self.projectors, sphere, self.projectors.partners(sphere, coefficients, orbitals), team)

        return sum_over_blocks(bands, shape, derivative)
