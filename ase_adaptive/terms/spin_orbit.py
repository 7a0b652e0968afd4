"""Spin-orbit coupling, Σ |p_i⟩ ξ_ij L·σ ⟨p_j| on the projectors of the atoms. docs/spinors.md has the equations."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.hamiltonian import Augmented
from ase_adaptive.electrons.overlap import Overlap
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.numerics.harmonics import angular_momentum
from ase_adaptive.numerics.linalg import BlockDiagonal
from ase_adaptive.numerics.pauli import PAULI
from ase_adaptive.pseudo.spin_orbit import coupling_in_sphere
from ase_adaptive.terms.base import Operator
from ase_adaptive.terms.separable import SeparableTerm


def l_dot_sigma(degrees: Sequence[int], radial: Real) -> Complex:
    """ξ_ij L·σ as a matrix with spin, for the radial functions of one atom, which have these l."""

    def block(i: int, j: int) -> Complex:
        size, other = 4 * degrees[i] + 2, 4 * degrees[j] + 2
        if size != other:
            return np.zeros((size, other), complex)
        return radial[i, j] * np.einsum("amn,ast->msnt", angular_momentum(degrees[i]), PAULI).reshape(size, size)

    return np.block([[block(i, j) for j in range(len(degrees))] for i in range(len(degrees))])


class SpinOrbitInSpheres(SeparableTerm):
    """Of the PAW atoms. That of fully relativistic norm-conserving ones is a part of ``NonlocalPseudo``."""

    name = "spin-orbit in the spheres"

    def __init__(self, overlap: Overlap) -> None:
        stacks = [
            np.array([l_dot_sigma(pseudo.augmentation.degrees, coupling_in_sphere(pseudo))] * len(atoms))
            for pseudo, atoms in overlap.structure.species.items()
            if pseudo.augmentation
        ]
        self._blocks, self._charges = BlockDiagonal(stacks), overlap.charges
        super().__init__(overlap.projectors, self._blocks)

    def operator(self, potential: Fields) -> Operator:
        return lambda spin, sphere, team: [
            Augmented(partial(self.projectors.cached_rows, sphere, team=team), self._blocks, self._charges)
        ]
