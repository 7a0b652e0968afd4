"""The electrons' Coulomb repulsion, in a neutralising background."""

from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.terms.base import Contribution, Term


@dataclass(frozen=True)
class Hartree(Term):
    grid: Grid
    name = "Hartree"
    electrostatic = True

    def evaluate(self, density: Fields) -> Contribution:
        """V_G = 4π ρ_G / G² and E = ½ ∫ V ρ."""
        rho = density.total
        potential = self.grid.coulomb * rho
        return Contribution(self.grid.integrate(potential, rho) / 2, potential)

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        return self.evaluate(change)

    def stress(self, electrons: Electrons) -> Real:
        """σ = Σ_G |V_G|² G ⊗ G / 4π − (E/Ω) 1. Nielsen and Martin, Phys. Rev. B 32, 3792 (1985)."""
        hartree = self.evaluate(electrons.density)
        field = self.grid.tensor(np.abs(hartree.potential) ** 2) / (4 * np.pi)
        return (field - hartree.energy * np.eye(3)) / self.grid.volume
