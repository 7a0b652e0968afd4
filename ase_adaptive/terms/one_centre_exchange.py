"""Exact exchange inside PAW's spheres: among the valence electrons, with the core, and within the core.

E = fraction [E_core − Σ X_ij ρ_ij − ½ Σ_σ Σ ρ_ij ρ_kl M_ik,jl], with the Coulomb matrix M of ``one_centre.py``.
It is a function of the density matrices, so the SCF mixes it like any other. The interaction is not screened here.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ase_adaptive.electrons.fields import Fields
from ase_adaptive.exchange.definition import Exchange
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.terms.base import Contribution, Term
from ase_adaptive.terms.density_matrices import DensityMatrices
from ase_adaptive.terms.one_centre import coulomb_matrix


@dataclass(frozen=True, eq=False)
class OneCentreExchange(Term):
    matrices: DensityMatrices
    exchange: Exchange
    name = "exact exchange in spheres"

    def evaluate(self, density: Fields) -> Contribution:
        values, fraction = density.others[self.matrices.name], self.exchange.fraction
        potential = self._of_valence(values)
        energy = float(np.vdot(potential, values)) / 2
        for species in self.matrices.species:
            waves = species.augmentation.waves
            assert waves is not None and waves.core_exchange is not None
            core = waves.core_exchange
            with_core = -fraction * species.augmentation.packed(core.with_valence)
            energy += fraction * core.energy * len(species.atoms) + float((species.of(values) @ with_core).sum())
            species.of(potential)[...] += with_core
        return Contribution(energy, others={self.matrices.name: potential})

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        return Contribution(others={self.matrices.name: self._of_valence(change.others[self.matrices.name])})

    def _of_valence(self, values: Real) -> Real:
        potential, scale = np.empty_like(values), -self.exchange.fraction * len(values) / 2
        for species in self.matrices.species:
            matrix = _exchange_matrix(species.pseudo, math.sqrt(2 * self.exchange.ecut))
            species.of(potential)[...] = scale * species.of(values) @ matrix
        return potential


@lru_cache(maxsize=32)
def _exchange_matrix(pseudo: Pseudopotential, radius: float) -> Real:
    """M_ik,jl between the packed pairs ij and kl. ``radius`` is the largest wave number of the pair densities."""
    augmentation = pseudo.augmentation
    assert augmentation is not None
    coulomb = augmentation.unpacked(augmentation.unpacked(coulomb_matrix(pseudo, radius)).transpose(1, 2, 0))
    swapped = (coulomb.transpose(0, 2, 1, 3) + coulomb.transpose(0, 2, 3, 1)) / 2
    return augmentation.packed(augmentation.packed(swapped).transpose(2, 0, 1))
