"""A fixed potential on atomic shells, which leads an SCF towards a chosen order of their orbitals."""

import numpy as np

from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.terms.base import Operator, Term
from ase_adaptive.terms.occupation_matrices import OccupationMatrices


class ShellBias(Term):
    """E = Σ tr(v n) over sites and spins. It serves only for a start, so it has neither forces nor stress."""

    name = "bias on the shells"

    def __init__(self, matrices: OccupationMatrices, potentials: Real) -> None:
        """The potentials have the layout and the symmetry of the matrices."""
        self._matrices, self._potentials = matrices, potentials

    def operator(self, potential: Fields) -> Operator:
        return self._matrices.operator(self._potentials)

    def orbital_energy(self, bands: Bands) -> float:
        return float(np.vdot(self._potentials, self._matrices.of_bands(bands)))
