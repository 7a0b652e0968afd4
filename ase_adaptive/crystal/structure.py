"""Atoms in a periodic cell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.pseudo.base import Pseudopotential


@dataclass(frozen=True, eq=False)
class Structure:
    cell: Real  # lattice vectors as rows
    positions: Real  # reduced
    pseudos: tuple[Pseudopotential, ...]  # one for each atom

    def __len__(self) -> int:
        return len(self.pseudos)

    @cached_property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.cell)))

    @cached_property
    def charges(self) -> Real:
        return np.array([pseudo.valence for pseudo in self.pseudos], float)

    @cached_property
    def species(self) -> dict[Pseudopotential, Integers]:
        """The atoms of each pseudopotential."""
        return {
            pseudo: np.flatnonzero([other is pseudo for other in self.pseudos])
            for pseudo in dict.fromkeys(self.pseudos)
        }


def reciprocal_cell(cell: Real) -> Real:
    """Rows b_i with a_i · b_j = 2π δ_ij."""
    return 2 * np.pi * np.linalg.inv(cell).T


def nearest_image(reduced: Real) -> Real:
    return reduced - np.rint(reduced)
