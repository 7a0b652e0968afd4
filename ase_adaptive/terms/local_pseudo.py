"""The local part of the pseudopotentials."""

from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.atomic_fields import AtomicField, Sites
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.terms.base import Contribution, Term


@dataclass(frozen=True)
class WithCoulombTail:
    """The whole local potential. At q = 0, −4πZ/q² cancels against Hartree and Ewald, and the rest is kept."""

    pseudo: Pseudopotential
    l: int = 0

    def form_factor(self, q: Real) -> Real:
        limit = 2 * np.pi * self.pseudo.valence * self.pseudo.local_width**2
        return self.pseudo.local.form_factor(q) + np.where(q > 0, self._tail(q), limit)

    def slope(self, q: Real) -> Real:
        return self.pseudo.local.slope(q) - self._tail(q) * (self.pseudo.local_width**2 / 2 + _inverse_square(q))

    def _tail(self, q: Real) -> Real:
        return -4 * np.pi * self.pseudo.valence * np.exp(-0.5 * (q * self.pseudo.local_width) ** 2) * _inverse_square(q)


class LocalPseudo(Term):
    name = "local pseudopotential"
    electrostatic = True

    def __init__(self, sites: Sites) -> None:
        self._grid, self._potential = sites.grid, AtomicField(sites, WithCoulombTail)

    def evaluate(self, density: Fields) -> Contribution:
        return Contribution(self._grid.integrate(self._potential.field, density.total), self._potential.field)

    def forces(self, electrons: Electrons) -> Real:
        return -self._potential.gradients(electrons.density.total)

    def stress(self, electrons: Electrons) -> Real:
        shape = self._potential.strain_derivative(electrons.density.total)
        return (shape - self.evaluate(electrons.density).energy * np.eye(3)) / self._grid.volume


def _inverse_square(q: Real) -> Real:
    return np.divide(1, q * q, out=np.zeros_like(q), where=q > 0)
